"""Read-ahead for the blocking Runtime: a thread reads, and unpacks, the next chunk of a file.

It is for sources that always answer, since a thread stuck on a pipe could not be stopped.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from fitsstream.transports.base import CHUNK, Bytes, ByteSource
from fitsstream.transports.runtime import drive

if TYPE_CHECKING:
    from fitsstream.transports.workers import Job, Workers


class Prefetch(ByteSource):
    def __init__(self, source: ByteSource) -> None:
        self.name, self.size, self.seekable = source.name, source.size, source.seekable
        self._source = source
        self._workers: Workers | None = None
        self._next: Job[Bytes] | None = None

    async def read(self) -> Bytes:
        job, self._next = self._next, None
        chunk = await self._source.read() if job is None else job.result()
        if len(chunk) >= CHUNK // 2:  # small files, and those that are skipped, need no thread
            if self._workers is None:
                from fitsstream.transports.workers import Workers

                self._workers = Workers(1)
            self._next = self._workers.submit(lambda: drive(self._source.read()))
        return chunk

    async def skip(self, count: int) -> int:
        if not self.seekable:
            return 0
        fetched = 0 if self._next is None else len(self._next.result())
        if fetched > count:
            return 0
        self._next = None
        return fetched + await self._source.skip(count - fetched)

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()
