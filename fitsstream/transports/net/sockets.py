"""tcp://, tls:// and unix://.

FITS has no end marker, so how a connection ends is all that tells a whole stream from a cut one.
A socket is therefore set to reset from the start, which holds even if the process is killed, and
is closed in good order only by `Connection.finish`. The event loops' own streams cannot do this,
so these are plain non-blocking sockets, waited for through anyio.
"""

from __future__ import annotations

import errno
import os
import socket
import ssl
import stat
import struct
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import anyio
import anyio.lowlevel

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource
from fitsstream.transports.net import tls
from fitsstream.transports.net.urls import Address, authority, parse_address

T = TypeVar("T")

_REFUSAL = b"fitsstream: error: "
_PARTING = 2.0  # seconds for which a failing end waits for its last bytes to leave
_BACKLOG = 4096
_INTERNET = socket.AF_INET, socket.AF_INET6
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Connection(ByteSource, ByteSink):
    """One peer. Each wait for it lasts at most `timeout` seconds; `chunk()` bounds a read."""

    buffered = True

    def __init__(
        self,
        sock: socket.socket,
        name: str,
        timeout: float,
        chunk: Callable[[], int] = lambda: CHUNK,
    ) -> None:
        self.name = name
        self._socket = sock
        self._timeout = timeout
        self._chunk = chunk
        self._failure: OSError | None = None
        sock.setblocking(False)
        self.set_reset(True)
        if sock.family in _INTERNET:
            with suppress(OSError):  # the peer has gone already, which the first read will say
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def set_reset(self, on: bool) -> None:
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", on, 0))

    def probe(self, seconds: float) -> None:
        """Have the system find out within about this time that the peer's machine has gone."""
        system.keep_alive(self._socket, seconds)

    async def _when_ready(self, call: Callable[[], T], writing: bool = False) -> T:
        await anyio.lowlevel.checkpoint()
        while True:
            try:
                return call()
            except BlockingIOError:
                wait = anyio.wait_writable if writing else anyio.wait_readable
            except ssl.SSLWantReadError:
                wait = anyio.wait_readable
            except ssl.SSLWantWriteError:
                wait = anyio.wait_writable
            with anyio.move_on_after(self._timeout) as waiting:
                await wait(self._socket)
            if waiting.cancelled_caught:
                with suppress(*_NOT_YET):  # it may be the loop that was held up, and not the peer
                    return call()
                raise TimeoutError(f"the peer was idle for {self._timeout:g} seconds")

    async def start_tls(self, context: ssl.SSLContext, server: str | None = None) -> None:
        """Shake hands: as a client of the host `server`, or without it as the server."""
        with os_errors("start TLS", self.name), tls.explained():
            self._socket.getpeername()  # `wrap_socket` leaks a socket whose peer has gone
            self._socket = secure = context.wrap_socket(
                self._socket,
                server_side=server is None,
                server_hostname=server,
                do_handshake_on_connect=False,
                suppress_ragged_eofs=False,
            )
            with anyio.move_on_after(self._timeout):  # for the whole of it, however it trickles
                return await self._when_ready(secure.do_handshake)
            raise TimeoutError(f"no handshake within {self._timeout:g} seconds")

    async def read(self) -> bytes:
        with os_errors("read", self.name):
            return await self._when_ready(self._receive)

    async def read_within(self, seconds: float) -> bytes | None:
        """None if nothing has come. It looks last, so a loop that was held up misses nothing."""
        await anyio.lowlevel.checkpoint()
        with os_errors("read", self.name):
            with suppress(*_NOT_YET):
                return self._receive()
            with anyio.move_on_after(seconds):
                await anyio.wait_readable(self._socket)
            with suppress(*_NOT_YET):
                return self._receive()
        return None

    def unread(self) -> int:
        """How many bytes wait in the kernel. With TLS they hold a few less."""
        with suppress(OSError):
            return system.unread(self._socket)
        return 0

    def _receive(self) -> bytes:
        if self._failure is not None:
            raise self._failure
        if not isinstance(self._socket, ssl.SSLSocket):
            return self._socket.recv(self._chunk())
        records: list[bytes] = []  # a read gives one, of at most 16 KiB
        most = self._chunk() >> 14
        try:
            while len(records) < most and (record := self._socket.recv(1 << 14)):
                records.append(record)
        except ssl.SSLZeroReturnError:
            pass
        except OSError as error:
            if not records:
                raise
            if not isinstance(error, ssl.SSLWantReadError | ssl.SSLWantWriteError):
                self._failure = error  # the kernel reports a reset only once
        return b"".join(records)

    async def drain(self) -> bool:
        return True

    async def write(self, data: Bytes) -> None:
        rest = memoryview(data)
        with self._explained("write"):
            while rest:
                send = partial(self._socket.send, rest[: CHUNK // 4])
                rest = rest[await self._when_ready(send, writing=True) :]

    async def commit(self) -> None:
        """End the stream, and wait for the peer to close in good order, which is its assent."""
        with self._explained("finish"):
            if isinstance(self._socket, ssl.SSLSocket):
                await self._when_ready(self._notify)
            else:
                self._socket.shutdown(socket.SHUT_WR)
            with suppress(ssl.SSLEOFError):  # nothing was to come, so nothing was cut
                while reply := await self._when_ready(self._receive):
                    self._heed(reply)
        self.set_reset(False)

    def _notify(self) -> None:
        """Send TLS's close_notify, without waiting for the peer's."""
        assert isinstance(self._socket, ssl.SSLSocket)
        with suppress(ssl.SSLWantReadError):
            self._socket.unwrap()

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Report a failure in the peer's own words, if it left any."""
        try:
            with os_errors(action, self.name):
                yield
        except TransportError:
            with suppress(OSError):
                self._heed(self._receive())
            raise

    def _heed(self, reply: bytes) -> None:
        if reply.startswith(_REFUSAL):
            reason = reply.removeprefix(_REFUSAL).decode(errors="replace").strip()
            raise TransportError(f"refused: {reason}", source=self.name)

    async def finish(self) -> None:
        """As the reader: say that all has arrived and is safe."""
        if isinstance(self._socket, ssl.SSLSocket):
            with suppress(OSError):
                await self._when_ready(self._notify)
        self.set_reset(False)

    def refuse(self, reason: str) -> None:
        """As the reader: leave a line for whoever looks, before the reset."""
        with suppress(OSError):
            self._socket.send(_REFUSAL + reason.encode(errors="replace") + b"\n")

    async def part(self) -> None:
        """A reset discards what is still unsent, so give that a moment to leave."""
        with suppress(OSError), anyio.move_on_after(_PARTING):
            while self._socket.family in _INTERNET and self._unsent():
                await anyio.sleep(0.01)

    def _unsent(self) -> bool:
        self._socket.getpeername()  # raises once the connection has gone
        return system.has_unsent(self._socket)

    def close(self) -> None:
        self._socket.close()


class Listener:
    """A bound socket. `url` has the port that the system chose, if 0 was asked for."""

    def __init__(self, address: Address) -> None:
        self.address, self.url = address, address.name
        self.tls = tls.server_context(address) if address.is_tls else None
        self._path: str | None = None
        with os_errors("listen", address.name):
            if address.scheme == "unix":
                self.socket, self._path = _bind_unix(address.path), address.path
            else:
                family, *_, place = min(  # IPv4 first
                    socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
                )
                self.socket = socket.create_server(place, family=family, backlog=_BACKLOG)
                port = self.socket.getsockname()[1]
                self.url = f"{address.scheme}://{authority(address.host, port)}"
        self.socket.setblocking(False)

    async def accept(self, timeout: float, chunk: Callable[[], int] = lambda: CHUNK) -> Connection:
        """The next peer, named by its address. TLS is still to be started."""
        with os_errors("accept", self.url):
            while True:
                await anyio.wait_readable(self.socket)
                if connection := self.waiting(timeout, chunk):
                    return connection

    def waiting(
        self, timeout: float, chunk: Callable[[], int] = lambda: CHUNK
    ) -> Connection | None:
        """The same, if a peer has connected already."""
        with os_errors("accept", self.url), suppress(BlockingIOError, ConnectionAbortedError):
            sock, peer = self.socket.accept()
            name = self.url if self._path else authority(*peer[:2])
            return Connection(sock, name, timeout, chunk)
        return None

    def close(self) -> None:
        self.socket.close()
        if self._path is not None:
            path, self._path = self._path, None
            with suppress(FileNotFoundError):
                os.unlink(path)


def _bind_unix(path: str) -> socket.socket:
    with (
        suppress(FileNotFoundError),
        socket.socket(system.unix_family(), socket.SOCK_DGRAM) as probe,
    ):
        # A socket that a killed process left refuses. A live one objects to the type instead, and
        # so never sees a connection.
        if stat.S_ISSOCK(os.lstat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)
    with ExitStack() as stack:
        sock = stack.enter_context(socket.socket(system.unix_family()))
        sock.bind(path)
        sock.listen(_BACKLOG)
        stack.pop_all()
    return sock


async def _dial(family: int, place: Any) -> socket.socket:
    with ExitStack() as stack:
        sock = stack.enter_context(socket.socket(family))
        sock.setblocking(False)
        while (code := sock.connect_ex(place)) == errno.EAGAIN:  # a unix listener's queue is full
            await anyio.sleep(0.02)
        if code in (errno.EINPROGRESS, errno.EWOULDBLOCK):  # the latter on Windows
            await anyio.wait_writable(sock)
            code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if not code and family in _INTERNET and sock.getsockname()[:2] == place[:2]:
            code = errno.ECONNREFUSED  # nobody has that port, and the system lent it to this socket
        if code:
            raise OSError(code, os.strerror(code))
        stack.pop_all()
    return sock


async def connect(address: Address) -> Connection:
    places: list[tuple[int, Any]] = []
    failure: OSError = TimeoutError(f"no answer within {address.timeout:g} seconds")
    with os_errors("connect", address.name):
        if address.scheme == "unix":
            places = [(system.unix_family(), address.path)]
        else:
            with anyio.move_on_after(address.timeout):
                found = await anyio.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
                places = [(family, place) for family, *_, place in found]
        for family, place in places:
            try:
                with anyio.move_on_after(address.timeout):
                    return Connection(await _dial(family, place), address.name, address.timeout)
            except OSError as error:
                failure = error
        raise failure


@asynccontextmanager
async def _connection(address: Address) -> AsyncIterator[Connection]:
    if address.listen:
        with closing(Listener(address)) as listener, anyio.move_on_after(address.timeout) as wait:
            context, connection = listener.tls, await listener.accept(address.timeout)
        if wait.cancelled_caught:
            message = f"nobody connected within {address.timeout:g} seconds"
            raise TransportError(message, source=address.name)
        connection.name = address.name
    else:
        context = tls.client_context(address) if address.is_tls else None
        connection = await connect(address)
    with closing(connection):
        if context is not None:
            await connection.start_tls(context, None if address.listen else address.host)
        yield connection


@asynccontextmanager
async def open_source(url: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    async with _connection(parse_address(url)) as connection:
        yield connection
        await connection.finish()


@asynccontextmanager
async def open_sink(url: str, runtime: Runtime, overwrite: bool) -> AsyncIterator[ByteSink]:
    async with _connection(parse_address(url)) as connection:
        try:
            yield connection
        except Exception:
            await connection.part()  # so that the files before the failure do arrive
            raise
