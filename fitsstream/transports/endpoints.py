"""From what the user named to an open source or sink of bytes."""

from __future__ import annotations

import io
import os
import re
from collections.abc import AsyncIterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    aclosing,
    asynccontextmanager,
    nullcontext,
)
from typing import Protocol

from fitsstream.core.errors import UsageError
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports import files, packing
from fitsstream.transports.base import ByteSink, ByteSource
from fitsstream.transports.buffering import WriteBehind

_SOCKETS, _HTTP = ("tcp", "tls", "unix"), ("http", "https")
GZIPPED_STDOUT = "-.gz"


class _Transport(Protocol):
    def open_source(
        self, url: str, runtime: Runtime
    ) -> AbstractAsyncContextManager[ByteSource]: ...

    def open_sink(
        self, url: str, runtime: Runtime, overwrite: bool
    ) -> AbstractAsyncContextManager[ByteSink]: ...


def location(target: object) -> str | None:
    """The path or URL that `target` is, or None for an object."""
    path = os.fsdecode(target) if isinstance(target, str | os.PathLike) else None
    if path is not None and "\0" in path:
        raise UsageError("a name cannot contain a NUL character; FITS itself is passed as bytes")
    return path


def scheme_of(target: object) -> str | None:
    match = isinstance(target, str) and re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", target)
    return match[1].lower() if match else None


def is_store(target: object) -> bool:
    """Whether it is a URL for fsspec, such as s3://."""
    return scheme_of(target) not in (None, *_SOCKETS, *_HTTP, "indi", "kafka")


def _transport(scheme: str) -> _Transport:
    """Imported when first used. A scheme that is not ours is left to fsspec."""
    if scheme in _SOCKETS:
        from fitsstream.transports.net import sockets

        return sockets
    if scheme in _HTTP:
        from fitsstream.transports.net import http

        return http
    if scheme == "indi":
        raise UsageError("indi:// is for the source of a pipeline")
    from fitsstream.transports.net import stores

    return stores


def source_needs_loop(source: object) -> bool:
    """Whether the blocking Runtime is not enough to read this source."""
    if isinstance(source, str | os.PathLike | bytes):
        return scheme_of(source) is not None
    from fitsstream.transports.objects import is_async_source

    return is_async_source(source)


def sink_needs_loop(sink: object) -> bool:
    """Any object might turn out to be async, so only the plainest sinks do without."""
    plain = isinstance(sink, str | os.PathLike | bytearray | io.IOBase)
    return not plain or scheme_of(sink) not in (None, "kafka")


def open_source(target: object, runtime: Runtime) -> AbstractAsyncContextManager[ByteSource]:
    """The bytes as they are stored, wrappers and all."""
    if isinstance(target, ByteSource):
        return nullcontext(target)
    if scheme := scheme_of(target):
        return _transport(scheme).open_source(str(target), runtime)
    if (path := location(target)) is not None:
        return files.path_source(path, runtime)
    from fitsstream.transports.objects import object_source

    return object_source(target, runtime)


@asynccontextmanager
async def open_sink(target: object, runtime: Runtime, overwrite: bool) -> AsyncIterator[ByteSink]:
    """A sink that packs as the suffix of its name says, and writes behind where it can."""
    async with AsyncExitStack() as stack:
        plain = "-" if isinstance(target, str) and target == GZIPPED_STDOUT else target
        sink = await stack.enter_async_context(_plain_sink(plain, runtime, overwrite))
        name = sink.name if plain is target else GZIPPED_STDOUT
        wrapper = None if location(target) is None else packing.packing_for(name)
        if wrapper:
            sink = await stack.enter_async_context(packing.packed(sink, wrapper, runtime))
        if runtime.has_loop or sink.atomic:
            behind = WriteBehind(sink, runtime, is_slow=bool(wrapper))
            sink = await stack.enter_async_context(aclosing(behind))
        yield sink


def _plain_sink(
    target: object, runtime: Runtime, overwrite: bool
) -> AbstractAsyncContextManager[ByteSink]:
    if scheme := scheme_of(target):
        return _transport(scheme).open_sink(str(target), runtime, overwrite)
    if (path := location(target)) is not None:
        return files.path_sink(path, runtime, overwrite)
    from fitsstream.transports.objects import object_sink

    return object_sink(target, runtime)
