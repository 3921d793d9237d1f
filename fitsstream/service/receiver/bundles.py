"""A POST of many small files. Each goes the way of a PUT, but they share the waits for the disk.

The body goes to the disk as it comes, a part for each file. Only then does the bundle take a place
in the budget, so a slow sender holds little, and one descriptor. Its files are examined one after
another, synced, and named and logged as one group. Even the account of its files takes some memory,
so only so many bundles are opened at once, and the others wait in spools.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing, suppress

from starlette.requests import Request
from starlette.responses import Response

from fitsstream.core.errors import FitsError, TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime, drive
from fitsstream.runtime.partner import Partner, partner_for
from fitsstream.service import bundle_format as bundle
from fitsstream.service.bundle_format import Answer, Member, Piece, Unbundler
from fitsstream.service.receipts import Receipt, Refusal, http_status, reason_for
from fitsstream.service.receiver.arrivals import Arrival
from fitsstream.service.receiver.exchange import body_of, count_in, json_reply, peer_of
from fitsstream.service.receiver.folder import Offer, Part
from fitsstream.service.receiver.intake import Intake
from fitsstream.service.receiver.names import require_safe
from fitsstream.service.receiver.site import Site, stopping, uncancelled
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import Bytes, ByteSource

_PIECE = 1 << 18
_SECONDS = 10.0  # of examining, after which the rest are not tried: no proxy waits for ever


def is_bundle(request: Request) -> bool:
    kind = request.headers.get("content-type", "").partition(";")[0]
    return kind.strip().lower() == bundle.MEDIA_TYPE


async def receive_bundle(request: Request, site: Site) -> Response:
    if site.stopping:
        raise stopping()
    _require_small(count_in(request, "content-length") or 0)
    folder, peer = request.scope["path"][1:].removesuffix("/"), peer_of(request)
    taken = _Bundle(site, peer, folder, Unbundler(request.headers.get(bundle.LIST_HEADER)))
    async with AsyncExitStack() as stack:
        source = await stack.enter_async_context(body_of(request, peer, site))
        body = _Waiting(source, stack.enter_context(Spool(shares=1024)))
        await stack.enter_async_context(site.bundles.place(body.take_in))
        try:
            await taken.take_in(body)
            await taken.examine()
        finally:
            await uncancelled(taken.settle)
            taken.announce()
    if taken.fault is not None:
        raise taken.fault
    answers = [file.answer for file in taken.files]
    return json_reply(200, bundle.reply_of(answers))


class _Waiting(ByteSource):
    """A body that goes into a spool for as long as its bundle has no place."""

    def __init__(self, source: ByteSource, spool: Spool) -> None:
        self.name, self._source, self._spool = source.name, source, spool
        self._given = 0

    async def take_in(self) -> bool:
        self._spool.append(chunk := await self._source.read())
        _require_small(self._spool.size)
        return bool(chunk)

    async def read(self) -> Bytes:
        chunk = self._spool.read(self._given, _PIECE)
        self._given += len(chunk)
        return chunk or await self._source.read()


def _require_small(size: int) -> None:
    if size > bundle.MOST_BYTES:
        raise Refusal(413, f"the bundle is over {bundle.MOST_BYTES} bytes")


class _File(Arrival):
    """One member. Its part is open only while it is being written or examined."""

    def __init__(self, site: Site, peer: str, name: str, member: Member) -> None:
        super().__init__(name)
        self.member, self.promised = member, member.sha256
        self.intake = Intake(site, peer, name)
        self.has_part = False
        self.offer: Offer | None = None
        self.error: BaseException | None = None
        """What befell it on its way in."""
        self.answer: Answer | None = None

    async def _next(self) -> Bytes:
        return b""

    def keep(self, data: Bytes) -> None:
        self.part.append(data)
        self._note(data)

    def reopen(self) -> None:
        self.part = Part(self.part.path, create=False)

    def refuse(self, error: BaseException) -> None:
        self.intake.drop_output()
        receipt = self.intake.reject(self, error) if self.has_part else None
        self.offer, self.answer = None, Answer(http_status(error), receipt, reason_for(error))


class _Inline(Partner):
    """For what is on a partner's thread already, and has nothing to wait for."""

    def __init__(self, partner: Partner) -> None:
        self._partner = partner

    @property
    def stopped(self) -> bool:  # type: ignore[override]
        return self._partner.stopped


