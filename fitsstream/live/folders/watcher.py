"""Deciding when a file's writer has finished. What the file looks like plays no part.

The kernel is asked whether anybody has the file open for writing. Where it will not say, a close
or a rename that it has reported counts. Failing both, and when polling, the file must lie still.
"""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass

from fitsstream.core.errors import FitsError, FitsWarning
from fitsstream.live.folders.arrivals import Arrival, stamp_of, without_waiting
from fitsstream.live.folders.changes import Change, Changes
from fitsstream.live.folders.record import FOR_THIS_RUN, Record
from fitsstream.live.folders.scope import Scope
from fitsstream.pipeline.file_lists import has_fits_suffix, is_fits
from fitsstream.runtime.system import has_writer

STILL = 10.0
"""Seconds for which a file must lie still, if nothing tells more."""

_GRACE = 1.0  # seconds for a file with an unusual name, which may be about to get its real one
_GLANCE = 0.05  # seconds between looks at a file that is open, and that one call may take
_MOST_WAITING = 16_384  # files; any more are found by listing, when there is room


@dataclass(slots=True)
class _Waiting:
    change: Change = "seen"
    stamp: str | None = None
    since: float = 0
    due: float = 0
    is_settling: bool = True
    """Whether only time is wanting."""


class Watcher:
    """Gives each finished file that the record does not have. Its user puts it there.

    Nothing here waits: when `take` has nothing, wait for `pause` or until `fd` is readable.
    """

    def __init__(
        self,
        scope: Scope,
        record: Record,
        poll: float | None,
        tell: Callable[[FitsWarning], object],
    ) -> None:
        self._scope, self._record, self._still = scope, record, poll or STILL
        self._interval = min(1.0, self._still / 2)
        self._changes = Changes(scope, poll is not None, self._interval, tell)
        self._waiting: dict[str, _Waiting] = {}
        self._has_stirred = self._is_noisy = False

    def close(self) -> None:
        self._changes.close()

    @property
    def fd(self) -> int | None:
        """None while a file is being written, so that not every write causes a wake."""
        return None if self._is_noisy else self._changes.fd

    @property
    def pause(self) -> float:
        if self._changes.is_listing and self._has_room:
            return 0
        return _GLANCE / 5 if self._is_noisy else _GLANCE

    @property
    def is_busy(self) -> bool:
        """Whether a file is on its way. One that is open and does not grow is not."""
        settling = (each.is_settling for each in self._waiting.values())
        return self._has_stirred or self._changes.is_behind or any(settling)

    @property
    def _has_room(self) -> bool:
        return len(self._waiting) < _MOST_WAITING // 2

    def again(self, arrival: Arrival) -> None:
        """The file has changed since it was given."""
        self._waiting.setdefault(
            arrival.within, _Waiting("renamed" if arrival.was_closed else "seen")
        )

    def take(self, in_hand: Container[str] = ()) -> Arrival | None:
        """The next finished file, but for those whose names are still in hand."""
        self._has_stirred = self._is_noisy = False
        self._list()
        self._hear()
        now, arrival, settled = time.monotonic(), None, []
        for within, file in self._waiting.items():
            if file.due <= now and within not in in_hand:
                if (found := self._look(within, file, now)) is not True:
                    settled.append(within)
                if isinstance(found, Arrival):
                    arrival = found
                    break
        for within in settled:
            del self._waiting[within]
        return arrival

    def _list(self) -> None:
        deadline = time.monotonic() + _GLANCE / 5
        while self._has_room and (within := self._changes.listed()) is not None:
            if within not in self._waiting:
                stamp = None
                with suppress(OSError):
                    stamp = stamp_of(os.stat(self._scope.path(within)))
                if stamp != self._record.last(within)[0]:
                    self._waiting[within] = _Waiting(is_settling=False)
            if time.monotonic() > deadline:
                break

    def _hear(self) -> None:
        for within, change in self._changes.news():
            if within is None:
                for each in self._waiting.values():
                    each.change = "seen"
            elif within in self._waiting or len(self._waiting) < _MOST_WAITING:
                file = self._waiting.setdefault(within, _Waiting())
                if change != "seen":
                    file.change = change
                if change == "written":
                    self._is_noisy = True
                else:
                    file.due = 0
            else:
                self._changes.list_again()

    def _look(self, within: str, file: _Waiting, now: float) -> Arrival | bool:
        """The file if it is finished; or else whether it is worth another look."""
        path = self._scope.path(within)
        if (found := _examined(path)) is None:
            return False
        status, is_open = found
        stamp, (last_stamp, known) = stamp_of(status), self._record.last(within)
        # A file can be written twice within one tick of the clock that stamps it.
        if stamp == last_stamp and (file.change != "closed" or known is None):
            return False
        if not (self._scope.is_glob or _may_be_fits(path)):
            self._record.take(within, stamp, None, FOR_THIS_RUN)
            return False
        if stamp != file.stamp:
            file.stamp, file.since, self._has_stirred = stamp, now, True
        is_told = self._changes.fd is not None
        was_closed = is_told and file.change in ("closed", "renamed")
        if is_open is None and is_told and not was_closed:
            is_open = file.change == "written" or not status.st_size or None
        if is_open:
            file.is_settling, file.due = False, now + _GLANCE
            return True
        # An empty file holds a name for what is to come, or is being opened at this instant.
        if not (is_told and status.st_size and (was_closed or is_open is False)):
            ripe = file.since + self._still
        else:
            ripe = file.since + (0 if self._scope.is_glob or has_fits_suffix(path) else _GRACE)
        if now >= ripe:
            return Arrival(path, within, stamp, known, was_closed)
        file.is_settling, file.due = True, min(ripe, now + self._interval)
        return True


def _examined(path: str) -> tuple[os.stat_result, bool | None] | None:
    """A regular file's status, and then whether it has a writer."""
    try:
        if not stat.S_ISREG((status := os.stat(path)).st_mode):
            return None
    except OSError:
        return None
    try:
        # Opening it also makes NFS ask its server, instead of answering from its cache.
        fd = without_waiting(path, os.O_RDONLY)
    except OSError as error:
        return status, isinstance(error, BlockingIOError) or None  # for a writer's own lease
    try:
        return (status := os.fstat(fd)), has_writer(fd, status.st_dev)
    except OSError:
        return None
    finally:
        os.close(fd)


def _may_be_fits(path: str) -> bool:
    try:
        return is_fits(path)
    except FitsError:  # so that the user hears why it cannot be read
        return True
