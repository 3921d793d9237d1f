"""Python objects as sources and sinks: bytes, file objects, streams, iterables and callables.

An object is recognised by its methods. It stays open, since its owner may want it afterwards;
only a generator, which nobody can resume in mid-file, is closed.
"""

from __future__ import annotations

import inspect
import io
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from fitsstream.core.errors import TransportError, UsageError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Offloaded, Runtime
from fitsstream.transports import pipes
from fitsstream.transports.base import CHUNK, MEMORY, Bytes, ByteSink, ByteSource
from fitsstream.transports.files import FileSink, FileSource

# Their files claim to be seekable, but seek by unpacking everything on the way.
_FALSE_SEEKERS = ("gzip", "bz2", "lzma", "zipfile", "isal")


def name_of(target: object) -> str:
    name = getattr(target, "name", None)
    return os.fspath(name) if isinstance(name, str | os.PathLike) else f"<{type(target).__name__}>"


def is_async_source(target: object) -> bool:
    if hasattr(target, "read"):
        return inspect.iscoroutinefunction(target.read)
    return hasattr(target, "receive") or hasattr(target, "__aiter__")


async def _settled(result: Any) -> Any:
    return await result if inspect.isawaitable(result) else result


@contextmanager
def stream_errors(action: str, name: str) -> Iterator[None]:
    """Like `os_errors`, and for anyio's errors too."""
    anyio = sys.modules.get("anyio")
    broken = (anyio.BrokenResourceError, anyio.ClosedResourceError) if anyio else ()
    try:
        with os_errors(action, name):
            yield
    except broken as error:
        reason = getattr(error.__cause__, "strerror", None) or "the stream is closed or broken"
        raise TransportError(f"cannot {action}: {reason}", source=name) from error


def _require_bytes(chunk: object, name: str) -> Bytes:
    if isinstance(chunk, bytes):
        return chunk
    try:
        return memoryview(chunk).tobytes()  # type: ignore[arg-type]  # its owner may reuse it
    except TypeError:
        hint = (
            "; open files as binary, and give paths as read(*paths)"
            if isinstance(chunk, str)
            else ""
        )
        raise UsageError(f"expected bytes, got {type(chunk).__name__}{hint}", source=name) from None


class MemorySource(ByteSource):
    seekable = buffered = True

    def __init__(self, data: Bytes, runtime: Runtime) -> None:
        self._rest = memoryview(data).cast("B")
        self.name, self.size = MEMORY, len(self._rest)
        self._runtime = runtime

    async def read(self) -> Bytes:
        await self._runtime.checkpoint()
        chunk, self._rest = self._rest[:CHUNK], self._rest[CHUNK:]
        return chunk

    async def skip(self, count: int) -> int:
        count = min(count, len(self._rest))
        self._rest = self._rest[count:]
        return count


class PulledSource(ByteSource):
    """Reads by calling `pull`, which gives None at the end. Empty chunks are passed over."""

    def __init__(self, pull: Callable[[], Awaitable[object]], name: str, runtime: Runtime) -> None:
        self.name = name
        self._pull = pull
        self._runtime = runtime

    async def read(self) -> Bytes:
        with stream_errors("read", self.name):
            while True:
                await self._runtime.checkpoint()
                if (item := await self._pull()) is None:
                    return b""
                if chunk := _require_bytes(item, self.name):
                    return chunk


def stream_source(stream: Any, name: str, runtime: Runtime) -> ByteSource:
    """Read an anyio stream of bytes."""
    import anyio

    # A byte stream gives 64 KiB unless asked for more; an object stream takes no size.
    size = (CHUNK,) if inspect.signature(stream.receive).parameters else ()

    async def pull() -> object:
        try:
            return await stream.receive(*size)
        except anyio.EndOfStream:
            return None

    return PulledSource(pull, name, runtime)


class _ObjectSource(FileSource):
    def __init__(self, file: Any, method: str, name: str, seekable: bool) -> None:
        super().__init__(file, name, seekable)
        self._read = getattr(file, method)

    async def _take(self, size: int) -> Bytes:
        with stream_errors("read", self.name):
            return _require_bytes(await _settled(await self._read(size)), self.name)


def _read_method(file: object) -> str:
    """`read1` returns what has arrived, where `read` may wait for the full size."""
    for cls in type(getattr(file, "wrapped", file)).__mro__:
        if "read1" in vars(cls):
            return "read1"
        if "read" in vars(cls):
            break
    return "read"


async def _is_seekable(file: Any) -> bool:
    if type(file).__module__.partition(".")[0] in _FALSE_SEEKERS:
        return False
    try:
        if hasattr(file, "seekable") and not await _settled(file.seekable()):
            return False
        await _settled(file.seek(await _settled(file.tell())))
    except (AttributeError, OSError, NotImplementedError):
        return False
    return True


def _is_socket(target: Any) -> bool:
    socket = sys.modules.get("socket")
    return socket is not None and type(target) is socket.socket


def _as_file(sock: Any, mode: str) -> Any:
    """Where a socket has no descriptor to read or write, a thread blocks on it."""
    if not sock.getblocking():
        system.require_posix("a non-blocking socket object")
    return sock.makefile(mode, buffering=0)


