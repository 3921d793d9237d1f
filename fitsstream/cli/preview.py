"""`fitsstream preview`."""

from __future__ import annotations

import os

import click

from fitsstream.cli.options import Reading, hdu_option, reading_options


def _two_names(
    context: click.Context, option: click.Parameter, given: str | None
) -> tuple[str, str] | None:
    if given is None:
        return None
    names = [name.strip() for name in given.split(",")]
    if len(names) != 2 or not all(names):
        raise click.BadParameter(f"expected two names, such as X,Y, found {given!r}")
    return names[0], names[1]


@click.command()
@click.argument("src")
@click.argument("out", metavar="OUT.png")
@hdu_option
@click.option(
    "--columns", metavar="X,Y", callback=_two_names, help="The columns of a table to draw."
)
@click.option(
    "--size",
    type=click.IntRange(200, 4096),
    default=1024,
    metavar="PIXELS",
    help="The most that the plot takes on a side, without its margins. The default is 1024.",
)
@click.option("--overwrite", is_flag=True, help="Replace OUT.png if it exists.")
@reading_options
def preview(
    src: str,
    out: str,
    hdu: str | None,
    columns: tuple[str, str] | None,
    size: int,
    overwrite: bool,
    reading: Reading,
) -> None:
    """Draw the first image or table of SRC, in one pass.

    An image of any size is reduced and stretched, with undefined pixels in pink; a cube is
    averaged over its planes. A spectrum or a light curve, as an image of one axis or as a table, is
    drawn as a line. Any other table becomes a map of the density of two columns. OUT.png may be -
    for standard output.

    \b
    Examples:
      fitsstream preview --hdu SCI:2 mosaic.fits.gz mosaic.png
      fitsstream preview --columns TIME,ENERGY events.fits events.png
    """
    if os.path.splitext(out)[1].lower() not in ("", ".png") and "://" not in out:
        raise click.UsageError(f"the picture is a PNG, so it cannot be named {out}")
    from fitsstream.interop.preview.picture import write_preview

    with reading.with_progress(src) as pipeline:
        write_preview(pipeline, out, hdu=hdu, columns=columns, size=size, overwrite=overwrite)
