"""Object stores and whatever else fsspec can open: s3://, gs://, az://, sftp://...

Credentials and endpoints are fsspec's business, and come from its configuration and from the
environment. Its calls block, so each is made in a worker thread.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from fitsstream.core.errors import TransportError, UsageError, needs_extra
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource
from fitsstream.transports.net.urls import shown

_FIRST_READ, _LARGEST_READ = CHUNK // 16, 8 * CHUNK  # each read is one ranged request
_PART = 32 * CHUNK  # S3 takes 10,000 parts, so this allows objects of 312 GiB


@contextmanager
def _store_errors(action: str, url: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise TransportError(f"cannot {action}: no such object or bucket", source=url) from error
    except Exception as error:  # each store's library has types of its own
        reason = str(error) or type(error).__name__
        raise TransportError(f"cannot {action}: {reason}", source=url) from error


def locate(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    scheme = url.partition("://")[0].lower()
    with needs_extra("remote", f"{scheme}://"):
        import fsspec

    try:
        fsspec.get_filesystem_class(scheme)
    except ValueError:
        if scheme in ("indi", "kafka"):
            raise UsageError(f"{scheme}:// has no files to list or name; pipe reads it") from None
        raise UsageError(f"{scheme}:// is not a scheme that fitsstream or fsspec knows") from None
    except ImportError as error:
        hint = "pip install 'fitsstream[remote]'" if scheme == "s3" else error
        raise UsageError(f"{scheme}:// needs another package: {hint}") from None
    with _store_errors("connect", shown(url)):
        store, path = fsspec.core.url_to_fs(url)
    return store, path


def exists(url: str) -> bool:
    store, path = locate(url)
    with _store_errors("look for it", shown(url)):
        store.invalidate_cache()
        return bool(store.exists(path))


def expand(pattern: str) -> list[str]:
    """The URLs of the objects that a glob matches."""
    store, path = locate(pattern)
    with _store_errors("list", shown(pattern)):
        found = store.glob(path, detail=True)
    return [store.unstrip_protocol(name) for name in sorted(found) if found[name]["type"] == "file"]


class _Remote:
    def __init__(self, url: str, runtime: Runtime) -> None:
        self.name = shown(url)
        self._runtime = runtime
        self.file: Any = None

    async def call(self, action: str, function: Callable[[], Any]) -> Any:
        with _store_errors(action, self.name):
            return await self._runtime.offload(function)

    async def open(self, action: str, function: Callable[[], Any]) -> None:
        """The thread itself sets `file`, since a cancellation would lose what it returned."""
        await self.call(action, lambda: setattr(self, "file", function()))


class _Source(_Remote, ByteSource):
    seekable = True
    _size = _FIRST_READ

    async def read(self) -> bytes:
        size, self._size = self._size, min(2 * self._size, _LARGEST_READ)
        data: bytes = await self.call("read", lambda: self.file.read(size))
        return data

    async def skip(self, count: int) -> int:
        count = max(0, min(count, (self.size or 0) - self.file.tell()))
        await self.call("seek", lambda: self.file.seek(count, 1))
        self._size = _FIRST_READ
        return count


class _Sink(_Remote, ByteSink):
    atomic = True
    committed = False

    async def write(self, data: Bytes) -> None:
        await self.call("write", lambda: self.file.write(data))

    async def flush(self) -> None:
        await self.call("write", self.file.close)

    async def commit(self) -> None:
        await self.call("write", self.file.commit)
        self.committed = True

    async def aclose(self) -> None:
        if self.file is not None and not self.committed:
            with suppress(TransportError):  # the first error is the one to report
                await self.call("discard the upload", self._discard)

    def _discard(self) -> None:
        try:
            self.file.discard()
        finally:
            with suppress(AttributeError):
                self.file.closed = True  # or the collector would close it, and so upload the rest
            self.file.close()


@asynccontextmanager
async def open_source(url: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    store, path = await runtime.offload(locate, url)
    source = _Source(url, runtime)
    store.invalidate_cache()
    try:
        await source.open("open", lambda: store.open(path, "rb", cache_type="none"))
        size = getattr(source.file, "size", None)
        source.size = (
            size if isinstance(size, int) else await source.call("open", lambda: store.size(path))
        )
        yield source
    finally:
        if source.file is not None:
            source.file.close()


def _uncommitted(store: Any, path: str) -> Any:
    """A new file that nobody sees until its `commit`."""
    from fsspec.implementations.memory import MemoryFile, MemoryFileSystem

    if isinstance(store, MemoryFileSystem):  # whose `open` publishes, whatever `autocommit` says
        return MemoryFile(store, path)
    file = store.open(path, "wb", _PART, autocommit=False)
    with suppress(ValueError):  # the store is cached, and would hold the file for ever
        store.transaction.files.remove(file)
    return file


@asynccontextmanager
async def open_sink(url: str, runtime: Runtime, overwrite: bool) -> AsyncIterator[ByteSink]:
    store, path = await runtime.offload(locate, url)
    sink = _Sink(url, runtime)
    if not overwrite and await runtime.offload(exists, url):
        raise TransportError(
            "it exists; --overwrite (overwrite=True) replaces it", source=sink.name
        )
    try:
        await sink.open("create", lambda: _uncommitted(store, path))
        yield sink
    finally:
        await runtime.close(sink)
