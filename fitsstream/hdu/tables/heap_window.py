"""The part of a heap that has come and is still needed."""

from __future__ import annotations

from collections import deque

from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK

_RECENT = 3  # pieces; each may keep a whole chunk alive


class HeapWindow:
    """The bytes that end at `received`. The last few pieces are held as they came, so that a heap
    in row order is copied only once. Older ones wait in a spool."""

    def __init__(self, limit: int | None) -> None:
        self.received = 0
        self._limit = limit
        self._older = Spool(limit)
        self._recent: deque[memoryview] = deque()

    @property
    def _recent_start(self) -> int:
        return self.received - sum(map(len, self._recent))

    def receive(self, data: memoryview, floor: int) -> None:
        """Take more of the heap, and forget what lies before `floor` when that is cheap."""
        self._recent.append(data)
        self.received += len(data)
        start, size = self._recent_start, self._older.size
        needed = max(0, start - floor)
        if needed < size and needed <= min(2 * CHUNK, size // 2):
            tail = self._older.read(size - needed, needed)
            self._older.close()
            self._older = Spool(self._limit)
            self._older.append(tail)
        while self._recent and start + len(self._recent[0]) <= floor:
            start += len(self._recent.popleft())
        if len(self._recent) > _RECENT:
            self._older.append(self._recent.popleft()[max(0, floor - start) :])

    def read(self, offset: int, size: int) -> bytes:
        at, pieces = offset - self._recent_start, list[bytes | memoryview]()
        if at < 0:
            pieces.append(self._older.read(self._older.size + at, size))
        for each in self._recent:
            if -size < at < len(each):
                pieces.append(each[max(0, at) : at + size])
            at -= len(each)
        return b"".join(pieces)

    def close(self) -> None:
        self._recent.clear()
        self._older.close()
