"""What every HTTP transfer shares: the client, the meaning of its failures, and when to retry."""

from __future__ import annotations

import json
import math
import random
import re
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from email.utils import mktime_tz, parsedate_tz
from functools import cache, partial
from typing import Self

import anyio

from fitsstream.core.errors import TransportError, UsageError, needs_extra
from fitsstream.transports.base import Bytes
from fitsstream.transports.net import tls
from fitsstream.transports.net.urls import Address, read_token, shown

with needs_extra("http", "HTTP"):
    import httpcore
    import httpx as httpx

    from fitsstream.transports.net.logins import Logins
    from fitsstream.transports.net.routes import Routes, proxy_for

_WORTH_RETRYING = (408, 429, 500, 502, 503, 504, 507)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
_LONGEST_ASKED = 600.0  # seconds that a server's Retry-After may keep a transfer waiting
_REPLY_BYTES = 1 << 16
_REDIRECTS, MOST_REDIRECTS = (301, 302, 303, 307, 308), 20
_BROKEN = (
    httpcore.NetworkError,
    httpcore.TimeoutException,
    httpcore.ProtocolError,
    httpcore.ProxyError,
    httpx.TransportError,
    ssl.SSLError,
)


def http_date(text: str | None) -> float | None:
    """Seconds since 1970, from any of the three forms of RFC 9110 section 5.6.7."""
    with suppress(ValueError, OverflowError):
        if parts := parsedate_tz(text or ""):
            return mktime_tz(parts)
    return None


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
        if error.pause > _LONGEST_ASKED:
            message = f"{error.message}, and asks to be left alone for {error.pause:.0f} seconds"
            raise TransportError(message, source=error.source, offset=error.offset) from error
        pause = _FIRST_PAUSE * 2 ** min(self._count, 16) * random.uniform(0.5, 1)
        pause = max(min(pause, _LONGEST_PAUSE), error.pause)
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
        self.asked = response.request.headers
        self.is_redirected = False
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
        except Break:
            if self.status < 300:  # the status of a refusal says enough
                raise
        finally:
            await self.aclose()
        self.text = body.decode(errors="replace")

    def failure(self) -> TransportError:
        """The error that this status means."""
        message = f"the server answers {self.status} {self._response.reason_phrase}".strip()
        with suppress(ValueError, LookupError, TypeError):
            message += f": {json.loads(self.text)['error']}"
        if self.status in _REDIRECTS and "location" in self.headers:
            message += f", pointing to {shown(self.headers['location']).partition('?')[0]}"
        if self.status == 401 and self._client.logins.fault:
            message += f"; {self._client.logins.fault}"
        if self.status not in _WORTH_RETRYING:
            return TransportError(message, source=self._client.name)
        error = Break(message, source=self._client.name)
        if re.fullmatch("[0-9]+", asked := self.headers.get("retry-after", "")):
            error.pause = float(asked)
        elif then := http_date(asked):  # by the server's own clock
            error.pause = then - (http_date(self.headers.get("date")) or time.time())
        return error

    def redirect(self) -> str | None:
        """Where the server says to ask instead."""
        if self.status not in _REDIRECTS or (moved := self._response.next_request) is None:
            return None
        if moved.url.scheme not in ("http", "https"):
            raise self.failure()
        return str(moved.url)

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._response.aclose()
            # httpx nests generators and closes none of them. Reading on ends each with an error.
            with suppress(*_BROKEN, httpx.StreamError):
                async for _ in self._chunks:
                    pass


class Client:
    def __init__(self, address: Address, token: str | None) -> None:
        self.address, self.name = address, address.name
        self._via = ""  # how the last request went, for messages
        with self.failures("ask"):
            self.logins = Logins(httpx.URL(address.url), token)
        # The system's authorities take long to load, and plain HTTP seldom comes to need them.
        context = cache(partial(tls.client_context, address))
        if address.is_tls or address.ca or address.cert:
            context()
        self._routes = Routes(context)
        self._client = httpx.AsyncClient(
            headers={"User-Agent": "fitsstream", "Accept-Encoding": "identity"},
            timeout=address.timeout if math.isfinite(address.timeout) else None,
            transport=self._routes,
            trust_env=False,
        )

    async def start(
        self, method: str, url: str, headers: Mapping[str, str], body: Body | None = None
    ) -> Reply:
        """Send a request, and wait for the head of its reply. Only GET follows redirects.

        With `Expect: 100-continue`, the body waits a second for the server's consent, and a
        refusal at any time cancels the body's `pull` and ends the sending.
        """
        if method == "GET":
            return await self.follow(method, url, headers)
        return await self._once(method, url, headers, body)

    async def follow(self, method: str, url: str, headers: Mapping[str, str]) -> Reply:
        """The first reply that is not a redirect."""
        for turn in range(MOST_REDIRECTS + 1):
            reply = await self._once(method, url, headers, None)
            reply.is_redirected = turn > 0
            if reply.status in _REDIRECTS:
                await reply.take_text()
            if (moved := reply.redirect()) is None:
                return reply
            url = moved
        raise self.circling()

    def circling(self) -> TransportError:
        return TransportError("the server redirects without end", source=self.name)

    async def _once(
        self, method: str, url: str, headers: Mapping[str, str], body: Body | None
    ) -> Reply:
        with self.failures("send" if body else "ask"):
            if (target := httpx.URL(url)).userinfo:
                target = target.copy_with(userinfo=b"")
            if not (target.port or 0) < 1 << 16:
                raise TransportError(f"there is no port {target.port}", source=self.name)
            request = self._client.build_request(method, target, headers=headers, content=body)
            if login := self.logins.authorization(target):
                request.headers.setdefault("Authorization", login)
            if body is not None:
                request.stream = body  # httpx had wrapped it in a generator
            if proxies := self._routes.proxies:
                way = proxy_for(target, proxies)
                self._via = f" through the proxy that {way[0]} names" if way else ""
            response = await self._client.send(request, stream=True)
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
        except (httpx.InvalidURL, UnicodeError) as error:
            raise UsageError(str(error), source=self.name) from None
        except (*_BROKEN, httpx.HTTPError) as error:
            raise self._failure(action, error) from error
        except Exception as error:
            if not type(error).__module__.startswith("socksio"):  # which httpcore lets through
                raise
            raise self._failure("connect" + self._via, error) from error

    def _failure(self, action: str, error: Exception) -> TransportError:
        kind: type[TransportError] = Break if isinstance(error, _BROKEN) else TransportError
        reason = str(error) or "the connection broke"
        if isinstance(error, httpcore.ConnectError | httpcore.ConnectTimeout | httpcore.ProxyError):
            kind, action = Unreachable, "connect" + self._via
        if isinstance(error, httpcore.TimeoutException):
            reason = f"the server was idle for {self.address.timeout:g} seconds"
        else:
            for cause in _causes(error):
                if isinstance(cause, OSError) and cause.strerror:
                    reason = cause.strerror
                if isinstance(cause, ssl.SSLError) and "CERTIFICATE" in str(cause):
                    reason += tls.advice(cause)
                    return TransportError(f"cannot {action}: {reason}", source=self.name)
        return kind(f"cannot {action}: {reason}", source=self.name)

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._client.aclose()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


@asynccontextmanager
async def open_client(address: Address, token: str | None = None) -> AsyncIterator[Client]:
    client = Client(address, read_token(address.token_file) if address.token_file else token)
    try:
        yield client
    finally:
        await client.aclose()
