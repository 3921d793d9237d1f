"""The receiver's folder on disk; docs/receiver.md has its layout.

Everything here blocks, and is called in worker threads. Bytes reach the disk before the name
that promises them, and the name before the line in the log.
"""

from __future__ import annotations

import fcntl
import os
import re
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.service.receipts import VERSION, Receipt, Refusal, receipt_from
from fitsstream.service.receiver.names import LOG, QUARANTINE, require_safe, unique_stem
from fitsstream.transports.base import Bytes
from fitsstream.transports.files import file_sha256, publish, sync_folder, write_at

_MARK = f"fitsstream receiver {VERSION}\n"
_OVERHEAD = 4096  # counted for each file in quarantine, so that empty ones cannot pile up


class Part:
    """A file that has no name in the folder yet."""

    def __init__(self, path: Path, create: bool = True) -> None:
        self.path = path
        with os_errors("create" if create else "open", "the folder"):
            self._fd = os.open(path, os.O_RDWR | (os.O_CREAT | os.O_EXCL) * create, 0o666)
        self.size = os.fstat(self._fd).st_size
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
            return os.pread(self._fd, min(size, self.size - offset), offset)

    def truncate(self, size: int) -> None:
        self.size = size
        with suppress(OSError):
            os.ftruncate(self._fd, size)

    def sync(self) -> None:
        size = self.size
        with os_errors("sync", "the folder"):
            try:
                os.fsync(self._fd)
            except OSError:
                # A second try would succeed whatever was lost, so what may be resumed goes back.
                if self._synced is not None:
                    self.truncate(self._synced)
                raise
        if self._synced is not None:
            self._synced = size

    def close(self) -> None:
        os.close(self._fd)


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
        """Take the folder, and quarantine what a killed receiver left in it."""
        with os_errors("use the folder", str(self.root)), ExitStack() as stack:
            for folder in (self.uploads, self._incoming):
                _make_folders(folder)
            mark = stack.enter_context(open(self.uploads.parent / "version", "a+"))
            try:
                fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError("another receiver is using it") from None
            mark.seek(0)
            if (found := mark.read(100)) not in ("", _MARK):
                raise OSError(f"its format is {found.strip()!r}, not {_MARK.strip()!r}")
            mark.write("" if found else _MARK)
            mark.flush()
            receipts = [each for path in self._incoming.iterdir() for each in self._recover(path)]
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

    def store(self, part: Part, receipt: Receipt) -> Receipt | None:
        """Give a part its name, or find it there already. None if other bytes have the name."""
        assert receipt.name is not None
        target = self.path_of(receipt.name)
        part.sync()
        with os_errors("store", receipt.name):
            try:
                _make_folders(target.parent)
            except (FileExistsError, NotADirectoryError):
                raise Refusal(409, f"a file stands where {receipt.name} needs a folder") from None
            if not publish(str(part.path), str(target)):
                there = file_sha256(target) if target.is_file() else None
                if there != receipt.stored_sha256 and not self._came_from(receipt, there):
                    return None
                receipt = replace(receipt, status="duplicate", stored_sha256=there)
                part.path.unlink()
            sync_folder(target.parent)
        return receipt

    def _came_from(self, receipt: Receipt, stored: str | None) -> bool:
        """Whether these bytes once became that file. Stages need not give the same twice."""
        wanted = receipt.name, receipt.sha256, stored
        with suppress(FileNotFoundError), open(self.root / LOG, errors="replace") as log:
            earlier = (receipt_from(line) for line in log if stored and stored in line)
            return any(r and (r.name, r.sha256, r.stored_sha256) == wanted for r in earlier)
        return False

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
        with suppress(TransportError):
            self.log(receipt)
        return receipt

    def _quarantine_bytes(self) -> int:
        if self._quarantine.stat().st_mtime_ns != self._quarantined[0]:  # someone has cleared up
            sizes = [each.lstat().st_size + _OVERHEAD for each in self._quarantine.iterdir()]
            self._quarantined = self._quarantine.stat().st_mtime_ns, sum(sizes)
        return self._quarantined[1]

    def log(self, receipt: Receipt) -> None:
        """The log is opened for each line, so it can be rotated by renaming it."""
        with os_errors("write", LOG), open(self.root / LOG, "a+b", buffering=0) as log:
            with self._lock:
                end = log.seek(0, os.SEEK_END)
                torn = end > 0 and os.pread(log.fileno(), 1, end - 1) != b"\n"  # by a power cut
                try:
                    write_at(log.fileno(), b"\n" * torn + receipt.to_json().encode() + b"\n", end)
                except OSError:
                    log.truncate(end)
                    raise
            os.fsync(log.fileno())
            if not end:
                sync_folder(self.root)


def _label(name: str | None) -> str:
    """A name of its own for a part, which still tells what it was to be."""
    hint = re.sub(r"[^A-Za-z0-9_.+-]", "_", name or "")[-100:]
    return f"{unique_stem()}-{hint}" if hint else unique_stem()


def _make_folders(path: Path) -> None:
    if not path.is_dir():
        _make_folders(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)
