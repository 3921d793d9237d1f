"""A name with CFITSIO's brackets, as the bytes that its pipeline writes."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fitsstream.core.errors import FitsError
from fitsstream.pipeline.pipeline import read
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import open_runtime
from fitsstream.runtime.queue import Queue
from fitsstream.service.receipts import log
from fitsstream.transports.base import Bytes, ByteSource


@asynccontextmanager
async def filtered(target: object, runtime: Runtime) -> AsyncIterator[ByteSource]:
    async with open_runtime() as own:
        source = _Filtered(str(target), own)
        own.spawn(source.fill)
        yield source


class _Filtered(ByteSource):
    """`fill` runs as a task of its own, and waits for each piece to be read."""

    buffered = True

    def __init__(self, name: str, runtime: Runtime) -> None:
        self.name = name
        self._pipeline = read(self.name, on_warning=lambda warning: log.warning("%s", warning))
        self._pieces = Queue[bytes](runtime, 1)

    async def fill(self) -> None:
        try:
            await self._pipeline.write(_Sink(self._pieces))
        except FitsError as error:
            self._pieces.end(error)  # so that the upload is never finished
        else:
            self._pieces.end()

    async def read(self) -> Bytes:
        return await self._pieces.get() or b""


class _Sink:
    def __init__(self, pieces: Queue[bytes]) -> None:
        self._pieces = pieces

    async def write(self, data: Bytes) -> None:
        if len(data):
            await self._pieces.put(bytes(data))
