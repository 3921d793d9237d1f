"""Names for files, made of what their headers and their sources say. None leads out of a folder."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

from fitsstream.core.errors import UsageError
from fitsstream.core.privacy import file_in_query, shown
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.packing import strip_packing

_LONGEST_PART, _LONGEST_NAME = 255, 1024  # bytes
_FIELD = re.compile(r"\{([^{}]+)\}")
_LONGEST_STEM = 200  # with a number and a suffix, this fits the 255 bytes of a file's name


class BadName(UsageError):
    """A template gives no name that can be used."""


def safe_stem(name: str | None) -> str:
    """The last part of a path, URL or label, without its suffixes, in harmless characters.

    It may be empty. It cannot leave a folder, hide, or pass for an option.
    """
    if name and scheme_of(name):
        file = file_in_query(name)
        name = file[1] if file else shown(name)
    last = strip_packing((name or "").rstrip("/").rpartition("/")[2])
    stem = re.sub(r"(?i)(?:\.(?:fits?|fts|e?csv|tsv))?(?:\.fz)?$", "", last)
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", stem).strip("._-")[:_LONGEST_STEM]


class Numbering:
    """Gives STEM, then STEM-2 and so on. Letter case is ignored, as some file systems do."""

    def __init__(self) -> None:
        # Only the count is kept, so an endless stream under one name takes no memory.
        self._counts: Counter[str] = Counter()

    def fresh(self, stem: str) -> str:
        key = stem.lower()
        while True:
            self._counts[key] += 1
            if (number := self._counts[key]) == 1 and not self._is_numbered(key):
                return stem
            if number > 1 and f"{key}-{number}" not in self._counts:
                return f"{stem}-{number}"

    def _is_numbered(self, key: str) -> bool:
        stem, _, number = key.rpartition("-")
        return number.isdecimal() and 2 <= int(number) <= self._counts[stem]


def fault_of(name: str) -> str | None:
    """Why this cannot be the relative path of a file, if it cannot."""
    parts = name.split("/")
    if not name.isprintable() or "\\" in name:
        return "has a backslash or a control character"
    if any(not part or part.startswith(".") for part in parts):
        return "has a part that is empty or starts with a dot"
    sizes = [len(part.encode()) for part in parts]
    return (
        "is too long" if len(name.encode()) > _LONGEST_NAME or max(sizes) > _LONGEST_PART else None
    )


class NameTemplate:
    """A name with keywords in braces, such as `{TELESCOP}/{DATE-OBS}.fits`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.keywords: list[str] = _FIELD.findall(text)
        if re.search("[{}]", sample := _FIELD.sub("x", text)):
            raise UsageError(f"the braces in the name {text!r} do not pair up around keywords")
        self._require_usable(sample)

    def _fault_of(self, name: str) -> str | None:
        return fault_of(name)

    def _require_usable(self, name: str) -> str:
        if fault := self._fault_of(name):
            raise BadName(f"the name {name[:100]!r} {fault}", source=self.text)
        return name

    def fill(self, values: Mapping[str, object], verbatim: Mapping[str, str] | None = None) -> str:
        """Raises BadName if a keyword has no value, or the result is not allowed."""

        def spelled(match: re.Match[str]) -> str:
            if verbatim and match[1] in verbatim:
                return verbatim[match[1]]
            value = values.get(match[1])
            if isinstance(value, bool):
                value = "T" if value else "F"
            if value is None or not (text := str(value).strip()):
                raise BadName(f"no header gives a value for {match[1]}")
            return re.sub(r"[^A-Za-z0-9_.+-]|^[.-]", "_", text[:68])

        return self._require_usable(_FIELD.sub(spelled, self.text))
