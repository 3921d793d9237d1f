"""A picture of one HDU: choosing it, naming its axes, and writing the PNG."""

from __future__ import annotations

import math
import os
import re
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from fitsstream.core.errors import MisfitError, StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import number, text
from fitsstream.data.images import array_shape
from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Array
from fitsstream.data.schema import TABULAR, Column, Schema
from fitsstream.hdu.view import HDU
from fitsstream.interop.preview.curves import Curve, Samples
from fitsstream.interop.preview.drawing import Labels, draw_curve, draw_density, draw_picture
from fitsstream.interop.preview.reducing import (
    reduce_image,
    reduce_points,
    reduce_spectrum,
)
from fitsstream.keywords.selector import Selection, hdu_label, parse_hdus
from fitsstream.pipeline.pipeline import Pipeline
from fitsstream.runtime.driving import entered, opened_runtime
from fitsstream.transports import endpoints
from fitsstream.transports.base import ByteSink

_USUAL_PAIRS = (
    "X,Y RA,DEC RAJ2000,DEJ2000 GLON,GLAT L,B DETX,DETY RAWX,RAWY UU,VV UU--,VV-- "
    "UU---SIN,VV---SIN WAVELENGTH,FLUX WAVE,FLUX LOGLAM,FLUX CHANNEL,COUNTS CHANNEL,RATE "
    "TIME,RATE TIME,FLUX TIME,SAP_FLUX TIME,COUNTS TIME,ENERGY TIME,PI TIME,PHA"
)
_OF_A_CURVE = r"(?:\w+_)?(?:COUNTS?|RATE|FLUX|MAG)"


def write_preview(
    pipeline: Pipeline,
    target: object,
    *,
    hdu: str | None,
    columns: tuple[str, str] | None,
    size: int,
    overwrite: bool,
) -> None:
    """Draw the first of the chosen HDUs that has something to show, and read no further."""
    loop = endpoints.sink_needs_loop(target)
    with entered(_sink(target, overwrite, loop), loop) as (sink, call):
        png = _first_picture(pipeline, hdu, columns, size)
        call(lambda: sink.write(png))
        call(sink.flush)
        call(sink.commit)


@asynccontextmanager
async def _sink(target: object, overwrite: bool, loop: bool) -> AsyncIterator[ByteSink]:
    async with (
        opened_runtime(loop) as runtime,
        endpoints.open_sink(target, runtime, overwrite) as sink,
    ):
        yield sink


def _first_picture(
    pipeline: Pipeline, names: str | None, columns: tuple[str, str] | None, size: int
) -> bytes:
    selection = Selection(() if names is None else parse_hdus(names))
    reasons: list[str] = []
    source = fallback = None
    with pipeline.hdus() as hdus:
        for hdu in hdus:
            source = hdu._input.source
            head = hdu._stored.head
            if not selection(head) or (names is None and head._picked is False):
                continue
            try:
                if hdu.kind in TABULAR:
                    png, count = _of_table(hdu, columns, size)
                elif hdu.kind is Kind.IMAGE and hdu.layout.data_size and not columns:
                    png, count = _of_image(hdu, size), math.prod(hdu.layout.axes)
                else:
                    continue
                if count > 1:
                    return png
                fallback = fallback or png  # one pixel or one point is often a placeholder
            except MisfitError as misfit:
                reasons.append(f"in HDU {hdu.index}, {misfit.message}")
                reasons = [max(reasons, key=lambda reason: "did you mean" in reason)]
    if fallback is not None:
        return fallback
    selection.missing()
    wanted = "a table" if columns else "an image or a table"
    reason = reasons[0] if reasons else f"it needs {wanted}"
    raise StageError(f"nothing to preview: {reason} ({selection.inventory()})", source=source)


