"""A cache of what the logs say, and of the digests of files, in SQLite.

It may be deleted while no receiver runs, and may fail at any time. Then files are hashed again and
logs are read again. A digest is given only for a file whose inode, size and times are as they were.
"""

from __future__ import annotations

import math
import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from fitsstream.runtime import system
from fitsstream.service.receipts import Receipt, receipt_from
from fitsstream.service.receiver.logbook import Span
from fitsstream.service.receiver.names import LOG

_TAIL = 300  # bytes before a place in a log, by which it is known for the same log
_LINES_AT_ONCE = 1000

# A lock for the whole run spares the shared memory that network file systems lack.
_SETUP = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA temp_store = MEMORY;
    BEGIN;
    CREATE TABLE IF NOT EXISTS files (name TEXT PRIMARY KEY, stamp TEXT, stored TEXT) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS lines (
        name TEXT, stored TEXT, arrived TEXT, time TEXT, stored_in TEXT,
        PRIMARY KEY (name, stored, arrived)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS logs (inode TEXT PRIMARY KEY, place INTEGER, tail BLOB);
    COMMIT;
"""
_ADD_FILE = "INSERT OR REPLACE INTO files VALUES (?, ?, ?)"
_ADD_LINE = """
    INSERT INTO lines VALUES (?, ?, ?, ?, ?) ON CONFLICT (name, stored, arrived) DO UPDATE
    SET time = max(time, excluded.time), stored_in = coalesce(excluded.stored_in, stored_in)
"""
_ADD_LOG = "INSERT OR REPLACE INTO logs VALUES (?, ?, ?)"

_Rows = Iterable[Sequence[object]]


def stamp_of(status: os.stat_result) -> str:
    """Changes whenever the file does, even if its time of modification is put back."""
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class Index:
    def __init__(self, root: Path, path: Path) -> None:
        self._root, self._path = root, path
        self._lock = threading.RLock()
        self._reading = threading.Lock()
        self._rotated: list[Path] | None = None  # the older logs that are yet to be read
        self._database = self._connect()

    def _connect(self) -> sqlite3.Connection:
        for _ in range(2):
            try:
                return _opened(self._path)
            except sqlite3.Error:
                self._delete()
        return _opened("")  # a temporary one, as on a full disk

    def _delete(self) -> None:
        for suffix in ("", "-wal"):
            with suppress(OSError):
                os.unlink(f"{self._path}{suffix}")

    def close(self) -> None:
        with self._lock, suppress(sqlite3.Error):
            self._database.close()

    def _ask(self, question: str, *values: object) -> Any:
        with self._lock:
            try:
                return self._database.execute(question, values).fetchone()
            except sqlite3.Error as error:
                self._mend(error)
                return None

    def _write(self, *changes: tuple[str, _Rows]) -> bool:
        with self._lock:
            try:
                with self._database:
                    for statement, rows in changes:
                        self._database.executemany(statement, rows)
            except sqlite3.Error as error:
                self._mend(error)
                return False
        return True

    def _mend(self, error: sqlite3.Error) -> None:
        if type(error) is sqlite3.DatabaseError:  # damage, and not a want of room
            self.close()
            self._delete()
            self._database, self._rotated = self._connect(), None

    def digest(self, name: str, status: os.stat_result) -> str | None:
        question = "SELECT stored FROM files WHERE name = ? AND stamp = ?"
        row = self._ask(question, name, stamp_of(status))
        return row[0] if row else None

    def remember(self, name: str, status: os.stat_result, digest: str) -> None:
        self._write((_ADD_FILE, [(name, stamp_of(status), digest)]))

    def origin(self, name: str, stored: str) -> str | None:
        """The digest of what last arrived and became this file."""
        question = "SELECT arrived FROM lines WHERE name = ? AND stored = ? ORDER BY time DESC"
        row = self._ask(f"{question} LIMIT 1", name, stored)
        return row[0] if row else None

    def came_from(self, name: str, stored: str, arrived: str | None) -> bool:
        question = "SELECT 1 FROM lines WHERE name = ? AND stored = ? AND arrived = ?"
        return self._ask(question, name, stored, arrived) is not None

    def has_stored_line(self, name: str | None, stored: str | None) -> bool:
        question = "SELECT 1 FROM lines WHERE name = ? AND stored = ? AND stored_in IS NOT NULL"
        return self._ask(question, name, stored) is not None

    def stored_at(self, name: str, stored: str) -> float:
        """When a log last said that this file was safe, in seconds since 1970; or else 0."""
        row = self._ask("SELECT max(time) FROM lines WHERE name = ? AND stored = ?", name, stored)
        with suppress(TypeError, ValueError):
            return datetime.fromisoformat(row[0]).timestamp()
        return 0

    def add(self, span: Span, receipts: Sequence[Receipt], files: _Rows) -> None:
        """Take lines that were just logged, and the name, stamp and digest of each new file."""
        inode = str(span.inode)
        changes = [(_ADD_FILE, files), (_ADD_LINE, _rows_of(receipts, inode))]
        with self._lock:
            place = self._ask("SELECT place, tail FROM logs WHERE inode = ?", inode) or (0, b"")
            if place[0] == span.start:
                tail = (place[1] + span.text[-_TAIL:])[-_TAIL:]
                changes.append((_ADD_LOG, [(inode, span.start + len(span.text), tail)]))
            self._write(*changes)

    def catch_up(self, deadline: float = math.inf) -> bool:
        """Read what it has not seen of the logs. False if the time ran out first."""
        if not self._reading.acquire(timeout=-1 if deadline == math.inf else 1):
            return False
        try:
            if (rotated := self._rotated) is None:
                with os.scandir(self._root) as entries:
                    older = (e for e in entries if e.name.startswith(LOG) and e.name != LOG)
                    self._rotated = rotated = [Path(e) for e in older if e.is_file()]
            while rotated:
                if not self._read(rotated[-1], deadline):
                    return False
                rotated.pop()
            return self._read(self._root / LOG, deadline)
        finally:
            self._reading.release()

    def _read(self, path: Path, deadline: float) -> bool:
        with suppress(FileNotFoundError, PermissionError), open(path, "rb") as log:
            inode = str(os.fstat(log.fileno()).st_ino)
            log.seek(place := self._place_in(log, inode))
            while lines := [each for each in islice(log, _LINES_AT_ONCE) if each.endswith(b"\n")]:
                place += sum(map(len, lines))
                receipts = [receipt_from(line.decode(errors="replace")) for line in lines]
                mark = inode, place, _tail(log, place)
                if not self._write((_ADD_LINE, _rows_of(receipts, inode)), (_ADD_LOG, [mark])):
                    break
                if len(lines) < _LINES_AT_ONCE:
                    break
                if time.monotonic() > deadline:
                    return False
        return True

    def _place_in(self, log: BinaryIO, inode: str) -> int:
        place, tail = self._ask("SELECT place, tail FROM logs WHERE inode = ?", inode) or (0, b"")
        if _tail(log, place) == tail:
            return int(place)
        # It has been cut or edited, so lines that it had may be gone.
        self._write(
            ("UPDATE lines SET stored_in = NULL WHERE stored_in = ?", [(inode,)]),
            ("DELETE FROM logs WHERE inode = ?", [(inode,)]),
        )
        return 0


def _opened(path: Path | str) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=0, check_same_thread=False)
    try:
        database.executescript(_SETUP)
    except sqlite3.Error:
        database.close()
        raise
    return database


def _tail(log: BinaryIO, place: int) -> bytes:
    return system.read_at(log.fileno(), min(place, _TAIL), max(0, place - _TAIL))


def _rows_of(receipts: Iterable[Receipt | None], inode: str) -> _Rows:
    for each in receipts:
        if each is not None and each.status in ("stored", "duplicate"):
            row = each.name, each.stored_sha256, each.sha256, each.time
            if all(type(value) is str and value.isprintable() for value in row):
                yield *row, inode if each.status == "stored" else None
