"""A file that is read while it grows."""

from __future__ import annotations

import math
import os
import stat
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSource
from fitsstream.transports.files import file_type

_POLL = 0.05  # seconds; polling, unlike inotify, also works over NFS


class _Followed(ByteSource):
    """Ends when its name is taken from it, which is how writers say that a file is finished."""

    buffered = True

    def __init__(self, fd: int, path: str, runtime: Runtime, idle: float) -> None:
        self.name = path
        self._fd = fd
        self._runtime = runtime
        self._idle = idle
        self._offset = 0

    async def read(self) -> Bytes:
        deadline = time.monotonic() + self._idle
        with os_errors("read", self.name):
            while True:
                # Judged before the read, so that the writer's last bytes cannot slip in between.
                over = time.monotonic() >= deadline or not self._has_its_name()
                chunk = await self._runtime.offload(os.pread, self._fd, CHUNK, self._offset)
                self._offset += len(chunk)
                if os.fstat(self._fd).st_size < self._offset:
                    message = "the file shrank while it was followed"
                    raise TransportError(message, source=self.name, offset=self._offset)
                if chunk or over:
                    return chunk
                await self._runtime.sleep(_POLL)

    def _has_its_name(self) -> bool:
        try:
            return os.path.samestat(os.stat(self.name), os.fstat(self._fd))
        except FileNotFoundError:
            return False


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
        fd = os.open(path, os.O_RDONLY)
    try:
        yield _Followed(fd, path, runtime, idle)
    finally:
        os.close(fd)
