"""The text of a cell as printable ASCII, which is all that FITS holds (section 7.3.3.1)."""

from __future__ import annotations

from functools import cache

from fitsstream.transports.text import narrow_text

_STAND_INS = {
    " ": "\t\n\xa0\u2002\u2003\u2007\u2009\u200a\u202f\u3000",
    "-": "\u2010\u2011\u2012\u2013\u2014\u2212",
    "'": "\u2018\u2019\u2032",
    '"': "\u201c\u201d\u2033",
    "": "\xad\u200b\u200e\u200f\u2060\ufeff",
}


@cache
def _table() -> dict[int, str]:
    full_width = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
    return full_width | {ord(old): new for new, olds in _STAND_INS.items() for old in olds}


def typed(cell: bytes) -> str:
    """With plain blanks, dashes and quotes for line ends, tabs and what a word processor puts."""
    return narrow_text(cell).translate(_table()).strip(" ")


def refusal(text: str) -> str | None:
    """Why FITS cannot hold this text, if it cannot."""
    if text.isascii() and text.isprintable():
        return None
    found = next(each for each in text if not " " <= each <= "~")
    return f"{shown(text)} has {found!r} (U+{ord(found):04X}), and FITS holds only printable ASCII"


def shown(text: str | bytes) -> str:
    text = narrow_text(text) if isinstance(text, bytes) else text
    return repr(text if len(text) <= 60 else text[:57] + "...")
