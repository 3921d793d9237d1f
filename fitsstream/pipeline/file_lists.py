"""A source that stands for many files: a folder, a glob, or @LIST. A file of that name wins."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from fitsstream.core.errors import FitsError, TransportError, UsageError, os_errors
from fitsstream.pipeline.extended_names import is_extended_name, may_be_many
from fitsstream.pipeline.formats import TEXT_SOURCES, is_for, suffix_of
from fitsstream.transports.endpoints import is_store, location, scheme_of
from fitsstream.transports.packing import PACKINGS
from fitsstream.transports.text import read_text

_FITS_SUFFIXES = ("fits", "fit", "fts", "fz")
UNFINISHED = ("~", ".part", ".partial", ".tmp", ".crdownload", ".download", ".filepart")
_FIRST_BYTES = 1 << 20  # bzip2 gives nothing until it has a whole block
_QUOTED = re.compile(r"""(?:"(.+)"|'(.+)'|\u201c(.+)\u201d|\u2018(.+)\u2019)""")


class NoFiles(TransportError):
    """A folder, a glob or a list has no file in it."""


class Found(str):
    """The name of a file, with how it was come by."""

    within: str | None = None
    """Its path from the folder that was named."""
    line: tuple[str, int] | None = None
    """The list that names it, and where."""


def expanded(targets: Iterable[object]) -> list[object]:
    found: list[object] = []
    for target in targets:
        files = _each_with_brackets(str(target)) if is_extended_name(target) else files_of(target)
        found += [target] if files is None else files
    return found


def _each_with_brackets(name: str) -> list[Found] | None:
    """CFITSIO's brackets after a folder, a glob or a list are for each of its files."""
    cut = re.fullmatch(r"([^[]+)(\[.*\])", name, re.DOTALL)
    if cut is None or not may_be_many(cut[1]) or (files := files_of(cut[1])) is None:
        return files_of(name) if cut is None else None
    named = [Found(file + cut[2]) for file in files]
    for each, file in zip(named, files, strict=True):
        each.within = file.within
    return named


def every_file(targets: Sequence[object], outputs: Sequence[str] = ()) -> list[object]:
    """For one stream. All are named before any is read, so that no output is taken for input."""
    files = [each for each in expanded(targets) if not is_output(each, outputs)]
    for each in files:
        require_present(each)
        if isinstance(each, Found) and each.line and is_extended_name(each):
            message = f"line {each.line[1]}: CFITSIO's brackets go after the list's name, for all"
            raise UsageError(message, source=each.line[0])
    return files


def own_outputs(files: Sequence[object], outputs: Sequence[str]) -> list[str]:
    """The outputs that a folder, a glob or a list has brought in beside other files."""
    paths = {os.path.basename(each): os.path.realpath(each) for each in outputs if len(files) > 1}
    return [
        each
        for each in files
        if isinstance(each, Found)
        and (path := paths.get(os.path.basename(each)))
        and os.path.realpath(each) == path
    ]


def is_output(file: object, outputs: Sequence[str]) -> bool:
    """Whether it lies in a folder of outputs, which lies in the folder that it was found in."""
    if not isinstance(file, Found) or file.within is None or not outputs:
        return False
    path = os.path.join(os.path.realpath(os.path.dirname(file)), "")
    top = os.path.realpath(file.removesuffix(file.within))
    folders = (os.path.realpath(each) for each in outputs)
    return any(each.startswith(top + os.sep) and path.startswith(each + os.sep) for each in folders)


def files_of(target: object) -> list[Found] | None:
    """The files that a name stands for; None if it is just one source."""
    name = location(target)
    if name is None or name == "-":
        return None
    if scheme_of(target):
        return _in_store(name) if is_store(name) and ("*" in name or name[-1] == "/") else None
    if os.path.isdir(name):
        return _some(_in_folder(name), "the folder has no FITS file", name)
    if os.path.lexists(name):
        return None
    if _is_list(name):
        return _some(list(_in_list(name[1:])), "the list names no files", name[1:])
    if re.search("[*?]", name):
        return _some(matches(name), "no file matches", name)
    return None


def may_name_urls(target: object) -> bool:
    """Whether it is a list with a URL in it, or one that cannot be read twice to find out."""
    if (name := location(target)) is None or not _is_list(name) or os.path.lexists(name):
        return False
    with suppress(FitsError):  # which is reported when the pipeline runs
        return not os.path.isfile(name[1:]) or "://" in read_text(name[1:])
    return False


