"""One HTTP request, as the receiver's routes see it."""

from __future__ import annotations

import base64
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from starlette.requests import Request
from starlette.responses import Response

from fitsstream.service.receipts import Refusal
from fitsstream.service.site import PIECE, Site
from fitsstream.transports.base import Bytes, ByteSource
from fitsstream.transports.looped import Signal
from fitsstream.transports.urls import authority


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
        self._gathered: list[bytes] = []
        self._size = 0
        self._wanted = self._ended = False
        self._failure: Exception | None = None
        self._filled, self._emptied = Signal(), Signal()

    async def pump(self) -> None:
        try:
            while not self._ended:
                while self._size + PIECE >= self._site.share() and (self._size or not self._wanted):
                    await self._emptied.wait()
                await self._receive()
                self._filled.wake()
        except Exception as error:
            self._failure, self._ended = error, True
            self._filled.wake()

    async def _receive(self) -> None:
        message, idle = None, self._site.rules.idle
        with anyio.move_on_after(idle):
            message = await self._request.receive()
        if message is None:
            raise Refusal(408, f"the sender was idle for {idle:g} seconds", Connection="close")
        if message["type"] != "http.request":
            raise Refusal(400, "the connection broke before the end of the body")
        self._gathered.append(chunk := message.get("body", b""))
        self._size += len(chunk)
        self._ended = not message.get("more_body", False)

    async def read(self) -> Bytes:
        while not self._size and not self._ended:
            self._wanted = True
            self._emptied.wake()
            await self._filled.wait()
        if not self._size and self._failure is not None:
            raise self._failure
        chunk = b"".join(self._gathered)
        self._gathered, self._size, self._wanted = [], 0, False
        self._emptied.wake()
        return chunk


@asynccontextmanager
async def body_of(request: Request, name: str, site: Site) -> AsyncIterator[ByteSource]:
    body = _Body(request, name, site)
    task = site.runtime.spawn(body.pump)
    try:
        yield body
    finally:
        await task.stop()
