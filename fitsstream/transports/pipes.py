"""Pipes, FIFOs and plain sockets, by descriptor.

A thread blocked on a pipe cannot be cancelled, so these wait for the descriptor instead. An
inherited descriptor is never made non-blocking, because that would leak to the shell. Where
the system cannot wait so, a thread blocks after all, and a cancellation leaves it behind.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, BinaryIO, TypeVar

from fitsstream.core.errors import os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.pool import Job, Lane
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource, whole_rows

T = TypeVar("T")

_FULL = CHUNK - 8192  # what a full pipe is sure to hold, as its first and last pages may be partial
_FILLING = 0.00015  # seconds in which a fast writer fills about half of one


def is_stream(fd: int) -> bool:
    """Whether the descriptor may keep a reader waiting. Regular files and /dev/null do not."""
    mode = os.fstat(fd).st_mode
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or os.isatty(fd)


class PipeSource(ByteSource):
    buffered = True

    def __init__(
        self, fd: int, name: str, runtime: Runtime, first: bytes = b"", waits: bool = True
    ) -> None:
        self.name = name
        self._fd = fd
        self._runtime = runtime
        self._first = first
        self._waits = waits and system.WAITS_FOR_PIPES
        self._reading: Job[bytes] | None = None
        # An event loop cannot sleep as briefly as is needed.
        self._may_pause = system.widen_pipe(fd, CHUNK) and not runtime.has_loop
        self._offset, self._rows, self._last = len(first), (0, 1), 0

    async def read(self) -> bytes:
        if self._first:
            first, self._first = self._first, b""
            return first
        with os_errors("read", self.name):
            if not self._waits:
                return await self._read_blindly()
            if self._may_pause and self._is_too_eager():
                await self._runtime.sleep(_FILLING)
            while True:
                if system.is_ready(self._fd):
                    await self._runtime.checkpoint()
                else:
                    await self._runtime.readable(self._fd)
                with suppress(BlockingIOError):
                    chunk = os.read(self._fd, whole_rows(_FULL, self._offset, self._rows))
                    self._offset, self._last = self._offset + len(chunk), len(chunk)
                    return chunk

    def _is_too_eager(self) -> bool:
        """A reader that keeps up with a flood gets small chunks, which can triple a job's time."""
        return CHUNK // 32 <= self._last < CHUNK // 2 and self._rows[0] - self._offset > CHUNK

    def align(self, end: int, row: int) -> None:
        self._rows = end, row

    async def _read_blindly(self) -> bytes:
        """A read that was cancelled goes on, and the next one takes its bytes."""
        await self._runtime.checkpoint()
        if not self._runtime.has_loop:
            return os.read(self._fd, CHUNK)
        if self._reading is None:
            self._reading = _start(os.read, self._fd, CHUNK)
        await self._runtime.finished(self._reading)
        job, self._reading = self._reading, None
        return job.result()


def _start(function: Callable[[int, Any], T], fd: int, argument: object) -> Job[T]:
    """A call that may be left behind has a descriptor of its own.

    The number of a closed one goes to the next file, and Windows does not close one that is in use.
    """

    def call(own: int) -> T:
        try:
            return function(own, argument)
        finally:
            os.close(own)

    return Lane().submit(call, os.dup(fd))


class PipeSink(ByteSink):
    def __init__(self, fd: int, name: str, runtime: Runtime) -> None:
        self.name = name
        self._fd = fd
        self._runtime = runtime
        self._blocking = system.is_blocking(fd)
        system.widen_pipe(fd, CHUNK)

    async def drain(self) -> bool:
        return True

    async def write(self, data: Bytes) -> None:
        rest = memoryview(data)
        with os_errors("write", self.name):
            while rest:
                try:
                    if self._blocking:
                        done = await self._write_blindly(rest)
                    else:
                        done = os.write(self._fd, rest)
                    rest = rest[done:]
                except BlockingIOError:
                    await self._runtime.writable(self._fd)

    async def _write_blindly(self, data: memoryview) -> int:
        """A large write would block the loop, ready or not. A small one cannot, once it is."""
        if system.WAITS_FOR_PIPES:
            await self._runtime.writable(self._fd)
        if not self._runtime.has_loop:
            return system.write_pipe(self._fd, data)
        await self._runtime.checkpoint()
        await self._runtime.finished(job := _start(system.write_pipe, self._fd, data))
        return job.result()


@asynccontextmanager
async def inherited_sink(fd: int, name: str, runtime: Runtime) -> AsyncIterator[ByteSink]:
    """Write to a stream that others share, through a non-blocking twin where Linux gives one."""
    own = system.twin_for_writing(fd)
    try:
        yield PipeSink(own, name, runtime)
    finally:
        os.close(own)


@asynccontextmanager
async def fifo_source(path: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    with os_errors("open", path):
        if system.WAITS_FOR_FIFOS:
            file = _open(path, system.NO_WAIT)
        else:
            file = await _open_for_a_writer(path, runtime) if runtime.has_loop else _open(path)
    with file:
        yield PipeSource(file.fileno(), path, runtime, waits=system.WAITS_FOR_FIFOS)


def _open(path: str, flags: int = 0) -> BinaryIO:
    return open(system.open_fd(path, os.O_RDONLY | flags), "rb", buffering=0)


async def _open_for_a_writer(path: str, runtime: Runtime) -> BinaryIO:
    """One who comes after a cancellation must find no reader, or would wait for ever."""
    job = Lane().submit(_open, path)

    def close() -> None:
        with suppress(OSError):
            job.result().close()

    try:
        await runtime.finished(job)
    except BaseException:
        if not job.listen(close):
            close()
        raise
    return job.result()


@asynccontextmanager
async def fifo_sink(path: str, runtime: Runtime) -> AsyncIterator[ByteSink]:
    fd = None
    with os_errors("open", path):
        while fd is None:
            try:
                fd = system.open_fd(path, os.O_WRONLY | system.NO_WAIT)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                await runtime.sleep(0.02)  # no reader yet, and nothing to wait on for one
    try:
        yield PipeSink(fd, path, runtime)
    finally:
        os.close(fd)
