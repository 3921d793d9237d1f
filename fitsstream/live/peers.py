"""One connection after another, until the run is to end."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from typing import TypeAlias

import anyio

from fitsstream.core.errors import FitsWarning, TransportError
from fitsstream.live.inbox import Inbox
from fitsstream.live.wire import Wire
from fitsstream.pipeline.feeds import Feed
from fitsstream.transports.net import sockets, tls
from fitsstream.transports.net.sockets import Connection, Listener
from fitsstream.transports.net.urls import Address

Serve: TypeAlias = Callable[[Wire, Inbox], Awaitable[str | None]]
"""Takes a connection's files. Gives what went wrong, unless a cut file has said so already."""

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 5.0  # seconds
PROBING = 60.0  # seconds within which a machine that has gone is noticed
_STEADY = 10.0  # seconds after which a connection has ended an outage, even with no file
_MOST_WAITING = 256  # peers that are still served when the run is to end


class _Peers:
    def __init__(
        self, address: Address, listener: Listener | None, inbox: Inbox, serve: Serve
    ) -> None:
        self._address, self._listener, self._inbox, self._serve = address, listener, inbox, serve
        self._tls = listener.tls if listener else None
        if address.is_tls and not listener:
            self._tls = tls.client_context(address)
        self._pause, self._has_warned = FIRST_PAUSE, False

    async def run(self) -> None:
        inbox = self._inbox
        while not inbox.is_stopping:
            with ExitStack() as stack:
                connection = None
                try:
                    with inbox.unless_stopped():
                        connection = await self._next(stack)
                except TransportError as error:
                    self._warn(error.message)
                if connection is not None:
                    await self._take(connection)
            if self._listener is None or connection is None:
                with inbox.unless_stopped():
                    await anyio.sleep(self._pause)
                self._pause = min(2 * self._pause, LONGEST_PAUSE)
        if self._listener is not None and self._tls is None:
            await self._take_waiting(self._listener)

    async def _next(self, stack: ExitStack) -> Connection:
        address, listener = self._address, self._listener
        coming = listener.accept(address.timeout) if listener else sockets.connect(address)
        connection = stack.enter_context(closing(await coming))
        connection.probe(PROBING)
        if self._tls is not None:
            if listener:
                self._pause = FIRST_PAUSE  # one peer's failed handshake must not delay the next
            await connection.start_tls(self._tls, None if listener else address.host)
        return connection

    async def _take(self, connection: Connection) -> None:
        inbox, whole, start = self._inbox, self._inbox.whole, time.monotonic()
        trouble = await self._serve(Wire(connection, self._address, inbox), inbox)
        inbox.is_expecting = False
        if inbox.whole > whole or time.monotonic() - start >= _STEADY:
            self._pause, self._has_warned = FIRST_PAUSE, False
        if trouble is None and inbox.whole == whole and self._pause >= LONGEST_PAUSE:
            trouble = None if self._listener else "the peer keeps closing without a whole file"
        if trouble is not None:
            self._warn(trouble)

    async def _take_waiting(self, listener: Listener) -> None:
        """The system has taken these peers' bytes, and they may have left content with that."""
        with ExitStack() as stack:
            waiting: list[Connection] = []
            with closing(listener), suppress(TransportError):
                while len(waiting) < _MOST_WAITING and (
                    connection := listener.waiting(self._address.timeout)
                ):
                    waiting.append(stack.enter_context(closing(connection)))
            for connection in waiting:
                with closing(connection):
                    await self._take(connection)

    def _warn(self, trouble: str) -> None:
        if not (self._has_warned or self._inbox.is_stopping):
            self._has_warned = True
            plan = "waiting for the next peer" if self._listener else "trying again until it works"
            warning = FitsWarning("reconnecting", f"{trouble}; {plan}", self._inbox.name)
            self._inbox.context.tell(warning)


@asynccontextmanager
async def from_peers(address: Address, inbox: Inbox, serve: Serve) -> AsyncIterator[Feed]:
    """A port that cannot be had, or a certificate that cannot be loaded, is an error at once."""
    with ExitStack() as stack:
        listener = stack.enter_context(closing(Listener(address))) if address.listen else None
        async with inbox.filled_by(_Peers(address, listener, inbox, serve).run) as feed:
            yield feed
