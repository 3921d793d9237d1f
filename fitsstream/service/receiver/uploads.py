"""Uploads that take many requests, and outlive the receiver.

An upload is a record and a part on disk, and the size of the part is its offset. Requests only
append to the part. A task follows it through the intake as it grows, starting again from the
first byte after a restart or a long pause. In a crowd it starts only when there is a place for it.

Bytes that await their checksum are in the part but do not count. A note beside it says where they
start, so that they do not come to count by a kill either.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import anyio

from fitsstream.core.errors import FitsError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.looped import LoopSignal, offload
from fitsstream.service.receipts import VERSION, Receipt, Refusal, log, receipt_from
from fitsstream.service.receiver.arrivals import Arrival
from fitsstream.service.receiver.folder import Part
from fitsstream.service.receiver.intake import Intake
from fitsstream.service.receiver.site import LAST_CALL, Site, stopping, uncancelled
from fitsstream.transports.base import CHUNK, Bytes

_KEPT_DAYS = 7
_SWEEP = 3600  # seconds
_MOST_RESTING = 32


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    version: int = VERSION
    name: str | None = None
    peer: str = "an unknown peer"
    length: int | None = None
    sha256: str | None = None
    metadata: str = ""
    receipt: Receipt | None = None
    http_status: int | None = None


class Checksum(NamedTuple):
    """Of one request's body."""

    running: Any
    wanted: bytes
    keeps_cut: bool
    """Whether the sender wants what arrives to count if the body is cut."""


def _load(path: Path) -> Record | None:
    try:
        stored = json.loads(path.read_text())
        known = {each.name: stored[each.name] for each in fields(Record) if each.name in stored}
        known["receipt"] = receipt_from(json.dumps(known.get("receipt")))
        return Record(**known)
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return None


def _save(record: Record, path: Path) -> None:
    with os_errors("write", "the folder"):
        with open(fresh := path.with_suffix(".new"), "w") as file:
            file.write(json.dumps(asdict(record)) + "\n")
            file.flush()
            system.sync(file.fileno())
        fresh.replace(path)
        system.sync_path(path.parent)


def _drop_unproven(path: Path) -> None:
    """Cut off what a killed receiver had on trial."""
    note, part = path.with_suffix(".trial"), path.with_suffix(".part")
    with os_errors("write", "the folder"), suppress(FileNotFoundError):
        start, status = note.read_text(), part.stat()
        # With a second link it is a stored file, and the note has come back by a power cut.
        if start.isdecimal() and int(start) < status.st_size and status.st_nlink == 1:
            os.truncate(part, int(start))
        note.unlink()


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
            await offload(_save, new, self.path)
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
                    await uncancelled(_save, record, self.path)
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


class Uploads:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._folder = site.folder.uploads
        self._live: dict[str, Upload] = {}
        self._changing = anyio.Lock()

    async def create(self, record: Record, key: str | None) -> str:
        """The id of a new upload; or of the last one with this key, if that is of any use."""
        about = json.dumps([key or os.urandom(16).hex(), record.name, record.length, record.sha256])
        upload_id = hashlib.sha256(about.encode()).hexdigest()[:32]
        async with self._changing:
            live = self._live.get(upload_id)
            under_way = live is not None and live.record.receipt is None
            if not under_way and await offload(self._create, record, self._path(upload_id)):
                self._live.pop(upload_id, None)
        return upload_id

    def _path(self, upload_id: str) -> Path:
        return self._folder / f"{upload_id}.json"

    def _create(self, record: Record, path: Path) -> bool:
        part, old = path.with_suffix(".part"), _load(path)
        with suppress(FileNotFoundError):
            if old is not None and old.receipt is None and part.stat().st_nlink == 1:
                return False
            if old is not None and old.receipt and old.receipt.accepted and old.receipt.name:
                stored = self._site.folder.root / old.receipt.name
                if stored.stat().st_ctime_ns <= path.stat().st_mtime_ns:  # untouched since
                    return False
        part.unlink(missing_ok=True)
        Part(part).close()
        _save(record, path)
        return True

    @contextmanager
    def use(self, upload_id: str) -> Iterator[Upload]:
        upload = self._live.get(upload_id) or self._revive(upload_id)
        upload.requests += 1
        try:
            yield upload
        finally:
            upload.requests -= 1
            upload.last_request = anyio.current_time()
            self._drop_if_unused(upload)

    def _revive(self, upload_id: str) -> Upload:
        path = self._path(upload_id)
        record = _load(path) if re.fullmatch("[0-9a-f]{32}", upload_id) else None
        if record is None or not (record.receipt or path.with_suffix(".part").exists()):
            raise Refusal(404, "there is no such upload")
        _drop_unproven(path)
        part = None if record.receipt else Part(path.with_suffix(".part"), create=False)
        # Uploads that have lost their senders must not hold many descriptors.
        resting = [each for each in self._live.values() if not (each.requests or each.complete)]
        for each in resting[:-_MOST_RESTING]:
            each.evicted = True
        self._live[upload_id] = Upload(path, record, part, self._site, self._drop_if_unused)
        return self._live[upload_id]

    def _drop_if_unused(self, upload: Upload) -> None:
        if not upload.requests and upload.checking is None:
            if self._live.get(upload.path.stem) is upload:
                del self._live[upload.path.stem]
            if upload.part is not None:
                upload.part.close()

    async def sweep(self) -> None:
        """Until cancelled: forget uploads that have long been still, but not their bytes."""
        while True:
            try:
                for upload_id in await offload(self._stale):
                    async with self._changing:
                        if upload_id not in self._live:
                            await self._expire(self._path(upload_id))
            except OSError as error:
                log.warning("cannot clear old uploads: %s", error)
            await anyio.sleep(_SWEEP)

    def _stale(self) -> list[str]:
        changed: dict[str, float] = {}
        for path in self._folder.iterdir():
            with suppress(FileNotFoundError):
                changed[path.stem] = max(changed.get(path.stem, 0), path.stat().st_mtime)
        return [stem for stem, last in changed.items() if last < time.time() - _KEPT_DAYS * 86400]

    async def _expire(self, path: Path) -> None:
        record, part = _load(path), path.with_suffix(".part")
        path.unlink(missing_ok=True)  # at once, so that no request can take it up again
        for suffix in (".new", ".trial"):
            path.with_suffix(suffix).unlink(missing_ok=True)
        if part.exists() and (size := part.stat().st_size):
            error = f"the upload was not continued for {_KEPT_DAYS} days"
            receipt = Receipt(status="quarantined", bytes=size, error=error)
            if record is not None:
                receipt = replace(receipt, name=record.name, peer=record.peer)
            self._site.announce(await offload(self._site.folder.quarantine, part, receipt))
        part.unlink(missing_ok=True)
