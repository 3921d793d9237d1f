"""Who is let in: one limit on connections over all listeners, within the descriptors there are.

A few connections beyond the limit are still taken, to answer /health or to say that there is no
room. Where it is descriptors that are short, new senders first wait in the kernel's queue.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial

import anyio

from fitsstream.core.errors import TransportError
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import LoopSignal
from fitsstream.service.receipts import Refusal, log
from fitsstream.service.receiver.notices import Notices
from fitsstream.transports.base import CHUNK
from fitsstream.transports.net.sockets import Connection, Listener

BRIEF = 2.0
"""Seconds for which a peer that is not being served may stay silent."""

_SPARE = 160  # descriptors, for stages, commits, imports, and connections beyond the limit
_STUCK = 2.0  # seconds in which nobody has got in, after which those who wait are answered
_HEARING = 0.1  # seconds that a connection beyond the limit has before the next may displace it


class Caller:
    """A connection, with or without a place."""

    def __init__(self, connection: Connection, listener: Listener, door: Door) -> None:
        self.connection, self.listener = connection, listener
        self.came = anyio.current_time()
        self.scope = anyio.CancelScope()
        self._door = door

    def admit(self) -> bool:
        """Whether it has a place, or can have one now."""
        return self._door.admit(self)

    def leave(self) -> None:
        self._door.release(self)


class Door:
    def __init__(self, wanted: int, idle: float, runtime: Runtime) -> None:
        self._idle, self._runtime = idle, runtime
        self._inside: set[Caller] = set()
        self._outside: dict[Caller, None] = {}  # in order of arrival
        self._left = LoopSignal()
        self._moved = anyio.current_time()  # when somebody last got a place
        self._notices = Notices(most=1)
        free = system.free_descriptors()
        spare = min(_SPARE, free // 2)
        self.limit = max(1, min(wanted, (free - spare) // 2))  # each has a socket and a part
        self.is_short = self.limit < wanted
        """Whether descriptors set the limit."""
        self._most_outside = max(2, (free - 2 * self.limit) // 3)

    def __len__(self) -> int:
        return len(self._inside)

    def share(self) -> int:
        """Bytes to move at a time: many for a few senders, as each trip to a thread is dear."""
        count = max(1, len(self._inside))
        in_a_crowd = max(CHUNK // 64, min(CHUNK // 8, 32 * CHUNK // count))
        return max(in_a_crowd, min(2 * CHUNK, 8 * CHUNK // count))

    def busy(self) -> Refusal:
        message = f"the receiver is at its limit of {self.limit} connections"
        message += ", for want of descriptors (see ulimit -n)" * self.is_short
        return Refusal(503, message, Retry_After="1", Connection="close")

    def admit(self, caller: Caller) -> bool:
        if caller in self._outside and len(self._inside) < self.limit:
            del self._outside[caller]
            self._inside.add(caller)
            self._moved = anyio.current_time()
        return caller in self._inside

    def release(self, caller: Caller) -> None:
        self._inside.discard(caller)
        self._outside.pop(caller, None)
        self._left.wake()

    async def keep(self, listener: Listener, serve: Callable[[Caller], Awaitable[None]]) -> None:
        """Accept until cancelled. Each connection is served by a task that outlives this one."""
        with closing(listener):
            while True:
                await anyio.wait_readable(listener.socket)
                await self._make_room()
                try:
                    self._accept_waiting(listener, serve)
                except TransportError as error:  # something else has used the descriptors up
                    self._notices.warn("%s", error)
                    await anyio.sleep(_HEARING)

    def _accept_waiting(
        self, listener: Listener, serve: Callable[[Caller], Awaitable[None]]
    ) -> None:
        while connection := listener.waiting(self._idle, self.share):
            self._outside[caller := Caller(connection, listener, self)] = None
            caller.admit()
            self._runtime.spawn(partial(self._attend, caller, serve))
            if len(self._inside) >= self.limit:
                return

    async def _make_room(self) -> None:
        while len(self._inside) >= self.limit:
            until = self._moved + _STUCK
            if not self.is_short or anyio.current_time() >= until:
                if len(self._outside) < self._most_outside:
                    return
                oldest = next(iter(self._outside))
                if anyio.current_time() >= (until := oldest.came + _HEARING):
                    oldest.scope.cancel()
                    until = anyio.current_time() + _HEARING
            with anyio.CancelScope(deadline=until):
                await self._left.wait()

    async def _attend(self, caller: Caller, serve: Callable[[Caller], Awaitable[None]]) -> None:
        try:
            with caller.scope:
                await serve(caller)
        except Exception:  # one sender's trouble must not end the receiver
            log.exception("failed on a connection from %s", caller.connection.name)
        finally:
            caller.connection.close()
            caller.leave()
