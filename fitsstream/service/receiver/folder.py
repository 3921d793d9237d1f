"""The receiver's folder on disk; docs/receiver.md has its layout.

Everything here blocks, and is called in worker threads. Bytes reach the disk before the name
that promises them, and the name before the line in the log.
"""

from __future__ import annotations

import hashlib
import os
import re
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.system import write_at
from fitsstream.service.receipts import VERSION, Receipt, Refusal
from fitsstream.service.receiver.ledger import Entry, Ledger, make_folders
from fitsstream.service.receiver.names import QUARANTINE, require_safe, unique_stem
from fitsstream.transports.base import Bytes

_MARK = f"fitsstream receiver {VERSION}\n"
_OVERHEAD = 4096  # counted for each file in quarantine, so that empty ones cannot pile up


class Part:
    """A file that has no name in the folder yet."""

    def __init__(self, path: Path, create: bool = True) -> None:
        self.path = path
        with os_errors("create" if create else "open", "the folder"):
            self._fd = system.open_fd(path, os.O_RDWR | (os.O_CREAT | os.O_EXCL) * create)
        self.size = 0 if create else os.fstat(self._fd).st_size
        self._synced = None if create else self.size

    def append(self, data: Bytes) -> None:
        """All of it, or none."""
        try:
            self.patch(self.size, data)
        except TransportError:
            self.truncate(self.size)
            raise
        self.size += len(data)

    def patch(self, offset: int, data: Bytes) -> None:
        with os_errors("write", "the folder"):
            write_at(self._fd, data, offset)

    def read(self, offset: int, size: int) -> bytes:
        with os_errors("read", "the folder"):
            return system.read_at(self._fd, min(size, self.size - offset), offset)

    def truncate(self, size: int) -> None:
        self.size = size
        with suppress(OSError):
            os.ftruncate(self._fd, size)

    def start_sync(self) -> None:
        """Have the disk begin, so that the syncs of many parts need not wait one after another."""
        system.start_sync(self._fd)

    def sync(self) -> None:
        size = self.size
        with os_errors("sync", "the folder"):
            try:
                system.sync(self._fd)
            except OSError:
                # A second try would succeed whatever was lost, so what may be resumed goes back.
                if self._synced is not None:
                    self.truncate(self._synced)
                raise
        if self._synced is not None:
            self._synced = size

    def close(self) -> None:
        os.close(self._fd)


class Offer(NamedTuple):
    """A file that has passed its checks."""

    receipt: Receipt
    part: str | None
    """What is to get the receipt's name, already synced; None if there is only a line to log."""
    spent: Sequence[str] = ()
    """Other parts, which go once it is safe."""
    other_name: str | None = None
    """For when other bytes have the name."""


