"""Tables of good times, and the chips that they are for.

A camera of several chips has a table for each. Chandra names the chip in the table's CCD_ID,
XMM-Newton and eROSITA in its EXTNAME, and the first two also in the data subspace of the events:
DSTYPn names a column, DSVALn its allowed values, and DSREFn a table of them. Each further
component, iDSVALn and iDSREFn, is an alternative that differs from the first where it says so.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from fitsstream.core.header import Header
from fitsstream.core.lookup import integer, text

CHIP_NAMES = ("CCD_ID", "CCDNR", "CCDID", "CHIP_ID", "DET_ID", "TM_NR")
"""Both of the keyword and of the column that says which chip."""
SUBSPACE = re.compile(r"(\d*)DS(TYP|VAL|REF|FORM?|UNIT?)(\d+)")
_MOST_CHIPS = 1000


class Chips(NamedTuple):
    column: str
    numbers: frozenset[int]


def is_good_times(header: Header) -> bool:
    return "GTI" in text(header, "EXTNAME").upper() or text(header, "HDUCLAS1").upper() == "GTI"


def stated_chip(header: Header) -> Chips | None:
    """The chip that an HDU says that it is for."""
    for name in CHIP_NAMES:
        if (chip := integer(header, name)) is not None:
            return Chips(name, frozenset({chip}))
    for column, pattern in (("CCDNR", r"STDGTI(\d\d)"), ("TM_NR", r"GTI(\d)")):
        named = re.fullmatch(pattern, text(header, "EXTNAME").upper())
        if named and (column == "CCDNR" or text(header, "INSTRUME").upper() == "EROSITA"):
            return Chips(column, frozenset({int(named[1])}))
    return None


def components(header: Header) -> list[dict[int, tuple[str, str, str]]]:
    """The data subspace: for each component, the column, values and table of each entry."""
    found = [match for key in header if "DS" in key and (match := SUBSPACE.fullmatch(key))]
    entries = sorted({int(match[3]) for match in found if match[2] == "TYP"})

    def said(prefix: str, root: str, n: int) -> str:
        return (text(header, f"{prefix}DS{root}{n}") or text(header, f"DS{root}{n}")).upper()

    return [
        {n: (said("", "TYP", n), said(prefix, "VAL", n), said(prefix, "REF", n)) for n in entries}
        for prefix in sorted({match[1] for match in found}, key=lambda each: int(each or 1))
    ]


def _listed(values: str) -> frozenset[int]:
    numbers: set[int] = set()
    for item in values.replace(" ", "").split(","):
        if (match := re.fullmatch(r"(\d{1,9})(?::(\d{1,9}))?", item)) is None:
            return frozenset()
        numbers.update(range(int(match[1]), int(match[2] or match[1]) + 1)[:_MOST_CHIPS])
    return frozenset(numbers)


class ChipFinder:
    """Is shown the headers of one file in turn, and says which chips a table is for."""

    def __init__(self) -> None:
        self._pointed_at: dict[str, Chips] = {}

    def see(self, header: Header) -> None:
        if b"DSREF" not in header.to_bytes():
            return
        for component in components(header):
            entries = component.values()
            chips = [Chips(name, _listed(values)) for name, values, _ in entries]
            chips = [each for each in chips if each.column in CHIP_NAMES and each.numbers]
            for _, _, table in entries if chips else ():
                known = self._pointed_at.get(name := table.rpartition(":")[2], chips[0])
                self._pointed_at[name] = known._replace(numbers=known.numbers | chips[0].numbers)

    def chips_of(self, header: Header) -> Chips | None:
        name = text(header, "EXTNAME").upper()
        names = text(header, "HDUNAME").upper(), f"{name}{text(header, 'EXTVER')}", name
        pointed = (self._pointed_at.get(each) for each in names if each)
        return stated_chip(header) or next(filter(None, pointed), None)
