"""The sources of a batch, and the outputs that they will have."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from fitsstream.core.errors import UsageError
from fitsstream.interop.jobs.naming import absolute, mark_of, marked, own_name, without_brackets
from fitsstream.pipeline.extended_names import is_extended_name
from fitsstream.pipeline.file_lists import NoFiles, expanded, files_of, is_output, matches
from fitsstream.transports.endpoints import is_store, scheme_of
from fitsstream.transports.files import remove_if_abandoned, unfinished_stem


def listed(sources: str | Iterable[str | os.PathLike[str]], folder: str) -> dict[str, str]:
    """Each source by a path that means the same in any process, with the name that it was given."""
    alone = isinstance(sources, str | os.PathLike)
    given: Iterable[Any] = [sources] if alone else sources
    found: list[str] = []
    for pattern in map(os.fspath, given):
        try:
            files = _files(pattern)
        except NoFiles as error:
            raise UsageError(f"{pattern} names no files ({error})") from None
        if files is None and alone and not _is_one(pattern):
            files = _matching(pattern)
        found += [each for each in files or [pattern] if not is_output(each, [folder])]
    return {absolute(each): each for each in found}


def _files(pattern: str) -> Sequence[str] | None:
    """Brackets at the end are a glob's set if that finds anything, and else CFITSIO's."""
    if not is_extended_name(pattern):
        return files_of(pattern)
    with suppress(NoFiles):
        if not scheme_of(pattern) and (files := files_of(pattern)):
            return files
    found: Any = expanded([pattern])
    return None if found == [pattern] else found


def _is_one(source: str) -> bool:
    if scheme_of(source):
        return not is_store(source) or is_extended_name(source)
    return os.path.isfile(without_brackets(source))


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


def _own_names(sources: dict[str, str]) -> dict[str, str]:
    """Each has its name, or its path from a folder that was named; marked, if another has too."""
    names = {
        key: output_name(getattr(each, "within", None) or own_name(key))
        for key, each in sources.items()
    }
    counts = Counter(names.values())
    return {key: marked(name, key) if counts[name] > 1 else name for key, name in names.items()}


def marks(sources: dict[str, str]) -> dict[str, str]:
    """What the names of each source's outputs need to tell them from another's."""
    found = ((key, name, mark_of(key)) for key, name in _own_names(sources).items())
    return {key: mark for key, name, mark in found if mark in name}


def outputs(sources: dict[str, str], folder: str) -> list[tuple[str, str]]:
    """Each source with its output."""
    by_name: defaultdict[str, list[str]] = defaultdict(list)
    for source, name in _own_names(sources).items():
        by_name[name].append(source)
    for name, (first, *others) in by_name.items():
        if others:
            raise UsageError(f"{first} and {others[0]} would both be written as {name}")
        if name in ("", ".", ".."):
            raise UsageError(f"{first} has no name to give its output")
        if os.path.realpath(without_brackets(first)) == os.path.realpath(f"{folder}/{name}"):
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
    """A worker that was killed leaves the hidden file that it was writing. Another job's stays."""
    stems: defaultdict[str, set[str]] = defaultdict(set)
    for folder, name in map(os.path.split, paths):
        stems[folder].add(unfinished_stem(name))
    for folder, begun in stems.items():
        with suppress(OSError):
            for name in os.listdir(folder):
                if name.endswith(".part") and name.rsplit(".", 2)[0] in begun:
                    remove_if_abandoned(os.path.join(folder, name))
