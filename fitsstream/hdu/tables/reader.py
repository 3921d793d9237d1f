"""The rows of a table, with their variable-length arrays, from a stream that cannot go back.

The heap comes after all the rows, and in any order. So the rows wait in a spool, and are released
in batches as soon as the heap has reached the last byte that a batch needs (the 1991 draft,
A.9.2). Heap bytes are kept only while a waiting row points at or before them: a few MiB if the
heap is in row order, and at worst all of it, in a second spool.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Collection, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.core.events import HeapEvent
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.fields import array_sizes
from fitsstream.data.ragged import offsets_of
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Schema, row_count
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.heap_window import HeapWindow
from fitsstream.transports.base import CHUNK

_BATCH_BYTES = 2 * CHUNK  # of heap arrays in one batch, unless a single row has more
_WORTH_SPLITTING = 4 * CHUNK
_FEWEST_ROWS = 1024  # a batch is not cut shorter than this for being scattered
_EMPTY_ROWS = CHUNK // 8  # in one batch: a stage may give each a number
_EMPTY_CELL = 1024  # dear, since no bytes vouch for such cells and each is decoded to something
_NOWHERE = np.iinfo(np.int64).max


async def stored_rows(hdu: HDUInput, schema: Schema) -> AsyncGenerator[Rows, None]:
    """The main table alone, as it arrives."""
    hdu.require_room(schema.width, "a row")
    if schema.width:
        async for start, data in hdu.own(hdu.records(schema.width)):
            yield Rows.stored(schema, data, start)
        return
    await hdu.settle()  # rows of no width are counted by the header alone
    count = row_count(hdu.layout)
    hdu.require_room((8 + _EMPTY_CELL * len(schema.columns)) * count, "numbering the empty rows")
    for start in range(0, count, _EMPTY_ROWS):
        yield Rows.stored(schema, np.zeros((min(_EMPTY_ROWS, count - start), 0), np.uint8), start)


async def read_rows(
    hdu: HDUInput,
    schema: Schema,
    *,
    keep: Callable[[Rows], Array] | None = None,
    arrays: Collection[int] | None = None,
    decoding: bool = True,
    seek: bool = False,
) -> AsyncGenerator[Rows, None]:
    """Batches of rows that hold their own heap arrays.

    Args:
        keep: Gives the positions of the rows to keep, before their arrays are fetched.
        arrays: The numbers of the heap columns to fetch; by default, all of them.
        decoding: Size the batches for arrays that are unshared, as decoding leaves them.
        seek: Let the source pass over the parts of the heap that no kept row needs.
    """
    wanted = [c.number for c in schema.heap_columns if arrays is None or c.number in arrays]
    if not wanted:
        async for rows in hdu.own(stored_rows(hdu, schema)):
            yield rows if keep is None else rows.take(keep(rows))
        return

    await hdu.settle()
    fewest = 1 if seek else _FEWEST_ROWS
    waiting = _WaitingRows(hdu, schema, wanted, decoding, fewest)
    async for rows in hdu.own(stored_rows(hdu, schema)):
        positions = np.arange(len(rows)) if keep is None else keep(rows)
        waiting.add(rows if keep is None else rows.take(positions), rows.start + positions)

    heap = hdu.enter(closing(HeapWindow(hdu.limits.spool)))
    for rows, reach, floor in waiting.batches():
        if seek and heap.received < floor < reach:
            hdu.skip(hdu.layout.data_size + hdu.layout.gap_size + floor)
        while heap.received < reach:
            event = await hdu.next()
            if event is None and hdu.end and hdu.end.fill and _overrun(hdu):
                heap.receive(memoryview(hdu.end.fill), floor)
                if heap.received >= reach:
                    break
            if not isinstance(event, HeapEvent):
                raise FormatError(f"the heap ends early, after {heap.received} bytes")
            if not event.gap:
                if seek and event.offset > heap.received:
                    heap.received = event.offset
                heap.receive(event.data, floor)
        yield rows.fetched(heap.read, rows.start)


async def read_table(hdu: HDUInput, decoding: Decoding) -> Batch:
    """All the rows. Those of a large table are split into their columns as they come."""
    schema, parts, splitter = Schema.of(hdu.header, hdu.layout), [], None
    may_split, size = decoding.lineage is None, 0
    async for rows in hdu.own(read_rows(hdu, schema)):
        parts.append(rows)
        if may_split and (size := size + rows.data.nbytes) > _WORTH_SPLITTING:
            from fitsstream.data.whole_table import Splitter, can_be_split

            may_split = False
            splitter = Splitter(schema, row_count(hdu.layout)) if can_be_split(schema) else None
        while splitter and parts:
            splitter.add(parts.pop(0))
    if splitter:
        return splitter.batch(decoding)
    return Batch(
        Rows.joined([each for each in parts if len(each)] or [Rows.empty(schema)]), decoding
    )


def _overrun(hdu: HDUInput) -> int:
    """fpack keeps a table's THEAP but leaves the gap out of PCOUNT, so its heap ends in fill."""
    layout = hdu.layout
    return min(layout.gap_size, len(layout.fill)) if hdu.header.get("ZTABLE") is True else 0


