"""Naming files and logging them as one step, for many at a time.

Whichever thread has the lock does the work of all that wait for it, so a crowd shares its syncs.
A group goes: a note of intent, the names, a sync of their folders, the lines, a sync of the log.
If a step fails the names are taken back; if the process is killed, the note says which files are
owed a line. Everything here blocks, and is called in worker threads.
"""

from __future__ import annotations

import json
import os
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.system import write_at
from fitsstream.service.receipts import Receipt, Refusal, receipt_of
from fitsstream.service.receiver.index import Index, stamp_of
from fitsstream.service.receiver.logbook import Logbook
from fitsstream.service.receiver.names import LOG
from fitsstream.transports.files import publish

_MOST_OWED = 1000  # lines that wait in memory for room in the log


@dataclass(slots=True, eq=False)
class Entry:
    """A line for the log. With a `part`, which is synced, that first gets the receipt's name."""

    receipt: Receipt
    part: str | None = None
    spent: Sequence[str] = ()
    """Parts that are of no more use once the line is written."""
    taken: bool = False
    """Whether something else has the name. Then nothing was done."""
    error: TransportError | None = None
    line: str = field(init=False)
    before: os.stat_result | None = field(init=False)

    def __post_init__(self) -> None:
        self.line, self.before = self.receipt.to_json(), None

    def fail(self, action: str, name: str | None, cause: OSError) -> None:
        self.error = TransportError(f"cannot {action}: {cause.strerror or cause}", source=name)
        self.error.__cause__ = cause


