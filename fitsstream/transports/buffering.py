"""Reading ahead and writing behind, so that I/O overlaps the stages. Both queues are bounded."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource
from fitsstream.transports.looped import Signal
from fitsstream.transports.runtime import Runtime

_BEHIND = 2 * CHUNK
# A smaller piece is copied: that joins it to its neighbours, and frees the chunk it is a view of.
_SMALL = CHUNK // 8


class ReadAhead(ByteSource):
    """Keeps up to `depth` chunks waiting. A read error arrives in its turn, after them."""

    def __init__(self, source: ByteSource, runtime: Runtime, depth: int) -> None:
        self.name, self.size, self.seekable = source.name, source.size, source.seekable
        self._source = source
        self._runtime = runtime
        self._depth = depth
        self._queue: deque[Bytes | Exception] = deque()
        self._reading = self._paused = False
        self._filled, self._emptied = Signal(), Signal()

    async def pump(self) -> None:
        item: Bytes | Exception | None = None
        while item is None or (item and not isinstance(item, Exception)):
            while self._paused or len(self._queue) >= self._depth:
                await self._emptied.wait()
            self._reading = True
            try:
                item = await self._source.read()
            except Exception as error:
                item = error
            self._reading = False
            self._queue.append(item)
            self._filled.wake()

    async def read(self) -> Bytes:
        while not self._queue:
            await self._filled.wait()
        item = self._queue[0]
        if isinstance(item, Exception):
            raise item
        if item:  # the end stays in the queue
            self._queue.popleft()
            self._emptied.wake()
        await self._runtime.checkpoint()
        return item

    async def skip(self, count: int) -> int:
        if not self.seekable:
            return 0
        self._paused = True
        try:
            while self._reading:
                await self._filled.wait()
            skipped = 0
            while self._queue:
                item = self._queue[0]
                if isinstance(item, Exception) or not item or len(item) > count - skipped:
                    return skipped
                skipped += len(item)
                self._queue.popleft()
            return skipped + await self._source.skip(count - skipped)
        finally:
            self._paused = False
            self._emptied.wake()

    def align(self, end: int, row: int) -> None:
        self._source.align(end, row)


class WriteBehind(ByteSink):
    """Gathers writes while the pipeline is busy, and sends them as soon as it waits.

    Small pieces thus become one write, yet nothing is held back from a live reader. A write error
    is raised in the draining task, which stops the pipeline even if its source is idle.
    """

    queues = True

    def __init__(self, sink: ByteSink) -> None:
        self.name, self.seekable, self.atomic = sink.name, sink.seekable, sink.atomic
        self._sink = sink
        self._queue: deque[Bytes | tuple[int, bytes]] = deque()
        self._pending = 0
        self._failure: Exception | None = None
        self._filled, self._emptied = Signal(), Signal()

    async def drain(self) -> None:
        try:
            await self._drain()
        except Exception as error:
            self._failure = error
            raise

    async def _drain(self) -> None:
        while True:
            while not self._queue:
                await self._filled.wait()
            item = self._queue.popleft()
            if isinstance(item, tuple):
                await self._sink.patch(*item)
                self._pending -= len(item[1])
            else:
                await self._sink.write(item)
                self._pending -= len(item)
            self._emptied.wake()

    async def write(self, data: Bytes) -> None:
        last = self._queue[-1] if self._queue else None
        if len(data) >= _SMALL and memoryview(data).readonly:
            self._queue.append(memoryview(data))
        elif isinstance(last, bytearray):
            last += data
        elif data:
            self._queue.append(bytearray(data))
        await self._queued(len(data))

    async def patch(self, offset: int, data: bytes) -> None:
        self._queue.append((offset, data))
        await self._queued(len(data))

    async def _queued(self, count: int, most: int = _BEHIND) -> None:
        if self._failure is not None:
            raise self._failure
        self._pending += count
        self._filled.wake()
        while self._pending > most:
            await self._emptied.wait()

    async def flush(self) -> None:
        await self._queued(0, most=0)
        await self._sink.flush()

    async def commit(self) -> None:
        await self._sink.commit()


@asynccontextmanager
async def read_ahead(source: ByteSource, runtime: Runtime, depth: int) -> AsyncIterator[ByteSource]:
    ahead = ReadAhead(source, runtime, depth)
    task = runtime.spawn(ahead.pump)
    try:
        yield ahead
    finally:
        await task.stop()


@asynccontextmanager
async def write_behind(sink: ByteSink, runtime: Runtime) -> AsyncIterator[ByteSink]:
    behind = WriteBehind(sink)
    task = runtime.spawn(behind.drain, shield=True)  # a cancelled stream is still marked as cut
    try:
        yield behind
    finally:
        await task.stop()
