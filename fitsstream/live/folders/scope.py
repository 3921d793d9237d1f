"""Which paths a watch is for."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from fitsstream.core.errors import TransportError, UsageError
from fitsstream.pipeline.file_lists import UNFINISHED
from fitsstream.transports.endpoints import scheme_of

# Besides those that `read` leaves out: editors' copies, numbered temporaries, our own quarantine.
_TEMPORARY = re.compile(r"(?i)^\.|^#.*#$|\.(?:te?mp(?:[._-]?\d+)*|sw[px]|bad)$")
_MAGIC = re.compile(r"[*?[]")
_BRACKETS = re.compile(r"(?i)(?:\.(?:fits|fz|gz)|/)\[[^/]*\]$")


def _is_temporary(name: str) -> bool:
    return name.lower().endswith(UNFINISHED) or _TEMPORARY.search(name) is not None


class Scope:
    """A folder at any depth, or a glob, without the folders of outputs. Paths are from `root`."""

    def __init__(self, given: str, outputs: Sequence[str] = ()) -> None:
        if scheme_of(given) or given in ("", "-"):
            raise UsageError("only a local folder, or a glob in one, can be watched")
        if _BRACKETS.search(given) and not os.path.isdir(given):
            raise UsageError("a watch takes no CFITSIO brackets; give stages instead", source=given)
        root, pattern = os.path.abspath(os.path.expanduser(given)), list[str]()
        while _MAGIC.search(root) and not os.path.isdir(root):
            root, part = os.path.split(root)
            pattern.insert(0, part)
        if not os.path.exists(root):
            raise TransportError("cannot watch: there is no such folder", source=root)
        if not os.path.isdir(root):
            raise UsageError(
                "this is no folder; pipe --follow reads one file as it grows", source=given
            )
        self.root, self.is_glob = root, bool(pattern)
        self.identity = os.path.join(real := os.path.realpath(root), *pattern)
        self._pattern = pattern or ["**"]
        self._outputs = {
            os.path.relpath(os.path.realpath(each), real) for each in outputs if not scheme_of(each)
        }
        if "." in self._outputs:
            message = "the outputs would be taken for new files; choose another folder for them"
            raise UsageError(message, source=root)

    def path(self, within: str) -> str:
        return os.path.join(self.root, within) if within else self.root

    def has_file(self, within: str) -> bool:
        """For one whose folder is in the scope."""
        parts = within.split("/")
        return not _is_temporary(parts[-1]) and _matches(parts, self._pattern, False)

    def has_folder(self, within: str) -> bool:
        """Likewise."""
        parts = within.split("/")
        if _is_temporary(parts[-1]) or within in self._outputs:
            return False
        return _matches(parts, self._pattern, True)


def _matches(parts: Sequence[str], pattern: Sequence[str], is_folder: bool) -> bool:
    """A folder matches if a file in it could."""
    if not parts or not pattern:
        return not parts and bool(pattern) == is_folder
    if pattern[0] == "**":
        rest = pattern[1:]
        starts = range(len(parts))
        return is_folder or not rest or any(_matches(parts[at:], rest, False) for at in starts)
    is_match = parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0])
    return is_match and _matches(parts[1:], pattern[1:], is_folder)
