"""Reading reserved keywords by their type, and knowing which ones shape an HDU."""

from __future__ import annotations

import math
import sys

from fitsstream.core.header import Header


def number(header: Header, keyword: str) -> int | float | None:
    """A finite number, quoted or not; None for anything else. A whole number comes as an int."""
    value = header.get(keyword)
    if isinstance(value, str):
        try:
            whole = value.strip().lstrip("+-").isdigit()
            value = int(value) if whole else float(value.upper().replace("D", "E"))
        except ValueError:
            return None
        if abs(value) > sys.float_info.max:  # a continued string has room for any number of digits
            return None
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) <= 2**64 else value
    return value if type(value) is int else None


def integer(header: Header, keyword: str) -> int | None:
    value = number(header, keyword)
    return value if isinstance(value, int) else None


def text(header: Header, keyword: str) -> str:
    """The value as text without outer blanks; empty where it is absent or undefined."""
    value = header.get(keyword)
    return "" if value is None else str(value).strip()


def discard(header: Header, *keywords: str) -> None:
    """Remove these keywords where they are present."""
    present = {keyword for keyword in keywords if keyword in header}
    if len(present) > 4:  # each takes a pass over the header
        header.remove(lambda card: card.keyword in present)
        return
    for keyword in present:
        del header[keyword]


def declare_long_strings(header: Header) -> None:
    """Add the LONGSTRN card that fitsverify expects beside CONTINUE records."""
    may_need_it = "LONGSTRN" not in header and b"CONTINUE" in header.to_bytes()
    if may_need_it and any(len(card.to_bytes()) > 80 for card in header.cards):
        header.set("LONGSTRN", "OGIP 1.0", "long strings go on in CONTINUE cards")
