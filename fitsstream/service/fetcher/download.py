"""One file of a listing, carried through breaks and damage until it has the listing's digest."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Awaitable, Callable

from fitsstream.core.errors import TransportError
from fitsstream.runtime.looped import offload
from fitsstream.service.fetcher.landing import Landing
from fitsstream.service.receipts import LARGEST_PART, PART_ASKED, PART_DIGEST, log
from fitsstream.service.sender.entries import Entry
from fitsstream.service.sender.outgoing import Pace
from fitsstream.service.sender.remote import Remote
from fitsstream.transports.base import CHUNK
from fitsstream.transports.net.webclient import Break, Reply, Retries

_LEAST_PART = CHUNK // 4
_REPAIRS = 3


async def digest_of(landing: Landing, start: int, stop: int) -> hashlib._Hash:
    digest = hashlib.sha256()
    for at in range(start, stop, LARGEST_PART):  # in steps, so that it can be cancelled
        await offload(landing.feed, digest, at, min(at + LARGEST_PART, stop))
    return digest


class Download:
    def __init__(self, remote: Remote, entry: Entry, landing: Landing, pace: Pace) -> None:
        self._remote, self._entry, self._landing, self._pace = remote, entry, landing, pace
        self._url = remote.url(entry.name)
        self._source = f"{entry.name} from {remote.client.name}"
        self._digest: hashlib._Hash | None = None  # of the part, while that only grows
        self._offset = 0

    async def run(self) -> None:
        """Leaves the right bytes in the part."""
        landing, size = self._landing, self._entry.bytes
        try:
            self._digest = await digest_of(landing, 0, landing.size)
            await self._get(landing.size, size)
            for left in reversed(range(_REPAIRS + 1)):
                digest = self._digest or await digest_of(landing, 0, size)
                if digest.hexdigest() == self._entry.stored_sha256:
                    return
                self._digest = None
                if left:
                    log.warning("%s: damaged on the way; mending it", self._source)
                    await self._mend()
            await offload(landing.empty)
            raise TransportError("the bytes do not have the listing's SHA-256", source=self._source)
        except TransportError as error:
            if error.source == self._remote.client.name:
                error.source = self._source
            raise

    async def _mend(self) -> None:
        """Get again those parts whose digests differ from the receiver's; failing that, all."""
        size, has_mended = self._entry.bytes, False
        step = min(max(-(-size // 16), _LEAST_PART), LARGEST_PART)
        for start in range(0, size, step) if size > step else ():
            if (wanted := await self._digest_there(start, stop := min(start + step, size))) is None:
                has_mended = False
                break
            if wanted != (await digest_of(self._landing, start, stop)).hexdigest():
                await self._get(start, stop)
                has_mended = True
        if not has_mended:
            await self._get(0, size)

    async def _digest_there(self, start: int, stop: int) -> str | None:
        async def ask() -> str | None:
            reply = await self._remote.client.ask(
                "HEAD", self._url, {PART_ASKED: f"{start}-{stop}"}
            )
            if reply.status >= 400 and isinstance(error := reply.failure(), Break):
                raise error
            found: str | None = reply.headers.get(PART_DIGEST)
            return found

        return await self._remote.persist(ask)

    async def _get(self, start: int, stop: int) -> None:
        retries = Retries(self._remote.client.address, log.warning)
        self._offset = start
        while self._offset < stop:
            try:
                await self._attempt(stop)
            except Break as error:
                error.source = self._source
                retries.reached(self._offset)
                await retries.wait(error)

    async def _attempt(self, stop: int) -> None:
        is_whole = (self._offset, stop) == (0, self._entry.bytes)
        headers = {} if is_whole else {"Range": f"bytes={self._offset}-{stop - 1}"}
        reply = await self._remote.client.start("GET", self._url, headers)
        try:
            if reply.status not in (200, 206):
                await reply.take_text()
                raise self._changed() if reply.status == 416 else reply.failure()
            await self._take(reply.read, *self._span_of(reply, stop))
        finally:
            await reply.aclose()

    def _span_of(self, reply: Reply, stop: int) -> tuple[int, int]:
        size = self._entry.bytes
        if reply.status == 200:  # a server need not heed Range (RFC 9110 section 14.2)
            if reply.headers.get("content-length", str(size)) != str(size):
                raise self._changed()
            return 0, size
        given = reply.headers.get("content-range", "")
        if (
            not (span := re.fullmatch(r"bytes (\d{1,19})-\d+/(\d{1,19}|\*)", given))
            or int(span[1]) > self._offset
        ):
            message = f"asked for the bytes from {self._offset}, but the server gives {given!r:.60}"
            raise TransportError(message, source=self._source)
        if span[2] not in ("*", str(size)):
            raise self._changed()
        return int(span[1]), stop

    async def _take(self, read: Callable[[], Awaitable[bytes]], start: int, stop: int) -> None:
        if start != self._landing.size:
            self._digest = None
        self._offset, gathered = start, bytearray()
        try:
            while chunk := await read():
                if len(chunk) > stop - self._offset - len(gathered):
                    raise self._changed()
                gathered += chunk
                await self._pace.spend(len(chunk))
                self._pace.advance(len(chunk))
                if len(gathered) >= self._pace.piece:
                    await offload(self._keep, gathered)
        except Break:
            await offload(self._keep, gathered)
            raise
        await offload(self._keep, gathered)
        if self._offset < stop:
            raise Break("the server's answer ends early")

    def _keep(self, gathered: bytearray) -> None:
        self._landing.write(bytes(gathered), self._offset)
        if self._digest is not None:
            self._digest.update(gathered)
        self._offset += len(gathered)
        gathered.clear()

    def _changed(self) -> TransportError:
        message = f"it does not have the {self._entry.bytes} bytes that the listing gave"
        return TransportError(message, source=self._source)