def _stream_descriptor(target: Any) -> int | None:
    """The descriptor of a plain pipe or socket object, which can be waited for directly."""
    raw = target.raw if type(target) in (io.BufferedReader, io.BufferedWriter) else target
    plain = type(raw) is io.FileIO or (system.SOCKETS_ARE_FILES and _is_socket(raw))
    return raw.fileno() if plain and pipes.is_stream(raw.fileno()) else None


def _take_buffered(file: Any) -> bytes:
    """What a BufferedReader holds already. Its raw file plays empty, so that this cannot block."""
    if type(file) is not io.BufferedReader:
        return b""
    raw: Any = file.raw
    raw.readinto = lambda buffer: None
    try:
        return file.read1(CHUNK)
    finally:
        del raw.readinto


@asynccontextmanager
async def object_source(target: Any, runtime: Runtime) -> AsyncIterator[ByteSource]:
    name = name_of(target)
    if isinstance(target, bytes | bytearray | memoryview):
        yield MemorySource(target, runtime)
    elif (fd := _stream_descriptor(target)) is not None:
        yield pipes.PipeSource(fd, name, runtime, _take_buffered(target))
    elif _is_socket(target):
        with _as_file(target, "rb") as file:
            yield _ObjectSource(Offloaded(file, runtime, abandon=True), "read", name, False)
    elif isinstance(target, io.TextIOBase):
        raise UsageError("the file is open as text; open it in binary mode", source=name)
    elif hasattr(target, "colnames"):  # its `read` makes another table
        raise UsageError("an astropy Table becomes a source as fs.build(fs.Table(table))")
    elif hasattr(target, "read"):
        # A stream may never answer. A file will, and its owner may use it again after a failure.
        seekable = await _is_seekable(target)
        file = target if is_async_source(target) else Offloaded(target, runtime, not seekable)
        yield _ObjectSource(file, _read_method(target), name, seekable)
    elif hasattr(target, "receive"):
        yield stream_source(target, name, runtime)
    elif hasattr(target, "__aiter__"):
        items = aiter(target)
        try:
            yield PulledSource(lambda: anext(items, None), name, runtime)
        finally:
            if inspect.isasyncgen(items):
                await runtime.close(items)
    elif hasattr(target, "__iter__"):
        chunks = iter(target)
        # A list cannot block, and a thread for each of its chunks would be slow.
        waiter = Runtime() if isinstance(target, list | tuple) else runtime
        try:
            yield PulledSource(
                lambda: waiter.offload(next, chunks, None, abandon=True), name, runtime
            )
        finally:
            if inspect.isgenerator(chunks):
                with suppress(ValueError):  # still running, in an abandoned thread
                    chunks.close()
    else:
        raise UsageError(f"cannot read FITS from {type(target).__name__}")


class PushedSink(ByteSink):
    """Writes by calling `push`, blocking or async."""

    def __init__(self, push: Callable[[bytes], object], name: str) -> None:
        self.name = name
        self._push = push

    async def drain(self) -> bool:
        return True

    async def write(self, data: Bytes) -> None:
        with stream_errors("write", self.name):
            await _settled(self._push(bytes(data)))


class _ObjectSink(FileSink):
    def __init__(self, file: Any, name: str, start: int | None, raw: bool) -> None:
        super().__init__(file, name, start)
        self._raw = raw

    async def write(self, data: Bytes) -> None:
        rest = bytes(data)
        with stream_errors("write", self.name):
            while rest:
                done = await _settled(await self._file.write(rest))
                # An unbuffered file may take only a part, and says how much.
                partial = type(done) is int and (done > 0 or self._raw)
                rest = rest[done:] if partial else b""

    async def flush(self) -> None:
        if hasattr(self._file, "flush"):
            with stream_errors("write", self.name):
                await _settled(self._file.flush())


async def _patch_origin(file: Any) -> int | None:
    if not await _is_seekable(file) or "a" in str(getattr(file, "mode", "")):
        return None
    if isinstance(getattr(file, "raw", file), io.FileIO) and not system.can_patch(file.fileno()):
        return None
    return int(await _settled(file.tell()))


@asynccontextmanager
async def object_sink(target: Any, runtime: Runtime) -> AsyncIterator[ByteSink]:
    name = name_of(target)
    if isinstance(target, bytearray):
        yield PushedSink(target.extend, name)
    elif (fd := _stream_descriptor(target)) is not None:
        if hasattr(target, "flush"):
            target.flush()
        async with pipes.inherited_sink(fd, name, runtime) as sink:
            yield sink
    elif _is_socket(target):
        with _as_file(target, "wb") as file:
            yield _ObjectSink(Offloaded(file, runtime, abandon=True), name, None, raw=True)
    elif isinstance(target, io.TextIOBase):
        raise UsageError("the file is open as text; open it in binary mode", source=name)
    elif hasattr(target, "drain"):  # an asyncio.StreamWriter
        yield PushedSink(lambda data: (target.write(data), target.drain())[1], name)
    elif hasattr(target, "write"):
        is_async, seekable = inspect.iscoroutinefunction(target.write), await _is_seekable(target)
        file = target if is_async else Offloaded(target, runtime, abandon=not seekable)
        raw = isinstance(target, io.RawIOBase)
        yield _ObjectSink(file, name, await _patch_origin(target), raw)
    elif hasattr(target, "send"):
        yield PushedSink(target.send, name)
    elif callable(target):
        yield PushedSink(target, name)
    else:
        raise UsageError(f"cannot write FITS to {type(target).__name__}")
