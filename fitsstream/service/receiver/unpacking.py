"""Packed streams on bare sockets, which must be unpacked before their files can be told apart.

So unpackers have places of their own, and a stream that finds none waits in a spool. There are many
for gzip, and few for the rest: bzip2 and xz take several MiB each, and compress a thread.
"""

from __future__ import annotations

import math
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

import anyio

from fitsstream.core.errors import FitsError
from fitsstream.service.receiver.site import Site
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import Bytes, ByteSource
from fitsstream.transports.packing import PACKINGS, unpacked

_PACKED = tuple(magic[:2] for packing in PACKINGS for magic in packing.magics)
_COSTLY = (b"BZ", b"\xfd7", b"\x1f\x9d")
_LONG_LIVED = 30.0  # seconds after which a stream that has not ended is taken for an instrument's


class _Live(Exception):
    """The stream may never end, so its files cannot wait for that."""


class _Deferred(ByteSource):
    buffered = True

    def __init__(self, source: ByteSource, start: bytes, site: Site) -> None:
        self.name = source.name
        self._source, self._start, self._site = source, start, site
        self._spool, self._given = Spool(shares=1024), 0
        self._deadline = anyio.current_time() + _LONG_LIVED
        self._failure: FitsError | None = None
        self._ended = False

    async def take_in(self) -> bool:
        silence = anyio.current_time() + (self._site.rules.file_gap or math.inf)
        with anyio.CancelScope(deadline=min(silence, self._deadline)) as waiting:
            try:
                start, self._start = self._start, b""
                self._spool.append(start)
                self._spool.append(chunk := await self._source.read())
                self._ended = not chunk
            except FitsError as error:  # which comes in its turn, after the files before it
                self._failure, self._ended = error, True
        if waiting.cancelled_caught or self._spool.size > self._site.rules.max_size:
            raise _Live
        return not self._ended

    async def read(self) -> Bytes:
        start, self._start = self._start, b""
        if chunk := start or self._spool.read(self._given, self._site.share()):
            self._given += 0 if start else len(chunk)
            return chunk
        if self._failure is not None:
            raise self._failure
        return b"" if self._ended else await self._source.read()

    def close(self) -> None:
        self._spool.close()


@asynccontextmanager
async def unpacked_in_turn(connection: ByteSource, site: Site) -> AsyncIterator[ByteSource]:
    async with AsyncExitStack() as stack:
        start = b""
        with site.between_files():
            while len(start) < 2 and (more := await connection.read()):
                start += more
        source = stack.enter_context(closing(_Deferred(connection, start, site)))
        if start.startswith(_PACKED):
            budget = site.unpackers if start.startswith(_COSTLY) else site.inflaters
            with suppress(_Live):
                await stack.enter_async_context(budget.place(source.take_in))
        start = more = b""  # or they would be held for as long as the connection
        yield await stack.enter_async_context(unpacked(source, site.runtime, site.share))
