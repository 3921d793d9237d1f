"""Batches of rows as the events of one table, whose length need not be known.

Rows of fixed width stream out under a provisional header. A heap must follow the last row, so it
waits in a spool. The rows wait with it, because only the heap's size says whether their
descriptors are P or Q, and so how wide they are; the header of such a table is final at once.
"""

from __future__ import annotations

import struct
from collections.abc import AsyncIterable, Iterator
from contextlib import closing

import numpy as np

from fitsstream.core.checksum import fold, seal
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import Limits
from fitsstream.core.lookup import discard
from fitsstream.data.batch import Rows
from fitsstream.data.checksum import DataSum
from fitsstream.data.encode import with_descriptors
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Schema
from fitsstream.hdu.chunks import data_events
from fitsstream.stream.event_stream import Events
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK

_P_LIMIT = 2**31 - 1
_BATCH = struct.Struct("3Q")  # its schema, its rows, and the bytes of its heap


class TableWriter:
    """Call `start`, then `add` for each batch, then `finish`, and pass on the events they give.

    With `count`, the header is final from the start. With `hold`, nothing comes before `finish`.
    A `summed` table is held too, and gets DATASUM and CHECKSUM. So is a `mixed` one, which takes
    rows of any schema and gives them back through `batches`; it can `finish` if all were alike.
    """

    def __init__(
        self,
        header: Header,
        limits: Limits,
        count: int | None = None,
        hold: bool = False,
        summed: bool = False,
        mixed: bool = False,
    ) -> None:
        self.rows = 0
        self._header = header.copy()
        self._schema = Schema.of(header)
        self._count = count
        self._longest = {column.number: 0 for column in self._schema.heap_columns}
        self._mixed = mixed
        self._hold = hold or summed or mixed or bool(self._longest)
        self._heap_sum = DataSum() if summed else None
        self._rows, self._heap = Spool(limits.spool, shares=3), Spool(limits.spool, shares=3)
        self._schemas: dict[int, Schema] = {}
        self._batches = Spool(limits.spool, shares=3)

    def _counted(self, count: int) -> Header:
        header = self._header.copy()
        if self._schema.kind is not Kind.GROUPS:
            discard(header, "THEAP")
            for keyword, value, before in (("PCOUNT", 0, "NAXIS2"), ("GCOUNT", 1, "PCOUNT")):
                if header.get(keyword) != value:
                    header.set(keyword, value, after=before)
        header["GCOUNT" if self._schema.kind is Kind.GROUPS else "NAXIS2"] = count
        return header

    def start(self) -> list[Event]:
        if self._hold:
            return []
        return [HeaderEvent(self._counted(self._count or 0), provisional=self._count is None)]

    def add(self, rows: Rows) -> list[DataEvent]:
        """The rows' heap is written as it is, so compact it first if rows were dropped."""
        self.rows += len(rows)
        if not self._hold:
            return data_events(rows.data)
        if len(rows):
            numbers = [column.number for column in rows.schema.heap_columns]
            spans = [rows.spans[n] + np.array([0, self._heap.size]) for n in numbers]
            for number, each in zip(numbers, spans, strict=True):
                self._longest[number] = max(self._longest.get(number, 0), int(each[:, 0].max()))
                each[each[:, 0] == 0, 1] = 0
            held = (
                np.hstack([rows.data, *(s.view(np.uint8) for s in spans)]) if spans else rows.data
            )
            self._rows.append(np.ascontiguousarray(held).reshape(-1).data)
            if self._mixed:
                self._schemas[id(rows.schema)] = rows.schema
                self._batches.append(_BATCH.pack(id(rows.schema), len(rows), len(rows.heap)))
            self._heap.append(rows.heap.data)
            if self._heap_sum is not None:
                self._heap_sum.update(rows.heap.data)
        return []

    def batches(self) -> Iterator[Rows]:
        """The rows of a `mixed` table, as they were added."""
        at = base = 0
        for chunk in self._batches.chunks(1024 * _BATCH.size):
            for key, count, heap_size in _BATCH.iter_unpack(chunk):
                schema = self._schemas[key]
                size = schema.width + 16 * len(schema.heap_columns)
                held = np.frombuffer(self._rows.read(at, count * size), np.uint8)
                held = held.reshape(count, size)
                pairs = held[:, schema.width :].copy().view(np.int64)
                spans = {
                    column.number: (pairs[:, 2 * n : 2 * n + 2] - [0, base]).clip(0)
                    for n, column in enumerate(schema.heap_columns)
                }
                heap = np.frombuffer(self._heap.read(base, heap_size), np.uint8)
                yield Rows(schema, held[:, : schema.width], spans, heap)
                at, base = at + count * size, base + heap_size

    def finish(self, header: Header | None = None) -> Iterator[Event]:
        """A table that was held may be given another header, for the same columns."""
        self._header = self._header if header is None else header
        header = self._counted(self.rows)
        if not self._hold:
            yield HDUEnd(header=header if self._count is None else None)
            return
        final = self._schema
        if self._longest:
            wide = max(self._heap.size, *self._longest.values()) > _P_LIMIT
            header["PCOUNT"] = self._heap.size
            final = with_descriptors(header, self._schema, self._longest, wide)
        if self._heap_sum is not None:
            self._seal(header, final, self._heap_sum.value)
        yield HeaderEvent(header)
        yield from self._row_events(final)
        for number, chunk in enumerate(self._heap.chunks()):
            yield HeapEvent(memoryview(chunk), number * CHUNK)
        yield HDUEnd()

    def _seal(self, header: Header, final: Schema, heap_sum: int) -> None:
        rows = DataSum()
        for event in self._row_events(final):
            rows.update(event.data)
        # A heap that starts inside a word has the same sum, rotated.
        total = fold(rows.value + (heap_sum << 8 * (-self.rows * final.width % 4)))
        header.set("DATASUM", str(total), "data unit checksum")
        seal(header, total)

    def _row_events(self, final: Schema) -> Iterator[DataEvent]:
        size = self._schema.width + 16 * len(self._longest)
        for chunk in self._rows.chunks(max(1, CHUNK // size) * size) if size else ():
            held = np.frombuffer(chunk, np.uint8).reshape(-1, size)
            yield from data_events(self._final_rows(held, final))

    def _final_rows(self, held: Array, final: Schema) -> Array:
        """Rows as they were held, with true descriptors in place of the old ones."""
        if not self._longest:
            return held
        width, pieces, at = self._schema.width, [], 0
        spans = held[:, width:].copy().view(np.int64)
        for place, old in enumerate(self._schema.heap_columns):
            new = final.columns[old.number - 1]
            field = np.zeros((len(held), new.width), np.uint8)
            if new.width:
                stored = ">i8" if getattr(new.form, "descriptor", "") == "Q" else ">i4"
                pair = spans[:, 2 * place : 2 * place + 2].astype(stored).view(np.uint8)
                field[:, : pair.shape[1]] = pair
            pieces += [held[:, at : old.offset], field]
            at = old.offset + old.width
        return np.hstack([*pieces, held[:, at:width]])

    def close(self) -> None:
        self._rows.close()
        self._heap.close()
        self._batches.close()


async def write_table(
    header: Header, batches: AsyncIterable[Rows], limits: Limits, count: int | None = None
) -> Events:
    with closing(TableWriter(header, limits, count)) as writer:
        for event in writer.start():
            yield event
        async for rows in batches:
            for event in writer.add(rows):
                yield event
        for event in writer.finish():
            yield event
