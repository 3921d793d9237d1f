"""One pass over a whole header, which finds the few records that are not plainly right.

A regular expression cannot count columns, so the header is first made a text of lines: column 1
of each record becomes a line break, and column 2 a mark for its kind of keyword.
"""

from __future__ import annotations

import re

from fitsstream.core.card import CARD
from fitsstream.core.outline import Outline

_PRINTABLE = bytes(range(32, 127))
# Every digit becomes 0, as a run of one byte is matched fastest; what is not printable becomes NUL.
_SIMPLIFIED = bytes(code * (code in _PRINTABLE) for code in range(256)).translate(
    bytes.maketrans(b"123456789", b"0" * 9)
)
_FIELD = (
    rb" *+(?:0{1,18}+(?:\.0*+|)(?:[ED][+-]?+0++|)|'[^'\n]*+'|[TF]"
    rb"|[+-]?+(?:0++\.0*+|\.0++|0{1,18}+)(?:[ED][+-]?+0++|)|(?:'[^'\n]*+')++|) *+(?:/.*+|)\n"
)
_PLAINLY_RIGHT = re.compile(
    rb"(?:k......= %b|c.*+\n|h...... [^=\n]*+=%b|k......[^=].*+\n)*+" % (_FIELD, _FIELD)
)
_MARKS = {"COMMENT ": "c", "HISTORY ": "c", " " * 8: "c", "HIERARCH": "h"}


def doubtful_records(raw: bytes, outline: Outline) -> list[int]:
    """The positions of the records that may have a quirk by themselves. No other has one."""
    breaks, marks = outline.derived(_margin)
    end = len(marks) * CARD
    lines = bytearray(raw[: end + 1].translate(_SIMPLIFIED))
    unprintable = lines.find(0, 0, end)
    if unprintable >= 0:
        marks = bytearray(marks)
        while unprintable >= 0:
            marks[unprintable // CARD] = ord("?")
            unprintable = lines.find(0, unprintable // CARD * CARD + CARD, end)
    lines[::CARD], lines[1::CARD] = breaks, marks
    doubtful, at = [], 0
    while (right := _PLAINLY_RIGHT.match(lines, at + 1)) and right.end() <= end:
        doubtful.append(right.end() // CARD)
        if (at := (doubtful[-1] + 1) * CARD) == end:
            break
    return doubtful


def _margin(outline: Outline) -> tuple[bytes, bytes | bytearray]:
    """Columns 1 and 2: k for a legal keyword, c for commentary, h for HIERARCH, or else ?."""
    legal = re.compile("[A-Z0-9_-]+ *").fullmatch
    marks = [_MARKS.get(each) or "?k"[bool(legal(each))] for each in outline.columns]
    return b"\n" * (len(marks) + 1), "".join(marks).encode()
