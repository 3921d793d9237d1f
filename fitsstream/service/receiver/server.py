"""uvicorn, on a socket that is bound already, under either event loop."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import anyio
import anyio.from_thread
import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from fitsstream.runtime.looped import offload
from fitsstream.runtime.pool import Lane
from fitsstream.service.receiver.site import PIECE, Site
from fitsstream.transports.net.sockets import Listener

_ONE_TOO_MANY = 2.0  # seconds for which a connection over the limit may stay to hear so

# The application reports what matters, and uvicorn would add a line for every broken connection.
_log = logging.getLogger("fitsstream.uvicorn")
_log.setLevel(logging.CRITICAL)


class _Connection(H11Protocol):
    """Adds two limits: on connections over all listeners, and on the time between requests."""

    def __init__(self, site: Site, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.logger, self.access_log = _log, False
        self._site = site
        self._timer: asyncio.TimerHandle | None = None
        self._application: Any = self.app
        self.app = self._request

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app_state = {"admitted": self._site.admit(self)}
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _shrink_tls_buffers(transport)
        self._await_request()

    def data_received(self, data: bytes) -> None:
        if hasattr(self.transport, "max_size"):  # how much asyncio reads at a time
            self.transport.max_size = min(self._site.share(), 2 * PIECE)
        super().data_received(data)

    def _await_request(self) -> None:
        seconds = self._site.rules.idle if self.app_state["admitted"] else _ONE_TOO_MANY
        self._stop_timer()
        if self in self.connections:
            self._timer = self.loop.call_later(seconds, self.transport.abort)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    async def _request(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._stop_timer()
        try:
            await self._application(scope, receive, send)
        finally:
            if self.scope is scope:  # or the next request has begun
                self._await_request()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._site.release(self)
        self._stop_timer()

    def shutdown(self) -> None:
        self.transport.abort()  # the site has seen every request to its end


def _shrink_tls_buffers(transport: Any) -> None:
    """asyncio's TLS reads 256 KiB at a time and holds five copies, which a crowd cannot afford.

    It has no setting for this. Where its insides differ, only the saving is lost.
    """
    tls = getattr(transport, "_ssl_protocol", None)
    if tls is not None and hasattr(tls, "_ssl_buffer_view"):
        tls.max_size = PIECE // 2
        tls._ssl_buffer = bytearray(tls.max_size)
        tls._ssl_buffer_view = memoryview(tls._ssl_buffer)
        transport.set_read_buffer_limits(tls.max_size // 2)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to whoever runs the receiver."""
        yield


async def serve_http(listener: Listener, site: Site, application: ASGIApp) -> None:
    """Serve until cancelled."""

    def configured(application: ASGIApp) -> _Server:
        config = uvicorn.Config(
            application,
            http=partial(_Connection, site),  # type: ignore[arg-type]
            interface="asgi3",
            ws="none",
            lifespan="off",
            log_config=None,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=1,
        )
        config.load()
        config.ssl = listener.tls
        return _Server(config)

    if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
        server = configured(application)
        await _until_cancelled(server, partial(server.serve, [listener.socket]))
        return
    # uvicorn needs asyncio, and gets it in a thread. The application, and the stages, stay here.
    async with anyio.from_thread.BlockingPortal() as portal:
        server = configured(_across(portal, application))
        await _until_cancelled(
            server, partial(offload, asyncio.run, server.serve([listener.socket]), lane=Lane())
        )


async def _until_cancelled(server: _Server, run: Callable[[], Awaitable[object]]) -> None:
    async def shielded() -> None:
        with anyio.CancelScope(shield=True):
            await run()

    async with anyio.create_task_group() as group:
        group.start_soon(shielded)
        try:
            await anyio.sleep_forever()
        finally:
            server.should_exit = True


def _across(portal: anyio.from_thread.BlockingPortal, application: ASGIApp) -> ASGIApp:
    """An application for asyncio that runs `application` in trio's thread."""
    import trio

    token = trio.lowlevel.current_trio_token()

    def back(function: Any, loop: asyncio.AbstractEventLoop) -> Any:
        async def call(*args: object) -> Any:
            future, done = asyncio.run_coroutine_threadsafe(function(*args), loop), trio.Event()
            future.add_done_callback(lambda _: token.run_sync_soon(done.set))
            try:
                await done.wait()
            finally:
                future.cancel()
            return future.result()

        return call

    async def bridged(scope: Scope, receive: Receive, send: Send) -> None:
        loop = asyncio.get_running_loop()
        started = portal.start_task_soon(application, scope, back(receive, loop), back(send, loop))
        await asyncio.wrap_future(started)

    return bridged
