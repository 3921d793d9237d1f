"""What a sender reads from: bytes that can be sent again, at a pace."""

from __future__ import annotations

import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable

import anyio

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.looped import LoopSignal, offload
from fitsstream.transports.base import CHUNK, Bytes, ByteSource, Sliced

_FILE_REQUEST = 32 * CHUNK  # the receiver syncs after each, and says if it has had enough
_STREAM_REQUEST = 8 * CHUNK  # held in memory until the receiver has synced it
_QUIET = 1.0  # seconds for which a stream's bytes wait for more to go with them


class Changed(TransportError):
    """A file is no longer the one whose digest was taken, or it is still being written."""


class Pace:
    """Counts the bytes of all transfers, and holds them together to `rate` a second."""

    def __init__(self, rate: int | None, report: Callable[[int], object]) -> None:
        self.piece = CHUNK if rate is None else max(1, min(CHUNK, rate // 20))
        self.spared = 0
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
    async def next_stop(self, offset: int, most: int) -> int:
        """Wait until there is more to say. Gives where a request from `offset` ends."""

    @abstractmethod
    async def read(self, offset: int, count: int) -> Bytes:
        """At most `count` bytes, which lie before a stop."""

    @abstractmethod
    async def digest_between(self, start: int, stop: int) -> bytes:
        """The SHA-256 of a request's bytes."""

    @abstractmethod
    async def digest_of(self, count: int) -> str | None:
        """The SHA-256 of the first `count` bytes, if that can be told."""

    @abstractmethod
    def holds(self, offset: int) -> bool:
        """Whether a request can start here."""

    def release(self, offset: int) -> None:  # noqa: B027
        """The bytes before `offset` are safe at the far end."""

    def require_same(self) -> None:  # noqa: B027
        """Raise `Changed` if these are no longer the bytes that they were."""


def identity_of(status: os.stat_result) -> tuple[int, int, int]:
    """What a file keeps while nobody writes to it, though it be renamed or linked to."""
    return status.st_ino, status.st_size, status.st_mtime_ns


class OutgoingFile(Outgoing):
    """`status` is that of the file when its digest was taken."""

    size: int

    def __init__(self, fd: int, name: str, status: os.stat_result, sha256: str | None) -> None:
        self.name, self.size, self.sha256 = name, status.st_size, sha256
        self._fd, self._identity = fd, identity_of(status)

    def holds(self, offset: int) -> bool:
        return offset <= self.size

    def require_same(self) -> None:
        with os_errors("read", self.name):
            if identity_of(os.fstat(self._fd)) != self._identity:
                raise Changed("the file changed while it was sent", source=self.name)

    async def next_stop(self, offset: int, most: int) -> int:
        # In eighths, so that damage on the way costs no more than that.
        return min(offset + min(most, _FILE_REQUEST, max(CHUNK, -(-self.size // 8))), self.size)

    async def read(self, offset: int, count: int) -> Bytes:
        return await offload(self._read, offset, count) if count else b""

    def _read(self, offset: int, most: int) -> bytes:
        with os_errors("read", self.name):
            if chunk := system.read_at(self._fd, most, offset):
                return chunk
        raise Changed("the file shrank while it was sent", source=self.name, offset=offset)

    async def digest_between(self, start: int, stop: int) -> bytes:
        digest = hashlib.sha256()

        def update(at: int) -> None:
            end = min(at + _FILE_REQUEST, stop)
            while at < end:
                digest.update(chunk := self._read(at, min(CHUNK, end - at)))
                at += len(chunk)

        for at in range(start, stop, _FILE_REQUEST):  # in steps, so that it can be cancelled
            await offload(update, at)
        return digest.digest()

    async def digest_of(self, count: int) -> str:
        if count >= self.size and self.sha256 is not None:
            return self.sha256
        return (await self.digest_between(0, min(count, self.size))).hex()


class OutgoingStream(Outgoing):
    """`fill` runs as a task of its own, so that a request can end while the source is silent."""

    def __init__(self, source: ByteSource) -> None:
        self.name = source.name
        self._source = source
        self._held = bytearray()
        self.opening = b""
        self._changed = LoopSignal()

    async def fill(self) -> None:
        digest = hashlib.sha256()
        while chunk := await self._source.read():
            digest.update(chunk)
            self.opening += chunk[: 6 - len(self.opening)]
            self._held += chunk
            self._changed.wake()
            while len(self._held) >= _STREAM_REQUEST:
                await self._changed.wait()
        self.size, self.sha256 = self.earliest + len(self._held), digest.hexdigest()
        self._changed.wake()

    async def _gather(self, offset: int, count: int) -> None:
        """Wait for bytes after `offset`, unless none can come before some are released."""
        wanted = min(offset - self.earliest + count, _STREAM_REQUEST)
        while self.size is None and len(self._held) < wanted:
            await self._changed.wait()

    async def next_stop(self, offset: int, most: int) -> int:
        most = min(most, _STREAM_REQUEST // 2)  # the other half fills meanwhile
        await self._gather(offset, 1)
        with anyio.move_on_after(_QUIET):
            await self._gather(offset, most)
        return min(offset + most, self.earliest + len(self._held))

    async def read(self, offset: int, count: int) -> Bytes:
        return self._held[offset - self.earliest : offset - self.earliest + count]

    async def digest_between(self, start: int, stop: int) -> bytes:
        return hashlib.sha256(await self.read(start, stop - start)).digest()

    async def digest_of(self, count: int) -> str | None:
        return self.sha256 if count == self.size else None

    def holds(self, offset: int) -> bool:
        return 0 <= offset - self.earliest <= len(self._held)

    def release(self, offset: int) -> None:
        del self._held[: offset - self.earliest]
        self.earliest = offset
        self._changed.wake()
