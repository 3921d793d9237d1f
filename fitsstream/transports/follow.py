"""A file that is read while it grows."""

from __future__ import annotations

import math
import os
import stat
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSource
from fitsstream.transports.files import file_type
from fitsstream.transports.growing_tables import GROWING, appended

_POLL = 0.05  # seconds; polling, unlike inotify, also works over NFS
_WATCHED = 64 << 10


class _File:
    """It is over when its name is taken from it, which is how writers say that it is finished."""

    def __init__(self, fd: int, path: str, runtime: Runtime, idle: float) -> None:
        self.name = path
        self._fd = fd
        self._runtime = runtime
        self._idle = idle
        self._deadline = math.inf

    def at(self, offset: int, size: int) -> bytes:
        return system.read_at(self._fd, size, offset)

    async def more(self, offset: int, size: int) -> bytes:
        deadline = time.monotonic() + self._idle
        while True:
            # Judged before the read, so that the writer's last bytes cannot slip in between.
            over = time.monotonic() >= deadline or not self._has_its_name()
            chunk = await self._runtime.offload(self.at, offset, size)
            if os.fstat(self._fd).st_size < offset + len(chunk):
                message = "the file shrank while it was followed"
                raise TransportError(message, source=self.name, offset=offset + len(chunk))
            if chunk or over:
                return chunk
            await self._runtime.sleep(_POLL)

    async def pause(self, has_grown: bool) -> bool:
        if has_grown or self._deadline == math.inf:
            self._deadline = time.monotonic() + self._idle
        await self._runtime.sleep(_POLL)
        return time.monotonic() < self._deadline and self._has_its_name()

    def _has_its_name(self) -> bool:
        try:
            return os.path.samestat(os.stat(self.name), os.fstat(self._fd))
        except FileNotFoundError:
            return False


class _Followed(ByteSource):
    """The start and the end of what has been read are watched, where headers and fill lie."""

    buffered = True

    def __init__(self, file: _File) -> None:
        self.name = file.name
        self._file = file
        self._offset = 0
        self._head = self._tail = b""

    async def read(self) -> Bytes:
        with os_errors("read", self.name):
            chunk = await self._file.more(self._offset, CHUNK)
            self._require_unchanged(self._offset - len(self._tail), self._tail)
            self._require_unchanged(0, self._head)
        self._head += chunk[: _WATCHED - len(self._head)]
        self._tail = (self._tail + chunk[-_WATCHED:])[-_WATCHED:]
        self._offset += len(chunk)
        return chunk

    def _require_unchanged(self, offset: int, known: bytes) -> None:
        if (found := self._file.at(offset, len(known))) != known:
            message = "the file was changed in place while it was followed; read it again, whole"
            same = next((n for n, byte in enumerate(found) if byte != known[n]), len(found))
            raise TransportError(message, source=self.name, offset=offset + same)


class _FollowedTable(ByteSource):
    buffered = True

    def __init__(self, name: str, pieces: AsyncIterator[bytes]) -> None:
        self.name = name
        self._pieces = pieces

    async def read(self) -> Bytes:
        with os_errors("read", self.name):
            async for piece in self._pieces:
                if piece:
                    return piece
        return b""


def can_follow(path: str) -> bool:
    """Pipes and devices wait for their writers anyway."""
    return path != "-" and file_type(path) in (None, stat.S_IFREG)  # it may appear at any moment


@asynccontextmanager
async def followed(path: str, runtime: Runtime, idle: float | None) -> AsyncIterator[ByteSource]:
    """Waits for the file to appear, and for more of it, each time for at most `idle` seconds."""
    idle = math.inf if idle is None else idle
    deadline = time.monotonic() + idle
    while not os.path.exists(path) and time.monotonic() < deadline:
        await runtime.sleep(_POLL)
    with os_errors("open", path):
        fd = system.open_fd(path, os.O_RDONLY)
    try:
        file = _File(fd, path, runtime, idle)
        if file.at(0, len(GROWING)) != GROWING:
            yield _Followed(file)
            return
        async with aclosing(appended(file)) as pieces:
            yield _FollowedTable(path, pieces)
    finally:
        os.close(fd)
