"""Batches of tiles on worker threads, with their results in order and few of them in flight."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import TypeAlias, TypeVar

from fitsstream.pipeline.hdu_input import HDUInput
from fitsstream.transports.base import CHUNK
from fitsstream.transports.workers import Job, Workers, usable_cores

T = TypeVar("T")
Task: TypeAlias = tuple[Callable[[], T], int]
"""Some work, and the bytes of pixels or rows that it holds."""

BATCH_BYTES = 4 * CHUNK
BATCH_TILES = 2048
_IN_FLIGHT = 16 * CHUNK
_MOST_THREADS = 4  # beyond this, the thread that reads and writes is the limit


def batch_length(tile_bytes: int) -> int:
    return max(1, min(BATCH_BYTES // tile_bytes, BATCH_TILES))


async def in_order(
    hdu: HDUInput, tasks: AsyncIterable[Task[T]], total: int
) -> AsyncGenerator[T, None]:
    """The results of the tasks, which come to `total` bytes. The HDU owns the threads."""
    if total <= CHUNK // 4:  # done sooner than a thread starts
        async for work, _ in tasks:
            yield work()
        return
    threads = min(usable_cores(), _MOST_THREADS)
    workers = hdu.enter(Workers(threads))
    jobs: deque[tuple[Job[T], int]] = deque()
    async for work, size in tasks:
        jobs.append((workers.submit(work), size))
        while len(jobs) > 2 * threads or sum(size for _, size in jobs) > _IN_FLIGHT:
            yield await jobs.popleft()[0].wait(hdu.runtime)
    while jobs:
        yield await jobs.popleft()[0].wait(hdu.runtime)
