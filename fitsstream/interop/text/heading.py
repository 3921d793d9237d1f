"""What the first lines of a CSV or TSV file say: its separator, its names and where its rows start.

The columns that hold numbers tell most. The names are the line with most words in those columns,
among the lines before the numbers begin.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from fitsstream.core.errors import FormatError
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.interop.text.characters import refusal, shown, typed
from fitsstream.interop.text.kinds import MISSING_WORDS
from fitsstream.interop.text.splitting import split
from fitsstream.interop.text.spreadsheet import as_it_was

Warn = Callable[[str, str], None]

SAMPLE = 60
"""How many lines are looked at, besides comments and blank ones."""
PREAMBLE = re.compile(rb"""(?:[ \t]*+(?:(?:"?#|```)[^\n]*+|[ \t,;"]*+)\n)*+""")
_LONGEST_NAME = 68
_HINT = re.compile(rb'(?i)"?sep=([^\w"\n])"?[,;\t]*\n')
_NUMBER = re.compile(r"(?i)[-+]?(?:[.,]?\d[-+\d.,: ]*(?:[ed][-+]?\d+)?|inf|nan)")
_UNIT = re.compile(
    r"(?<![A-Za-z])(?:deg(?:rees?)?|rad|arc(?:sec|min)|[mu]as|m?mag|[mun]?Jy|[kMG]?(?:pc|eV|Hz|yr)"
    r"|[kcmun]?m|[mun]?s|sec|min|h|d|days?|K|k?g|erg|W|adu|ADU|ct|counts?|pix(?:els?)?|Angstrom"
    r"|sol(?:Mass|Rad|Lum)|AU|%)(?![A-Za-z])"
)
_UNIT_SIGNS = {0xB5: "u", 0x3BC: "u", 0xC5: "Angstrom", 0x212B: "Angstrom", 0xB0: "deg"}


@dataclass(slots=True)
class Heading:
    separator: bytes
    names: list[str]
    """Empty where a column has none."""
    skipped: int
    """How many lines come before the rows."""
    line: int
    """That of the names."""
    units: list[str] = field(default_factory=list)
    is_exact: bool = False
    """Whether a program wrote it to a specification, so that nothing is to be forgiven."""


class _Row(NamedTuple):
    cells: list[str]
    line: int
    last_line: int
    is_quoted: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def extent(self) -> int:
        return max((n for n, cell in enumerate(self.cells, 1) if cell), default=0)


def _rows(lines: bytes, separator: bytes, first_line: int) -> list[_Row]:
    records = split(lines, separator, first_line)
    rows: list[_Row] = []
    for start, stop in pairwise(records.edges[: 2 * SAMPLE].tolist()):
        raw = records.cells[start : min(stop, start + 2 * MAX_COLUMNS)].tolist()
        line = records.line(start)
        row = _Row(
            [as_it_was(typed(cell)) for cell in raw],
            line,
            line + sum(cell.count(b"\n") for cell in raw),
            bool(records.quoted[start:stop].all()),
        )
        if row.filled:
            rows.append(row)
    return rows


def _body(lines: bytes, separator: bytes, first_line: int) -> list[_Row]:
    rows = _rows(lines, separator, first_line)
    return [row for row in rows if not row.cells[0].startswith(("# ", "```"))][:SAMPLE]


def _usual_count(rows: list[_Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts.items(), key=lambda pair: pair[::-1], default=(0, 0))


def _separator(lines: bytes, usual: bytes) -> bytes:
    """That which cuts most lines into one number of cells. Of equals, the rarest in text."""

    def merit(separator: bytes) -> int:
        rows = _body(lines, separator, 1) if separator in lines else []
        cut = [row for row in rows if len(row.cells) > 1]
        return _usual_count(cut)[1] if 2 * len(cut) > len(rows) else 0

    merits = {each: merit(each) for each in (b"\t", b";", b"|", b",")}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best] else usual


def _is_word(cell: str) -> bool:
    return bool(cell) and cell.lower() not in MISSING_WORDS and not _NUMBER.fullmatch(cell)


def _numeric_columns(rows: list[_Row]) -> set[int]:
    cells = [pair for row in rows[len(rows) // 2 :] for pair in enumerate(row.cells)]
    numbers = Counter(n for n, cell in cells if _NUMBER.fullmatch(cell))
    words = Counter(n for n, cell in cells if _is_word(cell))
    return {n for n, count in numbers.items() if count >= words[n]}


def find_heading(lines: bytes, usual: bytes, warn: Warn) -> Heading:
    """`lines` is the start of the file, and `usual` the separator that its name suggests."""
    hint = _HINT.match(lines)
    preamble = PREAMBLE.match(lines, hint.end() if hint else 0)
    assert preamble is not None
    before = lines.count(b"\n", 0, preamble.end())
    rest = b"\n".join(lines[preamble.end() :].split(b"\n", 4 * SAMPLE)[:-1]) + b"\n"
    comment = preamble[0].rstrip(b"\n \t").rpartition(b"\n")[2].lstrip()
    separator = hint[1] if hint else _separator(rest if rest.strip() else comment + b"\n", usual)
    rows = _body(rest, separator, before + 1)
    numeric = _numeric_columns(rows)

    def words(row: _Row) -> int:
        return sum(_is_word(cell) for n, cell in enumerate(row.cells) if n in numeric)

    if comment.startswith((b"#", b'"#')):
        line = lines.count(b"\n", 0, preamble.start() + len(preamble[0].rstrip(b"\n \t"))) + 1
        for row in _rows(comment + b"\n", separator, line):
            if _names_in_comment(row, rows, numeric, words, warn):
                if not re.fullmatch(r"#+\d+", row.cells[0]):
                    row.cells[0] = row.cells[0].lstrip("# ")
                rows.insert(0, row)
                return _under(rows, 0, separator, numeric, warn)
    if not rows:
        if split(rest, separator).size < len(rest):
            raise FormatError(f"line {before + 1}: a quote opens and is never closed")
        raise FormatError("there is no table: the text is empty, or has only comments")

    width = _usual_count(rows)[0]
    if numeric:
        is_data = [not words(row) and 2 * row.filled > width for row in rows]
        lead = next((n for n, pair in enumerate(pairwise(is_data)) if all(pair)), len(rows) - 1)
        at = max(range(max(1, lead)), key=lambda n: (words(rows[n]), rows[n].filled))
        first = rows[0]
        counting = [cell for cell in first.cells if cell] == list(map(str, range(first.filled)))
        has_number = any(map(_NUMBER.fullmatch, first.cells))
        if not words(rows[at]) and (first.is_quoted or not has_number or (counting and width > 2)):
            at = 0  # as pandas names the columns of an array
        elif not words(rows[at]):
            message = "has numbers where names are due, so it is read as a row"
            warn("text-layout", f"line {first.line} {message}; quotes would make names of it")
            names = [f"col{n}" for n in range(1, max(first.extent, *(r.extent for r in rows)) + 1)]
            return Heading(separator, names, first.line - 1, first.line)
    else:
        widest = max(row.extent for row in rows)
        at = next(n for n, row in enumerate(rows) if row.filled > 1 or row.extent == widest)
    for row in rows[:at]:
        is_title = row.filled == 1 and (numeric or row.last_line + 1 < rows[at].line)
        if not is_title:
            place = f"line {row.line} is passed over, and line {rows[at].line} gives the names"
            warn("text-layout", f"{place}: {shown(separator.decode('latin-1').join(row.cells))}")
            break
    return _under(rows, at, separator, numeric, warn)


def _names_in_comment(
    row: _Row, rows: list[_Row], numeric: set[int], words: Callable[[_Row], int], warn: Warn
) -> bool:
    """numpy and others write the names after a `#`. So do we, for a column without a name."""
    if re.fullmatch(r"#+1", row.cells[0]):
        return True
    if not rows:
        return row.filled > 1 and not any(" " in cell.lstrip("# ") for cell in row.cells)
    if not rows[0].extent <= row.extent <= len(rows[0].cells):
        return False
    if numeric:
        return not any(map(words, rows[:2])) and words(row) > 0
    if row.filled > 1 and all(re.fullmatch(r"(?:# ?)?\w+", cell) for cell in row.cells if cell):
        warn("text-layout", f"line {row.line} starts with #, and is taken to give the names")
        return True
    return False


def _under(rows: list[_Row], at: int, separator: bytes, numeric: set[int], warn: Warn) -> Heading:
    """With the names of this row, and past any units or rule below it."""
    head, below = rows[at], rows[at + 1 :]
    names = ["" if re.fullmatch(rf"#+{n}", cell) else cell for n, cell in enumerate(head.cells, 1)]
    one_more = all(row.extent == len(names) + 1 for row in below)
    if below and one_more and head.is_quoted and len(names) > 1:
        names.insert(0, "")  # R's write.table has no name for the names of its rows
        warn("text-layout", f"line {head.line} is one name short, taken to be the first")
    for n, name in enumerate(names, 1):
        require_one_card(name, f"line {head.line}, column {n}: the name")
    if len(names) == 1 and below and all(_is_spaced(row.cells[0]) for row in below):
        warn("text-layout", f"line {head.line} is one name; a first line 'sep= ' splits at blanks")
    heading = Heading(separator, names, head.last_line, head.line)
    ruled = list(map(_is_rule, below[:2]))
    if any(ruled):  # as VizieR has it
        heading.skipped = below[ruled.index(True)].last_line
    if ruled == [False, True] or (
        len(below) > 1 and not ruled[0] and _are_units(below[0], numeric)
    ):
        units = [cell.translate(_UNIT_SIGNS) for cell in below[0].cells]
        heading.units = [re.sub(r"^\[(.*)\]$|^\((.*)\)$|^-+$", r"\1\2", unit) for unit in units]
        heading.skipped = max(heading.skipped, below[0].last_line)
        for n, unit in enumerate(heading.units, 1):
            require_one_card(unit, f"line {below[0].line}, column {n}: the unit")
        if not any(ruled) or any(map(_NUMBER.fullmatch, units)):
            warn("text-layout", f"line {below[0].line} is taken to give the units")
    return heading


def require_one_card(text: str, what: str) -> None:
    if problem := refusal(text):
        raise FormatError(f"{what} {problem}")
    if len(text) + text.count("'") > _LONGEST_NAME:
        raise FormatError(f"{what} {shown(text)} is over the {_LONGEST_NAME} characters of FITS")


def _is_rule(row: _Row) -> bool:
    cells = row.cells[: row.extent]
    return all(re.fullmatch("-+", cell) for cell in cells) and max(map(len, cells)) > 2


def _is_spaced(cell: str) -> bool:
    return len(re.findall(r"(?<!\S)[-+]?\d+\.\d+(?!\S)", cell)) > 1


def _are_units(row: _Row, numeric: set[int]) -> bool:
    """It has no number; and known units, or else words and dashes only above the numbers."""
    if any(map(_NUMBER.fullmatch, row.cells)):
        return False
    cells = [cell for n, cell in enumerate(row.cells) if n in numeric and cell]
    has_text = len(cells) < row.filled
    words = [cell.translate(_UNIT_SIGNS) for cell in cells if _is_word(cell)]
    known = sum(bool(_UNIT.search(word)) and not word[0].isdigit() for word in words)
    return known > has_text or (not has_text and len(words) + cells.count("-") == len(cells) > 1)
