"""http:// and https://: a source is a GET that resumes, and a sink is one chunked PUT."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime

import anyio

from fitsstream.core.errors import TransportError
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.queue import Queue
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource
from fitsstream.transports.net.urls import parse_address
from fitsstream.transports.net.webclient import (
    Body,
    Break,
    Client,
    Reply,
    Retries,
    Unreachable,
    open_client,
)

_WORTH_A_REQUEST = CHUNK  # less than this is probably on its way already


class Download(ByteSource):
    """Asks again from where it has got to, after a break or a skip, for the same version only."""

    def __init__(self, client: Client) -> None:
        self.name = client.name
        self._client = client
        self._retries = Retries(client.address)
        self._reply: Reply | None = None
        self._version: tuple[str, str] | None = None  # the header that tells, and its value
        self._offset = 0
        self._unwanted = 0  # bytes of the reply that precede the offset

    async def start(self) -> None:
        while self._reply is None:
            try:
                self._reply = await self._request({})
            except Unreachable:
                raise
            except Break as error:
                await self._retries.wait(error)
        if self._reply.status != 200:
            raise self._reply.failure()
        headers = self._reply.headers
        self._version = _version_of(self._reply)
        if headers.get("content-length", "").isdecimal():
            self.size = int(headers["content-length"])
        self.seekable = (
            bool(self._version and self.size) and headers.get("accept-ranges") == "bytes"
        )

    async def _request(self, headers: dict[str, str]) -> Reply:
        reply = await self._client.start("GET", self._client.address.url, headers)
        if reply.status not in (200, 206):
            await reply.take_text()
            raise reply.failure()
        return reply

    async def _resume(self) -> Reply:
        assert self._version is not None
        header, version = self._version
        self._reply = reply = await self._request(
            {"Range": f"bytes={self._offset}-", "If-Range": version}
        )
        span = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", reply.headers.get("content-range", ""))
        if reply.status == 200:  # another version, or a server that ignores Range after all
            start, size = 0, reply.headers.get("content-length", "*")
            same = reply.headers.get(header) == version
            self.seekable = False
        elif span is not None and int(span[1]) <= self._offset:
            start, size = int(span[1]), span[2]
            same = reply.headers.get(header, version) == version
        else:
            raise self._fault("the server sent a range other than the one asked for")
        if not same or (self.size is not None and size not in ("*", str(self.size))):
            raise self._fault("the file has changed on the server since the download began")
        if size.isdecimal():
            self.size = int(size)
        self._unwanted = self._offset - start
        return reply

    async def read(self) -> Bytes:
        while self._reply is not None or self._offset != self.size:
            try:
                chunk = await (self._reply or await self._resume()).read()
                if not chunk and self._offset < (self.size or 0):
                    raise Break("the reply ends before the file does", source=self.name)
            except Break as error:
                await self.aclose()
                if self._version is None:
                    reason = "cannot resume, as the server gives no strong ETag or Last-Modified"
                    raise self._fault(f"{error.message}; {reason}") from error
                await self._retries.wait(error.locate(offset=self._offset))
                continue
            wanted = memoryview(chunk)[self._unwanted :]
            self._unwanted -= len(chunk) - len(wanted)
            if wanted or not chunk:
                self._offset += len(wanted)
                self._retries.reached(self._offset)
                return wanted
        return b""

    async def skip(self, count: int) -> int:
        count = min(count, (self.size or 0) - self._offset)
        if not self.seekable or count < _WORTH_A_REQUEST:
            return 0
        await self.aclose()
        self._offset += count
        return count

    def _fault(self, message: str) -> TransportError:
        return TransportError(message, source=self.name, offset=self._offset)

    async def aclose(self) -> None:
        reply, self._reply = self._reply, None
        if reply is not None:
            await reply.aclose()


def _version_of(reply: Reply) -> tuple[str, str] | None:
    """A validator that If-Range may carry, which must be a strong one (RFC 9110 section 13.1.5)."""
    if (tag := reply.headers.get("etag")) is not None:
        return None if tag.startswith("W/") else ("etag", tag)
    with suppress(KeyError, ValueError, TypeError):
        modified = reply.headers["last-modified"]
        # A file could have changed again within the second that the date names.
        if parsedate_to_datetime(reply.headers["date"]) > parsedate_to_datetime(modified):
            return "last-modified", modified
    return None


@asynccontextmanager
async def open_source(url: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    async with open_client(parse_address(url)) as client:
        download = Download(client)
        try:
            await download.start()
            yield download
        finally:
            await download.aclose()


class Put(ByteSink):
    """The last chunk is sent only on commit, so the server cannot take a cut body for whole."""

    atomic = True

    def __init__(self, client: Client, runtime: Runtime, overwrite: bool) -> None:
        self.name = client.name
        self._client = client
        self._headers = {"Content-Type": "application/fits"}
        if not overwrite:
            self._headers["If-None-Match"] = "*"
        self._queue = Queue[Bytes](runtime, 1)
        self._digest = hashlib.sha256()
        self._done = anyio.Event()

    async def run(self) -> None:
        """Make the request. A failure is raised here, which stops even an idle pipeline."""
        body = Body(self._queue.get)
        reply = await self._client.ask("PUT", self._client.address.url, self._headers, body)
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


@asynccontextmanager
async def open_sink(url: str, runtime: Runtime, overwrite: bool) -> AsyncIterator[ByteSink]:
    async with open_client(parse_address(url)) as client:
        put = Put(client, runtime, overwrite)
        task = runtime.spawn(put.run)
        try:
            yield put
        finally:
            await task.stop()
