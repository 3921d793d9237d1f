"""What a watch has taken, in SQLite: that survives a kill, and needs no memory for each file."""

from __future__ import annotations

import hashlib
import os
import sqlite3
import threading
from collections.abc import Sequence
from typing import Any

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.live.folders.scope import Scope
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.files import state_folder

FOR_THIS_RUN = 1 << 62
"""A turn that is never done, so that the next run tries the file again."""

_APPLICATION, _VERSION = int.from_bytes(b"fsWa"), 1
_TABLES = (
    # `turn` is null once the file is done.
    "CREATE TABLE files (name BLOB PRIMARY KEY, stamp TEXT, digest TEXT, turn INT) WITHOUT ROWID",
    "CREATE INDEX undone ON files (turn) WHERE turn IS NOT NULL",
    # The outputs of files that are not done. Each is noted before it gets its name.
    "CREATE TABLE outputs (name BLOB, digest TEXT, number INT, path BLOB, identity TEXT,"
    " PRIMARY KEY (name, number)) WITHOUT ROWID",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_VERSION}",
)


def place_for(scope: Scope, outputs: Sequence[str]) -> str | None:
    """Hidden in the first local folder of outputs; for an object store, among the user's files."""
    if not outputs:
        return None
    identity = scope.identity
    if local := next((each for each in outputs if not scheme_of(each)), None):
        folder = os.path.join(os.path.abspath(local), ".watched")
    else:
        folder, identity = state_folder(), f"{identity}\0{outputs[0]}"
    return os.path.join(folder, f"{hashlib.sha256(os.fsencode(identity)).hexdigest()[:16]}.sqlite")


class Record:
    """With no path it lasts for one run. Any thread may use it, but only one process.

    A power cut may lose its last lines, which repeats those files and misses none.
    """

    def __init__(self, path: str | None) -> None:
        self._name = path or "the record of the watch"
        self._lock = threading.Lock()
        if path is not None:
            with os_errors("create the folder", folder := os.path.dirname(os.path.abspath(path))):
                os.makedirs(folder, exist_ok=True)
        try:
            self._base = sqlite3.connect(
                path or "", timeout=2, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise self._failure(error) from error
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def _prepare(self) -> None:
        self._run("PRAGMA locking_mode = EXCLUSIVE")  # with which WAL works on a network mount too
        if is_used := self._run("SELECT 1 FROM sqlite_master"):
            if self._run("PRAGMA application_id") != (_APPLICATION,):
                raise TransportError("this is not the record of a watch", source=self._name)
            if self._run("PRAGMA user_version") != (_VERSION,):
                message = "the record was made by another version of fitsstream"
                raise TransportError(message, source=self._name)
        for setting in ("journal_mode = WAL", "synchronous = NORMAL", "cache_size = -512"):
            self._run(f"PRAGMA {setting}")
        self._run("BEGIN EXCLUSIVE")
        for statement in () if is_used else _TABLES:
            self._run(statement)
        self._run("DELETE FROM files WHERE turn IS NOT NULL")
        self._run("COMMIT")

    def _run(self, statement: str, *values: object) -> Any:
        """The first row, if there is one."""
        try:
            with self._lock:
                return next(iter(self._base.execute(statement, values).fetchall()), None)
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def _failure(self, error: sqlite3.Error) -> TransportError:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            return TransportError("another run is watching with this record", source=self._name)
        return TransportError(f"cannot keep the record of the watch: {error}", source=self._name)

    def close(self) -> None:
        with self._lock:
            self._base.close()

    def last(self, name: str) -> tuple[str | None, str | None]:
        """The stamp and the digest of the file that was last taken under this name."""
        row = self._run("SELECT stamp, digest FROM files WHERE name = ?", os.fsencode(name))
        return row or (None, None)

    def take(self, name: str, stamp: str, digest: str | None, turn: int) -> None:
        self._run("REPLACE INTO files VALUES (?, ?, ?, ?)", os.fsencode(name), stamp, digest, turn)

    def restamp(self, name: str, stamp: str) -> None:
        """The file has other times, and the same bytes."""
        self._run("UPDATE files SET stamp = ? WHERE name = ?", stamp, os.fsencode(name))

    def done(self, turn: int) -> None:
        """This turn and all before it."""
        self._run("UPDATE files SET turn = NULL WHERE turn <= ?", turn)
        self._run(
            "DELETE FROM outputs WHERE EXISTS (SELECT 1 FROM files WHERE name = outputs.name"
            " AND digest = outputs.digest AND turn IS NULL)"
        )

    def output(self, name: str, digest: str, number: int) -> Output:
        return Output(self, (os.fsencode(name), digest, number))


class Output:
    """The Attempt of one output of one file."""

    def __init__(self, record: Record, key: tuple[bytes, str, int]) -> None:
        self._run, self._key = record._run, key

    def earlier(self) -> str | None:
        asked = "SELECT path, identity FROM outputs WHERE name = ? AND digest = ? AND number = ?"
        path, identity = self._run(asked, *self._key) or (None, None)
        return os.fsdecode(path) if path and _identity(path) == identity else None

    def intend(self, temporary: str, path: str) -> None:
        row = *self._key, os.fsencode(os.path.abspath(path)), _identity(temporary) or ""
        self._run("REPLACE INTO outputs VALUES (?, ?, ?, ?, ?)", *row)


def _identity(path: str | bytes) -> str | None:
    """What a file keeps when it is renamed."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns}"
