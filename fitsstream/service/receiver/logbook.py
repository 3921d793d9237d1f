"""The log of receipts, which can be rotated by renaming it.

It is kept open, so that a line can be written when the process has no descriptor to spare.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fitsstream.runtime import system
from fitsstream.runtime.system import write_at
from fitsstream.service.receiver.names import LOG


class Span(NamedTuple):
    """Bytes that have been added to the log that has this inode."""

    inode: int
    start: int
    text: bytes


class Logbook:
    """For one thread at a time."""

    def __init__(self, root: Path, root_fd: int) -> None:
        self._path = str(root / LOG)
        self._root_fd = root_fd
        self._fd: int | None = os.dup(root_fd)  # holds a place until there is a log
        self._name_is_synced = False

    def ready(self) -> int:
        """The descriptor of the file that has the log's name now."""
        with suppress(FileNotFoundError):
            if self._fd is not None and os.path.samestat(os.stat(self._path), os.fstat(self._fd)):
                return self._fd
        self.close()
        self._fd = system.open_fd(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT)
        self._name_is_synced = False
        return self._fd

    def append(self, lines: Sequence[str]) -> Span:
        """Write and sync all of these, or leave none."""
        status = os.fstat(fd := self.ready())
        end = status.st_size
        torn = end > 0 and system.read_at(fd, 1, end - 1) != b"\n"  # by a power cut
        text = b"\n" * torn + "\n".join([*lines, ""]).encode()
        try:
            write_at(fd, text, end)
            system.sync(fd)
            if not self._name_is_synced:
                system.sync(self._root_fd)
                self._name_is_synced = True
        except OSError:
            with suppress(OSError):
                os.ftruncate(fd, end)
            raise
        return Span(status.st_ino, end, text)

    def close(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            os.close(fd)
