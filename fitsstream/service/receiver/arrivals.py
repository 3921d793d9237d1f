"""The bytes of one file as they come, which are in a part on disk before they are parsed."""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fitsstream.core.errors import FitsError, FormatError
from fitsstream.runtime.looped import offload
from fitsstream.service.receiver.folder import Part
from fitsstream.service.receiver.site import Site, uncancelled
from fitsstream.transports.base import CHUNK, Bytes, ByteSource


class Arrival(ByteSource):
    """The bytes of one file, which are in `part` by the time they are read."""

    buffered = True
    resumable = False
    """Whether the part outlives a failure that is not the fault of its bytes."""
    part: Part
    promised: str | None = None
    """The SHA-256 that the sender gave."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.digest = hashlib.sha256()
        self.count = 0
        self.ended = False
        self._given = 0

    @abstractmethod
    async def _next(self) -> Bytes:
        """The next chunk, which has been through `_note`."""

    def _note(self, chunk: Bytes) -> None:
        self.digest.update(chunk)
        self.count += len(chunk)

    async def take_in(self) -> bool:
        """Have some more put in the part, to be read later. False once it is all there."""
        self.ended = self.ended or not await self._next()
        return not self.ended

    def at_hand(self) -> bytes:
        """The next of the bytes that were taken in, if any are left. It blocks."""
        left = self.count - self._given
        chunk = self.part.read(self._given, min(left, CHUNK)) if left else b""
        self._given += len(chunk)
        return chunk

    async def read(self) -> Bytes:
        if self._given < self.count:
            return await offload(self.at_hand)
        if not self.ended and (chunk := await self._next()):
            self._given = self.count
            return chunk
        self.ended = True
        if self.promised not in (None, found := self.digest.hexdigest()):
            message = f"the sender gave the SHA-256 {self.promised}, but these bytes have {found}"
            raise FormatError(message, source=self.name)
        return b""

    async def drain(self) -> None:
        try:
            while not self.ended and await self._next():
                pass
            self.ended = True
        except FitsError:
            if self.resumable:
                raise


class _Recording(Arrival):
    def __init__(self, source: ByteSource, part: Part, site: Site) -> None:
        super().__init__(source.name)
        self.part = part
        self._source = source
        self._site = site

    async def _next(self) -> Bytes:
        if chunk := await self._source.read():
            self._site.require_size(self.count + len(chunk))
            self._site.count_bytes(len(chunk))
            await uncancelled(self._keep, chunk)
        return chunk

    def _keep(self, chunk: Bytes) -> None:
        self.part.append(chunk)
        self._note(chunk)


@asynccontextmanager
async def recording(source: ByteSource, site: Site, name: str | None) -> AsyncIterator[Arrival]:
    """An arrival that takes nothing from the source faster than the disk takes it."""
    with closing(await offload(site.folder.new_part, name)) as part:
        yield _Recording(source, part, site)
