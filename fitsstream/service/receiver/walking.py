"""The names of the stored files in order, from any point, in bounded memory."""

from __future__ import annotations

import heapq
import os
import threading
import time
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fitsstream.service.receiver.index import stamp_of
from fitsstream.service.receiver.names import is_safe

_BATCH = 50_000  # names that are taken from one reading of a folder
_WORTH_KEEPING = 1000
_KEPT = 2


def has_settled(status: os.stat_result) -> bool:
    """Whether a change from now on would show in its times, which tick coarsely."""
    tick = 0.05 if status.st_ctime_ns % 10**9 else 2
    return abs(time.time() - status.st_ctime) > tick


class _Batch(NamedTuple):
    stamp: str
    after: str
    keys: list[str]
    """The names that follow `after`. That of a folder ends in a slash, to sort as its files do."""


class Walker:
    """Keeps its last readings of large folders, since the next page will want them."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._batches: dict[str, _Batch] = {}
        self._lock = threading.Lock()

    def may_show(self, name: str) -> bool:
        """Whether this, by any links, leads to a place where files are stored."""
        real = Path(os.path.realpath(self._root / name))
        inside = real.is_relative_to(self._root)
        return real == self._root or (inside and is_safe(str(real.relative_to(self._root))))

    def names(self, folder: str, after: str, above: tuple[str, ...] = ()) -> Iterator[str]:
        """Those under `folder`, which is empty or ends in a slash, and from there."""
        real = os.path.realpath(self._root / folder)
        if real in above:  # a link has led in a circle
            return
        first, slash, rest = after.partition("/")
        for key in self._keys(folder, first):
            if not key.endswith("/"):
                if key > after:
                    yield key
            elif (resumed := key == first + slash) or key > after:
                within = self.names(folder + key, rest if resumed else "", (*above, real))
                yield from (key + name for name in within)

    def _keys(self, folder: str, after: str) -> Iterator[str]:
        while True:
            keys = self._batch(folder, after)
            yield from islice(keys, bisect_right(keys, after), None)
            if len(keys) < _BATCH:
                return
            after = keys[-1]

    def _batch(self, folder: str, after: str) -> list[str]:
        # A folder that has gone has no files; nor has lost+found, as far as anyone can tell.
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            status, kept = os.stat(self._root / folder), self._batches.get(folder)
            is_true = kept is not None and kept.stamp == stamp_of(status) and kept.after <= after
            if kept and is_true and (len(kept.keys) < _BATCH or after < kept.keys[-1]):
                return kept.keys
            settled = has_settled(status)
            keys = heapq.nsmallest(_BATCH, self._scan(folder, after))
            if settled and len(keys) >= _WORTH_KEEPING:
                with self._lock:
                    others = [each for each in self._batches.items() if each[0] != folder]
                    latest = folder, _Batch(stamp_of(status), after, keys)
                    self._batches = dict([*others, latest][-_KEPT:])
            return keys
        return []

    def _scan(self, folder: str, after: str) -> Iterator[str]:
        with os.scandir(self._root / folder) as entries:
            for entry in entries:
                if entry.is_symlink() and not os.path.exists(entry):
                    continue
                key = entry.name + "/" * entry.is_dir()
                # What may not be shown is weeded out here if it is a folder, and else by the page.
                if key <= after or (key[-1] == "/" and not is_safe(folder + entry.name)):
                    continue
                if not entry.is_symlink() or self.may_show(folder + entry.name):
                    yield key