class _Bundle:
    def __init__(self, site: Site, peer: str, folder: str, unbundler: Unbundler) -> None:
        self._site, self._peer, self._unbundler = site, peer, unbundler
        self._prefix = folder and f"{folder}/"
        self._sound_folders: set[str] = set()
        self._writing: _File | None = None
        self.files: list[_File] = []
        self.fault: FitsError | None = None
        """Of the body. The files that came whole before it stand."""

    async def take_in(self, body: ByteSource) -> None:
        try:
            while chunk := await body.read():
                if pieces := self._unbundler.feed(bytes(chunk)):
                    self._site.count_bytes(sum(len(piece.data) for piece in pieces))
                    await uncancelled(self._write, pieces)
            self._unbundler.close()
        except BaseException as error:
            if self._writing is not None:
                self._writing.error = error
                self._close_part()
            if not isinstance(error, FitsError):
                raise
            self.fault = error

    def _write(self, pieces: list[Piece]) -> None:
        for number, data in pieces:
            try:
                if number == len(self.files):
                    self._begin(self._unbundler.members[number])
                if (file := self._writing) is not None:
                    file.keep(data)
                    if file.count == file.member.bytes:
                        self._close_part()
            except FitsError as error:
                self.files[number].error = error
                self._close_part()

    def _begin(self, member: Member) -> None:
        site, name = self._site, self._prefix + member.name
        self.files.append(file := _File(site, self._peer, name, member))
        folder = require_safe(name).rpartition("/")[0]
        if folder not in self._sound_folders or os.path.islink(f"{site.folder.root}/{name}"):
            site.folder.path_of(name)
            self._sound_folders.add(folder)
        site.require_size(member.bytes)
        file.part, file.has_part = site.folder.new_part(name), True
        self._writing = file

    def _close_part(self) -> None:
        if self._writing is not None:
            self._writing.part.close()
        self._writing = None

    async def examine(self) -> None:
        site = self._site
        if not (whole := [file for file in self.files if file.error is None]):
            return
        async with site.budget.place(whole[0].take_in):
            partner = partner_for(site.runtime)
            try:
                if any(step.needs_loop for step in site.rules.stages._steps):
                    await _examine(whole, partner, site.runtime)
                else:
                    await partner.run(lambda: drive(_examine(whole, _Inline(partner), Runtime())))
            finally:
                await site.runtime.close(partner)

    def settle(self) -> None:
        """Store, quarantine or drop each file, and give it its answer."""
        ready = [*self._synced()]
        outcomes = self._site.folder.store_all([offer for _, offer in ready])
        for (file, offer), outcome in zip(ready, outcomes, strict=True):
            if isinstance(outcome, Receipt):
                file.answer = Answer(201 if outcome.status == "stored" else 200, outcome)
                if offer.part is None:
                    file.intake.drop_output()
            else:
                file.refuse(outcome)
        for file in self.files:
            if file.error is not None:
                file.refuse(file.error)
            elif file.answer is None:  # it was not tried, and is still its sender's
                file.intake.drop_output()
                with suppress(OSError):
                    file.part.path.unlink()

    def _synced(self) -> Iterator[tuple[_File, Offer]]:
        for file in self.files:
            if file.offer is not None:
                try:
                    _sync(file.offer)
                except TransportError as error:
                    file.refuse(error)
                else:
                    yield file, file.offer

    def announce(self) -> None:
        for answer in (file.answer for file in self.files if file.answer is not None):
            if answer.receipt is not None:
                self._site.announce(answer.receipt)
            else:
                self._site.refused(self._peer, answer.error or "")


async def _examine(files: list[_File], partner: Partner, runtime: Runtime) -> None:
    deadline = time.monotonic() + _SECONDS
    for file in files:
        found = file.intake.found
        try:
            await runtime.offload(file.reopen)
            with closing(file.part):
                try:
                    await found.run_with(file, partner)
                    file.offer = await runtime.offload(file.intake.offer, file)
                    (found.output or file.part).start_sync()
                finally:
                    if found.output is not None:
                        found.output.close()
        except Exception as error:
            await runtime.offload(file.refuse, error)  # now, as the error holds on to the data
        if time.monotonic() > deadline:
            return


def _sync(offer: Offer) -> None:
    if offer.part is not None:
        with os_errors("sync", "the folder"):
            fd = system.open_fd(offer.part, os.O_RDWR)
            try:
                system.sync(fd)
            finally:
                os.close(fd)
