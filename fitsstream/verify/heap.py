"""Array descriptors, and the arrays that they point at (FITS 3.0 section 7.3.5).

A descriptor is checked as its row goes by. Only logicals, bits and text have bytes that can be
wrong, and the heap may hold them in any order: for such columns the descriptors and the heap wait
in spools until the table ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fitsstream.core.events import HeaderEvent
from fitsstream.core.layout import Layout
from fitsstream.core.limits import Limits
from fitsstream.core.lookup import text
from fitsstream.core.tform import dimensions
from fitsstream.data.fields import array_sizes, descriptors
from fitsstream.data.ragged import fetch, gather, offsets_of
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column, Schema
from fitsstream.verify.cells import CONSTRAINED, has_spare_bits, holds, not_logical, not_printable
from fitsstream.verify.rows import BATCH, Tally, require_room

_SPAN = 16  # bytes in a spooled descriptor


class Store(Protocol):
    """What is needed of a spool."""

    size: int

    def append(self, data: bytes | memoryview) -> None: ...

    def read(self, offset: int, size: int) -> bytes: ...

    def close(self) -> None: ...


def heap_length(layout: Layout) -> int:
    return layout.heap_size - layout.gap_size


def outside_heap(spans: Array, column: Column, length: int) -> Array:
    """Which descriptors point at anything but the first `length` bytes of the heap."""
    counts, starts = spans.T
    sizes = array_sizes(counts.clip(0, 1 << 58), column)
    outside: Array = (counts < 0) | (counts > 0) & ((starts < 0) | (starts > length - sizes))
    return outside


class HeapCheck:
    def __init__(
        self,
        head: HeaderEvent,
        schema: Schema,
        tally: Tally,
        limits: Limits,
        spool: Callable[[], Store],
    ) -> None:
        self._head = head
        self._tally = tally
        self._limits = limits
        self._passing: list[Column] = []
        self._waiting: list[Column] = []
        for column in schema.heap_columns:
            # A provisional header does not say yet how large the heap is.
            waits = head.provisional or column.code in CONSTRAINED
            (self._waiting if waits else self._passing).append(column)
        self._keeps_heap = any(column.code in CONSTRAINED for column in self._waiting)
        self._spans, self._bytes = spool(), spool()

    def add(self, first: int, rows: Array) -> None:
        for column in self._passing:
            self._descriptors(first, descriptors(rows, column), column, self._head.layout)
        if self._waiting:
            self._spans.append(np.hstack([descriptors(rows, c) for c in self._waiting]).tobytes())

    def receive(self, data: memoryview) -> None:
        if self._keeps_heap:
            self._bytes.append(data)

    def finish(self, layout: Layout) -> None:
        if not self._waiting:
            return
        width = _SPAN * len(self._waiting)
        total, step = self._spans.size // width, BATCH // width
        for first in range(0, total, step):
            block = self._spans.read(first * width, min(step, total - first) * width)
            table = np.frombuffer(block, np.int64).reshape(-1, len(self._waiting), 2)
            for column, spans in zip(self._waiting, table.swapaxes(0, 1), strict=True):
                self._descriptors(first, spans, column, layout)
                if column.code in CONSTRAINED:
                    self._arrays(first, spans, column)

    def close(self) -> None:
        self._spans.close()
        self._bytes.close()

    def _descriptors(self, first: int, spans: Array, column: Column, layout: Layout) -> None:
        (counts, starts), length = spans.T, heap_length(layout)
        outside = outside_heap(spans, column, length)
        given = ~outside & (counts > 0)

        def add(code: str, bad: Array, problem: str) -> None:
            def say(at: int) -> str:
                return f"has {counts[at]} elements at heap offset {starts[at]}, {problem}"

            self._tally.add(code, column, first, bad, say)

        add("bad-descriptor", outside, f"outside the heap of {length} bytes")
        if getattr(column.form, "descriptor", "") == "P":
            add(
                "wrapped-offset", given & (starts >= 1 << 31), "which is negative as a P descriptor"
            )
        if (maximum := getattr(column.form, "maximum", None)) is not None:
            add("array-maximum", given & (counts > maximum), f"but TFORM allows {maximum}")
        header = self._head.header
        tdim = "" if header.get("ZTABLE") is True else text(header, f"TDIM{column.number}")
        if axes := dimensions(tdim):
            add("bad-tdim", given & (counts < math.prod(axes)), f"but TDIM is {tdim}")

    def _arrays(self, first: int, spans: Array, column: Column) -> None:
        counts = np.where(outside_heap(spans, column, self._bytes.size), 0, spans[:, 0])
        starts, sizes = spans[:, 1], array_sizes(counts, column)
        require_room(int(sizes.max()), "an array", self._limits)
        edges, at = offsets_of(sizes), 0
        while at < len(counts):
            stop = max(at + 1, int(np.searchsorted(edges, edges[at] + BATCH, "right")) - 1)
            data = gather(*fetch(self._bytes.read, starts[at:stop], sizes[at:stop]), sizes[at:stop])
            if len(data):
                self._cells(first + at, data, counts[at:stop], column)
            at = stop

    def _cells(self, first: int, data: Array, counts: Array, column: Column) -> None:
        edges = offsets_of(array_sizes(counts, column))
        starts, ends = edges[:-1], edges[1:]
        if column.code == "X":
            bad = has_spare_bits(data[ends - 1], counts)
        else:
            wrong = not_logical(data) if column.code == "L" else not_printable(data)
            # Only each array's first such byte counts: in text, a NUL there ends the string.
            places = np.append(np.flatnonzero(wrong), len(data))
            earliest = places[np.searchsorted(places, starts)]
            bad = (earliest < ends) & (data.take(earliest, mode="clip") != 0)
        code, expected = CONSTRAINED[column.code]
        self._tally.add(
            code, column, first, bad, lambda at: holds(data[starts[at] : ends[at]], expected)
        )
