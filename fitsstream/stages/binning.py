"""From a list of events to an image."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterable

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import UsageError
from fitsstream.data.batch import Batch, Decoding
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import stored_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.changes import RowsBinned
from fitsstream.keywords.selector import HDUNames
from fitsstream.stages.arguments import listed
from fitsstream.stages.bin_ranges import Range, holds_integers, numeric
from fitsstream.stages.counting import Histogram, Points, binned_image, measured
from fitsstream.stream.stage import Stage, builtin


@checked
def bin(
    *axes: str | Iterable[str],
    step: float | None = None,
    weight: str | None = None,
    hdu: HDUNames | None = None,
) -> Stage:
    """Count the rows of a table into an image, with WCS from the columns' keywords.

    An axis runs from its column's TLMIN to TLMAX. Without those, it runs over the data, which
    must then wait in a temporary file. The image is held in memory.

    Args:
        axes: A column for each axis, as NAME or NAME=MIN:MAX[:STEP], with commas between.
        step: The size of a pixel, in the columns' units. The default is TDBIN, or 1.
        weight: A column to sum, instead of counting.
        hdu: The tables to bin. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits image.fits bin --step 8 X,Y
    """
    items = [item.strip() for each in listed(axes, "bin") for item in each.split(",")]
    parsed = [Range.parsed("bin", item, step) for item in items]
    if not 1 <= len(parsed) <= 9:
        raise UsageError("bin needs from one to nine columns")
    return _bin(parsed, weight, hdu=hdu)


@builtin
@hdu_stage
async def _bin(hdu: AsyncHDU, axes: list[Range], weight: str | None) -> Output:
    schema, source = table_schema(hdu), hdu._input
    columns = [numeric(schema, axis.name) for axis in axes]
    wanted = [*columns, *([numeric(schema, weight)] if weight else [])]
    open_ended = [axis.high is None for axis in axes]
    axes = [axis.with_defaults(c, hdu.header) for axis, c in zip(axes, columns, strict=True)]

    async def arriving() -> AsyncGenerator[Points, None]:
        async for rows in source.own(stored_rows(source, schema)):
            batch = Batch(rows, Decoding(warn=hdu.warn))
            yield Points([batch.column(each.number - 1) for each in wanted])

    points = source.own(arriving())
    if any(axis.is_open for axis in axes):
        ranges, points = await measured(source, points, len(wanted))
        axes = [axis.over_the_data(found) for axis, found in zip(axes, ranges, strict=False)]
    grid = [
        axis.bins(holds_integers(column), is_open)
        for axis, column, is_open in zip(axes, columns, open_ended, strict=True)
    ]
    histogram = Histogram(source, grid, np.float64 if weight else None)
    async for each in points:
        histogram.add(*histogram.locate(each.doubles()))
    binned = [
        (column.number, column.name, column.unit, bins.axis)
        for column, bins in zip(columns, grid, strict=True)
    ]
    yield binned_image(hdu, hdu.header, histogram.pieces(), histogram.dtype, RowsBinned(binned))
