"""Hearing a server while a request's body is still being sent (RFC 9110 10.1.1, RFC 9112 9.5).

httpcore reads nothing until it has sent everything. So its connections are wrapped, and for a
request with `Expect: 100-continue` a task reads ahead of it. A refusal is told to httpcore as a
failed write, after which it looks for the reply, and is given what that task has read.
"""

from __future__ import annotations

import re
import ssl
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import anyio
import httpcore
from anyio.abc import TaskGroup

from fitsstream.runtime.looped import first_error

_PATIENCE = 1.0  # seconds to wait for 100 Continue, which many servers never send
_LAST_WRITE = 0.5  # seconds that a write may go on after a refusal
_PIECE = 1 << 18  # the timeout is for each write, and a slow link is not an idle one
_LONGEST_HEAD = 1 << 17

_current: ContextVar[_Hearing | None] = ContextVar("hearing", default=None)


class Backend(httpcore.AsyncNetworkBackend):
    async def connect_tcp(self, *args: Any, **options: Any) -> httpcore.AsyncNetworkStream:
        plain: Any = httpcore.AnyIOBackend()
        return _Line(await plain.connect_tcp(*args, **options))


class _Line(httpcore.AsyncNetworkStream):
    def __init__(self, stream: httpcore.AsyncNetworkStream) -> None:
        self.stream = stream
        self.heard = b""

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        if hearing := _current.get():
            await hearing.ended(timeout)
        data, self.heard = self.heard[:max_bytes], self.heard[max_bytes:]
        return data or await self.stream.read(max_bytes, timeout)

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        hearing = _current.get()
        for at in range(0, len(buffer), _PIECE):
            if hearing is None:
                await self.stream.write(buffer[at : at + _PIECE], timeout)
                continue
            hearing.line = self
            with hearing.unless_refused(_LAST_WRITE):
                await self.stream.write(buffer[at : at + _PIECE], timeout)

    async def aclose(self) -> None:
        await self.stream.aclose()

    async def start_tls(
        self,
        ssl_context: ssl.SSLContext,
        server_hostname: str | None = None,
        timeout: float | None = None,
    ) -> httpcore.AsyncNetworkStream:
        return _Line(await self.stream.start_tls(ssl_context, server_hostname, timeout))

    def get_extra_info(self, info: str) -> Any:
        return self.stream.get_extra_info(info)


class _Hearing:
    """A body that waits for the server's consent, and stops at its refusal."""

    line: _Line  # the last that was written to, which with a proxy is not the first

    def __init__(self, body: AsyncIterable[bytes], group: TaskGroup) -> None:
        self._chunks, self._group = aiter(body), group
        self._answered, self._over = anyio.Event(), anyio.Event()
        self._begun = self._refused = False
        self._failure: Exception | None = None
        self._waiting = anyio.CancelScope(), 0.0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if not self._begun:
            self._begun = True
            self._group.start_soon(self._listen)
            with anyio.move_on_after(_PATIENCE):
                await self._answered.wait()
        with self.unless_refused(0):
            return await anext(self._chunks)

    @contextmanager
    def unless_refused(self, grace: float) -> Iterator[None]:
        if not self._refused:
            with anyio.CancelScope() as scope:
                self._waiting = scope, grace
                yield
            if not scope.cancelled_caught:
                return
        raise httpcore.WriteError("the server has answered")

    async def _listen(self) -> None:
        try:
            self._refused = not 200 <= await self._final_status() < 300
        except (httpcore.NetworkError, OSError) as error:
            self._refused, self._failure = True, error
        if self._refused:
            scope, grace = self._waiting
            scope.deadline = anyio.current_time() + grace
        self._answered.set()
        self._over.set()

    async def _final_status(self) -> int:
        """0 for anything but a reply, which is for httpcore to complain of."""
        line = self.line
        while len(line.heard) < _LONGEST_HEAD:
            if end := re.search(rb"\n\r?\n", line.heard):
                found = re.match(rb"HTTP/\d\.\d (\d{3})", line.heard)
                if (status := int(found[1]) if found else 0) // 100 != 1:
                    return status
                line.heard = line.heard[end.end() :]
                if status == 100:
                    self._answered.set()
            elif data := await line.stream.read(1 << 16):
                line.heard += data
            else:
                break
        return 0

    async def ended(self, timeout: float | None) -> None:
        """Wait until the connection is httpcore's to read."""
        if self._begun:
            with anyio.move_on_after(timeout):
                await self._over.wait()
            if not self._over.is_set():
                raise httpcore.ReadTimeout
            if self._failure is not None:
                raise self._failure


async def heard_early(
    send: Callable[[httpcore.Request], Awaitable[httpcore.Response]], request: httpcore.Request
) -> httpcore.Response:
    """Make a request on a pool that has this module's Backend."""
    assert isinstance(request.stream, AsyncIterable)
    try:
        async with anyio.create_task_group() as group:
            request.stream = hearing = _Hearing(request.stream, group)
            token = _current.set(hearing)
            try:
                response = await send(request)
            finally:
                _current.reset(token)
            group.cancel_scope.cancel()
        return response
    except BaseExceptionGroup as errors:
        failure = first_error(errors)
    raise failure
