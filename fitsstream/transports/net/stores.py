"""Object stores and whatever else fsspec can open: s3://, gs://, az://, sftp://...

Credentials and endpoints are fsspec's business, and come from its configuration and from the
environment. Its calls block, so each is made in a worker thread.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from fitsstream.core.errors import FitsError, TransportError, UsageError, needs_extra
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, EXISTS, Bytes, ByteSink, ByteSource, Undoing
from fitsstream.transports.net.urls import shown

_FIRST_READ, _LARGEST_READ = CHUNK // 16, 8 * CHUNK  # each read is one ranged request
_PART = 32 * CHUNK  # S3 takes 10,000 parts, so this allows objects of 312 GiB


_SSH = ("sftp", "ssh")


@contextmanager
def _store_errors(action: str, url: str) -> Iterator[None]:
    try:
        yield
    except FitsError as error:
        error.locate(source=url)
        raise
    except FileNotFoundError as error:
        what = "file or folder" if url.lower().startswith(_SSH) else "object or bucket"
        raise TransportError(f"cannot {action}: no such {what}", source=url) from error
    except Exception as error:  # each store's library has types of its own
        reason = str(error) or type(error).__name__
        if type(error).__name__ == "FileExpired":
            reason = "the object has changed since reading began"
        raise TransportError(f"cannot {action}: {reason}", source=url) from error


def locate(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, which must be released, and the path within it."""
    scheme = url.partition("://")[0].lower()
    with needs_extra("remote", f"{scheme}://"):
        import fsspec

        if scheme in _SSH:
            from fitsstream.transports.net.sftp import session_for

    if scheme in _SSH:
        with _store_errors("connect", shown(url)):
            return session_for(url)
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
        # fsspec keeps a store, and the store its listings and sizes, as long as the process lives.
        store.invalidate_cache()
    return store, path


@contextmanager
def _releasing(store: Any) -> Iterator[None]:
    is_sound = False
    try:
        yield
        is_sound = True
    finally:
        if hasattr(store, "writing"):
            store.release(is_sound)


@contextmanager
def _asking(action: str, url: str) -> Iterator[tuple[Any, str]]:
    store, path = locate(url)
    with _releasing(store), _store_errors(action, shown(url)):
        yield store, path


def exists(url: str) -> bool:
    with _asking("look for it", url) as (store, path):
        return bool(store.exists(path))


def version(url: str) -> str:
    """A text that changes when the object does."""
    with _asking("look for it", url) as (store, path):
        return repr(sorted(item for item in store.info(path).items() if item[0] != "time"))


def expand(pattern: str) -> list[str]:
    """The URLs of the objects that a glob matches; or of all under a prefix that ends in `/`."""
    with _asking("list", pattern) as (store, path):
        found = (store.find if pattern.endswith("/") else store.glob)(path, detail=True)
        names = [
            name
            for name, about in sorted(found.items())
            if about["type"] == "file" or (about["type"] == "link" and store.isfile(name))
        ]
    # A path has lost the host and the login, which unstrip_protocol does not bring back.
    if (whole := pattern.rstrip("/")).endswith(path := path.rstrip("/")):
        return [whole.removesuffix(path) + name for name in names]
    return [store.unstrip_protocol(name) for name in names]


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
        if not data and (offset := self.file.tell()) < (self.size or 0):
            raise TransportError("it has shrunk while being read", source=self.name, offset=offset)
        return data

    async def skip(self, count: int) -> int:
        count = max(0, min(count, (self.size or 0) - self.file.tell()))
        await self.call("seek", lambda: self.file.seek(count, 1))
        self._size = _FIRST_READ
        return count

    async def aclose(self) -> None:
        if self.file is not None:
            with suppress(TransportError):  # all that was wanted has been read
                await self.call("close", self.file.close)


class _Sink(_Remote, ByteSink):
    atomic = True
    committed = False

    def __init__(self, url: str, runtime: Runtime, store: Any, path: str, overwrite: bool) -> None:
        super().__init__(url, runtime)
        self._store, self._path, self._overwrite = store, path, overwrite
        self.undoing = Undoing.NEVER

    def create(self) -> Any:
        if self._is_new():
            self.undoing = Undoing.PERHAPS
        if hasattr(self._store, "writing"):
            return self._store.writing(self._path, self._overwrite)
        return _uncommitted(self._store, self._path)

    def _is_new(self) -> bool:
        store, path = self._store, self._path
        store.invalidate_cache()
        try:
            is_taken = store.exists(path)
        except PermissionError:
            if not self._overwrite:
                raise
            return False  # whoever may only write is not told
        # In an object store, `a` can be written beside `a/b`.
        if is_taken and not (self._overwrite and store.async_impl) and store.isdir(path):
            raise TransportError("it is a folder; end its name with / to write into it")
        if is_taken and not self._overwrite:
            raise TransportError(EXISTS)
        return not is_taken

    async def write(self, data: Bytes) -> None:
        await self.call("write", lambda: self.file.write(data))

    async def flush(self) -> None:
        await self.call("write", self.file.close)

    async def commit(self) -> None:
        await self.call("write", self._commit)

    def _commit(self) -> None:
        if not self._is_new():  # asked again, since an upload may take hours
            self.undoing = Undoing.NEVER
        self.file.commit()
        self.committed = True

    async def undo(self) -> bool:
        if self.undoing:
            await self.call("take back", lambda: self._store.rm_file(self._path))
        return bool(self.undoing)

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
    with _releasing(store):
        async with _closed_after(source := _Source(url, runtime), runtime):
            if hasattr(store, "reading"):
                await source.open("open", lambda: store.reading(path))
            else:
                await source.open("open", lambda: store.open(path, "rb", cache_type="none"))
            if not isinstance(size := getattr(source.file, "size", None), int):
                size = await source.call("open", lambda: store.size(path))
            source.size = size
            yield source


@asynccontextmanager
async def _closed_after(remote: _Source | _Sink, runtime: Runtime) -> AsyncIterator[None]:
    try:
        yield
    finally:
        await runtime.close(remote)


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
    if url.endswith("/"):
        raise UsageError("this needs the name of one object, not of a folder", source=shown(url))
    store, path = await runtime.offload(locate, url)
    with _releasing(store):
        async with _closed_after(sink := _Sink(url, runtime, store, path, overwrite), runtime):
            await sink.open("create", sink.create)
            yield sink
