"""From what the user named to an open source or sink of bytes."""

from __future__ import annotations

import io
import os
import re
from collections.abc import AsyncIterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
    nullcontext,
)
from importlib import import_module
from typing import Protocol

from fitsstream.core.errors import UsageError
from fitsstream.transports import files, packing
from fitsstream.transports.base import ByteSink, ByteSource
from fitsstream.transports.overlap import Deferred
from fitsstream.transports.runtime import Runtime

# The module for each scheme, which is a `_Transport` and is imported when first used. Any other
# scheme is left to fsspec.
_SCHEMES = {"tcp": "sockets", "tls": "sockets", "unix": "sockets", "http": "http", "https": "http"}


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


def _transport(scheme: str) -> _Transport:
    return import_module(f"fitsstream.transports.{_SCHEMES.get(scheme, 'stores')}")


def source_needs_loop(source: object) -> bool:
    """Whether the blocking Runtime is not enough to read this source."""
    if isinstance(source, str | os.PathLike | bytes):
        return scheme_of(source) is not None
    from fitsstream.transports.objects import is_async_source

    return is_async_source(source)


def sink_needs_loop(sink: object) -> bool:
    """Any object might turn out to be async, so only the plainest sinks do without."""
    plain = isinstance(sink, str | os.PathLike | bytearray | io.IOBase)
    return not plain or scheme_of(sink) is not None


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
        sink = await stack.enter_async_context(_plain_sink(target, runtime, overwrite))
        wrapper = None if location(target) is None else packing.packing_for(sink.name)
        if wrapper:
            sink = await stack.enter_async_context(packing.packed(sink, wrapper, runtime))
        if runtime.has_loop:
            from fitsstream.transports.buffering import write_behind

            sink = await stack.enter_async_context(write_behind(sink, runtime))
        elif wrapper and sink.atomic:  # a plain write takes less than handing it to a thread
            sink = stack.enter_context(closing(Deferred(sink)))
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
