"""One connection of a live source, and how long it is waited for."""

from __future__ import annotations

import time

from fitsstream.core.errors import TransportError
from fitsstream.live.inbox import Inbox
from fitsstream.transports.base import ByteSource, Lull
from fitsstream.transports.net.sockets import Connection
from fitsstream.transports.net.urls import Address

_TICK = 0.1  # seconds between looks for a request to stop
# Seconds that a run which is to end gives a peer:
_LAST_CALL = 1.0  # to begin files
LAST_SILENCE = 5.0  # to be silent within one
LAST_WAIT = 30.0  # in all


class Wire(ByteSource):
    """However the connection ends, `read` gives no more bytes, and `failure` says why.

    Only time spent in `read` counts as silence, so a slow sink never makes a peer look dead.
    """

    buffered = True

    def __init__(self, connection: Connection, address: Address, inbox: Inbox) -> None:
        self.name, self.connection = address.name, connection
        self.gap: float | None = None
        """After so many seconds of silence within a file, `read` raises Lull."""
        self.has_ended = False
        self.failure: str | None = None
        """None if the peer closed in good order."""
        self._is_drained = False  # the run is to end, and all that had come by then has been read
        self.address, self._inbox = address, inbox
        self._silence = 0.0
        self._owed: int | None = None
        self._clock = time.monotonic()

    @property
    def is_spent(self) -> bool:
        """Whether to begin no further file, though the peer sends them without a pause."""
        return self._is_drained and self._inbox.overtime >= _LAST_CALL

    async def read(self) -> bytes:
        inbox = self._inbox
        while not self.has_ended:
            if inbox.is_stopping:
                self._owed = self.connection.unread() if self._owed is None else self._owed
                self._is_drained = self._owed <= 0
            if reason := self._overdue():
                self.has_ended, self.failure = True, reason
            elif chunk := await self._poll():
                return chunk
            elif inbox.is_expecting and not self.has_ended and self._is_lull():
                raise Lull
        return b""

    async def _poll(self) -> bytes | None:
        tick, start = min(_TICK, self.gap or _TICK), time.monotonic()
        try:
            chunk = await self.connection.read_within(tick)
        except TransportError as error:
            chunk, self.failure = b"", error.message
        now = time.monotonic()
        self.has_ended = chunk == b""
        self._silence = 0 if chunk else self._silence + min(tick, now - start)
        if self._owed is not None:
            self._owed = self._owed - len(chunk) if chunk else 0
            self._inbox.overtime += min(tick, now - self._clock)
        self._clock = now
        return chunk

    def _is_lull(self) -> bool:
        """A run that is to end cannot wait out a long gap."""
        return self.gap is not None and (self._silence >= self.gap or self._is_last_silence())

    def _is_last_silence(self) -> bool:
        idle = 0 if self._inbox.is_stopping else self._inbox.context.settings.idle
        return idle is not None and self._silence >= max(idle, LAST_SILENCE)

    def _overdue(self) -> str | None:
        address, inbox = self.address, self._inbox
        if self._is_drained and (not inbox.is_expecting or inbox.overtime >= LAST_WAIT):
            return "the run has ended"
        if address.has_timeout:
            is_late = self._silence >= address.timeout
        else:
            is_late = inbox.is_expecting and self._silence >= address.timeout + (self.gap or 0)
        if is_late or (inbox.is_expecting and self._is_last_silence()):
            return f"the peer was silent for {round(self._silence, 1):g} seconds"
        return None
