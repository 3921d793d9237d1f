"""Local paths and the standard streams. A file appears under its name only when complete."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import BinaryIO

from fitsstream.core.errors import TransportError, UsageError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import AsyncFile, Offloaded, Runtime
from fitsstream.transports import pipes
from fitsstream.transports.base import Bytes, ByteSink, ByteSource, Undoing, read_sizes, whole_rows


class FileSource(ByteSource):
    def __init__(self, file: AsyncFile, name: str, seekable: bool, size: int | None = None) -> None:
        self.name, self.seekable, self.size = name, seekable, size
        self._file = file
        self._sizes = read_sizes()
        self._offset = 0
        self._rows = 0, 1
        self._has_skipped = False

    async def read(self) -> Bytes:
        size = whole_rows(next(self._sizes), self._offset, self._rows)
        if self._has_skipped and 0 < (left := self._rows[0] - self._offset) <= size:
            # The next HDU may be unwanted too, so reading ahead into it starts small again.
            size, self._sizes = left, read_sizes()
        chunk = await self._take(size)
        self._offset += len(chunk)
        return chunk

    async def _take(self, size: int) -> Bytes:
        with os_errors("read", self.name):
            return await self._file.read(size)

    def align(self, end: int, row: int) -> None:
        self._rows = end, row

    async def skip(self, count: int) -> int:
        if not self.seekable:
            return 0
        with os_errors("seek", self.name):
            here = await self._file.tell()
            await self._file.seek(0, os.SEEK_END)
            count = max(0, min(count, await self._file.tell() - here))
            await self._file.seek(here + count)
        self._sizes, self._has_skipped = read_sizes(), True
        self._offset += count
        return count


class _DiskSource(FileSource):
    """On an event loop, what is in the page cache is quicker copied than fetched by a thread."""

    def __init__(self, handle: BinaryIO, name: str, runtime: Runtime, size: int | None) -> None:
        super().__init__(Offloaded(handle, runtime), name, True, size)
        self._handle, self._runtime = handle, runtime
        self._is_cached = runtime.has_loop and size is not None  # until a part proves not to be

    async def _take(self, size: int) -> Bytes:
        file = self._handle
        with os_errors("read", self.name):
            self._is_cached = self._is_cached and system.is_cached(file.fileno(), size, file.tell())
            if not self._is_cached:
                return await self._file.read(size)
            await self._runtime.checkpoint()
            return file.read(size)


class FileSink(ByteSink):
    """`start` is where the output begins in a file that can be patched; None if it cannot."""

    def __init__(self, file: AsyncFile, name: str, start: int | None) -> None:
        self.name, self.seekable = name, start is not None
        self._file = file
        self._start = start or 0

    async def write(self, data: Bytes) -> None:
        with os_errors("write", self.name):
            await self._file.write(data)
            if not self.atomic:  # someone may be watching it grow
                await self._file.flush()

    async def patch(self, offset: int, data: bytes) -> None:
        with os_errors("write", self.name):
            end = await self._file.tell()
            await self._file.seek(self._start + offset)
            await self.write(data)
            await self._file.seek(end)

    async def drain(self) -> bool:
        await self.flush()
        return True

    async def flush(self) -> None:
        with os_errors("write", self.name):
            await self._file.flush()


class AtomicFile(FileSink):
    """Writes a hidden file beside `path`, and renames it on commit. `close` cleans up."""

    atomic = True
    undoing = Undoing.SURELY

    def __init__(self, path: str, runtime: Runtime, overwrite: bool) -> None:
        self._runtime = runtime
        self._overwrite = overwrite
        self._target = os.path.realpath(path)  # a link stays, and its file is replaced
        if not overwrite and os.path.lexists(self._target):
            raise _exists(path)
        self._former: str | None = None  # a second name for the file that is replaced
        self._replaces = False
        with os_errors("create", path):
            self._temporary, self._claim = _claimed_beside(self._target)
            try:
                self._handle = open(os.dup(self._claim), "wb")  # noqa: SIM115
            except OSError:
                self._give_up()
                raise
        super().__init__(Offloaded(self._handle, runtime), path, start=0)

    async def commit(self) -> None:
        with os_errors("write", self.name):
            if self._overwrite and os.path.exists(self._target):
                self._replaces = True
                os.chmod(self._temporary, stat.S_IMODE(os.stat(self._target).st_mode))
                # The old file is about to go, so the new one must survive a power cut.
                await self._runtime.offload(system.sync, self._handle.fileno())
            self._handle.close()
            if not system.MOVES_OPEN_FILES:
                self._let_go()
            if self._overwrite:
                os.replace(self._temporary, self._target)
            elif not publish(self._temporary, self._target):
                raise _exists(self.name)
            self._let_go()

    def expect_undo(self) -> None:
        if self._overwrite:
            with suppress(OSError):  # there is no such file, or there are no hard links
                os.link(self._target, former := _hidden_beside(self._target))
                self._former = former

    async def undo(self) -> bool:
        with os_errors("take back", self.name):
            if self._former is not None:
                os.replace(self._former, self._target)
            elif not self._replaces:
                os.unlink(self._target)
        return self._former is not None or not self._replaces

    def close(self) -> None:
        _close_quietly(self._handle)
        self._give_up()

    def _let_go(self) -> None:
        claim, self._claim = self._claim, -1
        if claim >= 0:
            with suppress(OSError):
                os.close(claim)

    def _give_up(self) -> None:
        self._let_go()
        for path in filter(None, (self._temporary, self._former)):
            with suppress(FileNotFoundError):
                os.unlink(path)


def unfinished_stem(name: str) -> str:
    """How the hidden file that is to become `name` starts; short, so that the whole name fits."""
    if len(name) <= 40:
        return f".{name}"
    from binascii import crc32

    return f".{name[:40]}-{crc32(os.fsencode(name)):08x}"


def _hidden_beside(target: str) -> str:
    folder, name = os.path.split(target)
    return os.path.join(folder, f"{unfinished_stem(name)}.{os.urandom(6).hex()}.part")


def _claimed_beside(target: str) -> tuple[str, int]:
    """A new hidden file, and a descriptor whose lock says that its writer is alive."""
    while True:
        fd = system.open_fd(path := _hidden_beside(target), os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        with suppress(OSError):  # not every file system has locks
            system.lock(fd, wait=True)
        if os.path.lexists(path):  # it may have been taken for abandoned before it was locked
            return path, fd
        os.close(fd)


def remove_if_abandoned(path: str) -> None:
    """Remove the hidden file of an AtomicFile, if its writer is known to have gone."""
    with suppress(OSError):
        fd = system.open_fd(path, os.O_RDONLY | system.NO_WAIT)
        try:
            system.lock(fd, shared=True)
            os.unlink(path)
        finally:
            os.close(fd)


def publish(
    temporary: str | os.PathLike[str], target: str | os.PathLike[str], *, keep: bool = False
) -> bool:
    """Rename a file unless the new name is taken, even by a race; say whether it was free.

    With `keep` it has its old name too, wherever a file can have two.
    """
    try:
        os.link(temporary, target)
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno not in system.NO_HARD_LINKS:
            raise
        if os.path.lexists(target):  # this file system has no hard links
            return False
        os.rename(temporary, target)
    else:
        if not keep:
            os.unlink(temporary)
    return True


def state_folder() -> str:
    """Where this user's records are kept from one run to the next."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return os.path.join(state, "fitsstream")


