"""One upload that takes many requests.

Requests only append to its part. A task follows it through the intake as it grows, starting again
from the first byte after a restart or a long pause. In a crowd it starts only when there is a place
for it.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import anyio

from fitsstream.core.errors import FitsError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.looped import LoopSignal, offload
from fitsstream.service.receipts import Refusal, log
from fitsstream.service.receiver.arrivals import Arrival
from fitsstream.service.receiver.folder import Part
from fitsstream.service.receiver.intake import Intake
from fitsstream.service.receiver.site import LAST_CALL, Site, stopping, uncancelled
from fitsstream.service.receiver.upload_records import (
    Record,
    save_record,
)
from fitsstream.transports.base import CHUNK, Bytes


class Checksum(NamedTuple):
    """Of one request's body."""

    running: Any
    wanted: bytes
    keeps_cut: bool
    """Whether the sender wants what arrives to count if the body is cut."""


class Upload:
    """One upload, for as long as a request or the intake is using it."""

    def __init__(
        self,
        path: Path,
        record: Record,
        part: Part | None,
        site: Site,
        on_rest: Callable[[Upload], None],
    ) -> None:
        self.path, self.record, self.part = path, record, part
        self.requests = 0
        self.last_request = anyio.current_time()
        self.checking: anyio.Event | None = None  # set when the intake stops
        self.evicted = False
        self.changed = LoopSignal()
        self._site = site
        self._on_rest = on_rest
        self._failure: FitsError | None = None
        self._trial: tuple[int, Checksum] | None = None  # with the offset at which it began
        self._lock = anyio.Lock()
        self._latest: anyio.CancelScope | None = None

    @property
    def offset(self) -> int:
        if self._trial is not None:
            return self._trial[0]
        return (self.record.length or 0) if self.part is None else self.part.size

    @property
    def complete(self) -> bool:
        return self.offset == self.record.length

    @asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """The newest request wins, since the one before it may hang on a dead connection."""
        if self._latest is not None:
            self._latest.cancel()
        with anyio.CancelScope() as scope:
            self._latest = scope
            async with self._lock:
                yield
        if scope.cancelled_caught:
            raise Refusal(409, "a later request has taken this upload over")

    async def amend(self, length: int | None, sha256: str | None) -> None:
        """Learn what the sender did not know at the start."""
        old = self.record
        self._site.require_size(length or 0)
        if None not in (length, old.length) and length != old.length:
            raise Refusal(400, f"the upload's length is {old.length} already")
        if length is not None and length < self.offset:
            raise Refusal(400, f"the upload has {self.offset} bytes already")
        new = replace(old, length=old.length if length is None else length)
        if (new := replace(new, sha256=old.sha256 or sha256)) != old:
            await offload(save_record, new, self.path)
            self.record = new

    @asynccontextmanager
    async def on_trial(self, checksum: Checksum | None) -> AsyncIterator[None]:
        """What is appended in this block counts only at its end, and if it has this checksum."""
        if checksum is None:
            yield
            return
        self._trial, passed = (self.offset, checksum), checksum.keeps_cut
        try:
            if not checksum.keeps_cut:  # of which a kill is one kind
                await offload(self._begin_trial)
            yield
            passed = checksum.running.digest() == checksum.wanted
        finally:
            try:
                await uncancelled(self._end_trial, passed)
            finally:
                self._trial = None
        if self.record.receipt is None:
            if not passed:
                raise Refusal(460, f"the bytes from {self.offset} on do not match Upload-Checksum")
            self.check()

    def _begin_trial(self) -> None:
        with os_errors("write", "the folder"):
            self.path.with_suffix(".trial").write_text(str(self.offset))

    def _end_trial(self, passed: bool) -> None:
        assert self.part is not None
        if not passed and self.record.receipt is None:
            self.part.truncate(self.offset)
        with os_errors("write", "the folder"):
            self.path.with_suffix(".trial").unlink(missing_ok=True)
            if passed and self.part.size != self.record.length:  # an offset is to be promised
                system.sync_path(self.path.parent)

    async def append(self, chunk: Bytes) -> None:
        assert self.part is not None
        self._site.require_size(size := self.part.size + len(chunk))
        if self.record.length is not None and size > self.record.length:
            raise Refusal(400, f"the request goes past the upload's length of {self.record.length}")
        self._site.count_bytes(len(chunk))
        await offload(self._keep, chunk)
        if self._trial is None:
            self.check()

    def _keep(self, chunk: Bytes) -> None:
        assert self.part is not None
        self.part.append(chunk)
        if self._trial is not None:
            self._trial[1].running.update(chunk)

    async def sync(self) -> None:
        """Make the offset durable. If that fails the part shrinks, and its intake starts over."""
        assert self.part is not None
        try:
            await offload(self.part.sync)
        except FitsError:
            self.evicted = True
            await self._check_ended()
            raise

    async def verdict(self) -> None:
        """Wait for the receipt of a complete upload."""
        while self.record.receipt is None:
            self.check()
            await self._check_ended()

    def check(self) -> None:
        """Have the intake read on. Raises, once, what stopped it."""
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        is_due = self.complete or self._site.budget.has_room
        if self.checking is None and self.record.receipt is None and is_due:
            self.checking, self.evicted = anyio.Event(), False
            self._site.runtime.spawn(self._check)
        self.changed.wake()

    async def _check_ended(self) -> None:
        if self.checking is not None:
            await self.checking.wait()

    async def _check(self) -> None:
        assert self.checking is not None
        try:
            with self._site.in_flight() as flight:
                intake = Intake(self._site, self.record.peer, self.record.name)
                receipt, status = await intake.run(_Following(self, self._site))
                record = replace(self.record, receipt=receipt, http_status=status)
                # Without this record the sender starts afresh, and is told of a duplicate.
                with suppress(FitsError):
                    await uncancelled(save_record, record, self.path)
                self.record = record
            if flight.cancelled_caught:
                self._failure = stopping()
        except _Paused:
            pass
        except FitsError as error:
            self._failure = error
        except Exception as error:  # one upload's trouble must not end the receiver
            log.exception("failed on an upload from %s", self.record.peer)
            self._failure = Refusal(500, repr(error))
        finally:
            self.checking.set()
            self.checking = None
            self._on_rest(self)


class _Paused(Refusal):
    def __init__(self) -> None:
        super().__init__(503, "the upload is paused")


class _Following(Arrival):
    resumable = True

    def __init__(self, upload: Upload, site: Site) -> None:
        super().__init__(upload.record.name or upload.record.peer)
        assert upload.part is not None
        self.part = upload.part
        self._upload = upload
        self._site = site

    async def take_in(self) -> bool:
        """Requests do that, and start the intake again."""
        if not self._upload.complete:
            raise _Paused
        return False

    async def _next(self) -> Bytes:
        upload = self._upload
        while not upload.evicted:
            if self.count < upload.offset:
                return await offload(self._fetch, min(CHUNK, upload.offset - self.count))
            if upload.complete:
                self.promised = upload.record.sha256
                return b""
            patience = LAST_CALL if self._site.stopping else self._site.rules.idle
            if not upload.requests and anyio.current_time() > upload.last_request + patience:
                break
            with anyio.move_on_after(LAST_CALL / 4):
                await upload.changed.wait()
        raise _Paused

    def _fetch(self, size: int) -> bytes:
        self._note(chunk := self.part.read(self.count, size))
        return chunk
