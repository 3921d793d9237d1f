"""A compressed table as the table that it holds, a tile at a time.

Rows stream out as their tiles arrive. Variable-length arrays go back to the offsets that they
had, in any order, so a heap is put together in a temporary file and follows the last row.
"""

from __future__ import annotations

import tempfile
from collections.abc import AsyncGenerator, Iterator
from functools import partial
from typing import IO

import numpy as np

from fitsstream.core.errors import FormatError, LimitError, os_errors
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.layout import Layout
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Schema
from fitsstream.data.tiles.tables import TableDecoder
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.tiles.backing import Backing
from fitsstream.hdu.tiles.images import placed
from fitsstream.hdu.tiles.work import BATCH_TILES, Work, results
from fitsstream.keywords.tiles import count_of
from fitsstream.transports.base import CHUNK

_LINE = 6 * 8  # bytes in one of TableDecoder's lines


async def table_events(
    stored: HDUInput, held: HeaderEvent, thorough: bool
) -> AsyncGenerator[DataEvent | HeapEvent, None]:
    layout, schema = held.layout, Schema.of(stored.header, stored.layout)
    decoder = TableDecoder(stored.header, schema, Schema.of(held.header, layout), thorough)
    heap, backing = _Heap(stored, layout, decoder), Backing(stored)
    if layout.data_size:
        (width, count), length = layout.axes, count_of(stored.header, "ZTILELEN", least=1)
        if (tiles := -(-count // length)) != (rows := stored.layout.axes[1]):
            raise FormatError(f"ZNAXIS2 and ZTILELEN make {tiles} tiles, but NAXIS2 is {rows}")
        stored.require_room(min(length, count) * width, "a decoded tile")

        async def works() -> AsyncGenerator[Work[tuple[Array, Array]], None]:
            async for batch in stored.own(read_rows(stored, schema)):
                for at, number in enumerate(range(batch.start, batch.start + len(batch))):
                    size, row = min(length, count - number * length), batch.take(slice(at, at + 1))
                    if not backing.allows(size * width):
                        raise backing.refusal(size * width, f"tile {number + 1}")
                    yield partial(decoder.decode, row, number, size), size * width

        offset = 0
        async for data, arrays in stored.own(results(stored, stored.own(works()), layout.size)):
            heap.expect(arrays)
            for event in placed(data, offset):
                yield event
            offset += data.size
    if layout.heap_size:
        async for piece in stored.own(heap.events()):
            yield piece


class _Heap:
    def __init__(self, stored: HDUInput, layout: Layout, decoder: TableDecoder) -> None:
        self._stored, self._decoder = stored, decoder
        self._gap, self._size = layout.gap_size, layout.heap_size - layout.gap_size
        self._lines, self._coded = stored.spool(), stored.spool()
        limit = stored.limits.spool
        if limit is not None and self._size > limit:
            raise LimitError(f"the heap needs more than the spool limit of {limit} bytes")
        if layout.heap_size:
            stored.watch(self._receive)

    def _receive(self, event: Event) -> None:
        if isinstance(event, HeapEvent) and not event.gap:
            self._coded.append(event.data)
        elif isinstance(event, HDUEnd):  # after a gap, fpack's heap runs on into the fill
            self._coded.append((event.fill or b"")[: self._stored.layout.gap_size])

    def expect(self, arrays: Array) -> None:
        sizes, starts = arrays[:, 2], arrays[:, 3]
        if len(outside := arrays[(sizes <= 0) | (starts < 0) | (starts > self._size - sizes)]):
            reason = f"an array lies outside the heap of {self._size} bytes"
            raise self._decoder.damaged(int(outside[0, 0]), int(outside[0, 1]), reason)
        self._stored.require_room(int(sizes.max(initial=0)), "a variable-length array")
        self._lines.append(arrays.tobytes())

    async def events(self) -> AsyncGenerator[HeapEvent, None]:
        stored = self._stored
        while await stored.next() is not None:
            pass
        with os_errors("spool", tempfile.gettempdir()):
            file = stored.enter(tempfile.TemporaryFile(prefix="fitsstream-"))  # noqa: SIM115
        for lines in self._lines.chunks(_LINE * BATCH_TILES):
            await stored.runtime.offload(self._restore, file, np.frombuffer(lines, np.int64))
        for offset in range(0, self._gap, CHUNK):
            yield HeapEvent(memoryview(bytes(min(CHUNK, self._gap - offset))), offset, gap=True)
        for event in self._read_back(file):
            yield event

    def _restore(self, file: IO[bytes], lines: Array) -> None:
        for tile, column, size, start, coded_size, coded_start in lines.reshape(-1, 6).tolist():
            try:
                if not 0 <= coded_start < coded_start + coded_size <= self._coded.size:
                    raise FormatError("the code of an array lies outside the heap")
                self._stored.require_room(coded_size, "a variable-length array")
                coded = self._coded.read(coded_start, coded_size)
                array = self._decoder.decode_array(column, coded, size)
            except FormatError as error:
                raise self._decoder.damaged(tile, column, error.message) from None
            with os_errors("write", "the spool"):
                file.seek(start)
                file.write(array)

    def _read_back(self, file: IO[bytes]) -> Iterator[HeapEvent]:
        """Bytes that no array covers are zeros."""
        for offset in range(0, self._size, CHUNK):
            size = min(CHUNK, self._size - offset)
            with os_errors("read", "the spool"):
                file.seek(offset)
                chunk = file.read(size)
            yield HeapEvent(memoryview(chunk.ljust(size, b"\0")), offset)
