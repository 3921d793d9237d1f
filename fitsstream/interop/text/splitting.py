"""Lines of delimited text as cells, by RFC 4180 and with array operations.

A quote means something only at the start of a cell, so `41d16'09"` needs none. Blanks around a
cell are no part of it. A line that starts with `#` and a blank is a comment, whatever its quotes.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache
from itertools import chain
from operator import methodcaller

import numpy as np

from fitsstream.data.scaling import Array
from fitsstream.data.texts import SLACK, Texts

_LINE_FEED, _QUOTE = b'\n"'


@dataclass(frozen=True, slots=True, eq=False)
class Records:
    """A record is a line, or several if a quoted cell has line ends."""

    cells: Texts
    quoted: Array
    """A truth for each cell."""
    spoiled: Array
    """The positions of cells that go on after their closing quote."""
    edges: Array
    """The position of each record's first cell, and then the number of cells."""
    size: int
    """How many bytes they took. Any others belong to a record whose quote is still open."""
    first_line: int

    def line(self, cell: int) -> int:
        before = self.cells.data[1 : self.cells.starts[cell]]
        return self.first_line + int(np.count_nonzero(before == _LINE_FEED))


@cache
def _quoted_cell(separator: bytes) -> re.Pattern[bytes]:
    blanks = b" \t".replace(separator, b"")
    return re.compile(
        rb'[\n%b](?:(?<=\n)#[ \t][^\n]*+|[%b]*+("(?:[^"]++|"")*+"?))'
        % (re.escape(separator), blanks)
    )


def split(lines: bytes, separator: bytes, first_line: int = 1, exact: bool = False) -> Records:
    """With `exact`, blanks inside quotes are kept. Several blanks that separate count as one."""
    text = b"".join([b"\n", lines, bytes(SLACK)])
    data = np.frombuffer(text, np.uint8)
    marks = np.flatnonzero((data == separator[0]) | (data == _LINE_FEED))
    spans = np.zeros(0, np.int64)
    if b'"' in lines:
        found = map(methodcaller("span", 1), _quoted_cell(separator).finditer(text))
        spans = np.fromiter(chain.from_iterable(found), np.int64)
        spans = spans[spans >= 0]
        marks = marks[np.searchsorted(spans, marks, "right") % 2 == 0]
    ending = data[marks] == _LINE_FEED
    last = len(ending) - int(ending[::-1].argmax())
    starts, ends, size = marks[: last - 1] + 1, marks[1:last], int(marks[last - 1])
    opening = ending[: last - 1]
    if separator == b" ":
        kept = (ends > starts) | (opening & ending[1:last])
        record = np.cumsum(opening)[kept]
        starts, ends, opening = starts[kept], ends[kept], np.diff(record, prepend=0) > 0
    starts, ends = _trimmed(data, starts, ends)

    opens, closes = spans[spans <= size].reshape(-1, 2).T
    quoted, places = np.zeros(len(starts), bool), np.searchsorted(starts, opens, "right") - 1
    spoiled = places[ends[places] != closes]
    if len(places):
        quoted[places] = True
        inner = opens + 1, closes - 1
        starts[places], ends[places] = inner if exact else _trimmed(data, *inner)
        if lines.count(b'"') > 2 * len(places):
            quotes = np.flatnonzero(data == _QUOTE)
            inside = np.searchsorted(np.stack(inner, 1).ravel(), quotes, "right") % 2 == 1
            doubled = quotes[inside][1::2]
            starts, ends = (each - np.searchsorted(doubled, each) for each in (starts, ends))
            data = np.delete(data, doubled)
    edges = np.append(np.flatnonzero(opening), len(starts))
    return Records(Texts(data, starts, ends - starts), quoted, spoiled, edges, size, first_line)


def _is_blank(codes: Array) -> Array:
    blank: Array = (codes == 32) | (codes == 9) | (codes == 0)
    return blank


def _trimmed(data: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    due = np.flatnonzero((_is_blank(data[starts]) | _is_blank(data[ends - 1])) & (ends > starts))
    starts, ends = starts.copy(), ends.copy()
    if len(due):
        solid = np.flatnonzero(~_is_blank(data))  # which has a line feed on each side of any cell
        starts[due] = np.minimum(solid[np.searchsorted(solid, starts[due])], ends[due])
        ends[due] = np.maximum(solid[np.searchsorted(solid, ends[due]) - 1] + 1, starts[due])
    return starts, ends
