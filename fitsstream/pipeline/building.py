"""A FITS file made from numpy arrays, as the origin of a pipeline."""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import KW_ONLY, dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError, UsageError
from fitsstream.core.events import FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.keywords import declare_long_strings, integer, is_structural, text
from fitsstream.core.roles import as_primary, empty_primary
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.encode import (
    encode_batch,
    encode_rows,
    named_columns,
    require_exact,
    set_column_cards,
    table_header,
)
from fitsstream.data.images import Slab, image_header
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import MAX_COLUMNS, Schema
from fitsstream.pipeline.containers import offers_arrow
from fitsstream.pipeline.context import Context
from fitsstream.pipeline.hdu_input import stored_events
from fitsstream.pipeline.pipeline import Pipeline
from fitsstream.pipeline.stream import Events
from fitsstream.pipeline.table_writer import write_table

# A header taken from a file says these of its old data, so they are not copied.
_OF_OLD_DATA = (
    r"CHECKSUM|DATASUM|DATAMIN|DATAMAX|BSCALE|BZERO|BLANK|T(?:TYPE|SCAL|ZERO|NULL|DIM|DMIN|DMAX)\d+"
)


@dataclass(frozen=True, eq=False)
class Image:
    """An image for `build`: an array, or an iterable of slabs, blocking or async.

    Slabs are stacked along their first axis. Given the whole `shape`, they may be any pieces in
    C order, and nothing is spooled.
    """

    data: Any
    _: KW_ONLY
    name: str | None = None
    header: Header | Mapping[str, Any] | None = None
    shape: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """A binary table for `build`: a batch, or an iterable of batches, blocking or async.

    A batch is a mapping of columns, a structured array, a `Batch` or Arrow data. The first one
    decides the types, unless `formats` gives a column's TFORM.
    """

    data: Any
    _: KW_ONLY
    name: str | None = None
    header: Header | Mapping[str, Any] | None = None
    units: Mapping[str, str] | None = None
    formats: Mapping[str, str] | None = None


def build(*hdus: Image | Table, header: Header | Mapping[str, Any] | None = None) -> Pipeline:
    """A pipeline that gives one file of these HDUs, with `header`'s keywords in the primary.

    A first image without a name is the primary; otherwise an empty primary comes first.
    """
    for hdu in hdus:
        if not isinstance(hdu, Image | Table):
            raise UsageError(f"build takes Image and Table objects, not {type(hdu).__name__}")
    return Pipeline(_Built(hdus, header))


def add_keywords(header: Header, given: Header | Mapping[str, Any] | None) -> Header:
    """Append the given cards, but for those that the data decides."""
    own = set(header)
    for card in Header(given or ()).cards:
        decided = is_structural(card.keyword) or re.fullmatch(_OF_OLD_DATA, card.keyword)
        if not decided and card.keyword not in own:
            header.append(card)
    declare_long_strings(header)
    return header


@dataclass(frozen=True, slots=True)
class _Built:
    hdus: tuple[Image | Table, ...]
    header: Header | Mapping[str, Any] | None

    @property
    def needs_loop(self) -> bool:
        return any(isinstance(hdu.data, AsyncIterable) for hdu in self.hdus)

    def open(self, context: Context) -> tuple[Events, None]:
        return self._events(context), None

    def _primary(self, header: Header) -> Header:
        return add_keywords(as_primary(header), self.header)

    async def _events(self, context: Context) -> Events:
        yield FileStart()
        index = 0
        if not (self.hdus and isinstance(self.hdus[0], Image) and not self.hdus[0].name):
            yield HeaderEvent(self._primary(empty_primary()))
            yield HDUEnd()
            index = 1
        for hdu in self.hdus:
            async with (
                aclosing(_pieces(hdu.data, context)) as pieces,
                aclosing(
                    _image(hdu, pieces) if isinstance(hdu, Image) else _table(hdu, pieces, context)
                ) as events,
            ):
                async for event in events:
                    if isinstance(event, HeaderEvent | HDUEnd) and event.header and not index:
                        event = replace(event, header=self._primary(event.header))
                    yield replace(event, index=index) if isinstance(event, HeaderEvent) else event
            index += 1
        yield FileEnd()


def _given_null(hdu: Image | Table, keyword: str, scaling: Scaling | None) -> int | None:
    """A given header's null value, for integers that come unmasked and so still hold it."""
    null = integer(Header(hdu.header or ()), keyword)
    if null is None or scaling is None or scaling.stored.kind not in "iu":
        return None
    return null if np.iinfo(scaling.stored).min <= null <= np.iinfo(scaling.stored).max else None


def _is_whole(data: object) -> bool:
    if isinstance(data, list | tuple) and data and isinstance(data[0], list | tuple | int | float):
        return True  # nested lists are one array
    return isinstance(data, np.ndarray | Slab) or hasattr(data, "keys") or offers_arrow(data)


