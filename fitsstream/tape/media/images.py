"""Tape images that stream: front to back, from any source and into any sink."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from fitsstream.core.errors import FitsError
from fitsstream.tape.media.base import MARK, Reel, past_marker, require_room
from fitsstream.tape.media.containers import Container
from fitsstream.tape.media.cursor import Cursor
from fitsstream.transports.base import ByteSink

# Marks, erase gaps and the end of the medium are made of these, in either container.
_NO_DATA = b"\x00\x40\xfe\xff"


class ImageReader:
    def __init__(self, cursor: Cursor, container: Container) -> None:
        self.name = cursor.name
        self.cursor = cursor
        self.container = container

    @contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except FitsError as error:
            error.locate(source=self.name, offset=self.cursor.offset)
            raise

    async def read(self) -> bytes | None:
        with self._located():
            return await self.container.read(self.cursor)

    async def drain(self) -> bool:
        """Read to the very end, where gzip keeps its CRC, and say whether any data was left."""
        left = False
        with self._located():
            while chunk := await self.cursor.read():
                left = left or bool(bytes(chunk).strip(_NO_DATA))
        return left


class ImageWriter:
    """With no `reel`, the tape has no end."""

    def __init__(self, sink: ByteSink, container: Container, reel: Reel | None) -> None:
        self.name = sink.name
        self.sink = sink
        self.inches = 0.0
        self._container = container
        self._reel = reel

    @property
    def at_end(self) -> bool:
        return self._reel is not None and past_marker(self._reel, self.inches)

    async def write(self, block: bytes) -> None:
        if self._reel is not None:
            self.inches += self._reel.inches(len(block))
            require_room(self._reel, self.inches, self.name)
        await self.sink.write(self._container.encode(block))

    async def write_mark(self) -> None:
        await self.write(MARK)
