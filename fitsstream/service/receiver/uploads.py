"""All the uploads of a folder: making them, taking them up again, and clearing old ones."""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import anyio

from fitsstream.runtime.looped import offload
from fitsstream.service.receipts import Receipt, Refusal, log
from fitsstream.service.receiver.folder import Part
from fitsstream.service.receiver.site import Site
from fitsstream.service.receiver.upload import Upload
from fitsstream.service.receiver.upload_records import (
    Record,
    drop_unproven,
    load_record,
    save_record,
)

_KEPT_DAYS = 7
_SWEEP = 3600  # seconds
_MOST_RESTING = 32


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
        part, old = path.with_suffix(".part"), load_record(path)
        with suppress(FileNotFoundError):
            if old is not None and old.receipt is None and part.stat().st_nlink == 1:
                return False
            if old is not None and old.receipt and old.receipt.accepted and old.receipt.name:
                stored = self._site.folder.root / old.receipt.name
                if stored.stat().st_ctime_ns <= path.stat().st_mtime_ns:  # untouched since
                    return False
        part.unlink(missing_ok=True)
        Part(part).close()
        save_record(record, path)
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
        record = load_record(path) if re.fullmatch("[0-9a-f]{32}", upload_id) else None
        if record is None or not (record.receipt or path.with_suffix(".part").exists()):
            raise Refusal(404, "there is no such upload")
        drop_unproven(path)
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
        record, part = load_record(path), path.with_suffix(".part")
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
