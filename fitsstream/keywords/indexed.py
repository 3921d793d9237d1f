"""Telling which keywords carry the number of a column.

The standard's and the well-known ones are told by their names. Anyone may invent more, so others
are told by their form, by the numbers that their family uses, or by their comments.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from fitsstream.core.card import Card
from fitsstream.core.header import Header, picked_cards
from fitsstream.core.lookup import integer

_N = r"(?P<n>[1-9]\d{0,2})"
_OF_COORDINATES = (
    # Table 22, pixel lists: a matrix element names two columns; a parameter, one.
    rf"(?:TPC?|TCD?){_N}_(?P<k>[1-9]\d{{0,2}})[A-Z]?",
    rf"T(?:PV|V|PS|S){_N}_\d+[A-Z]?",
    rf"T(?:RPOS|RDIR|WCS|C(?:TYP?|UNI?|RVL?|DLT|DE|RPX?|ROT|NA|NAM|RD|SY|ZPH?|PER|PR)){_N}[A-Z]?",
    # Table 22, arrays in cells: the leading digits are axes. Missions cut the roots otherwise.
    rf"\d\d(?:PC|CD){_N}[A-Z]?",
    rf"\d(?:PV|V|PS|S){_N}_(?:\d+|X)[A-Z]?",
    rf"\dC[A-Z]{{2,4}}{_N}[A-Z]?",
    rf"(?:WCAX|WCS[NTX]?|LONP|LATP|EQUI|MJDOB|MJDA|DOBS|DAVG|RADE|RFRQ|RWAV|SPEC|SOBS|SSRC"
    rf"|OBSG[XYZ]|VSYS|ZSOU|VANG){_N}[A-Z]?",
)
_OTHERS = (
    # Sections 7.2 and 7.3, and the conventions in wide use.
    rf"T(?:TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|BCOL|[LD]M(?:IN|AX)|DBIN|COMM|UCD|UTYP"
    rf"|XTYP|DESC|D(?:DES|UNI|LEN)){_N}[A-Z]?",
)
_NUMBERED = r"(?P<root>[A-Z][A-Z_-]*)(?P<n>\d{1,3})[A-Z]?"
_LIKE_A_COLUMNS = r"T[A-Z_-]{2,}|UCD|UTYPE|CPIX|COL(?:NAM|UNI|DES|COM)[A-Z]*"
# These count sensors, telescopes and the like, though they start as a column's keywords do.
_WORDS = (
    r"T(?:E?MP|IM|EL|ARG|APE|AB|ASK|AU|EST|EXP|EXT|ERM|HR|IL[ET]|ITL|OT|OP|RIG|RIM|RACK|RANS|YPE"
    r"|START|STOP|BEG|END|OBS|CCD|DET$|SYS|SKY|AMB|LM$|UNE|WEAK|_).*"
)


class Index(NamedTuple):
    """Where a keyword has its column's number: in the group `n`, and a second one's in `k`."""

    match: re.Match[str]
    is_coordinate: bool = False
    is_inferred: bool = False

    @property
    def column(self) -> int:
        return int(self.match["n"])

    @property
    def columns(self) -> dict[str, int]:
        found = self.match.groupdict()
        return {group: int(found[group]) for group in "nk" if group in found}

    def keyword_for(self, numbers: dict[str, int]) -> str:
        keyword, match = self.match.string, self.match
        for group in sorted(numbers, key=match.start, reverse=True):
            keyword = (
                f"{keyword[: match.start(group)]}{numbers[group]}{keyword[match.end(group) :]}"
            )
        return keyword


@lru_cache(4096)
def _by_name(keyword: str) -> Index | None:
    if not keyword[-1:].isdigit() and not keyword[-2:-1].isdigit() and "_X" not in keyword:
        return None
    for pattern in (*_OTHERS, *_OF_COORDINATES):
        if match := re.fullmatch(pattern, keyword, re.ASCII):
            return Index(match, is_coordinate=pattern in _OF_COORDINATES)
    match = re.fullmatch(_NUMBERED, keyword, re.ASCII)
    return match and Index(match, is_inferred=True)


def is_of_coordinates(keyword: str) -> bool:
    return (index := _by_name(keyword)) is not None and index.is_coordinate


def indexed_keywords(header: Header) -> dict[str, Index]:
    """The keywords of a table that belong to a column."""
    count = integer(header, "TFIELDS") or 0
    found: dict[str, Index] = {}
    families: dict[str, list[tuple[Card, Index]]] = {}
    for card in picked_cards(header, _by_name):
        if (index := _by_name(card.keyword)) is None:
            continue
        if index.is_inferred:
            families.setdefault(index.match["root"], []).append((card, index))
        elif index.column <= count or card.keyword[0] == "T":
            found[card.keyword] = index  # but SPEC7 beside three columns is someone's own
    for root, family in families.items():
        if _counts_columns(root, family, header, count):
            found |= {card.keyword: index for card, index in family}
    return found


def _counts_columns(
    root: str, family: list[tuple[Card, Index]], header: Header, count: int
) -> bool:
    if root == "NAXIS":
        return False
    if any(index.match["n"][0] == "0" or index.column > count for _, index in family):
        return False
    if re.fullmatch(_LIKE_A_COLUMNS, root) and not re.fullmatch(_WORDS, root):
        return root not in header  # beside a TBIAS, TBIAS2 is just a second one
    said = (re.search(r"(?i)\b(?:field|col|column) +#?(\d{1,3})\b", c.comment) for c, _ in family)
    return all(
        each and int(each[1]) == index.column for each, (_, index) in zip(said, family, strict=True)
    )