class Folder:
    """Belongs to one receiver from `open` to `close`."""

    def __init__(self, root: str | os.PathLike[str], quarantine_limit: int) -> None:
        self.root = Path(os.path.realpath(root))
        self.uploads = self.root / ".fitsstream" / "uploads"
        self._incoming = self.root / ".fitsstream" / "incoming"
        self._quarantine = self.root / QUARANTINE
        self._quarantine_limit = quarantine_limit
        self._quarantined = (0, 0)  # when that folder was last changed, and its bytes then
        self._lock = threading.RLock()
        self._held = ExitStack()

    def open(self) -> list[Receipt]:
        """Take the folder, and log or quarantine what a killed receiver left in it."""
        with os_errors("use the folder", str(self.root)), ExitStack() as stack:
            for folder in (self.uploads, self._incoming):
                make_folders(folder)
            mark = stack.enter_context(open(self.uploads.parent / "version", "a+"))
            try:
                system.lock(mark.fileno())
            except BlockingIOError:
                raise OSError("another receiver is using it") from None
            mark.seek(0)
            if (found := mark.read(100)) not in ("", _MARK):
                raise OSError(f"its format is {found.strip()!r}, not {_MARK.strip()!r}")
            mark.write("" if found else _MARK)
            mark.flush()
            self.ledger = stack.enter_context(closing(Ledger(self.root, self.uploads.parent)))
            receipts = self.ledger.recover()
            receipts += [each for path in self._incoming.iterdir() for each in self._recover(path)]
            self._held = stack.pop_all()
        return receipts

    def _recover(self, path: Path) -> list[Receipt]:
        status = path.stat()
        # With a second link, it has its name already.
        if path.suffix != ".part" or status.st_nlink > 1 or not status.st_size:
            path.unlink()
            return []
        error = "the receiver was killed before the file was complete"
        receipt = Receipt(status="quarantined", bytes=status.st_size, error=error)
        return [self.quarantine(path, receipt, path.stem)]

    def close(self) -> None:
        self._held.close()

    def new_part(self, name: str | None, suffix: str = ".part") -> Part:
        return Part(self._incoming / f"{_label(name)}{suffix}")

    def path_of(self, name: str) -> Path:
        """Refuses a name that leaves the folder, by its spelling or through a link."""
        path = self.root / require_safe(name)
        if not Path(os.path.realpath(path)).is_relative_to(self.root):
            raise Refusal(400, f"the name {name!r} leads out of the folder")
        return path

    def store(self, offer: Offer) -> Receipt:
        [outcome] = self.store_all([offer])
        if isinstance(outcome, TransportError):
            raise outcome
        return outcome

    def store_all(self, offers: Sequence[Offer]) -> list[Receipt | TransportError]:
        """Name and log these together. Where the outcome is an error, the parts are still there."""
        outcomes: dict[int, Receipt | TransportError] = {}
        entries = {
            number: Entry(offer.receipt, offer.part, offer.spent)
            for number, offer in enumerate(offers)
        }
        while entries:
            self.ledger.commit([*entries.values()])
            tried, entries = entries, {}
            for number, entry in tried.items():
                try:
                    if entry.taken:
                        entries[number] = self._instead(entry, offers[number].other_name)
                    else:
                        outcomes[number] = entry.error or entry.receipt
                except TransportError as error:
                    outcomes[number] = error
        return [outcomes[number] for number in range(len(offers))]

    def _instead(self, entry: Entry, other_name: str | None) -> Entry:
        """What to do with a part whose name is taken."""
        receipt, index = entry.receipt, self.ledger.index
        assert receipt.name is not None and entry.part is not None
        name, target = receipt.name, self.path_of(receipt.name)
        with os_errors("store", name):
            there = self._digest_now(name) if target.is_file() else None
            if there is None and not os.path.lexists(target):  # it has just been moved away
                return Entry(receipt, entry.part, entry.spent)
            index.catch_up()
        # Stages need not give the same twice, so it is enough that these bytes once became that.
        if there and (
            there == receipt.stored_sha256 or index.came_from(name, there, receipt.sha256)
        ):
            receipt = replace(receipt, stored_sha256=there)
            if not index.has_stored_line(name, there):
                self.ledger.log(receipt)
            return Entry(replace(receipt, status="duplicate"), None, (*entry.spent, entry.part))
        if other_name not in (None, name):
            assert other_name is not None
            self.path_of(other_name)
            return Entry(replace(receipt, name=other_name), entry.part, entry.spent)
        if target.is_dir():
            raise Refusal(409, f"{name} is a folder; give a name in it")
        raise Refusal(409, f"{name} exists, with other bytes")

    def _digest_now(self, name: str) -> str | None:
        """Not from the index: the sender's copy is about to be given up for this one."""
        with suppress(FileNotFoundError), open(self.root / name, "rb") as file:
            for _ in range(2):  # a part that is losing its own name changes its time once
                status = os.fstat(file.fileno())
                file.seek(0)
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                if self.ledger.vouch(name, file.fileno(), status):
                    return digest
        return None

    def quarantine(self, path: Path, receipt: Receipt, label: str | None = None) -> Receipt:
        """Keep a part beside its reason, and log it. This needs no free space to succeed."""
        label = label or _label(receipt.name)
        with self._lock:
            try:
                self._quarantine.mkdir(exist_ok=True)
                used = self._quarantine_bytes() + path.stat().st_size + 2 * _OVERHEAD
                if used > self._quarantine_limit:
                    raise OSError(f"the quarantine's limit is {self._quarantine_limit} bytes")
                path.rename(self._quarantine / f"{label}.partial")
            except OSError as error:
                reason = f"{receipt.error}; not kept: {error.strerror or error}"
                receipt = replace(receipt, status="discarded", error=reason)
                with suppress(OSError):
                    path.unlink()
            else:
                receipt = replace(receipt, quarantine=f"{QUARANTINE}/{label}.partial")
                with suppress(OSError):
                    (self._quarantine / f"{label}.json").write_text(receipt.to_json() + "\n")
                    self._quarantined = self._quarantine.stat().st_mtime_ns, used
        self.ledger.log(receipt)
        return receipt

    def _quarantine_bytes(self) -> int:
        if self._quarantine.stat().st_mtime_ns != self._quarantined[0]:  # someone has cleared up
            sizes = [each.lstat().st_size + _OVERHEAD for each in self._quarantine.iterdir()]
            self._quarantined = self._quarantine.stat().st_mtime_ns, sum(sizes)
        return self._quarantined[1]


def _label(name: str | None) -> str:
    """A name of its own for a part, which still tells what it was to be."""
    hint = re.sub(r"[^A-Za-z0-9_.+-]", "_", name or "")[-100:]
    return f"{unique_stem()}-{hint}" if hint else unique_stem()
