"""One upload by tus 1.0.0, carried through breaks until its receipt agrees with it.

The sender keeps no state. It asks for an upload with an Idempotency-Key, and a receiver that has
one already for that name, size and digest gives the same again.
"""

from __future__ import annotations

import base64
import os
import re
from functools import partial

from fitsstream.core.errors import FitsError, FormatError, LimitError, TransportError, UsageError
from fitsstream.runtime.blocking import Task
from fitsstream.runtime.looped import open_runtime
from fitsstream.service.receipts import KEEP_CUT, RECEIPT_HEADER, Receipt, log, receipt_from
from fitsstream.service.sender.outgoing import Outgoing, Pace
from fitsstream.service.sender.remote import TUS, Remote
from fitsstream.transports.base import CHUNK, Bytes
from fitsstream.transports.net.webclient import Body, Break, Reply, Retries

_UNBOUNDED = 1 << 62
_LEAST_BODY = 1 << 10  # a proxy that refuses even this has another reason
_LEAST_AFTER_HARM = 1 << 16


class Conflict(TransportError):
    """The receiver will never take this file under this name."""


class Transfer:
    """`name` is the path in the remote folder; without one, the receiver chooses."""

    def __init__(self, remote: Remote, outgoing: Outgoing, name: str | None, pace: Pace) -> None:
        self._remote, self._client = remote, remote.client
        self._outgoing, self._name, self._pace = outgoing, name, pace
        self._retries = Retries(self._client.address, log.warning)
        self._key = outgoing.sha256 or os.urandom(16).hex()
        self._url: str | None = None
        self._offset = 0
        self._has_said_all = self._is_in_parts = False
        self._most = _UNBOUNDED  # bytes in a request, for as long as larger ones come to harm
        self._foreseen: tuple[int, int, Task[bytes]] | None = None  # a part, and its digest

    async def run(self) -> Receipt:
        async with open_runtime() as self._runtime:
            return await self._persevere()

    async def _persevere(self) -> Receipt:
        while True:
            try:
                return await self._attempt()
            except Break as error:
                error.source = f"{self._outgoing.name} to {self._client.name}"
                await self._retries.wait(error)
            except TransportError as error:
                if error.source == self._client.name:
                    error.source = f"{self._outgoing.name} to {self._client.name}"
                raise

    async def _attempt(self) -> Receipt:
        await self._outgoing.next_stop(self._outgoing.earliest, 1)  # a stream may not have begun
        self._has_said_all = False
        if self._url is None:
            self._url, reply = await self._remote.find_upload(await self._create())
        else:
            reply = await self._client.ask("HEAD", self._url, TUS)
        while (receipt := receipt_from(reply.headers.get(RECEIPT_HEADER))) is None:
            self._take_offset(reply)
            reply = await self._next_part(self._url)
        return await self._judged(receipt, reply)

    async def _create(self) -> str:
        size, sha256 = self._outgoing.size, self._outgoing.sha256
        given = {"filename": self._name, "sha256": sha256}
        metadata = [
            f"{k} {base64.b64encode(os.fsencode(v)).decode()}" for k, v in given.items() if v
        ]
        headers = TUS | {"Idempotency-Key": f'"{self._key}"'}
        headers |= {"Upload-Metadata": ",".join(metadata)} if metadata else {}
        headers |= {"Upload-Defer-Length": "1"} if size is None else {"Upload-Length": str(size)}
        reply = await self._client.ask("POST", self._remote.url(), headers)
        if reply.status == 400 and not self._name:
            message = "a stream needs a file's name in the URL, or else no folder"
            raise UsageError(message, source=self._client.name)
        if reply.status != 201 or "location" not in reply.headers:
            raise _bad_file(reply, self._outgoing.name, {400: Conflict}) or reply.failure()
        return reply.headers["location"]

    def _take_offset(self, reply: Reply) -> None:
        if reply.status in (404, 410):
            raise self._afresh("the receiver no longer has the upload")
        if reply.status in _MISHAPS:
            raise Break(_MISHAPS[reply.status])
        if reply.status not in (200, 204):
            raise _bad_file(reply, self._outgoing.name, {}) or reply.failure()
        stated = reply.headers.get("upload-offset", "")
        if not re.fullmatch("[0-9]{1,19}", stated) or not self._outgoing.holds(int(stated)):
            raise self._afresh(f"the receiver gives the offset {stated!r}, which cannot be right")
        self._skip_to(int(stated))
        if reply.status == 204:  # only then has it been synced
            self._outgoing.release(self._offset)
        self._retries.reached(self._offset)
        # An answer to PATCH need not say that the length is still deferred, so only HEAD counts.
        is_settled = reply.status == 200 and "upload-defer-length" not in reply.headers
        if self._offset == self._outgoing.size and (is_settled or self._has_said_all):
            raise Break("the server has every byte, but gives no receipt")

    def _skip_to(self, offset: int) -> None:
        """Bytes that the receiver has from an earlier run are done, but did not move."""
        self._pace.spared += max(0, offset - self._offset)
        self._move_to(offset)

    def _move_to(self, offset: int) -> None:
        self._pace.advance(offset - self._offset)
        self._offset = offset

    async def _next_part(self, url: str) -> Reply:
        start = self._offset
        while True:
            most = min(self._most, self._remote.largest_body or _UNBOUNDED)
            size = (stop := await self._outgoing.next_stop(start, most)) - start
            self._most = max(size // 2, _LEAST_AFTER_HARM)  # as it stays, if this one fails
            reply = await self._patch(url, stop)
            # The receiver's own 413 is about the whole file, and is in the terms of tus.
            if reply.status != 413 or "tus-resumable" in reply.headers:
                break
            if size <= _LEAST_BODY:
                raise reply.failure()
            self._remote.largest_body = min(_smaller(size), self._remote.largest_body or size)
            self._move_to(start)
        if reply.status == 204:
            self._remote.proven_body = max(self._remote.proven_body, size)
            self._most = min(2 * most, _UNBOUNDED)
            if reply.headers.get("upload-offset") == str(start) and size:
                raise Break("the server takes none of the bytes")
        return reply

    async def _patch(self, url: str, stop: int) -> Reply:
        outgoing, pace = self._outgoing, self._pace
        headers = TUS | {"Content-Type": "application/offset+octet-stream"}
        headers |= {"Upload-Offset": str(self._offset), "Content-Length": str(stop - self._offset)}
        if stop - self._offset > self._remote.proven_body:
            headers["Expect"] = "100-continue"
        self._has_said_all = stop == outgoing.size
        if self._has_said_all and outgoing.sha256 is not None:
            digest = base64.b64encode(bytes.fromhex(outgoing.sha256)).decode()
            headers |= {"Upload-Length": str(stop), "Repr-Digest": f"sha-256=:{digest}:"}
        # One request that holds a whole file has the file's own digest.
        if stop > self._offset and (self._offset or not self._has_said_all or self._is_in_parts):
            self._is_in_parts = True
            headers |= await self._checksum(stop)

        async def pull() -> Bytes:
            if self._offset == stop:
                return b""
            chunk = await outgoing.read(self._offset, min(pace.piece, stop - self._offset))
            await pace.spend(len(chunk))
            outgoing.require_same()  # the first HDUs of a file that has grown would look whole
            self._move_to(self._offset + len(chunk))
            return chunk

        return await self._client.ask("PATCH", url, headers, Body(pull))

    async def _checksum(self, stop: int) -> dict[str, str]:
        offers = await self._remote.offers()
        if "sha256" not in re.split("[, ]+", offers.get("tus-checksum-algorithm", "")):
            return {}
        digest = await self._digest(self._offset, stop)
        # A cut is far likelier than damage, and the digest of the whole guards what it leaves.
        return {"Upload-Checksum": f"sha256 {base64.b64encode(digest).decode()}", KEEP_CUT: "1"}

    async def _digest(self, start: int, stop: int) -> bytes:
        """That of a part. The likely next part's is then taken while this one is sent."""
        outgoing, foreseen, self._foreseen = self._outgoing, self._foreseen, None
        if foreseen is not None and foreseen[:2] == (start, stop):
            digest = await foreseen[2].result()
        else:
            if foreseen is not None:
                await foreseen[2].stop()
            digest = await outgoing.digest_between(start, stop)
        if (end := min(2 * stop - start, outgoing.size or 0)) > stop:
            taking = partial(outgoing.digest_between, stop, end)
            self._foreseen = stop, end, self._runtime.spawn(taking, awaited=True)
        return digest

    async def _judged(self, receipt: Receipt, reply: Reply) -> Receipt:
        """The receipt, if it accepts these very bytes under this name."""
        outgoing = self._outgoing
        expected = outgoing.sha256 if receipt.accepted else await outgoing.digest_of(receipt.bytes)
        if (receipt.accepted or expected is not None) and receipt.sha256 != expected:
            raise self._afresh("the receipt's SHA-256 is not that of the bytes that were read")
        if self._name and not self._remote.means(self._name, receipt.name):
            raise self._afresh(f"the receipt is for another name, {receipt.name!r}")
        if not receipt.accepted:
            message = f"refused: {receipt.error}"
            raise refusal_kind(reply.status)(message, source=outgoing.name)
        self._skip_to(receipt.bytes)
        return receipt

    def _afresh(self, reason: str) -> TransportError:
        """The error that leads to a new upload, if the bytes can be read again."""
        self._outgoing.require_same()
        if self._outgoing.earliest:
            return TransportError(f"{reason}; a stream cannot start over", source=self._client.name)
        self._url = None
        self._move_to(0)
        return Break(reason)


_KINDS: dict[int, type[FitsError]] = {413: LimitError, 422: FormatError, 410: FormatError}
_MISHAPS = {
    409: "the receiver is at another offset",
    423: "the upload is still held by an earlier request",
    460: "a part was damaged on the way",
}


def refusal_kind(status: int) -> type[FitsError]:
    """The error for a receipt that refuses a file with this status."""
    return Conflict if status in (400, 409) else _KINDS.get(status, TransportError)


def _bad_file(reply: Reply, name: str, more: dict[int, type[FitsError]]) -> Exception | None:
    """A refusal that is the fault of the file, and not of the network."""
    kind = (_KINDS | more).get(reply.status)
    return None if kind is None else kind(reply.failure().message, source=name)


def _smaller(size: int) -> int:
    """What to try after a body was too large: in long steps to 1 MiB, which is nginx's default."""
    half = 1 << (size - 1).bit_length() - 1
    return max(CHUNK, half // 2) if size > CHUNK else half
