"""Telling plain file names from those that say more. A file that has such a name wins."""

from __future__ import annotations

import os
import re

from fitsstream.transports.endpoints import is_store, location, scheme_of


def is_extended_name(source: object) -> bool:
    """Whether a source is text that ends in `[...]`, `(...)` or `+N`, and is not a file's name."""
    if not isinstance(source, str) or not re.search(r"[\])]\s*$|\+\d+$", source):
        return False
    if scheme_of(source) not in (None, "file"):
        return source.endswith("]")
    return not os.path.lexists(local_path(source))


def as_meant(source: object) -> object:
    """A name that is no file's may be a `file:` URL, mean standard input, or lack its `.gz`."""
    name = None if type(source) is bytes else location(source)
    if name is None or name == "-" or os.path.lexists(name):
        return source
    if name.lower() in ("stdin", "stdin://", "stream://"):
        return "-"
    path = local_path(name)
    suffixes = ("", ".gz", ".bz2", ".Z", ".z", ".zip", "-z", "-gz")  # in CFITSIO's order
    return next(filter(os.path.isfile, (path + each for each in suffixes)), source)


def local_path(name: str) -> str:
    return name if os.path.lexists(name) else re.sub("(?i)^file:(?://)?", "", name)


def file_on_disk(source: object) -> str | None:
    path = None if type(source) is bytes else location(source)
    is_plain = path not in (None, "-") and not str(path).startswith(("/dev/", "/proc/"))
    return path if is_plain and os.path.isfile(str(path)) else None


def may_be_many(source: object) -> bool:
    """Whether it could be a folder, a glob or a list, and so one for `file_lists`."""
    if type(source) is bytes or (name := location(source)) is None:
        return False
    marked = name.startswith("@") or "*" in name or "?" in name
    return marked or os.path.isdir(name) or (name.endswith("/") and is_store(name))
