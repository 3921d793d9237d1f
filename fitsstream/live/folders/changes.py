"""Hearing of the files in a tree of folders: from the kernel (inotify), and by listing them."""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Literal, TypeAlias

from fitsstream.core.errors import FitsWarning
from fitsstream.live.folders.scope import Scope
from fitsstream.runtime import system
from fitsstream.runtime.system import is_shared

Change: TypeAlias = Literal["seen", "written", "closed", "renamed"]

_MOST_FOLDERS = 10_000  # that are remembered as due or as unreadable

if (_inotify := system.inotify()) is not None:
    INotify, flags = _inotify.INotify, _inotify.flags

    _CHANGES: dict[int, Change] = {
        flags.CREATE: "seen",  # which is all that a hard link causes
        flags.ATTRIB: "seen",
        flags.MODIFY: "written",
        flags.CLOSE_WRITE: "closed",
        flags.MOVED_TO: "renamed",
    }
    _MASK = sum(_CHANGES) | flags.MOVED_FROM | flags.ONLYDIR | flags.EXCL_UNLINK


class Changes:
    """A folder is watched before it is listed, so that no file falls between the two."""

    def __init__(
        self, scope: Scope, polling: bool, interval: float, tell: Callable[[FitsWarning], object]
    ) -> None:
        self._scope, self._interval, self._tell = scope, interval, tell
        self._kernel: Any = None
        self._watched: dict[int, str] = {}
        self._due: dict[str, None] = {"": None}
        self._listing: Iterator[str] | None = None
        self._unreadable: set[str] = set()
        self._next_round = time.monotonic() + interval
        self._is_routine = False
        if _inotify is not None and not polling:
            try:
                self._kernel = INotify(nonblocking=True)
            except OSError as error:
                self._poll_instead(f"the kernel refuses to watch ({error.strerror})")

    @property
    def fd(self) -> int | None:
        """Readable when there is news. None while polling."""
        return None if self._kernel is None else int(self._kernel.fileno())

    @property
    def is_listing(self) -> bool:
        return self._listing is not None or bool(self._due)

    @property
    def is_behind(self) -> bool:
        """Whether it is listing for a reason, and not just because it is time to."""
        return self.is_listing and not self._is_routine

    def close(self) -> None:
        kernel, self._kernel, self._watched = self._kernel, None, {}
        if kernel is not None:
            kernel.close()

    def list_again(self, folder: str = "") -> None:
        if not folder or len(self._due) >= _MOST_FOLDERS:
            self._due, folder = {}, ""
        if "" not in self._due:
            self._due[folder] = None
        self._is_routine = False

    def news(self) -> Iterator[tuple[str | None, Change]]:
        """What the kernel has told since last time. No path stands for news that was lost."""
        for event in () if self._kernel is None else self._kernel.read(0):
            if event.mask & flags.Q_OVERFLOW:
                # Any folder may have moved. The kernel's watches stay, and are found again.
                self._watched, self._listing = {}, None
                self.list_again()
                yield None, "seen"
            elif event.mask & flags.IGNORED:
                self._watched.pop(event.wd, None)
            elif event.name and (folder := self._watched.get(event.wd)) is not None:
                within = os.path.join(folder, event.name)
                if event.mask & flags.ISDIR:
                    self._folder_changed(within, event.mask)
                elif event.mask in _CHANGES and self._scope.has_file(within):
                    yield within, _CHANGES[event.mask]

    def _folder_changed(self, within: str, mask: int) -> None:
        if mask & flags.MOVED_FROM:
            self._unwatch(f"{within}/")
        elif self._scope.has_folder(within) and (
            not mask & flags.ATTRIB or within in self._unreadable
        ):
            self.list_again(within)

    def _unwatch(self, prefix: str) -> None:
        for number, folder in list(self._watched.items()):
            if f"{folder}/".startswith(prefix):
                del self._watched[number]
                with suppress(OSError):  # it has gone by itself
                    self._kernel.rm_watch(number)

    def listed(self) -> str | None:
        """The next file of the folders that are due, if any are."""
        if not self.is_listing and time.monotonic() >= self._next_round:
            self._next_round = time.monotonic() + self._interval
            if self._kernel is None or not self._has_its_root():
                self._unwatch("")
                self.list_again()
                self._is_routine = True
        while self.is_listing:
            if self._listing is None:
                del self._due[folder := next(iter(self._due))]
                self._listing = self._walk(folder)
            if (within := next(self._listing, None)) is not None:
                return within
            self._listing, self._next_round = None, time.monotonic() + self._interval
        return None

    def _has_its_root(self) -> bool:
        """False once it has been removed, replaced or mounted on."""
        try:
            return self._watched.get(self._kernel.add_watch(self._scope.root, _MASK)) == ""
        except OSError:
            return False

    def _walk(self, top: str) -> Iterator[str]:
        stack = [top]
        while stack:
            files, folders = self._entries(stack.pop())
            yield from filter(self._scope.has_file, sorted(files))
            stack += filter(self._scope.has_folder, sorted(folders, reverse=True))

    def _entries(self, folder: str) -> tuple[list[str], list[str]]:
        files, folders, path = list[str](), list[str](), self._scope.path(folder)
        try:
            self._watch(folder, path)
            with os.scandir(path) as entries:
                for entry in entries:
                    kind = folders if entry.is_dir(follow_symlinks=False) else files
                    kind.append(os.path.join(folder, entry.name))
            self._unreadable.discard(folder)
        except OSError as error:
            has_gone = folder and error.errno in (errno.ENOENT, errno.ENOTDIR)
            if not (has_gone or folder in self._unreadable):
                if len(self._unreadable) >= _MOST_FOLDERS:
                    self._unreadable.pop()
                self._unreadable.add(folder)
                self._tell(FitsWarning("unreadable-folder", f"cannot list: {error.strerror}", path))
        return files, folders

    def _watch(self, folder: str, path: str) -> None:
        if self._kernel is None:
            return
        if is_shared(os.stat(path).st_dev):
            self._poll_instead(f"{path} is on a network's file system")
            return
        try:
            self._watched[self._kernel.add_watch(path, _MASK)] = folder
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.ENOMEM):
                raise
            self._poll_instead("there are more folders than fs.inotify.max_user_watches allows")

    def _poll_instead(self, reason: str) -> None:
        self.close()
        self._tell(FitsWarning("polling", f"{reason}, so the folder is polled", self._scope.root))