def _title(hdu: HDU) -> str:
    name = os.path.basename(hdu._input.source or "")
    place = f"HDU {hdu.index} {hdu_label(hdu._stored.head)}".rstrip()
    return ", ".join(filter(None, [name, place, text(hdu.header, "OBJECT")]))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _note(*parts: object) -> str:
    return "; ".join(str(part) for part in parts if part)


def _of_image(hdu: HDU, size: int) -> bytes:
    shape, unit = array_shape(hdu.layout.axes), text(hdu.header, "BUNIT")
    long = [(n, length) for n, length in enumerate(hdu.layout.axes, 1) if length > 1] or [(1, 1)]
    pixels = " x ".join(str(length) for _, length in long) + " pixel" + "s" * (long[0][1] > 1)
    if len(long) == 1:
        ((axis, length),) = long
        trace = reduce_spectrum(hdu.batches(), shape, size)
        reduced = trace.factor > 1 and f"mean and range of each {trace.factor}"
        name, world = _abscissa(hdu.header, axis, length)
        note = _note(pixels, reduced, _undefined(trace.undefined_count))
        labels = Labels(_title(hdu), note, name, _with_unit("value", unit))
        edges = np.minimum(np.arange(len(trace.means) + 1) * trace.factor, length) + 0.5
        return draw_curve(Curve(trace, world(edges)), size, labels)

    (x, width), (y, height), *planes = long
    picture = reduce_image(hdu.batches(), shape, size)
    (tall, wide), depth = picture.factors, math.prod(length for _, length in planes)
    block = f"{wide} x {tall}" + f" x {depth}" * (depth > 1)
    reduced = tall * wide * depth > 1 and f"means of {block}"
    note = _note(pixels, reduced, _undefined(picture.undefined_count))
    labels = Labels(_title(hdu), note, f"pixel on axis {x}", f"pixel on axis {y}", unit)
    return draw_picture(picture, (height, width), size, labels)


def _undefined(count: int) -> str:
    return f"{count:,} undefined (pink)" if count else ""


def _abscissa(header: Header, n: int, length: int) -> tuple[str, Callable[[Array], Array]]:
    """The name and values of an axis, if it is linear or logarithmic; otherwise its pixels."""
    kind, value = text(header, f"CTYPE{n}"), number(header, f"CRVAL{n}") or 0
    factor, spacing = number(header, f"PC{n}_{n}") or 1, number(header, f"CDELT{n}")
    if spacing is None and (kind.upper() not in ("", "PIXEL") or value):
        spacing = 1  # the standard's default, which `bin` leaves unsaid
    step = number(header, f"CD{n}_{n}") or (spacing or 0) * factor
    algorithm = kind[5:] if len(kind) == 8 and kind[4] == "-" else ""
    frame = algorithm in ("LSR", "HEL", "OBS") and kind[:4] != "FELO"  # as AIPS wrote them
    known = (frame or algorithm in ("", "LOG")) and kind != "MULTISPE"

    def world(pixels: Array) -> Array:
        offsets = (pixels - (number(header, f"CRPIX{n}") or 0)) * float(step)
        with np.errstate(all="ignore"):
            if algorithm == "LOG":  # Greisen et al. 2006, equation 5
                return np.asarray(value * np.exp(offsets / value))
            # IRAF's flag for an axis that holds the logarithm.
            return 10 ** (value + offsets) if header.get("DC-FLAG") == 1 else value + offsets

    if known and step:
        first, last = world(np.array([0.5, length + 0.5])).tolist()
        if math.isfinite(last - first) and first != last:
            name = f"coordinate on axis {n}" if kind in ("", "LINEAR") else kind
            return _with_unit(name, text(header, f"CUNIT{n}")), world
    return "pixel", np.asarray


def _is_numeric(column: Column) -> bool:
    return column.scaling is not None and column.code not in "CM" and 0 not in column.shape


