"""The files of two folders, paired by their paths."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest

from fitsstream.pipeline.file_lists import NoFiles, files_of
from fitsstream.transports.packing import strip_packing


def paired_sources(a: str, b: str) -> Iterator[tuple[str | None, str | None]]:
    """None stands for a file that one side lacks. Anything but two folders is one pair."""
    if not (os.path.isdir(a) and os.path.isdir(b)):
        yield a, b
        return
    ours, theirs = _by_path(a), _by_path(b)
    if not (ours or theirs):
        files_of(a)  # which says that it has none
    for path in sorted(ours | theirs):
        yield from zip_longest(ours.get(path, ()), theirs.get(path, ()))


def _by_path(folder: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    with suppress(NoFiles):
        for file in files_of(folder) or ():
            found.setdefault(strip_packing(file.within or "").removesuffix(".fz"), []).append(file)
    return found
