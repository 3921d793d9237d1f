"""indi://HOST:PORT/DEVICE: each frame that a camera takes, whoever asked for it."""

from __future__ import annotations

import re
from contextlib import AbstractAsyncContextManager, suppress
from urllib.parse import unquote

import anyio

from fitsstream.core.errors import FitsWarning, FormatError, LimitError, TransportError, UsageError
from fitsstream.live.inbox import Inbox
from fitsstream.live.indi_xml import FrameEnd, FrameStart, Said, Scanner, request
from fitsstream.live.peers import from_peers
from fitsstream.live.wire import Wire
from fitsstream.pipeline.feeds import Feed
from fitsstream.stream.context import Context
from fitsstream.transports.net.urls import Address, authority, parse_address, shown

PORT = 7624
ANSWER = 5.0  # seconds in which a server describes a device that it has
_MOST_FORMATS = 20  # that are warned of


def _parsed(url: str) -> tuple[Address, str]:
    place, _, options = url.partition("://")[2].partition("#")
    server, _, device = place.partition("/")
    device = unquote(device)
    if not device or not device.isprintable() or re.search("[@?]", server):
        raise UsageError("expected indi://HOST:PORT/DEVICE", source=shown(url))
    for name in (each.partition("=")[0] for each in options.split(",") if each):
        if name not in ("timeout", "reconnect"):
            raise UsageError(f"no option {name!r}; indi:// takes timeout", source=shown(url))
    server += "" if re.search(r":[^\]]*$", server) else f":{PORT}"
    try:
        return parse_address(f"tcp://{server}#{options}", is_live=True), device
    except UsageError as error:
        raise UsageError(error.message.replace("tcp://", "indi://"), source=shown(url)) from None


class _Camera:
    def __init__(self, device: str) -> None:
        self._device = device
        self._formats: set[str] = set()
        self._is_missed = False

    async def serve(self, wire: Wire, inbox: Inbox) -> str | None:
        scanner = Scanner(self._device)
        with suppress(TransportError):  # a read says the same, after whatever has come
            await wire.connection.write(request(self._device))
        watch = inbox.context.runtime.spawn(lambda: self._miss(scanner, inbox))
        try:
            trouble = await self._take_frames(scanner, wire, inbox)
        except (FormatError, LimitError) as error:
            trouble = error.message
        finally:
            await watch.stop()
        self._is_missed &= not scanner.has_met_device
        if not inbox.has_begun:
            return trouble
        await inbox.end(f"the connection ended before the frame did ({trouble})")
        return None

    async def _take_frames(self, scanner: Scanner, wire: Wire, inbox: Inbox) -> str:
        while chunk := await wire.read():
            for said in scanner.feed(chunk):
                await self._heed(said, inbox)
                if wire.is_spent and isinstance(said, FrameEnd):
                    return "the run has ended"
            inbox.is_expecting = scanner.is_in_vector
        return wire.failure or "the server closed the connection"

    async def _heed(self, said: Said, inbox: Inbox) -> None:
        if isinstance(said, bytes):
            inbox.append(said)
        elif isinstance(said, FrameStart):
            inbox.begin(re.sub(r"[^A-Za-z0-9_]+", "_", said.name[:64]))
        elif isinstance(said, FrameEnd):
            await inbox.end(said.fault)
        elif (kind := said.format[:40]) not in self._formats and len(self._formats) < _MOST_FORMATS:
            self._formats.add(kind)
            message = f"frames in the format {kind!r} are not FITS, and are passed over"
            inbox.context.tell(FitsWarning("other-format", message, inbox.name))

    async def _miss(self, scanner: Scanner, inbox: Inbox) -> None:
        """A server does not say that it lacks a device, and may yet start its driver."""
        await anyio.sleep(min(ANSWER, 0.8 * (inbox.context.settings.idle or 2 * ANSWER)))
        if not (scanner.has_met_device or self._is_missed):
            self._is_missed = True
            message = (
                f"the server has not described a device {self._device!r}, which is waited for; "
                "indi_getprop lists those that it has"
            )
            inbox.context.tell(FitsWarning("no-such-device", message, inbox.name))


def open_feed(url: str, context: Context) -> AbstractAsyncContextManager[Feed]:
    address, device = _parsed(url)
    spelled = device.replace("#", "%23").replace("?", "%3F")  # or a name would end there
    name = f"indi://{authority(address.host, address.port)}/{spelled}"
    return from_peers(address, Inbox(name, context), _Camera(device).serve)
