"""One HTTP request, as the receiver's routes see it."""

from __future__ import annotations

import base64
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.requests import Request
from starlette.responses import Response

from fitsstream.service.receipts import Refusal
from fitsstream.service.receiver.site import Site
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
    buffered = True

    def __init__(self, request: Request, name: str) -> None:
        self.name = name
        self._request = request
        self._has_more = True

    async def read(self) -> Bytes:
        chunk = b""
        while self._has_more and not chunk:
            message = await self._request.receive()
            if message["type"] != "http.request":
                raise Refusal(400, "the connection broke before the end of the body")
            chunk, self._has_more = message["body"], message["more_body"]
        return chunk


@asynccontextmanager
async def body_of(request: Request, name: str, site: Site) -> AsyncIterator[ByteSource]:
    yield _Body(request, name)
