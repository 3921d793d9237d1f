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
from fitsstream.data.images import image_header
from fitsstream.data.scaling import Array, Scaling, as_doubles
from fitsstream.data.schema import Column, Schema
from fitsstream.hdu.arrays import Image
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.table_reader import stored_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.changes import Axis, RowsBinned
from fitsstream.keywords.selector import HDUNames
from fitsstream.keywords.table import made_true
from fitsstream.stages.arguments import listed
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


def _edges(axis: _Axis, column: Column, open_ended: bool) -> tuple[float, float, int]:
    """The lower edge, the step and the number of pixels, by CFITSIO's rules.

    A limit from TLMAX or the data is a value that rows may have, so a pixel must hold it.
    """
    low, high, step = axis.low, axis.high, axis.step
    assert low is not None and high is not None and step is not None and column.scaling
    if low > high or not math.isfinite((high - low) / step):
        raise StageError(f"bin: {axis.name} cannot run from {low} to {high} in steps of {step}")
    if column.scaling.dtype.kind in "iu" and all(float(x).is_integer() for x in (low, high, step)):
        return low - 0.5, step, int((high - low) // step) + 1  # integers lie at pixel centres
    span = (high - low) / step
    return low, step, math.floor(span) + 1 if open_ended else max(1, math.ceil(span))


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

    async def arriving() -> AsyncGenerator[Array, None]:
        async for rows in source.own(stored_rows(source, schema)):
            batch = Batch(rows, Decoding(warn=hdu.warn))
            yield np.stack([as_doubles(batch.column(each.number - 1)) for each in wanted])

    points = source.own(arriving())
    if any(axis.low is None or axis.high is None for axis in axes):
        axes, points = await _measured(source, axes, points, len(wanted))
    grid = [_edges(*each) for each in zip(axes, columns, open_ended, strict=True)]
    sizes = tuple(size for _, _, size in grid)
    source.require_room(math.prod(sizes) * (8 if weight else 4), f"an image of {sizes} pixels")

    image, total = np.zeros(math.prod(sizes), np.float64 if weight else np.int32), 0
    async for values in points:
        inside = ~np.isnan(values[-1])
        with np.errstate(all="ignore"):  # what overflows lies outside the image
            pixels = [
                np.floor((x - low) / step) for x, (low, step, _) in zip(values, grid, strict=False)
            ]
        for pixel, size in zip(pixels, sizes, strict=True):
            inside &= (pixel >= 0) & (pixel < size)
        index = np.ravel_multi_index(
            [each[inside].astype(np.intp) for each in pixels], sizes, order="F"
        )
        if (total := total + len(index)) >= 2**31 and image.dtype == np.int32:
            image = image.astype(np.int64)
        with np.errstate(all="ignore"):  # a sum of weights may be infinite
            np.add.at(image, index, values[-1][inside] if weight else image.dtype.type(1))

    binned = tuple(
        (each.number, each.name, each.unit, Axis(size, size, low + step / 2, step))
        for each, (low, step, size) in zip(columns, grid, strict=True)
    )
    kept = made_true(hdu.header, RowsBinned(binned), hdu.warn)
    header = Header([*image_header(sizes, Scaling.for_type(image.dtype)).cards, *kept.cards])
    yield Image(image, header=header, shape=sizes[::-1])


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


async def _measured(
    hdu: HDUInput, axes: list[_Axis], points: AsyncGenerator[Array, None], count: int
) -> tuple[list[_Axis], AsyncGenerator[Array, None]]:
    """The axes with their missing limits taken from the points, and the points again."""
    spool, lows, highs = hdu.spool(), np.full(count, np.inf), np.full(count, -np.inf)
    async for values in points:
        spool.append(values.T.tobytes())
        finite = np.isfinite(values)
        lows = np.minimum(lows, values.min(axis=1, where=finite, initial=np.inf))
        highs = np.maximum(highs, values.max(axis=1, where=finite, initial=-np.inf))

    async def again() -> AsyncGenerator[Array, None]:
        for chunk in spool.chunks(count << 18):
            yield np.frombuffer(chunk, np.float64).reshape(-1, count).T

    measured = []
    for axis, low, high in zip(axes, lows.tolist(), highs.tolist(), strict=False):
        if low > high and None in (axis.low, axis.high):
            raise StageError(f"bin: {axis.name} has no values and no TLMIN or TLMAX; give a range")
        axis = replace(axis, low=low) if axis.low is None else axis
        measured.append(replace(axis, high=high) if axis.high is None else axis)
    return measured, hdu.own(again())
