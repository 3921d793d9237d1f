"""What stages have made of which bytes, kept on the sender's machine from run to run.

A stage may write the time, so making a file again does not tell whether the receiver has it. A
line here is written before its file is sent. It proves nothing alone: the listing must agree.
"""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

from fitsstream.service.receipts import log
from fitsstream.transports.files import state_folder

_TABLE = (
    "CREATE TABLE IF NOT EXISTS made (origin BLOB, name BLOB, sha256 TEXT, size INT,"
    " PRIMARY KEY (origin, name, sha256)) WITHOUT ROWID"
)


class Made(NamedTuple):
    name: str
    sha256: str
    size: int


class Lineage:
    """It blocks. Many threads and processes may share it, and a sender can do without it."""

    def __init__(self) -> None:
        self._path = os.path.join(state_folder(), "made-1.sqlite")
        self._lock = threading.Lock()
        self._base: sqlite3.Connection | None = None
        self._has_warned = False

    def close(self) -> None:
        if self._base is not None:
            self._base.close()

    def made_of(self, origin: bytes) -> list[Made]:
        rows = self._run("SELECT name, sha256, size FROM made WHERE origin = ?", [(origin,)])
        return [Made(os.fsdecode(name), sha256, size) for name, sha256, size in rows]

    def note(self, lines: Iterable[tuple[bytes, Made]]) -> None:
        rows = [(origin, os.fsencode(m.name), m.sha256, m.size) for origin, m in lines]
        self._run("REPLACE INTO made VALUES (?, ?, ?, ?)", rows)

    def _run(self, statement: str, rows: list[Any]) -> list[Any]:
        with self._lock:
            try:
                with self._opened() as base:
                    return [found for row in rows for found in base.execute(statement, row)]
            except (sqlite3.Error, OSError) as error:
                if not self._has_warned:
                    message = "%s: %s; a later run may not recognise what the stages made"
                    log.warning(message, self._path, getattr(error, "strerror", None) or error)
                self._has_warned = True
                return []

    def _opened(self) -> sqlite3.Connection:
        if self._base is None:
            os.makedirs(os.path.dirname(self._path), exist_ok=True)
            base = sqlite3.connect(self._path, timeout=60, check_same_thread=False)
            try:
                base.execute(_TABLE)
            except sqlite3.Error:
                base.close()
                raise
            self._base = base
        return self._base
