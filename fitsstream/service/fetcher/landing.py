"""Where a fetched file comes to lie. Everything here blocks.

A name is followed from the top folder one part at a time, by descriptors and never through a
link, so neither its spelling nor what is in the folder can lead a write out of it.
"""

from __future__ import annotations

import errno
import hashlib
import os
import stat
from contextlib import ExitStack, suppress
from datetime import datetime

from fitsstream.core.errors import FormatError, os_errors
from fitsstream.pipeline.naming import fault_of
from fitsstream.runtime import system
from fitsstream.runtime.system import write_at
from fitsstream.service.sender.entries import Entry
from fitsstream.transports.base import CHUNK, Bytes

_NO_LINK = system.NO_FOLLOW | system.NO_WAIT


class Landing:
    """One file. Its bytes wait in a hidden part beside it, which a later run takes up."""

    def __init__(self, top: str, entry: Entry) -> None:
        if fault := fault_of(entry.name):
            raise FormatError(f"the listing has the name {entry.name[:100]!r}, which {fault}")
        self.path = os.path.join(top, entry.name)
        self.size = 0
        """Of the part."""
        self._top, self._entry = top, entry
        *self._folders, self._name = entry.name.split("/")
        mark = hashlib.sha256(f"{self._name}/{entry.stored_sha256}".encode()).hexdigest()[:16]
        self._part = f".{self._name[:40]}.{mark}.fetching"
        self._held = ExitStack()
        self._folder = self._fd = -1
        self._is_locked = False

    def close(self) -> None:
        if self._is_locked and not self.size:
            with suppress(OSError):
                os.unlink(self._part, dir_fd=self._folder)
        self._held.close()

    def _open(self, name: str, flags: int, within: int | None) -> int:
        fd = system.open_fd(name, flags, within)
        self._held.callback(os.close, fd)
        return fd

    def find(self) -> int | None:
        """Make the way to it. Gives the size of the file that has its name, which is then open."""
        with os_errors("write", self.path):
            self._folder = self._open(self._top, os.O_RDONLY | system.ONLY_FOLDER, None)
            for name in self._folders:
                self._descend(name)
            try:
                status = os.lstat(self._name, dir_fd=self._folder)
            except FileNotFoundError:
                return None
            if not stat.S_ISREG(status.st_mode):
                raise OSError("a link, a folder or a device has that name")
            self._fd = self._open(self._name, os.O_RDONLY | _NO_LINK, self._folder)
            return status.st_size

    def _descend(self, name: str) -> None:
        with suppress(FileExistsError):
            os.mkdir(name, dir_fd=self._folder)
            system.sync(self._folder)
        if stat.S_ISLNK(os.lstat(name, dir_fd=self._folder).st_mode):
            raise OSError(f"{name} is a link, and links are not followed")
        inner = system.open_fd(name, os.O_RDONLY | system.ONLY_FOLDER | _NO_LINK, self._folder)
        self._held.close()
        self._held.callback(os.close, inner)
        self._folder = inner

    def forget_part(self) -> None:
        """A kill may have left it as a second name of the finished file."""
        with suppress(OSError):
            os.unlink(self._part, dir_fd=self._folder)

    def begin(self) -> None:
        """Open the part, in place of any file that was found."""
        with os_errors("write", self.path):
            with suppress(FileNotFoundError):
                status = os.lstat(self._part, dir_fd=self._folder)
                is_usable = stat.S_ISREG(status.st_mode) and status.st_size <= self._entry.bytes
                if not is_usable or status.st_nlink > 1:
                    os.unlink(self._part, dir_fd=self._folder)
            self._fd = self._open(self._part, os.O_RDWR | os.O_CREAT | _NO_LINK, self._folder)
            try:
                system.lock(self._fd)
            except BlockingIOError:
                raise OSError("another run is fetching it") from None
            except OSError:
                pass  # some network mounts have no locks
            status = os.fstat(self._fd)
            is_ours = os.path.samestat(status, os.lstat(self._part, dir_fd=self._folder))
            if not is_ours or status.st_nlink > 1:
                raise OSError("another run is fetching it")
            self.size, self._is_locked = status.st_size, True

    def feed(self, digest: hashlib._Hash, start: int, stop: int) -> None:
        """Add these bytes of the open file to a digest."""
        with os_errors("read", self.path):
            while start < stop and (
                chunk := system.read_at(self._fd, min(CHUNK, stop - start), start)
            ):
                digest.update(chunk)
                start += len(chunk)

    def write(self, data: Bytes, offset: int) -> None:
        with os_errors("write", self.path):
            write_at(self._fd, data, offset)
        self.size = max(self.size, offset + len(data))

    def empty(self) -> None:
        with os_errors("write", self.path):
            os.ftruncate(self._fd, 0)
        self.size = 0

    def publish(self, overwrite: bool) -> None:
        """The bytes are synced before they get the name. The folder is left for the caller."""
        folders = {"src_dir_fd": self._folder, "dst_dir_fd": self._folder}
        with suppress(ValueError, OverflowError, OSError):
            seconds = datetime.fromisoformat(self._entry.modified).timestamp()
            os.utime(self._fd, (seconds, seconds))
        with os_errors("write", self.path):
            system.sync(self._fd)
            if overwrite or not self._linked():
                os.rename(self._part, self._name, **folders)
            else:
                os.unlink(self._part, dir_fd=self._folder)
            self._is_locked = False

    def _linked(self) -> bool:
        """False if the name is free, but this file system has no hard links."""
        try:
            os.link(self._part, self._name, src_dir_fd=self._folder, dst_dir_fd=self._folder)
        except OSError as error:
            if error.errno not in (errno.EEXIST, *system.NO_HARD_LINKS):
                raise
            try:
                os.lstat(self._name, dir_fd=self._folder)
            except FileNotFoundError:
                return False
            raise OSError("another file has just taken the name") from None
        return True
