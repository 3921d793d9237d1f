"""Read-ahead and write-behind for the blocking Runtime, each with a thread.

They are for files, which always answer: a thread stuck on a pipe could not be stopped.
"""

from __future__ import annotations

from collections import deque

from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource
from fitsstream.transports.runtime import drive
from fitsstream.transports.workers import Job, Workers


class Prefetch(ByteSource):
    """Keeps `depth` reads queued, so that a thread that is the slower side never has to sleep."""

    def __init__(self, source: ByteSource, depth: int) -> None:
        self.name, self.size, self.seekable = source.name, source.size, source.seekable
        self._source = source
        self._depth = depth
        self._workers: Workers | None = None
        self._coming: deque[Job[Bytes]] = deque()

    async def read(self) -> Bytes:
        chunk = self._coming.popleft().result() if self._coming else await self._source.read()
        # Small files, and those that are mostly skipped, need no thread.
        while len(chunk) >= CHUNK // 2 and len(self._coming) < self._depth:
            self._workers = self._workers or Workers(1)
            self._coming.append(self._workers.submit(lambda: drive(self._source.read())))
        return chunk

    async def skip(self, count: int) -> int:
        if not self.seekable:
            return 0
        skipped = 0
        while self._coming:
            if (size := len(self._coming[0].result())) > count - skipped:
                return skipped
            skipped += size
            self._coming.popleft()
        return skipped + await self._source.skip(count - skipped)

    def align(self, end: int, row: int) -> None:
        self._source.align(end, row)

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()


class Deferred(ByteSink):
    """Returns from a large write before it is done. Its error comes with the next call."""

    def __init__(self, sink: ByteSink) -> None:
        self.name, self.seekable, self.atomic = sink.name, sink.seekable, sink.atomic
        self._sink = sink
        self._workers: Workers | None = None
        self._last: Job[None] | None = None

    def _settle(self) -> None:
        job, self._last = self._last, None
        if job is not None:
            job.result()

    async def write(self, data: Bytes) -> None:
        self._settle()
        if len(data) < CHUNK // 8 or not memoryview(data).readonly:
            await self._sink.write(data)
        else:
            self._workers = self._workers or Workers(1)
            self._last = self._workers.submit(lambda: drive(self._sink.write(data)))

    async def patch(self, offset: int, data: bytes) -> None:
        self._settle()
        await self._sink.patch(offset, data)

    async def flush(self) -> None:
        self._settle()
        await self._sink.flush()

    async def commit(self) -> None:
        await self._sink.commit()

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()
