"""One HTTP request, as the receiver's routes see it."""

from __future__ import annotations

import base64
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from starlette.requests import Request
from starlette.responses import Response

from fitsstream.runtime.looped import LoopSignal
from fitsstream.runtime.queue import Queue
from fitsstream.service.receipts import Refusal
from fitsstream.service.receiver.site import PIECE, Site
from fitsstream.transports.base import Bytes, ByteSource
from fitsstream.transports.net.urls import authority


def peer_of(request: Request) -> str:
    return authority(*request.client) if request.client else "an unknown peer"


def json_reply(status: int, text: str, headers: dict[str, str] | None = None) -> Response:
    return Response(text + "\n", status, headers, "application/json")


def count_in(request: Request, header: str) -> int | None:
    value = request.headers.get(header)
    if value is not None and not re.fullmatch("[0-9]{1,19}", value):
        raise Refusal(400, f"{header} is {value!r}, expected a number of bytes")
    return None if value is None else int(value)


def digest_in(request: Request, *headers: str) -> str | None:
    """The SHA-256, in hex, that these fields give (RFC 9530). Other algorithms are passed over."""
    listed = ",".join(value for header in headers for value in request.headers.getlist(header))
    found = set()
    for value in re.findall(r"(?i)(?:^|,) *sha-256=([^,;]*)", listed):
        if not re.fullmatch(r":[A-Za-z0-9+/]{43}=:", value := value.strip()):
            raise Refusal(400, f"the digest is {value!r}, expected sha-256=:BASE64:")
        found.add(base64.b64decode(value[1:-1]).hex())
    if len(found) > 1:
        raise Refusal(400, "the request gives two different digests")
    return found.pop() if found else None


class _Body(ByteSource):
    """Gathers messages while its reader is at the disk, up to the site's share for a sender."""

    buffered = True

    def __init__(self, request: Request, name: str, site: Site) -> None:
        self.name = name
        self._request = request
        self._site = site
        self._queue = Queue[bytes](site.runtime, 1)
        self._wanted = LoopSignal()
        self._reading = False

    async def pump(self) -> None:
        try:
            while await self._receive():
                pass
        except Exception as error:
            self._queue.end(error)
        self._queue.end()

    async def _receive(self) -> bool:
        """Take one message once there is room for it, and say whether more will come."""
        while (spare := self._site.share() - PIECE) <= 0 and not (
            self._reading and not self._queue
        ):
            await self._wanted.wait()  # in a crowd, nothing is taken before it is asked for
        await self._queue.room(below=max(1, spare))
        message, idle = None, self._site.rules.idle
        with anyio.move_on_after(idle):
            message = await self._request.receive()
        if message is None:
            raise Refusal(408, f"the sender was idle for {idle:g} seconds", Connection="close")
        if message["type"] != "http.request":
            raise Refusal(400, "the connection broke before the end of the body")
        if chunk := message.get("body", b""):
            self._queue.add(chunk, len(chunk))
        return bool(message.get("more_body", False))

    async def read(self) -> Bytes:
        self._reading = True
        self._wanted.wake()
        first = await self._queue.get() or b""
        self._reading = False
        chunk = b"".join([first, *(self._queue.take() for _ in range(len(self._queue)))])
        self._queue.release()
        return chunk


@asynccontextmanager
async def body_of(request: Request, name: str, site: Site) -> AsyncIterator[ByteSource]:
    body = _Body(request, name, site)
    task = site.runtime.spawn(body.pump)
    try:
        yield body
    finally:
        await task.stop()
