"""What a receiver has, by its paged listing."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from urllib.parse import quote

from fitsstream.core.errors import FormatError, TransportError
from fitsstream.service.sender.entries import Entry, Page, parse_page
from fitsstream.service.sender.remote import Remote
from fitsstream.transports.net.webclient import Break

_PAGE = 10_000  # files, which is the most that a receiver gives
_PAGE_BYTES = 32 << 20
_FRUITLESS = 1000  # pages in a row that bring nothing
_FEW_FOLDERS = 4
_PATIENCE = 1000  # thousands of files to look through, and one more for each that is sought


class NoListing(TransportError):
    """The folder is not there, or the server lists nothing, as an old receiver does not."""


class Pages:
    """The listing of a folder within the remote one: "", or a name that ends in /."""

    def __init__(self, remote: Remote, folder: str = "") -> None:
        self._remote, self._folder = remote, folder
        self._after: str | None = None
        self._passed: set[int] = set()
        self._fruitless = 0
        self.has_more = True

    async def next(self) -> list[Entry]:
        try:
            page = await self._remote.persist(self._ask)
        except FormatError:  # it may have been damaged on the way
            try:
                page = await self._remote.persist(self._ask)
            except FormatError as error:
                kind = NoListing if self._after is None else TransportError
                raise kind(error.message, source=self._name) from None
        self._fruitless = 0 if page.entries else self._fruitless + 1
        # A server that hands out new marks for ever gives itself away by its files, or their lack.
        marks = {hash((page.next,)), *(hash(each.name) for each in page.entries[-1:])}
        if not marks.isdisjoint(self._passed) or self._fruitless > _FRUITLESS:
            raise TransportError("the listing does not come to an end", source=self._name)
        self._passed |= marks
        self._after, self.has_more = page.next, page.next is not None
        return page.entries

    @property
    def _name(self) -> str:
        return self._remote.client.name

    async def _ask(self) -> Page:
        query = f"limit={_PAGE}"
        if self._after is not None:
            query += f"&after={quote(self._after, errors='surrogatepass')}"
        url = self._remote.url(self._folder, query)
        reply, body = await self._remote.client.start("GET", url, {}), bytearray()
        if reply.status != 200:
            await reply.take_text()
            error = reply.failure()
            if isinstance(error, Break) or reply.status in (401, 407) or self._after is not None:
                raise error
            raise NoListing(f"cannot list the folder: {error.message}", source=self._name)
        try:
            while len(body) <= _PAGE_BYTES and (chunk := await reply.read()):
                body += chunk
        finally:
            await reply.aclose()
        if len(body) > _PAGE_BYTES:
            raise TransportError("a page of the listing is over 32 MiB", source=self._name)
        return parse_page(bytes(body))


async def holdings(
    remote: Remote, names: Collection[str], is_wanted: Callable[[str], bool] | None = None
) -> dict[str, Entry]:
    """The entries of those names that the receiver has; or of the wanted ones in their folders."""
    found: dict[str, Entry] = {}
    for folder in _covering(names):
        pages = Pages(remote, folder)
        patience = _PATIENCE + len(names)
        try:
            while pages.has_more and patience > 0 and (is_wanted or len(found) < len(names)):
                patience -= 1 + len(entries := await pages.next()) // 1000
                for entry in entries:
                    if (is_wanted or names.__contains__)(name := folder + entry.name):
                        found[name] = entry
        except NoListing:
            pass  # each upload then finds out for itself
    return found


def _covering(names: Collection[str]) -> list[str]:
    """A few folders that hold all these, so that one night does not cost a list of the archive."""
    if not names:
        return []
    top = os.path.join(os.path.commonpath({os.path.dirname(name) for name in names}), "")
    below = {name[: name.find("/", len(top)) + 1] for name in names}
    return [top] if "" in below or len(below) > _FEW_FOLDERS else sorted(below)