def _pair(schema: Schema, names: tuple[str, str] | None) -> tuple[Column, Column]:
    """The columns that were named; else a usual pair; else the first two that go together."""
    if names is not None:
        x, y = (schema[name].require() for name in names)
        if unfit := [column.name for column in (x, y) if not _is_numeric(column)]:
            raise MisfitError(f"{unfit[0]} does not hold real numbers")
        if (x.shape, x.in_heap) != (y.shape, y.in_heap):
            raise MisfitError(f"the cells of {x.name} and {y.name} differ in shape")
        return x, y
    numeric = list(filter(_is_numeric, schema.columns))
    by_name = {column.name.upper(): column for column in reversed(numeric)}
    usual = [list(map(by_name.get, pair.split(","))) for pair in _USUAL_PAIRS.split()]
    scalars = [column for column in numeric if not column.shape and not column.in_heap]
    for first, second in [*usual, *pairwise(scalars), *pairwise(numeric)]:
        if first and second and (first.shape, first.in_heap) == (second.shape, second.in_heap):
            return first, second
    raise MisfitError("there are no two columns of numbers")


def _points(hdu: HDU, x: Column, y: Column, *more: Column) -> Iterator[list[Array]]:
    """`more` are columns that are not in the heap."""
    for batch in hdu.batches():
        first, second, *rest = (batch.column(column.number - 1) for column in (x, y, *more))
        if isinstance(first, Ragged):
            if (unequal := np.flatnonzero(first.lengths != second.lengths)).size:
                row = batch.start + unequal[0] + 1
                raise MisfitError(f"{x.label} and {y.label} differ in length in row {row}")
            first, second = first.values, second.values
        yield [first, second, *rest]


def _errors_of(schema: Schema, y: Column) -> list[Column]:
    """The column of its errors, if it has one. In a light curve, ERROR is that of RATE."""
    is_main = y.name.upper() == "RATE" or schema.find("RATE") is None
    names = [f"{y.name}_ERR", f"{y.name}_ERROR", *["ERROR", "STAT_ERR"] * is_main]
    found = (each for each in map(schema.find, names) if each and _is_numeric(each))
    return [each for each in found if each.shape == y.shape and not (each.in_heap or y.in_heap)][:1]


def _of_table(hdu: HDU, names: tuple[str, str] | None, size: int) -> tuple[bytes, int]:
    """The picture, and how many points it has."""
    x, y = _pair(schema := Schema.of(hdu.header, hdu.layout), names)
    labels = Labels(_title(hdu), "", _with_unit(x.label, x.unit), _with_unit(y.label, y.unit))
    points: Iterable[Any] = _points(hdu, x, y)
    unplaced = 0
    if re.fullmatch(_OF_A_CURVE, y.name.upper()):
        errors = _errors_of(schema, y)
        samples = Samples(_points(hdu, x, y, *errors), hdu._input.spool())
        if samples.is_line:
            return _of_curve(samples, errors, size, labels), samples.count
        points, unplaced = (each[:2] for each in samples.chunks()), samples.unplaced
    size = size * 3 // 4
    density = reduce_points(points, hdu._input.spool(), size // 2)
    if density is None:
        raise MisfitError(f"no row has values of both {x.label} and {y.label}")
    count, undefined = int(density.counts.sum()), density.undefined_count + unplaced
    note = _note(
        f"{count:,} point{'s' * (count != 1)}",
        density.outside_count and f"{density.outside_count:,} more far outside",
        undefined and f"{undefined:,} undefined",
    )
    return draw_density(density, size, replace(labels, note=note, values="points in a cell")), count


def _of_curve(samples: Samples, errors: list[Column], size: int, labels: Labels) -> bytes:
    curve = samples.curve(size)
    band = errors and f"the band is {errors[0].name}"
    note = _note(
        f"{samples.count + samples.unplaced:,} points",
        f"mean and range of about each {curve.trace.factor}" if curve.errors is None else band,
        _undefined(curve.trace.undefined_count + samples.unplaced),
    )
    return draw_curve(curve, size, replace(labels, note=note))
