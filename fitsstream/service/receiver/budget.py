"""The places for work that takes memory and threads, which are as many for a crowd as for one.

Whoever finds none is not held up: its bytes go on to the disk, and it takes its turn when they
are all there. Some places are kept for those, so slow and silent senders cannot have them all.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Self

import anyio

from fitsstream.stream.stage import Stage

# In MiB: for all files at work, and about what one takes to parse, and for each stage on data.
_MEMORY = 192
_TO_PARSE = 12
_FOR_DATA = 36
_LIGHT = ("checksum", "tap")  # which look at data, and hold none


class Budget:
    def __init__(self, places: int) -> None:
        self.waiting = 0
        self._places = places
        self._free = anyio.Semaphore(places)
        self._for_arriving = places - max(1, places // 4)

    @classmethod
    def for_stages(cls, stages: Stage) -> Self:
        hungry = [each for each in stages._steps if not (each.ignores_data or each.name in _LIGHT)]
        cost = _TO_PARSE + _FOR_DATA * len(hungry)
        return cls(max(2, _MEMORY // cost))

    @property
    def in_use(self) -> int:
        return self._places - self._free.value

    @property
    def has_room(self) -> bool:
        """For something that is still arriving."""
        return bool(self._for_arriving and self._free.value)

    @asynccontextmanager
    async def place(self, take_in: Callable[[], Awaitable[bool]]) -> AsyncIterator[None]:
        """Until there is room, `take_in` puts some more on the disk, or says that all is there."""
        self.waiting += 1
        try:
            while not (arriving := self.has_room) and await take_in():
                pass
            if arriving:
                self._free.acquire_nowait()
            else:
                await self._free.acquire()
        finally:
            self.waiting -= 1
        self._for_arriving -= arriving
        try:
            yield
        finally:
            self._for_arriving += arriving
            self._free.release()