def require_present(source: object) -> None:
    """Refuse a file that a list names and that is not there, by its line."""
    if not (isinstance(source, Found) and source.line) or scheme_of(source) or source == "-":
        return
    if not os.path.lexists(source) and not is_extended_name(source):
        path, number = source.line
        beside = os.path.lexists(os.path.join(os.path.dirname(path), source))
        hint = "; paths are from the current folder, not from the list's" * beside
        raise TransportError(f"line {number}: there is no file {source}{hint}", source=path)


def _is_list(name: str) -> bool:
    return name.startswith("@") and len(name) > 1


def _some(found: list[Found], lack: str, name: str) -> list[Found]:
    if not found:
        raise NoFiles(lack, source=name)
    return found


def matches(pattern: str) -> list[Found]:
    import glob

    pattern = os.path.expanduser(pattern)
    # A bracket is a set of characters, unless that finds nothing: it may be in a folder's name.
    for each in dict.fromkeys([pattern, pattern.replace("[", "[[]")]):
        if found := sorted(set(filter(os.path.isfile, glob.glob(each, recursive=True)))):
            return list(map(Found, found))
    return []


def _in_store(pattern: str) -> list[Found]:
    from fitsstream.transports.net import stores
    from fitsstream.transports.net.urls import shown

    if pattern.endswith("/") and "*" not in pattern:
        files = list(map(Found, filter(has_fits_suffix, stores.expand(pattern))))
        for file in files:
            file.within = file.removeprefix(pattern)
        # A key may hold `..`, and its path must not lead out of a folder of outputs.
        files = [each for each in files if not re.search(r"^/|(?:^|/)\.", str(each.within))]
        return _some(files, "the folder has no FITS file", shown(pattern))
    found = [pattern] if stores.exists(pattern) else stores.expand(pattern)
    return _some(list(map(Found, found)), "no object matches", shown(pattern))


def _in_folder(folder: str) -> list[Found]:
    """Its FITS files at any depth; or if it has none, those of another format that can be read.

    Text comes last, since a log or a list often lies beside the data.
    """

    def refuse(error: OSError) -> None:
        with os_errors("list", error.filename):
            raise error

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [each for each in folders if not each.startswith(".")]
        for name in names:
            if not (name.startswith(".") or name.endswith(UNFINISHED)):
                found.append(file := Found(os.path.join(parent, name)))
                file.within = os.path.relpath(file, folder)
    found.sort()
    if fits := list(filter(is_fits, found)):
        return fits
    others = [each for each in found if is_for("source", each)]
    return [each for each in others if suffix_of(each) not in TEXT_SOURCES] or others


def has_fits_suffix(path: str) -> bool:
    return suffix_of(path) in _FITS_SUFFIXES


def is_fits(path: str) -> bool:
    """By its name, so that a damaged one is not passed over; or else by its first bytes."""
    if has_fits_suffix(path):
        return os.path.isfile(path) or not os.path.exists(path)  # a link to nothing is an error
    if not os.path.isfile(path):
        return False
    with os_errors("read", path), open(path, "rb") as file:
        start = file.read(9)
        if packing := next((each for each in PACKINGS if start.startswith(each.magics)), None):
            start = packing.opening(start + file.read(_FIRST_BYTES), 9)
    return start.startswith(b"SIMPLE  =")


def _in_list(path: str) -> Iterator[Found]:
    """One source a line, in the list's own order. A line may be a folder or a glob."""
    for number, text in enumerate(read_text(0 if path == "-" else path).split("\n"), 1):
        if not (line := text.strip().strip("\ufeff")) or line.startswith("#"):
            continue
        if "\0" in line:
            raise TransportError(f"line {number}: a name cannot hold a NUL character", source=path)
        name = _as_meant(line)
        try:
            many = None if _is_list(name) or is_extended_name(name) else files_of(name)
        except NoFiles as error:
            raise NoFiles(f"line {number}: {error}", source=path) from None
        for file in many or [Found(name)]:
            file.line = path, number
            yield file


def _as_meant(line: str) -> str:
    """Without what file managers, spreadsheets and people add, unless a file has that very name."""
    # In CFITSIO's brackets, # starts a name such as #ROW.
    bare = re.sub(r"(\[(?:[^][]|\[[^][]*\])*\])|\s+#.*", lambda found: found[1] or "", line).rstrip(
        ",; \t"
    )
    quoted = _QUOTED.fullmatch(bare) or _QUOTED.fullmatch(line)
    plain = next(filter(None, quoted.groups())) if quoted else bare
    readings = line, plain, os.path.expanduser(plain), plain.replace("\\", "/")
    return next(filter(os.path.lexists, readings), readings[2])
