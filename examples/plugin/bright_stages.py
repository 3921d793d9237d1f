"""Stages of one's own. `pip install examples/plugin` puts them on every command line."""

from collections.abc import Iterator

import fitsstream as fs


@fs.hdu_stage
def brightest(hdu: fs.HDU, column: str, *, above: float = 0.0) -> Iterator[fs.Table]:
    """Keep the rows that are bright in a column.

    Args:
        column: The column to test.
        above: The value that it must pass.

    Example:
        fitsstream pipe events.fits bright.fits brightest ENERGY --above 900
    """
    if column not in hdu.columns:
        raise fs.MisfitError(f"it needs a column {column}")
    yield fs.Table((batch[batch[column] > above] for batch in hdu.batches()), header=hdu.header)


@fs.hdu_stage
def subtract(hdu: fs.HDU, level: float) -> Iterator[fs.Image]:
    """Take a constant from every pixel.

    Args:
        level: The constant.
    """
    if hdu.kind != "image" or not hdu.layout.size:
        raise fs.MisfitError("it needs an image")
    hdu.header["HISTORY"] = f"{level} subtracted"
    pixels = (slab.data - level for slab in hdu.batches())
    yield fs.Image(pixels, header=hdu.header, shape=hdu.layout.axes[::-1])
