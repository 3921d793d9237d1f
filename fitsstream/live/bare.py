"""`#reconnect`: bare FITS from one connection after another.

A file ends when the next begins, when the peer closes in good order, or with a lull behind a
complete HDU. If the connection ends in any other way, the file in hand is cut.
"""

from __future__ import annotations

from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import replace

from fitsstream.core.errors import FitsWarning, FormatError, LimitError
from fitsstream.live.inbox import Inbox
from fitsstream.live.peers import from_peers
from fitsstream.live.wire import Wire
from fitsstream.pipeline.feeds import Feed
from fitsstream.pipeline.resync import Resynced, resynced
from fitsstream.pipeline.splitting import Splitter
from fitsstream.stream.context import Context
from fitsstream.transports.base import Bytes, ByteSource
from fitsstream.transports.net.urls import parse_address
from fitsstream.transports.packing import unpacked

GAP = 1.0  # seconds, unless the user says


class _Noticed(ByteSource):
    """The layers above may hold bytes back, so a file is expected from the first of them."""

    def __init__(self, wire: Wire, inbox: Inbox) -> None:
        self.name, self._wire, self._inbox = wire.name, wire, inbox

    async def read(self) -> Bytes:
        chunk = await self._wire.read()
        self._inbox.is_expecting |= bool(chunk)
        return chunk


class _Session:
    def __init__(self, wire: Wire, inbox: Inbox) -> None:
        self.has_told = False
        """Whether a warning says what was lost with the connection."""
        self._wire, self._inbox = wire, inbox
        self._resynced: Resynced | None = None

    async def take_files(self) -> None:
        wire, context = self._wire, self._inbox.context
        settings = context.settings
        async with AsyncExitStack() as stack:
            plain = unpacked(_Noticed(wire, self._inbox), context.runtime)
            source = await stack.enter_async_context(plain)
            wire.gap = settings.file_gap or min(GAP, wire.address.timeout / 2)
            if settings.resync:
                noting = Context(context.runtime, replace(settings, on_warning=self._note))
                source = self._resynced = await stack.enter_async_context(resynced(source, noting))
            splitter = Splitter(source, settings.limits, wary=settings.file_gap is None)
            last = 1 + settings.resync  # which may hold all that has come of the next file
            while last and (file := await splitter.next_file(context.warn)) is not None:
                await self._take(file, splitter)
                last -= wire.is_spent and not wire.has_ended

    async def _take(self, file: ByteSource, splitter: Splitter) -> None:
        wire, inbox = self._wire, self._inbox
        inbox.begin()
        while chunk := await file.read():
            inbox.append(chunk)
        inbox.is_expecting = splitter.has_more
        if wire.failure is None or splitter.has_more or self.has_told:
            await inbox.end(seems_whole=splitter.was_whole)
        else:
            await self.cut(f"the connection ended before the file did ({wire.failure})")

    async def cut(self, fault: str) -> None:
        self.has_told = True
        if not self._inbox.has_begun:
            self._inbox.begin()
        await self._inbox.end(fault)

    def _note(self, warning: FitsWarning) -> None:
        """What a broken connection cost is the start of a file, or else the end of the last."""
        assert self._resynced is not None
        if self._wire.failure is not None and warning.code == "resync":
            if not self._resynced.needs_primary:
                return
            self.has_told = True
        self._inbox.context.tell(warning)


async def _serve(wire: Wire, inbox: Inbox) -> str | None:
    session = _Session(wire, inbox)
    try:
        await session.take_files()
    except (FormatError, LimitError) as error:  # met in unpacking or in resyncing
        await session.cut(wire.failure or error.message)
        wire.connection.refuse(error.message)
        return None
    if wire.has_ended and wire.failure is None:
        await inbox.settled()
        await wire.connection.finish()
        return None
    wire.connection.refuse(wire.failure or "the run has ended")
    return None if session.has_told else wire.failure


def open_feed(url: str, context: Context) -> AbstractAsyncContextManager[Feed]:
    address = parse_address(url, is_live=True)
    return from_peers(address, Inbox(address.name, context), _serve)
