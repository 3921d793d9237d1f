"""Changing data with a plain numpy function."""

from __future__ import annotations

import inspect
from collections.abc import AsyncGenerator, Callable
from typing import Any

import numpy as np

from fitsstream.core.errors import MisfitError, StageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.selector import HDUNames
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.column_keywords import forget_values, rearranged
from fitsstream.data.encode import (
    describe,
    encode_batch,
    finish_header,
    named_columns,
    require_exact,
)
from fitsstream.data.images import set_scaling
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import Schema
from fitsstream.pipeline.hdu_input import HDUInput, stored_events
from fitsstream.pipeline.image_reader import read_slabs
from fitsstream.pipeline.stage import Stage
from fitsstream.pipeline.stream import Events
from fitsstream.pipeline.table_reader import read_rows
from fitsstream.pipeline.table_writer import write_table
from fitsstream.stages.conversion import ascii_as_binary
from fitsstream.stages.rewriting import TABLES, changed, data_stage, image_axes, table_schema


def map_batches(function: Callable[[Any], Any], *, hdu: HDUNames | None = None) -> Stage:
    """Pass the data through a function, plain or async, a piece at a time.

    For a table it gets a Batch, and returns a Batch, a mapping of columns or a structured array,
    with any number of rows. For an image it gets an array, and returns one of the same shape. The
    first result decides the new types. An ASCII table comes out binary.

    Args:
        function: The change.
        hdu: The HDUs to change. The default is every table and image.
    """
    return data_stage("map_batches", hdu, _map, function, loop=True)


async def _map(hdu: HDUInput, function: Callable[[Any], Any]) -> Events:
    async def call(piece: Any) -> Any:
        try:
            result = function(piece)
            return await result if inspect.isawaitable(result) else result
        except MisfitError as error:  # too late to pass this HDU on, as its data has been read
            raise StageError(f"map_batches: {error.message}; hdu= chooses the HDUs") from error
        except Exception as error:
            place = f"HDU {hdu.head.index} ({hdu.layout.kind})"
            error.add_note(f"in map_batches, on {place}; hdu= chooses the HDUs")
            raise

    async for event in hdu.own((_table if hdu.layout.kind in TABLES else _image)(hdu, call)):
        yield event


async def _image(hdu: HDUInput, call: Callable[[Any], Any]) -> Events:
    await image_axes(hdu)
    scaling = None
    async for slab in hdu.own(read_slabs(hdu)):
        values = np.asanyarray(await call(slab.data))
        if values.shape != slab.data.shape:
            raise StageError(
                f"map_batches: pixels of shape {slab.data.shape} came back as {values.shape}"
            )
        if scaling is None:
            scaling, header = (
                Scaling.for_type(values.dtype, hasattr(values, "mask")),
                changed(hdu.header),
            )
            set_scaling(header, scaling)
            yield HeaderEvent(header)
        require_exact(values.dtype, scaling, "the image")
        for event in stored_events(values, scaling):
            yield event
    yield HDUEnd()


async def _table(hdu: HDUInput, call: Callable[[Any], Any]) -> Events:
    old, decoding = table_schema(hdu), Decoding(warn=hdu.warn)
    batches = hdu.own(read_rows(hdu, old))
    batch = Batch(await anext(batches, Rows.empty(old)), decoding)
    first = await call(batch)
    header = _header(hdu.header, old, batch, first)
    schema = Schema.of(header)
    for name in _unmasked(old, schema):
        hdu.warn("nulls-lost", f"{name} came back without a mask, so its nulls are numbers now")

    async def results() -> AsyncGenerator[Rows, None]:
        yield encode_batch(schema, first)
        async for rows in batches:
            if len(rows):
                yield encode_batch(schema, await call(Batch(rows, decoding)))

    async for event in hdu.own(write_table(header, hdu.own(results()), hdu.limits)):
        yield event


def _header(table: Header, old: Schema, given: Batch, result: Any) -> Header:
    """A column that came back as it was given keeps its format; one of the same name, its unit."""
    columns = named_columns(result)
    untouched = {id(values): old.columns[n - 1] for n, values in given._decoded.items()}
    sources = [untouched.get(id(values)) or old.find(name) for name, values in columns]
    base = ascii_as_binary(table, old) if old.kind is Kind.TABLE else changed(table)
    header = rearranged(base, [source.number if source else None for source in sources])
    forget_values(
        header, [n for n, (_, values) in enumerate(columns, 1) if id(values) not in untouched]
    )
    for n, (name, values) in enumerate(columns, 1):
        if id(values) not in untouched:
            describe(header, n, name, values)
        elif name:
            header[f"TTYPE{n}"] = name
    finish_header(header, len(columns))
    return header


def _unmasked(old: Schema, new: Schema) -> list[str]:
    """The integer columns that had a null value, and have none now."""
    had = {each.name for each in old.columns if each.scaling and each.scaling.null is not None}
    integers = [each for each in new.columns if each.code in "BIJK" and each.name in had]
    return [each.name for each in integers if each.scaling and each.scaling.null is None]
