"""HTTP/1.1 for an ASGI application: h11, on the same sockets that bare senders use.

Nothing is read before the application asks for it, so a sender that has to wait costs no memory,
and is not thought idle. A general server reads ahead, by a third of a MiB for each connection.
"""

from __future__ import annotations

import re
from contextlib import suppress
from email.utils import formatdate
from http.client import responses
from typing import Any
from urllib.parse import unquote

import anyio
import h11
from starlette.types import ASGIApp, Message, Scope

from fitsstream.core.errors import TransportError
from fitsstream.service.receipts import Refusal
from fitsstream.service.receiver.door import BRIEF, Caller
from fitsstream.service.receiver.site import Site

_LONGEST_HEAD = 1 << 16
_KEPT = 15.0  # seconds for which a connection may wait for a further request
_PHRASES = {**responses, 460: "Checksum Mismatch"}


async def serve_http(caller: Caller, site: Site, application: ASGIApp) -> None:
    """Answer one connection's requests, for as long as it can be kept."""
    connection, patience = caller.connection, site.rules.idle
    connection.set_reset(False)  # HTTP's own framing shows a cut
    with suppress(TransportError):
        if caller.listener.tls is not None:
            with anyio.move_on_after(None if caller.admit() else BRIEF) as shaking:
                await connection.start_tls(caller.listener.tls)
            if shaking.cancelled_caught:
                return
        link = _Link(caller, site.rules.idle)
        while await link.serve(application, patience if caller.admit() else BRIEF):
            patience = min(patience, _KEPT)
        await connection.finish()


class _Link:
    def __init__(self, caller: Caller, idle: float) -> None:
        self._caller, self._connection, self._idle = caller, caller.connection, idle
        self._http = h11.Connection(h11.SERVER, _LONGEST_HEAD)
        self._method = b""
        self._head = b""  # of a reply, which leaves in one packet with the start of its body
        self._closing = False

    async def serve(self, application: ASGIApp, patience: float) -> bool:
        """Answer a request that comes within so many seconds. False if it was the last."""
        deadline, self._method = anyio.current_time() + patience, b""
        try:
            while (request := self._http.next_event()) is h11.NEED_DATA:
                if anyio.current_time() > deadline or not await self._fill(deadline):
                    return False
        except h11.RemoteProtocolError as error:
            await self._refuse(error.error_status_hint)
            return False
        if not isinstance(request, h11.Request):
            return False
        self._method, fields = request.method, dict(request.headers)
        # RFC 9112 section 6.1: a proxy may have taken the other of these two for the framing.
        self._closing = b"transfer-encoding" in fields and b"content-length" in fields
        await application(self._scope(request), self._receive, self._send)
        if self._http.our_state not in (h11.DONE, h11.MUST_CLOSE):
            return False
        await self._discard_body()
        if may_go_on := self._http.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
            self._http.start_next_cycle()
        return may_go_on

    def _scope(self, request: h11.Request) -> Scope:
        target = re.sub(rb"(?i)^https?://[^/?]*/?", b"/", request.target)  # RFC 9112, 3.2.2
        path, _, query = target.partition(b"?")
        host, _, port = self._connection.name.rpartition(":")
        admitted = self._caller.admit()
        self._closing |= not admitted
        return {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "http_version": request.http_version.decode(),
            "method": request.method.decode(),
            "scheme": self._caller.listener.address.scheme,
            "path": unquote(path.decode()),
            "raw_path": path,
            "query_string": query,
            "headers": list(request.headers),
            "client": (host.strip("[]"), int(port)),
            "state": {"admitted": admitted},
        }

    async def _fill(self, deadline: float) -> bool:
        """Read once. False if nothing has come by then."""
        while (data := await self._connection.read_within(deadline - anyio.current_time())) is None:
            if anyio.current_time() >= deadline:
                return False
        self._http.receive_data(data)
        return True

    def _body_at_hand(self) -> bytes:
        pieces: list[bytes] = []
        while self._has_more:
            try:
                event = self._http.next_event()
            except h11.RemoteProtocolError:
                if pieces:
                    break
                raise
            if not isinstance(event, h11.Data):
                break
            pieces.append(event.data)
        return b"".join(pieces)

    @property
    def _has_more(self) -> bool:
        return self._http.their_state in (h11.SEND_BODY, h11.ERROR)

    async def _receive(self) -> Message:
        try:
            if self._http.they_are_waiting_for_100_continue:
                await self._write(
                    h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
                )
            while not (body := self._body_at_hand()) and self._has_more:
                if not await self._fill(anyio.current_time() + self._idle):
                    break
            else:
                return {"type": "http.request", "body": body, "more_body": self._has_more}
        except (TransportError, h11.RemoteProtocolError):
            self._closing = True
            return {"type": "http.disconnect"}
        self._closing = True
        raise Refusal(408, f"the sender was idle for {self._idle:g} seconds")

    async def _send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self._begin(message["status"], message.get("headers", []))
            return
        body = b"" if self._method == b"HEAD" else message.get("body", b"")
        end = [] if message.get("more_body") else [h11.EndOfMessage()]
        await self._write(h11.Data(data=body), *end)

    def _begin(self, status: int, headers: list[tuple[bytes, bytes]]) -> None:
        headers = [*headers, (b"date", formatdate(usegmt=True).encode())]
        # Whoever has not been asked for the body may send it or not, so nothing can follow.
        if self._closing or self._http.they_are_waiting_for_100_continue:
            headers = [each for each in headers if each[0] != b"connection"]
            headers.append((b"connection", b"close"))
        reply = h11.Response(status_code=status, headers=headers, reason=_PHRASES.get(status, ""))
        self._head = self._http.send(reply)

    async def _write(self, *events: Any) -> None:
        pieces, self._head = [self._head, *map(self._http.send, events)], b""
        await self._connection.write(b"".join(filter(None, pieces)))

    async def _refuse(self, status: int) -> None:
        body, self._closing = b'{"error": "this is not a valid HTTP request"}\n', True
        kind, size = (b"content-type", b"application/json"), b"%d" % len(body)
        self._begin(status, [kind, (b"content-length", size)])
        await self._write(h11.Data(data=body), h11.EndOfMessage())

    async def _discard_body(self) -> None:
        """Many clients read a refusal only when they have sent all (RFC 9112 section 9.6)."""
        deadline = anyio.current_time() + self._idle
        with suppress(h11.RemoteProtocolError):
            while True:
                self._body_at_hand()
                now = anyio.current_time()
                if not (self._has_more and now < deadline and await self._fill(now + BRIEF)):
                    return
