"""One upload by tus 1.0.0, carried through breaks until its receipt agrees with it.

The sender keeps no state. It asks for an upload with an Idempotency-Key, and a receiver that has
one already for that name, size and digest gives the same again.
"""

from __future__ import annotations

import base64
import os

from fitsstream.core.errors import FormatError, LimitError, TransportError
from fitsstream.service.receipts import RECEIPT_HEADER, Receipt, log, receipt_from
from fitsstream.service.sender.outgoing import Outgoing, Pace
from fitsstream.transports.base import Bytes
from fitsstream.transports.net.webclient import Body, Break, Client, Reply, Retries, httpx

_TUS = {"Tus-Resumable": "1.0.0"}


class Transfer:
    """`name` is the path in the receiver's folder; without one, the receiver chooses."""

    def __init__(self, client: Client, outgoing: Outgoing, name: str | None, pace: Pace) -> None:
        self._client, self._outgoing, self._name, self._pace = client, outgoing, name, pace
        self._retries = Retries(client.address, log.warning)
        self._key = outgoing.sha256 or os.urandom(16).hex()
        self._url: str | None = None
        self._offset = 0

    async def run(self) -> Receipt:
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
        await self._outgoing.next_stop(self._outgoing.earliest)  # a stream may not have begun
        url = self._url = self._url or await self._create()
        reply = await self._client.ask("HEAD", url, _TUS)
        while (receipt := receipt_from(reply.headers.get(RECEIPT_HEADER))) is None:
            self._take_offset(reply)
            reply = await self._patch(url)
        return await self._judged(receipt, reply)

    async def _create(self) -> str:
        size, sha256 = self._outgoing.size, self._outgoing.sha256
        given = {"filename": self._name, "sha256": sha256}
        metadata = [
            f"{k} {base64.b64encode(os.fsencode(v)).decode()}" for k, v in given.items() if v
        ]
        headers = _TUS | {"Idempotency-Key": f'"{self._key}"'}
        headers |= {"Upload-Metadata": ",".join(metadata)} if metadata else {}
        headers |= {"Upload-Defer-Length": "1"} if size is None else {"Upload-Length": str(size)}
        root = httpx.URL(self._client.address.url).copy_with(path="/")
        reply = await self._client.ask("POST", str(root), headers)
        if reply.status != 201 or "location" not in reply.headers:
            raise _bad_file(reply, self._outgoing.name) or reply.failure()
        with self._client.failures("send"):
            # Only the path is taken, so that the token goes to no other host.
            return str(root.copy_with(raw_path=root.join(reply.headers["location"]).raw_path))

    def _take_offset(self, reply: Reply) -> None:
        if reply.status in (404, 410):
            raise self._afresh("the receiver no longer has the upload")
        if reply.status == 409:
            raise Break("the receiver is at another offset")
        if reply.status not in (200, 204):
            raise _bad_file(reply, self._outgoing.name) or reply.failure()
        stated = reply.headers.get("upload-offset", "")
        if not stated.isdecimal() or not self._outgoing.holds(int(stated)):
            raise self._afresh(f"the receiver gives the offset {stated!r}, which cannot be right")
        self._move_to(int(stated))
        if reply.status == 204:  # only then has it been synced
            self._outgoing.release(self._offset)
        self._retries.reached(self._offset)
        if self._offset == self._outgoing.size and "upload-defer-length" not in reply.headers:
            raise Break("the server has every byte, but gives no receipt")

    def _move_to(self, offset: int) -> None:
        self._pace.advance(offset - self._offset)
        self._offset = offset

    async def _patch(self, url: str) -> Reply:
        outgoing, pace = self._outgoing, self._pace
        stop = await outgoing.next_stop(self._offset)
        headers = _TUS | {"Content-Type": "application/offset+octet-stream"}
        headers["Upload-Offset"] = str(self._offset)
        if stop is not None:
            headers["Content-Length"] = str(stop - self._offset)
        if stop is not None and stop == outgoing.size and outgoing.sha256 is not None:
            digest = base64.b64encode(bytes.fromhex(outgoing.sha256)).decode()
            headers |= {"Upload-Length": str(stop), "Repr-Digest": f"sha-256=:{digest}:"}

        async def pull() -> Bytes:
            most = pace.piece if stop is None else min(pace.piece, stop - self._offset)
            chunk = await outgoing.read(self._offset, most)
            await pace.spend(len(chunk))
            self._move_to(self._offset + len(chunk))
            return chunk

        return await self._client.ask("PATCH", url, headers, Body(pull))

    async def _judged(self, receipt: Receipt, reply: Reply) -> Receipt:
        """The receipt, if it accepts these very bytes under this name."""
        outgoing = self._outgoing
        expected = outgoing.sha256 if receipt.accepted else await outgoing.digest_of(receipt.bytes)
        if (receipt.accepted or expected is not None) and receipt.sha256 != expected:
            raise self._afresh("the receipt's SHA-256 is not that of the bytes that were read")
        if self._name not in (None, receipt.name):
            raise self._afresh(f"the receipt is for another name, {receipt.name!r}")
        if not receipt.accepted:
            message = f"refused: {receipt.error}"
            raise _KINDS.get(reply.status, TransportError)(message, source=outgoing.name)
        self._move_to(receipt.bytes)
        return receipt

    def _afresh(self, reason: str) -> TransportError:
        """The error that leads to a new upload, if the bytes can be read again."""
        if self._outgoing.earliest:
            return TransportError(f"{reason}; a stream cannot start over", source=self._client.name)
        self._url = None
        self._move_to(0)
        return Break(reason)


_KINDS = {413: LimitError, 422: FormatError, 410: FormatError}


def _bad_file(reply: Reply, name: str) -> Exception | None:
    """A refusal that is the fault of the file, and not of the network."""
    kind = _KINDS.get(reply.status)
    return None if kind is None else kind(reply.failure().message, source=name)