async def _pieces(data: Any, context: Context) -> AsyncGenerator[Any, None]:
    runtime = context.runtime
    if _is_whole(data):
        yield data
    elif isinstance(data, AsyncIterable):
        items = aiter(data)
        try:
            async for piece in items:
                yield piece
        finally:
            if isinstance(items, AsyncGenerator):
                await items.aclose()
    elif isinstance(data, Iterable):
        rest = iter(data)
        while (piece := await runtime.offload(next, rest, None, abandon=True)) is not None:
            yield piece
    else:
        raise UsageError(f"expected arrays or an iterable of them, got {type(data).__name__}")


def _unit_of(values: Any) -> str:
    """The unit of an astropy Quantity or Column; empty for anything else."""
    return _spelled_unit(getattr(values, "unit", None) or "")


def _spelled_unit(unit: Any) -> str:
    try:
        return unit if isinstance(unit, str) else str(unit.to_string("fits"))
    except (AttributeError, ValueError):  # the standard has no spelling for it
        return str(unit)


def _described(header: Header, hdu: Image | Table) -> Header:
    if hdu.name:
        header["EXTNAME"] = hdu.name
    return add_keywords(header, hdu.header)


async def _image(image: Image, slabs: AsyncGenerator[Any, None]) -> Events:
    header = scaling = None
    shape, length = image.shape, 0
    async for slab in slabs:
        array = np.atleast_1d(slab.data if isinstance(slab, Slab) else slab)
        unit, array = _unit_of(array), array if hasattr(array, "mask") else np.asarray(array)
        if header is None or scaling is None or shape is None:
            shape = shape or (array.shape if _is_whole(image.data) else (-1, *array.shape[1:]))
            scaling = Scaling.for_type(array.dtype, nullable=hasattr(array, "mask"))
            axes = tuple(max(size, 0) for size in shape[::-1])
            header = _described(image_header(axes, scaling), image)
            if unit:
                header["BUNIT"] = unit
            if scaling.null is None and (blank := _given_null(image, "BLANK", scaling)) is not None:
                header["BLANK"] = blank
            yield HeaderEvent(header.copy(), provisional=shape[0] < 0)
        if shape[0] < 0 and (array.shape[1:] != shape[1:] or any(getattr(slab, "start", ())[1:])):
            raise StageError("slabs that do not stack along their first axis need the whole shape")
        require_exact(array.dtype, scaling, "the image")
        for event in stored_events(array, scaling):
            yield event
        length += len(array) if shape[0] < 0 else 0
    if header is None or shape is None:
        if shape and all(shape):
            raise StageError(f"an image of shape {shape} was given no slabs")
        yield HeaderEvent(_described(image_header((), Scaling(np.dtype("u1"))), image))
    elif shape[0] < 0:
        header[f"NAXIS{len(shape)}"] = length
        yield HDUEnd(header=header)
        return
    yield HDUEnd()


async def _table(table: Table, batches: AsyncGenerator[Any, None], context: Context) -> Events:
    first = await anext(batches, None)
    is_arrow = offers_arrow(first) and not hasattr(first, "keys")  # pandas needs no extra
    make = import_module("fitsstream.interop.arrow_source").table_events if is_arrow else _of_arrays
    async with aclosing(make(first, batches, table, context)) as events:
        async for event in events:
            yield event


async def _of_arrays(
    first: Any, batches: AsyncGenerator[Any, None], table: Table, context: Context
) -> Events:
    columns = [] if first is None else named_columns(first)
    own = first._rows.schema.columns if isinstance(first, Batch) else ()
    units = {column.name: column.unit for column in own}
    units |= {} if own else {name: _unit_of(first[name]) for name, _ in columns}
    spelled = {name.upper(): name for name, _ in columns}
    formats = {spelled.get(key.upper(), key): form for key, form in (table.formats or {}).items()}
    for key, unit in (table.units or {}).items():
        units[key if key in units else spelled.get(key.upper(), key)] = _spelled_unit(unit)
    if first is None:
        header = _described(table_header([]), table)
    else:
        header = _described(table_header(columns, formats, units), table)
    schema = Schema.of(header)
    # Declared only now, since `schema` would refuse to store the value that marks nulls.
    given = Header(table.header or ())
    numbers = {
        text(given, f"TTYPE{n}").upper(): n
        for n in range(1, MAX_COLUMNS + 1)
        if f"TTYPE{n}" in given
    }
    for column in schema.columns:
        number = numbers.get(column.name.upper(), None if numbers else column.number)
        if column.scaling is not None and column.scaling.null is None and number:
            null = _given_null(table, f"TNULL{number}", column.scaling)
            set_column_cards(header, column.number, {"TNULL": null})

    async def rows() -> AsyncGenerator[Rows, None]:
        yield encode_rows(schema, [values for _, values in columns])
        async for batch in batches:
            yield encode_batch(schema, batch, rounded=formats)

    count = len(columns[0][1]) if columns and _is_whole(table.data) else None
    async with (
        aclosing(rows()) as encoded,
        aclosing(write_table(header, encoded, context.settings.limits, count)) as events,
    ):
        async for event in events:
            yield event