def file_sha256(path: str | os.PathLike[str]) -> str:
    import hashlib

    with os_errors("read", os.fspath(path)), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _exists(path: str) -> TransportError:
    return TransportError("the file exists; --overwrite (overwrite=True) replaces it", source=path)


def _close_quietly(handle: BinaryIO) -> None:
    # Closing retries a failed write, whose error has been raised already.
    with suppress(OSError):
        handle.close()


def file_type(path: str) -> int | None:
    try:
        return stat.S_IFMT(os.stat(path).st_mode)
    except (OSError, ValueError):
        return None


@asynccontextmanager
async def path_source(path: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    if path != "-" and file_type(path) == stat.S_IFIFO:
        async with pipes.fifo_source(path, runtime) as source:
            yield source
        return
    standard = path == "-"
    name = "standard input" if standard else path
    with os_errors("open", name):
        handle = open(0 if standard else path, "rb", closefd=not standard)  # noqa: SIM115
    with handle:
        if pipes.is_stream(handle.fileno()):
            yield pipes.PipeSource(handle.fileno(), name, runtime)
        elif stat.S_ISREG((status := os.fstat(handle.fileno())).st_mode):
            yield _DiskSource(handle, name, runtime, status.st_size or None)
        else:
            yield FileSource(Offloaded(handle, runtime), name, False, status.st_size or None)


@asynccontextmanager
async def path_sink(path: str, runtime: Runtime, overwrite: bool) -> AsyncIterator[ByteSink]:
    standard = path in ("-", "/dev/stdout")
    kind = None if standard else file_type(path)
    if kind == stat.S_IFIFO:
        async with pipes.fifo_sink(path, runtime) as sink:
            yield sink
    elif not standard and kind in (None, stat.S_IFREG):
        file = AtomicFile(path, runtime, overwrite)
        try:
            yield file
        finally:
            file.close()
    else:
        async with _device_sink(None if standard else path, runtime) as sink:
            yield sink


@asynccontextmanager
async def _device_sink(path: str | None, runtime: Runtime) -> AsyncIterator[ByteSink]:
    """Standard output, for no path, or a device such as /dev/null."""
    name = path or "standard output"
    with os_errors("open", name):
        if sys.stdout is not None and not sys.stdout.closed:
            sys.stdout.flush()
        handle = open(path or 1, "wb", closefd=path is not None)  # noqa: SIM115
    try:
        fd = handle.fileno()
        if system.is_terminal(fd):
            raise UsageError("FITS is binary and will not be written to a terminal; redirect it")
        if pipes.is_stream(fd):
            async with pipes.inherited_sink(fd, name, runtime) as sink:
                yield sink
        else:
            yield FileSink(
                Offloaded(handle, runtime), name, handle.tell() if system.can_patch(fd) else None
            )
    finally:
        _close_quietly(handle)
