"""Reading ahead and writing behind, so that I/O overlaps the stages.

With no event loop each takes a thread, and is then only for files, which always answer: a thread
that is stuck on a pipe could not be stopped. Small files are not worth a thread, and get none.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fitsstream.runtime.blocking import Runtime, Task
from fitsstream.runtime.queue import Queue
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource

_BEHIND = 2 * CHUNK
# A smaller piece is copied, which frees the chunk that it is a view of, and joins its neighbours.
_SMALL = CHUNK // 8
_WORTH_A_THREAD = 8 * CHUNK  # of plain writes
# Smaller writes come from busy Python, as for many small HDUs. A thread would fight it for the GIL.
_WORTH_HANDING_OVER = 3 * CHUNK // 8
_OVERHEAD = 128  # bytes; about what a piece takes in the queue, however small


class ReadAhead(ByteSource):
    """Keeps up to `depth` chunks waiting. A read error arrives in its turn, after them.

    Unless it is started, it waits until a good run of bytes has been read: a source may be small,
    or be mostly skipped.
    """

    def __init__(self, source: ByteSource, runtime: Runtime, depth: int) -> None:
        self.name, self.size, self.seekable = source.name, source.size, source.seekable
        self._source = source
        self._runtime = runtime
        self._queue = Queue[Bytes](runtime, depth)
        self._pump: Task[None] | None = None
        self._pausing = False
        self._in_a_row = 0  # bytes since the last skip

    def start(self) -> None:
        self._pump = self._runtime.spawn(self._fill)

    async def _fill(self) -> None:
        try:
            while not self._pausing and await self._queue.room() and not self._pausing:
                if not (chunk := await self._source.read()):
                    return self._queue.end()
                self._queue.add(chunk)
        except Exception as error:
            self._queue.end(error)

    async def read(self) -> Bytes:
        if self._pump is not None or self._queue.is_ready:
            await self._runtime.checkpoint()
            return await self._queue.get() or b""
        chunk = await self._source.read()
        self._in_a_row += len(chunk)
        if chunk and self._in_a_row >= CHUNK // 2:
            self.start()
        return chunk

    async def skip(self, count: int) -> int:
        if not self.seekable:
            return 0
        skipped, queue, self._in_a_row = 0, self._queue, 0
        while True:
            while queue and len(queue.peek()) <= count - skipped:
                skipped += len(queue.take())
            if queue or self._pump is None:
                break
            # Its last chunk must find room, as nobody takes any while it is waited for.
            self._pausing, queue.capacity = True, queue.capacity + 1
            queue.release()
            await self._pump.result()
            self._pump, self._pausing, queue.capacity = None, False, queue.capacity - 1
        queue.release()
        return skipped if queue.is_ready else skipped + await self._source.skip(count - skipped)

    def align(self, end: int, row: int) -> None:
        self._source.align(end, row)

    async def aclose(self) -> None:
        self._queue.close()
        if self._pump is not None:
            await self._pump.stop()


class WriteBehind(ByteSink):
    """Gathers writes while the sink is busy, and sends them as soon as it is free.

    Small pieces thus become one write, yet nothing is held back from a live reader. On an event
    loop a write error stops the pipeline at once, even if its source is idle.
    """

    queues = True

    def __init__(self, sink: ByteSink, runtime: Runtime, is_slow: bool = True) -> None:
        self.name, self.seekable, self.atomic = sink.name, sink.seekable, sink.atomic
        self._sink = self.inner = sink
        self._runtime = runtime
        self._queue = Queue[Bytes | tuple[int, bytes]](runtime, _BEHIND + 1)
        self._drain: Task[None] | None = None
        self._failure: Exception | None = None
        self._is_slow, self._size = is_slow, 0

    def _is_direct(self, size: int) -> bool:
        """With no loop, whether so many bytes are better written at once than by the thread."""
        if self._runtime.has_loop or self._queue.load:
            return False
        if self._is_slow:
            return self._drain is None and size < _SMALL
        return size < _WORTH_HANDING_OVER or self._size < _WORTH_A_THREAD

    async def _empty(self) -> None:
        queue = self._queue
        try:
            while True:
                await queue.wait()
                await self._runtime.checkpoint()
                if not queue:
                    return
                if isinstance(item := queue.take(), tuple):
                    await self._sink.patch(*item)
                else:
                    await self._sink.write(self._joined(item))
                queue.release()
        except Exception as error:
            self._failure = error
            queue.close()
            raise

    def _joined(self, first: Bytes) -> Bytes:
        pieces: list[Bytes] = [first]
        while type(first) is bytes and self._queue and type(more := self._queue.peek()) is bytes:
            pieces.append(more)
            self._queue.take()
        return b"".join(pieces) if len(pieces) > 1 else first

    async def write(self, data: Bytes) -> None:
        self._size += len(data)
        is_large = len(data) >= _SMALL and memoryview(data).readonly
        if self._is_direct(len(data) if is_large else 0):
            await self._sink.write(data)
        elif is_large:
            await self._queued(memoryview(data), len(data))
        elif data:
            await self._queued(bytes(data), len(data) + _OVERHEAD)

    async def patch(self, offset: int, data: bytes) -> None:
        if self._is_direct(0):
            await self._sink.patch(offset, data)
        else:
            await self._queued((offset, data), len(data))

    async def _queued(self, item: Bytes | tuple[int, bytes], weight: int) -> None:
        # Shielded, since a stream that is cancelled must still be marked as cut.
        self._drain = self._drain or self._runtime.spawn(self._empty, shield=True)
        self._queue.add(item, weight)
        await self._settled()

    async def _settled(self, below: int | None = None) -> None:
        await self._queue.room(below)
        if self._failure is not None:
            raise self._failure

    async def drain(self) -> bool:
        await self._settled(below=1)
        return await self._sink.drain()

    async def flush(self) -> None:
        await self._settled(below=1)
        await self._sink.flush()

    async def commit(self) -> None:
        await self._sink.commit()

    async def aclose(self) -> None:
        self._queue.close()
        if self._drain is not None:
            await self._drain.stop()


@asynccontextmanager
async def read_ahead(source: ByteSource, runtime: Runtime, depth: int) -> AsyncIterator[ByteSource]:
    ahead = ReadAhead(source, runtime, depth)
    if runtime.has_loop and not source.seekable:
        ahead.start()
    try:
        yield ahead
    finally:
        await ahead.aclose()
