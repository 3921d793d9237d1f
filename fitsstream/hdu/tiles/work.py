"""Batches of tiles on worker threads, with their results in order and few of them in flight."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import TypeAlias, TypeVar

from fitsstream.runtime.blocking import JobTask
from fitsstream.runtime.pool import CORES
from fitsstream.runtime.queue import in_order
from fitsstream.stream.owner import Owner
from fitsstream.transports.base import CHUNK

T = TypeVar("T")
Work: TypeAlias = tuple[Callable[[], T], int]
"""Some work, and the bytes of pixels or rows that it holds."""

BATCH_TILES = 2048
_IN_FLIGHT = 16 * CHUNK
_AT_WORK = 4 * CHUNK  # of tiles, which the threads share: more cores take smaller batches
_MOST_THREADS = 4  # beyond this, the thread that reads and writes is the limit


def _threads() -> int:
    return min(max(2, CORES.width), _MOST_THREADS)


def batch_length(tile_bytes: int) -> int:
    return max(1, min(_AT_WORK // _threads() // tile_bytes, BATCH_TILES))


async def results(
    owner: Owner, works: AsyncIterable[Work[T]], total: int
) -> AsyncGenerator[T, None]:
    """The results of the works, which come to `total` bytes, in their order."""
    if total <= CHUNK // 4:  # done sooner than a thread starts
        async for work, _ in works:
            yield work()
        return
    least = _IN_FLIGHT // max(4, _threads() + 1)  # each that runs has arrays of its own

    async def started() -> AsyncGenerator[tuple[JobTask[T], int], None]:
        async for work, size in works:
            yield JobTask(owner.runtime, CORES.submit(work)), max(size, least)

    async for result in owner.own(in_order(owner.runtime, owner.own(started()), _IN_FLIGHT + 1)):
        yield result
