"""http:// and https:// as a sink: one chunked PUT, which goes where the server redirects it."""

from __future__ import annotations

import hashlib
import json
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio

from fitsstream.core.errors import TransportError
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.queue import Queue
from fitsstream.transports.base import CHUNK, EXISTS, Bytes, ByteSink
from fitsstream.transports.net.urls import parse_address
from fitsstream.transports.net.webclient import (
    MOST_REDIRECTS,
    Body,
    Break,
    Client,
    Reply,
    Unreachable,
    open_client,
)

_KEPT = 8 * CHUNK  # bytes that can be sent again, for a server that is slow to redirect


class Put(ByteSink):
    """The last chunk is sent only on commit, so the server cannot take a cut body for whole."""

    atomic = True

    def __init__(self, client: Client, runtime: Runtime, overwrite: bool) -> None:
        self.name = client.name
        self._client = client
        self._headers = {"Content-Type": "application/fits", "Expect": "100-continue"}
        if not overwrite:
            self._headers["If-None-Match"] = "*"
        self._queue = Queue[Bytes](runtime, 1)
        self._digest = hashlib.sha256()
        self._done = anyio.Event()
        self._start, self._taken = bytearray(), 0
        self._again = deque[bytes]()

    async def _pull(self) -> Bytes | None:
        if self._again:
            return self._again.popleft()
        if chunk := await self._queue.get():
            self._taken += len(chunk)
            if self._taken <= _KEPT:
                self._start += chunk
            else:
                self._start.clear()
        return chunk

    async def _last_reply(self) -> Reply:
        url = self._client.address.url
        for _ in range(MOST_REDIRECTS + 1):
            self._again = deque([bytes(self._start)] if self._start else [])
            reply = await self._client.ask("PUT", url, self._headers, Body(self._pull))
            # 303 asks for a GET, and is how many sites send a stranger to their login page.
            moved = None if reply.status == 303 else reply.redirect()
            if self._taken > _KEPT:
                return reply
            if reply.status == 417 and "Expect" in self._headers:  # RFC 9110 section 10.1.1
                del self._headers["Expect"]
            elif moved and (moved.startswith("https:") or reply.url.scheme == "http"):
                self._require_place(reply, url := moved)
            else:
                return reply
        raise self._client.circling()

    def _require_place(self, reply: Reply, url: str) -> None:
        """A page may answer 200 to anything, so a 301 or 302 must lead to the file's own name."""
        name = reply.url.path.rpartition("/")[2]
        if reply.status < 307 and name != reply.url.join(url).path.rpartition("/")[2]:
            raise reply.failure()

    async def run(self) -> None:
        """Make the request. A failure is raised here, which stops even an idle pipeline."""
        reply = await self._last_reply()
        if reply.status == 412 and "If-None-Match" in self._headers:
            raise TransportError(f"{reply.failure().message}: {EXISTS}", source=self.name)
        if not 200 <= reply.status < 300:
            raise reply.failure()
        with suppress(ValueError, LookupError, TypeError):  # only a receiver gives a receipt
            if json.loads(reply.text)["sha256"] != self._digest.hexdigest():
                raise TransportError("the server received other bytes than these", source=self.name)
        self._done.set()

    async def write(self, data: Bytes) -> None:
        if data:
            self._digest.update(data)
            await self._queue.put(data)

    async def commit(self) -> None:
        self._queue.end()
        await self._done.wait()


async def _require_free(client: Client) -> None:
    """Many WebDAV servers, nginx among them, pay no heed to If-None-Match."""
    url = client.address.url
    if client.address.path.endswith("/") or not client.address.path:
        return  # the server chooses the name
    try:
        reply = await client.follow("HEAD", url, {})
        await reply.take_text()
        if isinstance(failure := reply.failure(), Break):
            raise failure
    except Unreachable:
        raise
    except Break as error:
        advice = "so it is not known whether the file exists; --overwrite does not ask"
        raise TransportError(f"{error.message}, {advice}", source=client.name) from error
    is_page = reply.is_redirected and reply.headers.get("content-type", "").startswith("text/html")
    if 200 <= reply.status < 300 and not is_page:
        with suppress(Break):  # a receiver replaces nothing, and takes the same bytes twice
            if "tus-version" in (await client.ask("OPTIONS", url, {})).headers:
                return
        raise TransportError(EXISTS, source=client.name)


@asynccontextmanager
async def open_sink(url: str, runtime: Runtime, overwrite: bool) -> AsyncIterator[ByteSink]:
    async with open_client(parse_address(url)) as client:
        if not overwrite:
            await _require_free(client)
        put = Put(client, runtime, overwrite)
        task = runtime.spawn(put.run)
        try:
            yield put
        finally:
            await task.stop()
