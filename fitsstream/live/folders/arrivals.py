"""A finished file, and the copy of it that its writer can no longer change or take away."""

from __future__ import annotations

import os
import zlib
from contextlib import ExitStack
from typing import NamedTuple

from fitsstream.core.errors import LimitError
from fitsstream.runtime import system
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK


def stamp_of(status: os.stat_result) -> str:
    """While this stays the same, so do the bytes."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class Copy(NamedTuple):
    content: bytes | Spool
    digest: str | None
    """None if the file cannot be read."""
    fault: str | None = None

    def close(self) -> None:
        if isinstance(self.content, Spool):
            self.content.close()


class Arrival(NamedTuple):
    path: str
    within: str
    """Its path from the watched folder."""
    stamp: str
    known: str | None
    """The digest of the last file of this name. Tools often set a file's times after closing it."""
    was_closed: bool

    def copy(self, limit: int | None) -> Copy | None:
        """None if it has changed or gone since it was found finished."""
        with ExitStack() as stack:
            spool, crc = stack.enter_context(Spool(limit)), 0
            try:
                with open(self.path, "rb", buffering=0, opener=without_waiting) as file:
                    if stamp_of(os.fstat(file.fileno())) != self.stamp:
                        return None
                    while chunk := file.read(CHUNK):
                        spool.append(chunk)
                        crc = zlib.crc32(chunk, crc)
                    status = os.fstat(file.fileno())
            except (FileNotFoundError, NotADirectoryError):
                return None
            except OSError as error:
                return Copy(b"", None, f"cannot read: {error.strerror}")
            except LimitError:
                return Copy(b"", None, f"it is larger than the spool limit of {limit} bytes")
            # Removing or renaming a file changes the last part of its stamp, and spoils no copy.
            if stamp_of(status).split()[:2] != self.stamp.split()[:2]:
                return None
            digest = f"{spool.size} {crc:08x}"
            if spool.size <= CHUNK:
                return Copy(spool.read(0, CHUNK), digest)
            stack.pop_all()
            return Copy(spool, digest)


def without_waiting(path: str, flags: int) -> int:
    """An opener that does not hang on a name which has just become a FIFO's."""
    return system.open_fd(path, flags | system.NO_WAIT)
