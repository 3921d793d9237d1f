"""Taking an extended file name apart: its path, and what each bracket asks for."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field

from fitsstream.core.errors import UsageError
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.interop.cfitsio.col.syntax import Clause, parse_clauses
from fitsstream.interop.cfitsio.locations import parse_location
from fitsstream.keywords.selector import Term
from fitsstream.pipeline.extended_names import local_path
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.text import read_text

_RANGE = r"\s*(?:-?\*|\d*)(?:\s*:\s*\d*){0,2}\s*"
# A column may be called BIN or PIX: `[bin > 3]` is a row filter.
_NO_OPERATOR = r"(?!\s*(?:[<>&|%^?]|!=|=[=<>]|\.(?:eq|ne|[lg][te]|and|or)\.))"
_REFUSED = {
    r"compress\b(?!\s*[=<>!.&|])": "compression is asked of a destination, not of a source",
    r"[bijrdfu][bl]?\d+(?:,\d+)+(?::\d+)?$": "a raw binary array",
}


@dataclass(slots=True)
class Brackets:
    path: str
    hdu: Term | None = None
    alone: bool = False
    """Whether the other HDUs are to go."""
    cell: tuple[str, str] | None = None
    """The column of an image in a table, and its row's number or test."""
    edits: dict[str, list[Clause]] = field(default_factory=lambda: {"col": [], "COL": []})
    """By the spelling of their bracket, in the order in which CFITSIO looks for those."""
    tests: list[str] = field(default_factory=list)
    sections: list[str] = field(default_factory=list)
    binning: tuple[str, str] | None = None
    """The letter of a type, and the text after it; as has `pixels`."""
    pixels: tuple[str, str] | None = None

    @property
    def clauses(self) -> list[Clause]:
        return [clause for spelled in self.edits.values() for clause in spelled]

    @property
    def test(self) -> str | None:
        """The row filters as one expression, so that #row counts the same rows in each."""
        if len(self.tests) < 2:
            return next(iter(self.tests), None)
        texts = (read_text(t[1:].strip()) + "\n" if t.startswith("@") else t for t in self.tests)
        return " && ".join(f"({text})" for text in texts)


def parse_name(name: str) -> Brackets:
    if "\0" in name:
        raise UsageError(f"{name!r}: a name cannot hold a NUL character")
    path, groups = _split(name)
    given, is_a_file = Brackets(path), os.path.exists(local_path(path))
    if not is_a_file and (plus := re.fullmatch(r"(.+)\+(\d+)", path)):
        refuse_long_numbers(plus[2], "an HDU number")
        given = Brackets(plus[1], Term(plus[2], index=int(plus[2])))
    if not os.path.exists(local_path(given.path)) and re.fullmatch(r".+\(.+\)", given.path):
        raise _unsupported(name, "an output file in round brackets")
    for position, group in enumerate(groups):
        for pattern, what in _REFUSED.items():
            if re.match(pattern, group, re.IGNORECASE):
                raise _unsupported(f"[{group}]", what)
        if _take_filter(given, group):
            continue
        if not position and given.hdu is None and (location := parse_location(group)):
            given.hdu, given.alone, given.cell = location
        else:
            given.tests.append(re.sub(r"^@\s+", "@", group))
    return given


def _unsupported(form: str, what: str) -> UsageError:
    return UsageError(f"{form}: this form of CFITSIO's is not supported: {what}")


def _split(name: str) -> tuple[str, list[str]]:
    """The path, and what each pair of square brackets after it holds."""
    is_remote = scheme_of(name) not in (None, "file")
    skipped = len(match[0]) if is_remote and (match := re.match(r".*?//[^/]*", name)) else 0
    starts = [at for at in range(max(1, skipped), len(name)) if name[at] == "["]
    files = (at for at in starts if os.path.isfile(local_path(name[:at])))
    start = next(files, min(starts, default=len(name)))
    groups, depth, opened = [], 0, start
    for token in re.compile(r"""'[^']*'|"[^"]*"|\S""").finditer(name, start):
        if not depth and token[0] != "[":
            raise UsageError(f"{name}: expected [ at character {token.start() + 1}")
        opened = opened if depth else token.end()
        depth += (token[0] == "[") - (token[0] == "]")
        if not depth:
            groups.append(name[opened : token.start()].strip())
    if depth or not all(groups):
        raise UsageError(f"{name}: a square bracket is {'never closed' if depth else 'empty'}")
    path = name[:start]
    return path if os.path.lexists(path) else path.strip(), groups


def _take_filter(given: Brackets, group: str) -> bool:
    """Note a bracket that says by its form what it is, as no HDU's name or row filter does."""
    if match := re.fullmatch(rf"(?is)col(?!\s*=){_NO_OPERATOR}\s+(.*)", group):
        given.edits.setdefault(group[:3], []).extend(parse_clauses(match[1]))
    elif match := re.fullmatch(rf"(?is)bin([bijrd]?){_NO_OPERATOR}(?:\s+|(?=[(@]|$))(.*)", group):
        _only_once(given.binning, "bin")
        given.binning = match[1].lower(), match[2]
    elif match := re.fullmatch(rf"(?is)pix([bijrd]?)(1?){_NO_OPERATOR}\s+(.*)", group):
        _only_once(given.pixels, "pix")
        given.pixels = match[1].lower(), match[3]
        given.alone |= bool(match[2])
    elif re.fullmatch(f"{_RANGE}(?:,{_RANGE})*", group) and (given.hdu or not group.isdecimal()):
        given.sections.append(group)
    else:
        return False
    return True


def _only_once(earlier: object, word: str) -> None:
    if earlier is not None:
        raise UsageError(f"a name can have only one [{word} ...]")
