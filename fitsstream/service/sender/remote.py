"""A folder of a receiver, as its clients reach it: perhaps through a proxy, on a sub-path."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar
from urllib.parse import quote, unquote

from fitsstream.core.errors import TransportError
from fitsstream.service.receipts import log
from fitsstream.transports.base import CHUNK
from fitsstream.transports.net.webclient import Break, Client, Reply, Retries, httpx

T = TypeVar("T")

TUS = {"Tus-Resumable": "1.0.0"}


class Remote:
    """Names are from this folder. What is learnt of the way there serves every transfer."""

    def __init__(self, client: Client, is_folder: bool) -> None:
        self.client = client
        with client.failures("ask"):
            self._url = httpx.URL(client.address.url)
        path = self._url.raw_path.partition(b"?")[0].decode()
        self._path = f"{path.rstrip('/') if is_folder else path.rpartition('/')[0]}/"
        self.folder = unquote(self._path[1:])
        self.largest_body: int | None = None
        """Known once a proxy has refused a larger one."""
        self.proven_body = CHUNK
        """One above this asks first, so that a refusal does not cost its bytes."""
        self._mount: str | None = None
        self._offers: httpx.Headers | None = None

    def url(self, name: str = "", query: str = "") -> str:
        query = "&".join(filter(None, (self._url.query.decode(), query)))
        return self._at(self._path + quote(os.fsencode(name)) + (query and f"?{query}"))

    def _at(self, path: str) -> str:
        with self.client.failures("ask"):
            return str(self._url.copy_with(raw_path=path.encode()))

    def means(self, name: str, stored: str | None) -> bool:
        """Whether a receipt's name can be this one. A proxy may strip folders, or add some."""
        return f"/{stored}".endswith(f"/{name}")

    async def offers(self) -> httpx.Headers:
        """The headers of the answer to OPTIONS; none if a proxy forbids that."""
        if self._offers is None:
            reply = await self.client.ask("OPTIONS", self.url(), {})
            if reply.status >= 300 and isinstance(error := reply.failure(), Break):
                raise error
            self._offers = reply.headers if reply.status < 300 else httpx.Headers()
        return self._offers

    async def is_down(self) -> bool:
        """Whether no file can get through just now."""
        try:
            reply = await self.client.ask("OPTIONS", self.url(), {})
        except TransportError:
            return True
        return reply.status in (401, 407, 502, 503, 504)

    async def require_welcome(self) -> None:
        """Raise a refusal of this client. A receiver that is down has not refused."""
        with suppress(Break):
            if (reply := await self.client.ask("OPTIONS", self.url(), {})).status in (401, 407):
                raise reply.failure()

    async def find_upload(self, location: str) -> tuple[str, Reply]:
        """The URL that a Location stands for, and the answer to a HEAD of it.

        Only its path is taken, so that the token goes to no other host. Unless a proxy has told
        the receiver what it strips, the path lacks that: some start of the folder's.
        """
        with self.client.failures("send"):
            path = httpx.URL(self.url()).join(location).raw_path.decode()
        mounts = [self._path[:at] for at, mark in enumerate(self._path) if mark == "/"]
        if self._mount is not None or not path.startswith("/uploads/"):
            mounts = [self._mount or ""]
        for mount in mounts:
            reply = await self.client.ask("HEAD", url := self._at(mount + path), TUS)
            if reply.status in (200, 204, 410) and "tus-resumable" in reply.headers:
                self._mount = mount
                return url, reply
            if reply.status >= 400 and isinstance(error := reply.failure(), Break):
                raise error
        self._mount = None
        raise Break(f"the new upload is not at {path}, where the receiver says it is")

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Try again after each break, as often as the URL allows."""
        retries = Retries(self.client.address, log.warning)
        while True:
            try:
                return await attempt()
            except Break as error:
                await retries.wait(error)
