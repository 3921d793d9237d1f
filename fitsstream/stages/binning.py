"""From a list of events to an image."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Iterable
from dataclasses import dataclass, replace

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.data.batch import Batch, Decoding
from fitsstream.data.schema import Column, Schema
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.table_reader import stored_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.changes import RowsBinned
from fitsstream.keywords.selector import HDUNames
from fitsstream.stages.arguments import listed
from fitsstream.stages.counting import Bins, Histogram, Points, binned_image, measured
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
    must then be spooled. The image is held in memory.

    Args:
        axes: A column for each axis, as NAME or NAME=MIN:MAX[:STEP], with commas between.
        step: The size of a pixel, in the columns' units. The default is TDBIN, or 1.
        weight: A column to sum, instead of counting.
        hdu: The tables to bin. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits image.fits bin --step 8 X,Y
    """
    parsed = [_axis(item.strip(), step) for each in listed(axes, "bin") for item in each.split(",")]
    if not 1 <= len(parsed) <= 9:
        raise UsageError("bin needs from one to nine columns")
    return _bin(parsed, weight, hdu=hdu)


@dataclass(frozen=True, slots=True)
class _Axis:
    name: str
    low: float | None
    high: float | None
    step: float | None


def _axis(item: str, step: float | None) -> _Axis:
    name, _, span = item.partition("=")
    try:
        parts = [float(part) if part.strip() else None for part in span.split(":")] if span else []
    except ValueError:
        parts = [math.nan]
    if not name or len(parts) in (1, 4) or len(parts) > 4:
        raise UsageError(f"bin: expected NAME or NAME=MIN:MAX[:STEP], found {item!r}")
    low, high, own = (*parts, None, None, None)[:3]
    step = step if own is None else own
    finite = all(each is None or math.isfinite(each) for each in (low, high, step))
    if not finite or (step is not None and step <= 0):
        raise UsageError(f"bin: {item} needs finite limits and a step above 0")
    return _Axis(name.strip(), low, high, step)


def _bins(axis: _Axis, column: Column, open_ended: bool) -> Bins:
    """A limit from TLMAX or the data is a value that rows may have, so a pixel must hold it."""
    low, high, step = axis.low, axis.high, axis.step
    assert low is not None and high is not None and step is not None and column.scaling
    if low > high or not math.isfinite((high - low) / step):
        raise StageError(f"bin: {axis.name} cannot run from {low} to {high} in steps of {step}")
    if column.scaling.dtype.kind in "iu" and all(float(x).is_integer() for x in (low, high, step)):
        return Bins(low - 0.5, step, int((high - low) // step) + 1)  # centred on the integers
    span = (high - low) / step
    return Bins(low, step, math.floor(span) + 1 if open_ended else max(1, math.ceil(span)))


def _numeric(schema: Schema, name: str) -> Column:
    column = schema[name].require()
    if column.scaling is None or column.shape or column.in_heap or column.code in "CM":
        raise MisfitError(f"{column.name} does not hold one number in each row")
    return column


@builtin
@hdu_stage
async def _bin(hdu: AsyncHDU, axes: list[_Axis], weight: str | None) -> Output:
    schema, source = table_schema(hdu), hdu._input
    columns = [_numeric(schema, axis.name) for axis in axes]
    wanted = [*columns, *([_numeric(schema, weight)] if weight else [])]
    open_ended = [axis.high is None for axis in axes]
    axes = [_with_defaults(*pair, hdu.header) for pair in zip(axes, columns, strict=True)]

    async def arriving() -> AsyncGenerator[Points, None]:
        async for rows in source.own(stored_rows(source, schema)):
            batch = Batch(rows, Decoding(warn=hdu.warn))
            yield Points([batch.column(each.number - 1) for each in wanted])

    points = source.own(arriving())
    if any(axis.low is None or axis.high is None for axis in axes):
        ranges, points = await measured(source, points, len(wanted))
        axes = [_over_the_data(*pair) for pair in zip(axes, ranges, strict=False)]
    grid = [_bins(*each) for each in zip(axes, columns, open_ended, strict=True)]
    histogram = Histogram(source, grid, np.float64 if weight else None)
    async for each in points:
        histogram.add(*histogram.locate(each.doubles()))
    binned = [
        (column.number, column.name, column.unit, bins.axis)
        for column, bins in zip(columns, grid, strict=True)
    ]
    yield binned_image(hdu, hdu.header, histogram.pixels, RowsBinned(binned))


def _with_defaults(axis: _Axis, column: Column, header: Header) -> _Axis:
    low, high, step = (
        number(header, f"{key}{column.number}") for key in ("TLMIN", "TLMAX", "TDBIN")
    )
    return _Axis(
        axis.name,
        low if axis.low is None else axis.low,
        high if axis.high is None else axis.high,
        axis.step or abs(step or 1),
    )


def _over_the_data(axis: _Axis, found: tuple[float, float] | None) -> _Axis:
    if axis.low is not None and axis.high is not None:
        return axis
    if found is None:
        raise StageError(f"bin: {axis.name} has no values and no TLMIN or TLMAX; give a range")
    axis = replace(axis, low=found[0]) if axis.low is None else axis
    return replace(axis, high=found[1]) if axis.high is None else axis