class Ledger:
    def __init__(self, root: Path, own: Path) -> None:
        self._root = str(root)
        self.lock = threading.Lock()
        """While it is held, no name in the folder is one that may yet be taken back."""
        self._waiting: deque[Sequence[Entry]] = deque()
        self._owed: list[Entry] = []
        with ExitStack() as stack:
            self._root_fd = system.open_fd(root, os.O_RDONLY)
            stack.callback(os.close, self._root_fd)
            self._intent = system.open_fd(own / "naming", os.O_RDWR | os.O_CREAT)
            stack.callback(os.close, self._intent)
            self._log = stack.enter_context(closing(Logbook(root, self._root_fd)))
            self.index = stack.enter_context(closing(Index(root, own / "index.sqlite")))
            self._held = stack.pop_all()

    def close(self) -> None:
        if self._owed:
            self.commit([])
        self._held.close()

    def recover(self) -> list[Receipt]:
        """Log the files that a killed receiver had named."""
        found = []
        for note in system.read_at(self._intent, os.fstat(self._intent).st_size, 0).splitlines():
            with suppress(ValueError, TypeError):  # the kill cut it short, before any naming
                inode, size, parts, record = json.loads(note)
                receipt, parts = receipt_of(record), [*map(self._path, parts)]
                if receipt is not None and self._was_named(receipt, inode, size, parts):
                    found.append(receipt)
                    _remove(parts)
        if found:
            self.index.catch_up()
        has_line = self.index.has_stored_line
        owed = [each for each in found if not has_line(each.name, each.stored_sha256)]
        for folder in {os.path.dirname(each.name or "") for each in owed}:
            with suppress(FileNotFoundError):
                self._sync(folder)
        self._owed = [*map(Entry, owed)]
        self.commit([])
        return owed

    def _was_named(self, receipt: Receipt, inode: int, size: int, parts: list[str]) -> bool:
        if not parts:  # it was owed already
            return True
        with suppress(OSError):
            there = os.lstat(self._path(receipt.name))
            return (there.st_ino, there.st_size) == (inode, size)
        with suppress(OSError):  # it may have been moved away since
            return os.stat(parts[0]).st_nlink > 1
        return False

    def log(self, receipt: Receipt) -> None:
        """Log what cannot be undone: now, or else with the next line that there is room for."""
        self.commit([entry := Entry(receipt)])
        with self.lock:
            if entry.error is not None and len(self._owed) < _MOST_OWED:
                self._owed.append(entry)

    def commit(self, entries: Sequence[Entry]) -> None:
        """Afterwards each is durable, or is `taken`, or has an `error` and has left no trace."""
        self._waiting.append(entries)
        with self.lock:
            if not self._waiting:  # another thread has seen to them
                return
            group = [each for _ in range(len(self._waiting)) for each in self._waiting.popleft()]
            try:
                self._commit(group)
            except BaseException as error:  # no other thread may take silence for success
                for entry in group:
                    entry.error = Refusal(500, f"the receiver failed: {error!r}")
                raise

    def _commit(self, group: list[Entry]) -> None:
        try:
            if group or self._owed:
                self._log.ready()
            self._note(group)
        except OSError as error:
            for entry in group:
                entry.fail("write", LOG, error)
            return
        self._name([entry for entry in group if entry.before is not None])
        done = [entry for entry in group if not entry.taken and entry.error is None]
        if lines := [*self._owed, *done]:
            try:
                span = self._log.append([entry.line for entry in lines])
            except OSError as error:
                for entry in done:
                    self._take_back(entry)
                    entry.fail("write", LOG, error)
            else:
                self._owed = []
                files = [row for entry in done if (row := self._finish(entry))]
                self.index.add(span, [entry.receipt for entry in lines], files)
        with suppress(OSError):
            self._note([])

    def _note(self, group: list[Entry]) -> None:
        """Say what is about to be named. A kill does not lose this, so it needs no sync."""
        notes = [f"[0, 0, [], {e.line}]\n" for e in self._owed if e.receipt.status == "stored"]
        for entry in group:
            if entry.part is not None:
                try:
                    entry.before = before = os.stat(entry.part)
                except OSError as error:
                    entry.fail("store", entry.receipt.name, error)
                    continue
                parts = json.dumps([p[len(self._root) + 1 :] for p in (entry.part, *entry.spent)])
                notes.append(f"[{before.st_ino}, {before.st_size}, {parts}, {entry.line}]\n")
        write_at(self._intent, text := "".join(notes).encode(), 0)
        os.ftruncate(self._intent, len(text))

    def _name(self, entries: list[Entry]) -> None:
        named: dict[str, list[Entry]] = {}
        for entry in entries:
            folder = (name := entry.receipt.name or "").rpartition("/")[0]
            try:
                if folder not in named:
                    make_folders(Path(self._root, folder))
                    named[folder] = []
                if self._link(entry):
                    named[folder].append(entry)
                else:
                    entry.taken = True
            except (FileExistsError, NotADirectoryError):
                entry.error = Refusal(409, f"a file stands where {name} needs a folder")
            except OSError as error:
                entry.fail("store", name, error)
        for folder, its in named.items():
            try:
                if its:
                    self._sync(folder)
            except OSError as error:
                for entry in its:
                    self._take_back(entry)
                    entry.fail("store", entry.receipt.name, error)

    def _link(self, entry: Entry) -> bool:
        """False if the name is taken. The part keeps its own too, wherever a file can have two."""
        assert entry.part is not None
        return publish(entry.part, self._path(entry.receipt.name), keep=True)

    def _take_back(self, entry: Entry) -> None:
        if entry.part is None:
            return
        target = self._path(entry.receipt.name)
        try:
            if os.path.lexists(entry.part):
                os.unlink(target)
            else:
                os.rename(target, entry.part)
        except OSError:  # it stays, or someone has taken it already
            self._owed.append(entry)

    def _finish(self, entry: Entry) -> tuple[str | None, str, str | None] | None:
        """Clear up, and give the row for the index if the file is still what was checked."""
        _remove(entry.spent if entry.part is None else (*entry.spent, entry.part))
        if (before := entry.before) is not None:
            with suppress(OSError):
                now = os.stat(self._path(entry.receipt.name))
                if os.path.samestat(now, before) and now.st_mtime_ns == before.st_mtime_ns:
                    return entry.receipt.name, stamp_of(now), entry.receipt.stored_sha256
        return None

    def _sync(self, folder: str) -> None:
        if folder:
            system.sync_path(self._path(folder))
        else:
            system.sync(self._root_fd)

    def _path(self, name: str | None) -> str:
        return f"{self._root}/{name}"

    def vouch(self, name: str, unsynced: int | None, status: os.stat_result) -> bool:
        """Sync a file by that descriptor, if any, and say whether `status` is still true of it."""
        with os_errors("sync", name), suppress(FileNotFoundError):
            if unsynced is not None:
                system.sync(unsynced)
                self._sync(os.path.dirname(name))
            with self.lock:
                return stamp_of(os.stat(self._path(name))) == stamp_of(status)
        return False


def _remove(paths: Sequence[str]) -> None:
    for path in paths:
        with suppress(OSError):
            os.unlink(path)


def make_folders(path: Path) -> None:
    if not path.is_dir():
        make_folders(path.parent)
        path.mkdir(exist_ok=True)
        try:
            system.sync_path(path.parent)
        except OSError:  # or the next try would take it for durable
            with suppress(OSError):
                path.rmdir()
            raise
