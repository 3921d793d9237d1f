"""`fitsstream fetch`: each page of a listing, with several of its files under way at once."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from fitsstream.core.errors import FitsError, TransportError, UsageError, os_errors
from fitsstream.runtime import pool, system
from fitsstream.runtime.looped import offload
from fitsstream.service.fetcher.download import Download, digest_of
from fitsstream.service.fetcher.landing import Landing
from fitsstream.service.receipts import log
from fitsstream.service.sender.dispatch import together
from fitsstream.service.sender.entries import Entry
from fitsstream.service.sender.holdings import Pages
from fitsstream.service.sender.outgoing import Pace
from fitsstream.service.sender.remote import Remote
from fitsstream.service.sender.tally import Tally
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.net.urls import checked_token, parse_address
from fitsstream.transports.net.webclient import Break, open_client

_BARREN = 100  # pages in a row of which every file fails


async def fetch(
    url: str,
    folder: str,
    tally: Tally,
    *,
    parallel: int = 4,
    rate: int | None = None,
    token: str | None = None,
    overwrite: bool = False,
) -> None:
    """A file that fails is logged at once and stops no other. One error is raised at the end."""
    system.require_posix("fetch")
    if not (address := parse_address(url)).is_http:
        raise UsageError("fetch needs a receiver's http:// or https:// URL", source=address.name)
    if scheme_of(folder) or folder in ("", "-"):
        raise UsageError("fetch writes to a folder on this machine")
    if rate is not None and rate <= 0:
        raise UsageError("rate must be above 0")
    with pool.in_use:
        async with open_client(address, None if token is None else checked_token(token)) as client:
            remote = Remote(client, is_folder=True)
            puller = _Puller(remote, folder, Pace(rate, tally.reach), tally, overwrite)
            await puller.pull(parallel)
    if failed := tally.ends["failed"]:
        raise TransportError(f"{failed} of {tally.files} files not fetched", source=address.name)


class _Puller:
    def __init__(
        self, remote: Remote, folder: str, pace: Pace, tally: Tally, overwrite: bool
    ) -> None:
        self._remote, self._folder, self._pace, self._tally = remote, folder, pace, tally
        self._overwrite = overwrite
        self._unsynced: set[str] = set()

    async def pull(self, parallel: int) -> None:
        pages, ends, barren = Pages(self._remote), self._tally.ends, 0
        while pages.has_more:
            entries = await pages.next()
            with os_errors("create the folder", self._folder):
                os.makedirs(self._folder, exist_ok=True)
            self._tally.is_tree, before = True, ends["failed"]
            self._tally.expect(len(entries), sum(each.bytes for each in entries))
            await together([partial(self._work, iter(entries))] * min(parallel, len(entries)))
            await offload(self._sync_folders)
            if entries:
                barren = barren + 1 if ends["failed"] - before == len(entries) else 0
            if barren >= _BARREN:
                message = f"gave up, as no file on {_BARREN} pages of the listing could be fetched"
                raise TransportError(message, source=self._remote.client.name)

    def _sync_folders(self) -> None:
        while self._unsynced:
            with os_errors("sync", folder := self._unsynced.pop()):
                system.sync_path(folder)

    async def _work(self, entries: Iterator[Entry]) -> None:
        for entry in entries:
            try:
                await self._fetch(entry)
            except FitsError as error:
                self._tally.end("failed")
                if isinstance(error.__cause__, Break) and await self._remote.is_down():
                    error.message += "; the rest was not tried"
                    raise
                log.error("error: %s", error)

    async def _fetch(self, entry: Entry) -> None:
        with closing(Landing(self._folder, entry)) as landing:
            if (size := await offload(landing.find)) == entry.bytes:
                digest = await digest_of(landing, 0, entry.bytes)
                if digest.hexdigest() == entry.stored_sha256:
                    landing.forget_part()
                    self._tally.end("there", entry.bytes)
                    return
            if size is not None and not self._overwrite:
                message = "the file exists, with other bytes; --overwrite replaces it"
                raise TransportError(message, source=landing.path)
            await offload(landing.begin)
            had = landing.size
            await Download(self._remote, entry, landing, self._pace).run()
            await offload(landing.publish, self._overwrite)
            self._unsynced.add(os.path.dirname(landing.path))
            if size is not None:
                log.warning("%s: replaced, as it had other bytes", landing.path)
            self._tally.end("moved", had)
