"""The sources of a batch, and the outputs that they will have."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from fitsstream.core.errors import UsageError
from fitsstream.pipeline.file_lists import NoFiles, files_of, is_output, matches
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.files import unfinished_stem


def listed(sources: str | Iterable[str | os.PathLike[str]], folder: str) -> dict[str, str]:
    """Each source by a path that means the same in any process, with the name that it was given."""
    alone = isinstance(sources, str | os.PathLike)
    given: Iterable[Any] = [sources] if alone else sources
    found: list[str] = []
    for pattern in map(os.fspath, given):
        try:
            files: Sequence[str] | None = files_of(pattern)
        except NoFiles as error:
            raise UsageError(f"{pattern} names no files ({error})") from None
        if files is None and alone and not os.path.isfile(pattern):
            files = _matching(pattern)
        found += [each for each in files or [pattern] if not is_output(each, [folder])]
    return {each if scheme_of(each) else os.path.abspath(each): each for each in found}


def _matching(pattern: str) -> list[str]:
    """A glob that has only a set in brackets, which elsewhere would be CFITSIO's."""
    if scheme_of(pattern):
        from fitsstream.transports.net.stores import expand

        found = expand(pattern)
    else:
        found = [*matches(pattern)]
    if not found:
        raise UsageError(f"{pattern} names no files")
    return found


def output_name(name: str) -> str:
    """That of the source, unless it names a format that is only read. Then the output is FITS."""
    return re.sub(r"(?i)\.(?:tsv|ecsv)(?=(?:\.(?:gz|bz2|xz|zz|Z))?$)", ".fits", name)


def outputs(sources: dict[str, str], folder: str) -> list[tuple[str, str]]:
    """Each source with its output, which has its name, or its path from a folder that was named."""
    by_name: defaultdict[str, list[str]] = defaultdict(list)
    for source, given in sources.items():
        own = os.path.basename(re.split("[?#]", source)[0] if scheme_of(source) else source)
        by_name[output_name(getattr(given, "within", None) or own)].append(source)
    for name, (first, *others) in by_name.items():
        if others:
            raise UsageError(f"{first} and {others[0]} would both be written as {name}")
        if name in ("", ".", ".."):
            raise UsageError(f"{first} has no name to give its output")
        if os.path.realpath(first) == os.path.realpath(f"{folder}/{name}"):
            raise UsageError(f"{first} would be its own output; choose another folder")
    return [(first, f"{folder}/{name}") for name, (first,) in by_name.items()]


def folders(sources: dict[str, str], folder: str, nested: bool) -> list[tuple[str, str]]:
    """Each source with the folder for its outputs: if `nested`, by its path from a named folder."""
    inner = {
        key: os.path.dirname(getattr(each, "within", None) or "") for key, each in sources.items()
    }
    return [(key, f"{folder}/{each}" if nested and each else folder) for key, each in inner.items()]


def is_made(output: str) -> bool:
    if not scheme_of(output):
        return os.path.exists(output)
    from fitsstream.transports.net.stores import exists

    return exists(output)


def remove_unfinished(paths: Iterable[str]) -> None:
    """A worker that was killed leaves the hidden file that it was writing."""
    stems: defaultdict[str, set[str]] = defaultdict(set)
    for folder, name in map(os.path.split, paths):
        stems[folder].add(unfinished_stem(name))
    for folder, begun in stems.items():
        with suppress(OSError):
            for name in os.listdir(folder):
                if name.endswith(".part") and name.rsplit(".", 2)[0] in begun:
                    os.unlink(os.path.join(folder, name))
