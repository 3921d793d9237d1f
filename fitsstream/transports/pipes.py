"""Pipes, FIFOs and plain sockets, by descriptor.

A thread blocked on a pipe cannot be cancelled, so these wait for the descriptor instead. An
inherited descriptor is never made non-blocking, because that would leak to the shell.
"""

from __future__ import annotations

import errno
import fcntl
import os
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from fitsstream.core.errors import os_errors
from fitsstream.runtime.blocking import Runtime, is_readable
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource


def is_stream(fd: int) -> bool:
    """Whether the descriptor can be waited for. Regular files and /dev/null cannot."""
    mode = os.fstat(fd).st_mode
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or os.isatty(fd)


def _widen(fd: int) -> None:
    # A pipe of 1 MiB moves twice as fast as the default 64 KiB. Only Linux offers it.
    with suppress(OSError, AttributeError):
        fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, CHUNK)


class PipeSource(ByteSource):
    buffered = True

    def __init__(self, fd: int, name: str, runtime: Runtime, first: bytes = b"") -> None:
        self.name = name
        self._fd = fd
        self._runtime = runtime
        self._first = first
        _widen(fd)

    async def read(self) -> bytes:
        if self._first:
            first, self._first = self._first, b""
            return first
        with os_errors("read", self.name):
            while True:
                if is_readable(self._fd):
                    await self._runtime.checkpoint()
                else:
                    await self._runtime.readable(self._fd)
                with suppress(BlockingIOError):
                    return os.read(self._fd, CHUNK)


class PipeSink(ByteSink):
    def __init__(self, fd: int, name: str, runtime: Runtime) -> None:
        self.name = name
        self._fd = fd
        self._runtime = runtime
        self._blocking = os.get_blocking(fd)
        _widen(fd)

    async def drain(self) -> bool:
        return True

    async def write(self, data: Bytes) -> None:
        rest = memoryview(data)
        with os_errors("write", self.name):
            while rest:
                try:
                    if self._blocking:  # a large write would block the loop, ready or not
                        await self._runtime.writable(self._fd)  # but a small one then cannot
                        done = await self._runtime.offload(os.write, self._fd, rest, abandon=True)
                    else:
                        done = os.write(self._fd, rest)
                    rest = rest[done:]
                except BlockingIOError:
                    await self._runtime.writable(self._fd)


@asynccontextmanager
async def inherited_sink(fd: int, name: str, runtime: Runtime) -> AsyncIterator[ByteSink]:
    """Write to a stream that others share, through a non-blocking twin where Linux gives one."""
    try:
        own = os.open(f"/proc/self/fd/{fd}", os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
    except OSError:
        own = os.dup(fd)
    try:
        yield PipeSink(own, name, runtime)
    finally:
        os.close(own)


@asynccontextmanager
async def fifo_source(path: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    with os_errors("open", path):
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield PipeSource(fd, path, runtime)
    finally:
        os.close(fd)


@asynccontextmanager
async def fifo_sink(path: str, runtime: Runtime) -> AsyncIterator[ByteSink]:
    fd = None
    with os_errors("open", path):
        while fd is None:
            try:
                fd = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                await runtime.sleep(0.02)  # no reader yet, and nothing to wait on for one
    try:
        yield PipeSink(fd, path, runtime)
    finally:
        os.close(fd)
