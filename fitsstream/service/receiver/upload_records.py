"""What the disk knows of an upload that takes many requests, and outlives the receiver.

An upload is a record and a part, and the size of the part is its offset. Bytes that await their
checksum are in the part but do not count. A note beside it says where they start, so that they do
not come to count by a kill either.
"""

from __future__ import annotations

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from fitsstream.core.errors import os_errors
from fitsstream.runtime import system
from fitsstream.service.receipts import VERSION, Receipt, receipt_from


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


def load_record(path: Path) -> Record | None:
    try:
        stored = json.loads(path.read_text())
        known = {each.name: stored[each.name] for each in fields(Record) if each.name in stored}
        known["receipt"] = receipt_from(json.dumps(known.get("receipt")))
        return Record(**known)
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return None


def save_record(record: Record, path: Path) -> None:
    with os_errors("write", "the folder"):
        with open(fresh := path.with_suffix(".new"), "w") as file:
            file.write(json.dumps(asdict(record)) + "\n")
            file.flush()
            system.sync(file.fileno())
        fresh.replace(path)
        system.sync_path(path.parent)


def drop_unproven(path: Path) -> None:
    """Cut off what a killed receiver had on trial."""
    note, part = path.with_suffix(".trial"), path.with_suffix(".part")
    with os_errors("write", "the folder"), suppress(FileNotFoundError):
        start, status = note.read_text(), part.stat()
        # With a second link it is a stored file, and the note has come back by a power cut.
        if start.isdecimal() and int(start) < status.st_size and status.st_nlink == 1:
            os.truncate(part, int(start))
        note.unlink()
