"""Putting the rows of a table in order.

Rows move as the bytes that they are. A heap stays as it is, so their descriptors still point at
their arrays, and arrays that rows share stay shared.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterable
from contextlib import closing
from dataclasses import replace

import numpy as np

from fitsstream.core.errors import UsageError
from fitsstream.core.events import Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.ordering import Key, keys_of, require_orderable
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Schema
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.tables.sorter import Sorter
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.row_order import RowsSorted
from fitsstream.keywords.selector import HDUNames
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import changed
from fitsstream.stages.arguments import listed
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Stage, builtin
from fitsstream.transports.base import CHUNK

_FAIR_PADDING = 64  # times the size of the table


def sort(*columns: str | Iterable[str], hdu: HDUNames | None = None) -> Stage:
    """Put the rows in order, by one column or several.

    Rows that are equal keep their order, and nulls come last in either direction. A large table
    waits in a temporary file, so it may be larger than memory.

    Args:
        columns: The names, with commas between. -NAME descends.
        hdu: The tables to sort. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits sorted.fits sort -ENERGY,TIME
    """
    items = [item.strip() for each in listed(columns, "sort") for item in each.split(",")]
    names = [(item.removeprefix("-").strip(), item.startswith("-")) for item in items]
    if not names or not all(name for name, _ in names):
        raise UsageError(f"sort: expected names such as CCD,-ENERGY, found {','.join(items)!r}")
    return _sort(names, hdu=hdu)


@builtin
@hdu_stage
async def _sort(hdu: AsyncHDU, names: list[tuple[str, bool]]) -> Output:
    schema, source = table_schema(hdu), hdu._input
    keys = [Key(require_orderable(schema[name]), descends) for name, descends in names]
    change = RowsSorted(["-" * key.descends + key.column.name for key in keys])
    if any(key.column.in_heap for key in keys):
        await source.settle()  # as its reader would, after which the heap would be seen twice
    heap = source.enter(Parking(source.limits.spool))

    def keep_heap(event: Event) -> None:
        if isinstance(event, HeapEvent):
            heap.park(event)

    source.watch(keep_heap)
    sorter = None
    async for words, rows in source.own(_keyed(source, schema, keys)):
        if not schema.width:  # such rows are all alike
            continue
        sorter = sorter or source.enter(closing(Sorter(source, schema.width, words.shape[1])))
        await sorter.add(words, rows)
    while await source.next() is not None:
        pass

    yield HeaderEvent(made_true(changed(source.final_header), change, hdu.warn))
    if sorter is not None:
        async for rows in source.own(sorter.sorted()):
            for data in data_events(rows):
                yield data
    for event in heap.events():
        yield event
    yield HDUEnd()


async def _keyed(
    hdu: HDUInput, schema: Schema, keys: list[Key]
) -> AsyncGenerator[tuple[Array, Array], None]:
    """The keys and the bytes of some rows at a time."""
    longest = {key.column.number: 0 for key in keys if key.column.in_heap}

    def measure(rows: Rows) -> Array:
        """It has seen every row before the first is given back with its text."""
        for number, known in longest.items():
            longest[number] = int(rows.spans[number][:, 0].max(initial=known))
        return np.arange(len(rows))

    arriving = read_rows(hdu, schema, keep=measure if longest else None, arrays=longest)
    async for rows in hdu.own(arriving):
        keys = [key._replace(longest=longest.get(key.column.number, 0)) for key in keys]
        if (padded := sum(longest.values())) * hdu.layout.axes[1] > _FAIR_PADDING * hdu.layout.size:
            hdu.require_room(padded * hdu.layout.axes[1], "padding each text to the longest")
        step = max(1, 2 * CHUNK // (padded + 8 * len(keys)))
        for at in range(0, len(rows), step):
            part = replace(rows.take(slice(at, at + step)), start=rows.start + at)
            yield keys_of(Batch(part, Decoding(warn=hdu.warn)), keys), part.data