class _WaitingRows:
    def __init__(
        self, hdu: HDUInput, schema: Schema, wanted: list[int], decoding: bool, fewest: int
    ) -> None:
        self._hdu = hdu
        self._schema = schema
        self._wanted = wanted
        self._decoding = decoding
        self._fewest = fewest
        self._rows = hdu.spool(shares=4)
        self._count = 0
        self._block = max(1, min(CHUNK // max(1, schema.width), 1 << 15))
        self._lowest: list[int] = []  # the first heap byte that each block of rows needs

    def _only_wanted(self, rows: Rows) -> Rows:
        return replace(rows, spans={number: rows.spans[number] for number in self._wanted})

    def add(self, rows: Rows, positions: Array) -> None:
        if not len(rows):
            return
        rows = self._only_wanted(rows)
        self._check(rows, positions)
        lowest = _first_bytes(*rows.extents())
        at = 0
        while at < len(rows):
            block, filled = divmod(self._count + at, self._block)
            low = int(lowest[at : at + self._block - filled].min())
            self._lowest[block:] = [min([low, *self._lowest[block:]])]
            at += self._block - filled
        self._count += len(rows)
        self._rows.append(np.ascontiguousarray(rows.data).reshape(-1).data)

    def _check(self, rows: Rows, positions: Array) -> None:
        size = self._hdu.layout.heap_size - self._hdu.layout.gap_size + _overrun(self._hdu)
        for number, spans in rows.spans.items():
            column, (counts, starts) = self._schema.columns[number - 1], spans.T
            sizes = array_sizes(counts.clip(0, 1 << 58), column)
            bad = (counts < 0) | (counts > 0) & ((starts < 0) | (starts > size - sizes))
            if bad.any():
                at = int(bad.argmax())
                raise FormatError(
                    f"row {positions[at] + 1} of {column.label} has {counts[at]} elements at heap "
                    f"offset {starts[at]}, outside the heap of {size} bytes"
                )
            maximum = getattr(column.form, "maximum", None)
            if maximum is not None and counts.max() > maximum:
                message = f"{column.label} has {counts.max()} elements, but TFORM says {maximum}"
                self._hdu.warn("array-maximum", message)
            if column.width == 8 and starts[counts > 0].max(initial=0) >= 1 << 31:
                message = f"{column.label} has negative heap offsets, which are read as unsigned"
                self._hdu.warn("wrapped-offset", message)

    def batches(self) -> Iterator[tuple[Rows, int, int]]:
        """Rows; the heap offset that they need reached; and the lowest that is still needed."""
        later = np.minimum.accumulate(np.array([_NOWHERE, *self._lowest[::-1]]))[::-1]
        width = self._schema.width
        for block, start in enumerate(range(0, self._count, self._block)):
            count = min(self._block, self._count - start)
            data = np.frombuffer(self._rows.read(start * width, count * width), np.uint8)
            rows = self._only_wanted(Rows.stored(self._schema, data.reshape(count, width)))
            starts, sizes = rows.extents()
            lows, totals = _first_bytes(starts, sizes), sizes.sum(axis=1)
            highs = np.where(sizes > 0, starts + sizes, 0).max(axis=1)
            self._hdu.require_room(width + int(totals.max()), "a row with its arrays")
            floors = np.minimum(np.minimum.accumulate(lows[::-1])[::-1], later[block + 1])
            at, before = 0, offsets_of(totals)
            while at < count:
                by_size = int(np.searchsorted(before, before[at] + _BATCH_BYTES, "right")) - at - 1
                stop = at + self._batch_length(lows[at:], highs[at:], int(totals[at]), by_size)
                batch = replace(rows.take(slice(at, stop)), start=start + at)
                yield batch, int(highs[at:stop].max()), int(floors[at])
                at = stop

    def _batch_length(self, lows: Array, highs: Array, first_size: int, by_size: int) -> int:
        if self._decoding:
            lows, highs = lows[:by_size], highs[:by_size]
        widest = max(_BATCH_BYTES, first_size)
        if len(lows) and highs.max() - lows.min() <= widest:
            return len(lows)
        spread = np.maximum.accumulate(highs) - np.minimum.accumulate(lows)
        return max(1, int(np.searchsorted(spread, widest, "right")), min(by_size, self._fewest))


def _first_bytes(starts: Array, sizes: Array) -> Array:
    lowest: Array = np.where(sizes > 0, starts, _NOWHERE).min(axis=1)
    return lowest
