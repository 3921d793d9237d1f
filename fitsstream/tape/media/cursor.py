"""Exact counts of bytes, from a source that gives whatever it has."""

from __future__ import annotations

from fitsstream.transports.base import CHUNK, Bytes, ByteSource


class Cursor(ByteSource):
    """`offset` counts the bytes that were taken. As a source, it gives those that were not."""

    def __init__(self, source: ByteSource, offset: int = 0) -> None:
        self.name, self.size = source.name, source.size
        self.seekable, self.buffered = source.seekable, source.buffered
        self.offset = offset
        self._source = source
        self._held = memoryview(b"")
        self._ended = False

    async def peek(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end, left in place."""
        if len(self._held) >= count:
            return self._held[:count].tobytes()
        gathered = bytearray(self._held)
        try:
            while len(gathered) < count and not self._ended:
                chunk = await self._source.read()
                self._ended = not chunk
                gathered += chunk
        finally:
            self._held = memoryview(gathered)
        return self._held[:count].tobytes()

    async def take(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end."""
        taken = await self.peek(count)
        self._held = self._held[count:]
        self.offset += len(taken)
        return taken

    async def discard(self, count: int) -> None:
        while count and (taken := await self.take(min(count, CHUNK))):
            count -= len(taken)

    async def read(self) -> Bytes:
        if self._held or self._ended:
            return await self.take(len(self._held))
        chunk = await self._source.read()
        self.offset += len(chunk)
        return chunk
