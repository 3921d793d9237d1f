"""A stable merge sort of more rows than memory holds.

Rows gather in one buffer. Each time it is full they go to the spool in order, as a run. The runs
are then merged through the same buffer: a round looks at the next keys of every run, takes all the
rows that no unseen row can precede, and sorts those. If there are too many runs for each to get a
fair part of the buffer, groups of them are first merged into longer ones.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterator

import numpy as np

from fitsstream.data.ordering import WORD, comparable, stable_order
from fitsstream.data.scaling import Array
from fitsstream.hdu.input import HDUInput
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK

MEMORY = 64 << 20
MOST_RUNS = 256  # in one merge
_WORKING = 32  # bytes for each row while its place is found


class _Shelf:
    """Rows and their keys in the spool, in runs that all but the last have one `length`."""

    def __init__(self, limit: int | None, length: int) -> None:
        self.keys, self.rows = Spool(limit), Spool(limit)
        self.length, self.count = length, 0

    def add(self, keys: Array, rows: Array) -> None:
        self.keys.append(keys.reshape(-1).view(np.uint8).data)
        self.rows.append(rows.view(np.uint8).data)
        self.count += len(rows)

    def close(self) -> None:
        self.keys.close()
        self.rows.close()


class _Run:
    """What is left of a run, with a `window` on its next keys."""

    def __init__(self, shelf: _Shelf, start: int, words: int, reach: int) -> None:
        self._shelf, self._words, self._reach = shelf, words, reach
        self.at, self.stop = start, min(start + shelf.length, shelf.count)
        self.advance(0)

    def advance(self, count: int) -> None:
        self.at += count
        size, seen = 4 * self._words, min(self._reach, self.stop - self.at)
        stored = self._shelf.keys.read(self.at * size, seen * size)
        self.keys = np.frombuffer(stored, WORD).reshape(seen, self._words)
        self.window = comparable(self.keys)


class Sorter:
    """Is given rows of `width` bytes, with keys of so many `words`, and gives them back sorted."""

    def __init__(self, hdu: HDUInput, width: int, words: int) -> None:
        self._runtime, self._limit = hdu.runtime, hdu.limits.spool
        self._width, self._words = width, words
        self._room = max(2, MEMORY // (width + 8 * words + _WORKING))
        self._keys, self._rows = np.empty((0, words), WORD), np.empty(0, f"V{width}")
        self._held = 0
        self._shelves = [_Shelf(self._limit, self._room)]

    def close(self) -> None:
        for shelf in self._shelves:
            shelf.close()

    async def add(self, keys: Array, data: Array) -> None:
        rows = np.ascontiguousarray(data).view(self._rows.dtype)[:, 0]
        while len(rows):
            if self._held == self._room:
                await self._shelve(self._shelves[0])
            count = self._room - self._held
            self._hold(keys[:count], rows[:count])
            keys, rows = keys[count:], rows[count:]

    def _hold(self, keys: Array, rows: Array) -> None:
        start, self._held = self._held, self._held + len(rows)
        if self._held > len(self._rows):  # a small table needs no large buffer
            size, old = min(self._room, 8 * self._held), (self._keys[:start], self._rows[:start])
            self._keys, self._rows = np.empty((size, self._words), WORD), np.empty(size, rows.dtype)
            self._keys[:start], self._rows[:start] = old
        self._keys[start : self._held] = keys
        self._rows[start : self._held].view(np.uint8)[:] = rows.view(np.uint8)

    async def _emptied(self) -> list[Array]:
        """The order of what the buffer holds, a chunk of rows at a time."""
        held, self._held = self._held, 0
        order = await self._runtime.offload(stable_order, self._keys[:held])
        step = max(1, CHUNK // max(self._width, 4 * self._words))
        return [order[at : at + step] for at in range(0, held, step)]

    async def _shelve(self, shelf: _Shelf) -> None:
        for part in await self._emptied():
            shelf.add(self._keys.take(part, axis=0), self._rows.take(part))
            await self._runtime.checkpoint()

    async def sorted(self) -> AsyncGenerator[Array, None]:
        """The rows, each as one item of an array."""
        rounds: Iterator[None] = iter([None])
        if self._shelves[0].count:
            await self._shelve(self._shelves[0])
            shelf = await self._few_runs()
            rounds = self._rounds(shelf, range(0, shelf.count, shelf.length))
        for _ in rounds:
            for part in await self._emptied():
                yield self._rows.take(part)
                await self._runtime.checkpoint()

    async def _few_runs(self) -> _Shelf:
        most = min(MOST_RUNS, self._room)
        while (old := self._shelves[0]).count > most * old.length:
            self._shelves.append(new := _Shelf(self._limit, most * old.length))
            starts = range(0, old.count, old.length)
            for first in range(0, len(starts), most):
                for _ in self._rounds(old, starts[first : first + most]):
                    await self._shelve(new)
            self._shelves.pop(0).close()
        return old

    def _rounds(self, shelf: _Shelf, starts: range) -> Iterator[None]:
        """Fills the buffer with the rows that come next, each time that it is asked."""
        runs = [_Run(shelf, start, self._words, self._room // len(starts)) for start in starts]
        while runs:
            lasts = np.concatenate([run.window[-1:] for run in runs])
            lowest = int(lasts.argmin())
            bound = lasts[lowest : lowest + 1]
            for place, run in enumerate(runs):
                # That run may go on with the same key, which comes before a later run's.
                found = run.window.searchsorted(bound, "right" if place <= lowest else "left")
                if count := int(found[0]):
                    stored = shelf.rows.read(run.at * self._width, count * self._width)
                    self._hold(run.keys[:count], np.frombuffer(stored, self._rows.dtype))
                    run.advance(count)
            runs = [run for run in runs if run.at < run.stop]
            yield
