"""A name with CFITSIO's brackets, as the bytes that its pipeline writes."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

import anyio
from anyio.abc import ObjectSendStream

from fitsstream.core.errors import FitsError
from fitsstream.pipeline.pipeline import read
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import open_runtime
from fitsstream.service.receipts import log
from fitsstream.transports.base import Bytes, ByteSource


@asynccontextmanager
async def filtered(target: object, runtime: Runtime) -> AsyncIterator[ByteSource]:
    with closing(_Filtered(str(target))) as source:
        async with open_runtime() as own:
            own.spawn(source.fill)
            yield source


class _Filtered(ByteSource):
    """`fill` runs as a task of its own, and waits for each piece to be read."""

    buffered = True

    def __init__(self, name: str) -> None:
        self.name = name
        self._pipeline = read(self.name, on_warning=lambda warning: log.warning("%s", warning))
        self._giving, self._taking = anyio.create_memory_object_stream[bytes | FitsError]()
        self._has_ended = False

    async def fill(self) -> None:
        try:
            await self._pipeline.write(_Sink(self._giving))
        except FitsError as error:
            await self._giving.send(error)  # so that the upload is never finished
        else:
            await self._giving.send(b"")

    async def read(self) -> Bytes:
        piece = b"" if self._has_ended else await self._taking.receive()
        if isinstance(piece, FitsError):
            raise piece
        self._has_ended = not piece
        return piece

    def close(self) -> None:
        self._giving.close()
        self._taking.close()


class _Sink:
    def __init__(self, giving: ObjectSendStream[bytes | FitsError]) -> None:
        self._giving = giving

    async def write(self, data: Bytes) -> None:
        if len(data):
            await self._giving.send(bytes(data))
