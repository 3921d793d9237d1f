"""The way to a web server: direct, or through the proxy that the environment names for it.

httpx would check every proxy variable at the start, even those that no request needs.
"""

from __future__ import annotations

import ipaddress
import ssl
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any
from urllib.request import getproxies

import httpcore
import httpx

from fitsstream.core.errors import UsageError
from fitsstream.transports.net.hearing import Backend, heard_early


def proxy_for(url: httpx.URL, settings: dict[str, str]) -> tuple[str, str] | None:
    """The variable that applies, and its value."""
    kind = url.scheme if settings.get(url.scheme) else "all"
    exempt = settings.get("no", "").replace(",", " ").lower().split()
    if not settings.get(kind) or any(_covers(each, url) for each in exempt):
        return None
    return f"{kind}_proxy", settings[kind].strip()


def _covers(entry: str, url: httpx.URL) -> bool:
    """Whether an entry of no_proxy is this host, a domain above it, or a network that has it."""
    scheme, _, entry = entry.rpartition("://")
    if scheme not in ("", "all", url.scheme):
        return False
    entry = entry.removesuffix(f":{url.port or (443 if url.scheme == 'https' else 80)}")
    with suppress(ValueError):
        return ipaddress.ip_address(url.host) in ipaddress.ip_network(entry.strip("[]"), False)
    return entry == "*" or f".{url.host}".endswith("." + entry.lstrip("*."))


def _proxy(variable: str, value: str) -> httpcore.Proxy:
    # The value may hold a password, so no message repeats it.
    try:
        proxy = httpx.Proxy(value if "://" in value else f"http://{value}")
        if not proxy.url.host or not 0 < (proxy.url.port or 1) < 1 << 16:
            raise ValueError
    except (ValueError, httpx.InvalidURL):
        forms = "http://HOST:PORT, or the like with https or socks5"
        raise UsageError(f"the variable {variable} names no proxy; expected {forms}") from None
    if proxy.url.scheme.startswith("socks") and not find_spec("socksio"):
        raise UsageError(f"the variable {variable} names a SOCKS proxy: pip install socksio")
    return httpcore.Proxy(_plain(proxy.url), auth=proxy.raw_auth)


def _plain(url: httpx.URL) -> httpcore.URL:
    return httpcore.URL(
        scheme=url.raw_scheme, host=url.raw_host, port=url.port, target=url.raw_path
    )


class _Content(httpx.AsyncByteStream):
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __aiter__(self) -> Any:
        return aiter(self._stream)

    async def aclose(self) -> None:
        await self._stream.aclose()


class Routes(httpx.AsyncBaseTransport):
    """Its failures are httpcore's."""

    def __init__(self, context: Callable[[], ssl.SSLContext]) -> None:
        self.proxies = getproxies()
        self._context = context
        self._pools: dict[tuple[tuple[str, str] | None, bool], httpcore.AsyncConnectionPool] = {}

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        way, is_tls = proxy_for(request.url, self.proxies), request.url.scheme == "https"
        if (way, is_tls) not in self._pools:
            self._pools[way, is_tls] = httpcore.AsyncConnectionPool(
                ssl_context=self._context() if is_tls else None,
                proxy=_proxy(*way) if way else None,
                max_connections=None,
                keepalive_expiry=2,
                network_backend=Backend(),
            )
        send = self._pools[way, is_tls].handle_async_request
        plain = httpcore.Request(
            request.method,
            _plain(request.url),
            headers=request.headers.raw,
            content=request.stream,
            extensions=request.extensions,
        )
        reply = await (heard_early(send, plain) if "expect" in request.headers else send(plain))
        return httpx.Response(
            reply.status,
            headers=reply.headers,
            stream=_Content(reply.stream),
            extensions=reply.extensions,
        )

    async def aclose(self) -> None:
        for pool in self._pools.values():
            await pool.aclose()
