"""What a sender reads from: bytes that can be sent again, at a pace."""

from __future__ import annotations

import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable

import anyio

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime.looped import LoopSignal, offload
from fitsstream.transports.base import CHUNK, Bytes, ByteSource, Sliced

_FILE_REQUEST = 64 * CHUNK  # the receiver syncs after each, and says if it has had enough
_STREAM_REQUEST = 8 * CHUNK  # held in memory until the receiver has synced it
_QUIET = 1.0  # seconds after which a stream's request ends, before the receiver finds it idle


class Pace:
    """Counts the bytes of all transfers, and holds them together to `rate` a second."""

    def __init__(self, rate: int | None, report: Callable[[int], object]) -> None:
        self.piece = CHUNK if rate is None else max(1, min(CHUNK, rate // 20))
        self._rate = rate
        self._report = report
        self._due = -math.inf
        self._done = 0

    async def spend(self, count: int) -> None:
        if self._rate is not None:
            # Time that went unused is forfeit, but for a moment that makes up for late wakings.
            self._due = max(self._due, anyio.current_time() - 0.02) + count / self._rate
            await anyio.sleep_until(self._due)

    def advance(self, count: int) -> None:
        self._done += count
        self._report(self._done)


class Paced(Sliced):
    def __init__(self, source: ByteSource, pace: Pace) -> None:
        super().__init__(source)
        self._pace = pace

    def _most(self, waiting: memoryview) -> int:
        return self._pace.piece

    async def read(self) -> Bytes:
        piece = await super().read()
        await self._pace.spend(len(piece))
        self._pace.advance(len(piece))
        return piece


class Outgoing(ABC):
    """The bytes of one upload. `size` and `sha256` are None until they are known."""

    name: str
    size: int | None = None
    sha256: str | None = None
    earliest = 0
    """The first offset that can still be read."""

    @abstractmethod
    async def next_stop(self, offset: int) -> int | None:
        """Wait until there is more to say. Gives where a request from `offset` ends, if known."""

    @abstractmethod
    async def read(self, offset: int, most: int) -> Bytes:
        """Nothing, where a request should end."""

    @abstractmethod
    async def digest_of(self, count: int) -> str | None:
        """The SHA-256 of the first `count` bytes, if that can be told."""

    @abstractmethod
    def holds(self, offset: int) -> bool:
        """Whether a request can start here."""

    def release(self, offset: int) -> None:  # noqa: B027
        """The bytes before `offset` are safe at the far end."""


class OutgoingFile(Outgoing):
    size: int

    def __init__(self, fd: int, name: str) -> None:
        self.name, self.size = name, os.fstat(fd).st_size
        self._fd = fd

    def holds(self, offset: int) -> bool:
        return offset <= self.size

    async def next_stop(self, offset: int) -> int:
        return min(offset + _FILE_REQUEST, self.size)

    async def read(self, offset: int, most: int) -> Bytes:
        return await offload(self._read, offset, most) if most else b""

    def _read(self, offset: int, most: int) -> bytes:
        with os_errors("read", self.name):
            if chunk := os.pread(self._fd, most, offset):
                return chunk
        raise TransportError("the file shrank while it was sent", source=self.name, offset=offset)

    async def digest_of(self, count: int) -> str:
        if count >= self.size and self.sha256 is not None:
            return self.sha256
        digest = hashlib.sha256()

        def update(start: int) -> None:
            stop = min(start + _FILE_REQUEST, count)
            while start < stop:
                digest.update(chunk := self._read(start, min(CHUNK, stop - start)))
                start += len(chunk)

        for start in range(0, count, _FILE_REQUEST):  # in steps, so that it can be cancelled
            await offload(update, start)
        return digest.hexdigest()


class OutgoingStream(Outgoing):
    """`fill` runs as a task of its own, so that a request can end while the source is silent."""

    def __init__(self, source: ByteSource) -> None:
        self.name = source.name
        self._source = source
        self._held = bytearray()
        self._changed = LoopSignal()

    async def fill(self) -> None:
        digest = hashlib.sha256()
        while chunk := await self._source.read():
            digest.update(chunk)
            self._held += chunk
            self._changed.wake()
            while len(self._held) >= _STREAM_REQUEST:
                await self._changed.wait()
        self.size, self.sha256 = self.earliest + len(self._held), digest.hexdigest()
        self._changed.wake()

    async def _more(self, offset: int) -> None:
        """Wait for bytes after `offset`, unless none can come before some are released."""
        while self.size is None and offset - self.earliest == len(self._held) < _STREAM_REQUEST:
            await self._changed.wait()

    async def next_stop(self, offset: int) -> int | None:
        await self._more(offset)
        return self.size

    async def read(self, offset: int, most: int) -> Bytes:
        with anyio.move_on_after(_QUIET):
            await self._more(offset)
        return self._held[offset - self.earliest : offset - self.earliest + most]

    async def digest_of(self, count: int) -> str | None:
        return self.sha256 if count == self.size else None

    def holds(self, offset: int) -> bool:
        return 0 <= offset - self.earliest <= len(self._held)

    def release(self, offset: int) -> None:
        del self._held[: offset - self.earliest]
        self.earliest = offset
        self._changed.wake()
