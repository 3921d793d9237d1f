"""One pass over a whole header, which finds the few records that are not plainly right.

A regular expression cannot count columns, so the header is first made a text of lines. Each
keyword, which the outline has judged already, gives way to a line break and a mark for its kind.
"""

from __future__ import annotations

import re

from fitsstream.core.card import CARD
from fitsstream.core.outline import Outline

# Runs of one byte are matched fastest, so all digits become 0. What is not printable becomes NUL.
_SIMPLIFIED = bytes(code * (32 <= code < 127) for code in range(256)).translate(
    bytes.maketrans(b"123456789DF+", b"000000000ET-")
)
_FIELD = (
    rb" *+(?:0{1,18}+ |0++\.0*+|'[^']*+'|T"  # the commonest forms first
    rb"|-?+(?:0++\.0*+|\.0++|0{1,18}+)(?:E-?+0++|)|(?:'[^'\n]*+')++|) *+(?:/.*+\n|\n)"
)
_PLAINLY_RIGHT = re.compile(rb"(?:'(?:k= %b|c.*+\n|h [^=]*+=%b|k[^=].*+\n))*+" % (_FIELD, _FIELD))
_MARGIN = "     \n'%s"  # its quote stops a text that lacks its own from running on
_LINE = _MARGIN.index("'")  # where a line starts in its record


def doubtful_records(raw: bytes, outline: Outline) -> list[int]:
    """The positions of the records that may have a quirk by themselves. No other has one."""
    end = len(outline.keywords) * CARD
    lines = bytearray(memoryview(raw)[: end + 8]).translate(_SIMPLIFIED)
    memoryview(lines).cast("Q")[::10] = outline.derived(_margins)
    unprintable = 0
    while (unprintable := lines.find(0, unprintable, end)) >= 0:
        lines[unprintable // CARD * CARD + 7] = ord("?")
        unprintable += CARD - unprintable % CARD
    doubtful, at = [], 0
    while (right := _PLAINLY_RIGHT.match(lines, at + _LINE)) and right.end() < end:
        doubtful.append(right.end() // CARD)
        at = (doubtful[-1] + 1) * CARD
    return doubtful


def _margins(outline: Outline) -> memoryview:
    """A word of 8 bytes for each record, and one for END."""
    marks = [*map(_mark, outline.columns, outline.keywords), "?"]
    return memoryview("".join([_MARGIN % mark for mark in marks]).encode()).cast("Q")


def _mark(columns: str, keyword: str) -> str:
    """c for commentary, h for HIERARCH with an equals sign, k for a legal keyword, or else ?."""
    if columns in ("COMMENT ", "HISTORY ", "        "):
        return "c"
    if columns == "HIERARCH":
        return "?" if keyword == columns else "h"
    return "k" if re.fullmatch("[A-Z0-9_-]+ *", columns) else "?"
