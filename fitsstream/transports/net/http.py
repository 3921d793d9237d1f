"""http:// and https://: a source is a GET that resumes. Section numbers are RFC 9110's."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from fitsstream.core.errors import TransportError
from fitsstream.core.privacy import named
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSource
from fitsstream.transports.net.put import open_sink as open_sink
from fitsstream.transports.net.urls import parse_address
from fitsstream.transports.net.webclient import (
    Break,
    Client,
    Reply,
    Retries,
    Unreachable,
    http_date,
    open_client,
)

_WORTH_A_REQUEST = CHUNK  # less than this is probably on its way already
_WHOLE = (200, 203)  # 203: by way of a proxy
_NUMBER = "[0-9]{1,20}"


class _Version(NamedTuple):
    """What a reply says of which bytes it has. `date` is there only if it is strong (8.8.2.2)."""

    tag: str | None
    date: str | None
    file: str

    @classmethod
    def of(cls, reply: Reply) -> _Version:
        date = reply.headers.get("last-modified")
        then, now = http_date(date), http_date(reply.headers.get("date"))
        # A file could have changed again within the second that the date names.
        is_strong = then is not None and now is not None and now > then
        file = reply.url.path.rpartition("/")[2]
        return cls(reply.headers.get("etag"), date if is_strong else None, file)

    @property
    def has_strong_tag(self) -> bool:
        return bool(self.tag and not self.tag.startswith("W/"))

    @property
    def condition(self) -> dict[str, str]:
        """If-Range takes no weak tag, and a date only if there is no tag at all (13.1.5)."""
        if self.has_strong_tag:
            return {"If-Range": str(self.tag)}
        return {"If-Unmodified-Since" if self.tag else "If-Range": self.date} if self.date else {}

    def is_that_of(self, reply: Reply, elsewhere: bool) -> bool:
        tag, date = reply.headers.get("etag"), reply.headers.get("last-modified")
        same_date = self.date is not None and http_date(date) == http_date(self.date)
        if self.has_strong_tag and tag == self.tag:
            return True
        if elsewhere:  # each mirror has tags of its own
            return same_date and _Version.of(reply).file == self.file
        if tag and self.tag and tag.removeprefix("W/") != self.tag.removeprefix("W/"):
            return False
        # A range that is sent on the condition If-Range need not repeat what that said (15.3.7).
        vouched = reply.status == 206 and "If-Range" in reply.asked
        if self.has_strong_tag:
            return vouched and tag is None
        return same_date or (vouched and date is None)


def _length(reply: Reply) -> int | None:
    stated = "" if "transfer-encoding" in reply.headers else reply.headers.get("content-length", "")
    return int(stated) if re.fullmatch(_NUMBER, stated) else None


class Download(ByteSource):
    """Asks again from where it has got to, after a break or a skip, for the same version only."""

    def __init__(self, client: Client) -> None:
        self.name = named(client.address.url)
        client.name = self.name
        self._client = client
        self._retries = Retries(client.address)
        self._reply: Reply | None = None
        self._version = _Version(None, None, "")
        self._url = client.address.url  # after redirects, so that one mirror serves all of it
        self._is_moved = False
        self._offset = 0
        self._unwanted = 0  # bytes of the reply that precede the offset

    async def start(self) -> None:
        while self._reply is None:
            try:
                self._reply = await self._request(self._url, {})
            except Unreachable:
                raise
            except Break as error:
                await self._retries.wait(error)
        reply = self._reply
        if reply.status not in _WHOLE:
            raise reply.failure()
        coding = reply.headers.get("content-encoding", "").lower()
        if coding in (
            "br",
            "deflate",
            "zstd",
        ):
            raise self._fault(f"the server sends it encoded as {coding}, though asked not to")
        self._url, self._is_moved = str(reply.url), reply.is_redirected
        self._version, self.size = _Version.of(reply), _length(reply)
        units = re.findall(r"\w+", reply.headers.get("accept-ranges", "").lower())
        self.seekable = bool(self._version.condition and self.size) and "bytes" in units

    async def _request(self, url: str, headers: dict[str, str]) -> Reply:
        reply = await self._client.start("GET", url, headers)
        if reply.status not in (*_WHOLE, 206, 412, 416):
            await reply.take_text()
            raise reply.failure()
        return reply

    async def _rest(self) -> Reply:
        wanted = {"Range": f"bytes={self._offset}-"}
        try:
            return await self._request(self._url, wanted | self._version.condition)
        except TransportError:
            if not self._is_moved:
                raise
        # The mirror has gone, or the signature in its URL has expired.
        return await self._request(self._client.address.url, wanted)

    async def _resume(self) -> Reply | None:
        """None if it turns out that nothing was left."""
        self._reply = reply = await self._rest()
        stated = reply.headers.get("content-range", "").lower()
        if reply.status == 416 and self.size is None and stated == f"bytes */{self._offset}":
            self.size = self._offset
            await self.aclose()
            return None
        if reply.status == 206:
            span = re.fullmatch(rf"bytes ({_NUMBER})-\d+/(?:({_NUMBER})|\*)", stated)
            if span is None or int(span[1]) > self._offset:
                raise self._fault("the server sent a range other than the one asked for")
            start, size = int(span[1]), int(span[2]) if span[2] else None
        else:  # another version, or a server that ignores Range after all
            start, size, self.seekable = 0, _length(reply), False
        elsewhere = str(reply.url).partition("?")[0] != self._url.partition("?")[0]
        fits = size is None or self.size in (None, size)
        if reply.status >= 400 or not (fits and self._version.is_that_of(reply, elsewhere)):
            if elsewhere:
                raise self._fault("the download was sent on to a copy that may not be the same")
            raise self._fault("the file has changed on the server since the download began")
        if str(reply.url) != self._url and (version := _Version.of(reply)).condition:
            self._url, self._version, self._is_moved = str(reply.url), version, True
        self.size = self.size if size is None else size
        self._unwanted = self._offset - start
        return reply

    async def read(self) -> Bytes:
        while self._reply is not None or self._offset != self.size:
            try:
                if (reply := self._reply or await self._resume()) is None:
                    break
                chunk = await reply.read()
                unsure = self._unwanted or (reply.status == 206 and self.size is None)
                if not chunk and (unsure or self._offset < (self.size or 0)):
                    raise Break("the reply ends before the file does", source=self.name)
            except Break as error:
                await self.aclose()
                if not self._version.condition:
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


@asynccontextmanager
async def open_source(url: str, runtime: Runtime) -> AsyncIterator[ByteSource]:
    async with open_client(parse_address(url)) as client:
        download = Download(client)
        try:
            await download.start()
            yield download
        finally:
            await download.aclose()
