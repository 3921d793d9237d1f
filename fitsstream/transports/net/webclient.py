"""What every HTTP transfer shares: the client, the meaning of its failures, and when to retry."""

from __future__ import annotations

import json
import math
import random
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Self

import anyio

from fitsstream.core.errors import TransportError, UsageError, needs_extra
from fitsstream.transports.base import Bytes
from fitsstream.transports.net import tls
from fitsstream.transports.net.urls import Address, read_token

with needs_extra("http", "HTTP"):
    import httpx as httpx

_WORTH_RETRYING = (408, 429, 500, 502, 503, 504, 507)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
_REPLY_BYTES = 1 << 16


class Break(TransportError):
    """A failure that may pass. `pause` is how long the server asked to be left alone."""

    pause = 0.0


class Unreachable(Break):
    """No connection could be made."""


class Retries:
    """Backs off after each break, and gives up after too many with no progress between them."""

    def __init__(self, address: Address, notify: Callable[[str], object] | None = None) -> None:
        self._most = address.retries
        self._notify = notify
        self._count = self._furthest = 0

    def reached(self, offset: int) -> None:
        if offset > self._furthest:
            self._count, self._furthest = 0, offset

    async def wait(self, error: Break) -> None:
        if self._count >= self._most:
            message = error.message + (f"; gave up after {self._most} retries" * bool(self._most))
            raise TransportError(message, source=error.source, offset=error.offset) from error
        pause = _FIRST_PAUSE * 2 ** min(self._count, 16) * random.uniform(0.5, 1)
        pause = min(max(pause, error.pause), _LONGEST_PAUSE)
        self._count += 1
        if self._notify is not None:
            self._notify(f"{error}; trying again in {pause:.1f} s")
        await anyio.sleep(pause)


class Body(httpx.AsyncByteStream):
    """A request's body, from a function that gives nothing at the end.

    Unlike a generator, it needs no closing when a request is given up.
    """

    def __init__(self, pull: Callable[[], Awaitable[Bytes | None]]) -> None:
        self._pull = pull

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if chunk := await self._pull():
            return bytes(chunk)
        raise StopAsyncIteration


class Reply:
    """A response whose body is read in pieces, as it was sent. It must be closed."""

    def __init__(self, response: httpx.Response, client: Client) -> None:
        self.status, self.headers, self.url = response.status_code, response.headers, response.url
        self.text = ""
        self._response = response
        self._client = client
        self._chunks = response.aiter_raw()

    async def read(self) -> bytes:
        with self._client.failures("read"):
            return await anext(self._chunks, b"")

    async def take_text(self) -> None:
        """Keep the start of the body as `text`, and close."""
        body = b""
        try:
            while len(body) < _REPLY_BYTES and (chunk := await self.read()):
                body += chunk
        finally:
            await self.aclose()
        self.text = body.decode(errors="replace")

    def failure(self) -> TransportError:
        """The error that this status means."""
        message = f"the server answers {self.status} {self._response.reason_phrase}".strip()
        with suppress(ValueError, LookupError, TypeError):
            message += f": {json.loads(self.text)['error']}"
        if self.status not in _WORTH_RETRYING:
            return TransportError(message, source=self._client.name)
        error = Break(message, source=self._client.name)
        if (pause := self.headers.get("retry-after", "")).isdecimal():
            error.pause = float(pause)
        return error

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._response.aclose()
            # httpx nests generators and closes none of them. Reading on ends each with an error.
            with suppress(httpx.HTTPError, httpx.StreamError):
                async for _ in self._chunks:
                    pass


class Client:
    def __init__(self, client: httpx.AsyncClient, address: Address) -> None:
        self.address, self.name = address, address.name
        self._client = client

    async def start(
        self, method: str, url: str, headers: Mapping[str, str], body: Body | None = None
    ) -> Reply:
        """Send a request, and wait for the head of its reply. Only GET follows redirects."""
        with self.failures("send" if body else "ask"):
            request = self._client.build_request(method, url, headers=headers, content=body)
            if body is not None:
                request.stream = body  # httpx had wrapped it in a generator
            response = await self._client.send(
                request, stream=True, follow_redirects=method == "GET"
            )
        return Reply(response, self)

    async def ask(
        self, method: str, url: str, headers: Mapping[str, str], body: Body | None = None
    ) -> Reply:
        """A request with a short reply."""
        reply = await self.start(method, url, headers, body)
        await reply.take_text()
        return reply

    @contextmanager
    def failures(self, action: str) -> Iterator[None]:
        try:
            yield
        except httpx.InvalidURL as error:
            raise UsageError(str(error), source=self.name) from None
        except (httpx.HTTPError, ssl.SSLError) as error:
            raise self._failure(action, error) from error

    def _failure(self, action: str, error: Exception) -> TransportError:
        kind: type[TransportError] = Break
        reason = str(error) or "the connection broke"
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            kind, action = Unreachable, "connect"
        elif not isinstance(error, httpx.TransportError | ssl.SSLError):
            kind = TransportError
        if isinstance(error, httpx.TimeoutException):
            reason = f"the server was idle for {self.address.timeout:g} seconds"
        else:
            for cause in _causes(error):
                if isinstance(cause, OSError) and cause.strerror:
                    reason = cause.strerror
                if isinstance(cause, ssl.SSLError) and "CERTIFICATE" in str(cause):
                    return TransportError(f"cannot {action}: {reason}", source=self.name)
        return kind(f"cannot {action}: {reason}", source=self.name)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


@asynccontextmanager
async def open_client(address: Address, token: str | None = None) -> AsyncIterator[Client]:
    headers = {"User-Agent": "fitsstream", "Accept-Encoding": "identity"}
    if token := read_token(address.token_file) if address.token_file else token:
        headers["Authorization"] = f"Bearer {token}"  # httpx drops it on a redirect to another host
    client = httpx.AsyncClient(
        headers=headers,
        verify=tls.client_context(address),
        timeout=address.timeout if math.isfinite(address.timeout) else None,
        limits=httpx.Limits(max_connections=None, keepalive_expiry=2),
    )
    try:
        yield Client(client, address)
    finally:
        with anyio.CancelScope(shield=True):
            await client.aclose()
