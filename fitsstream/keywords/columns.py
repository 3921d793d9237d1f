"""The keywords that belong to one column, so that they can follow it to another number."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from fitsstream.core.card import Card
from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import integer
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.keywords.structure import is_structural

_N = r"(?P<n>[1-9]\d{0,2})"
_PATTERNS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        # Table 22, pixel lists: a matrix element names two columns; a parameter, one.
        rf"(?:TPC?|TCD?){_N}_(?P<k>[1-9]\d{{0,2}})[A-Z]?",
        rf"T(?:PV|V|PS|S){_N}_\d+[A-Z]?",
        # Table 22, arrays in cells: the leading digits are axes.
        rf"\d\d(?:PC|CD){_N}[A-Z]?",
        rf"\d(?:PV|V|PS|S){_N}_(?:\d+|X)[A-Z]?",
        rf"\dC(?:TYP?|UNI?|RVL?|DLT|DE|RPX?|ROT|NA|RD|SY|ZPH?|PER|PR){_N}[A-Z]?",
        rf"(?:WCAX|WCS[NTX]?|LONP|LATP|EQUI|MJDOB|MJDA|DOBS|DAVG|RADE|RFRQ|RWAV|SPEC|SOBS|SSRC"
        rf"|OBSG[XYZ]|VSYS|ZSOU|VANG){_N}[A-Z]?",
        # Sections 7.2 and 7.3, the pixel lists of table 22, and the conventions in wide use.
        rf"T(?:TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|BCOL|[LD]M(?:IN|AX)|DBIN|COMM|UCD|UTYP"
        rf"|XTYP|DESC|RPOS|RDIR|WCS|C(?:TYP?|UNI?|RVL?|DLT|DE|RPX?|ROT|NA|NAM|RD|SY|ZPH?|PER|PR)"
        rf"|D(?:DES|UNI|LEN)){_N}[A-Z]?",
    )
]
# What stops being true of a column when its values are replaced.
_OF_THE_VALUES = r"T(?:FORM|BCOL|NULL|SCAL|ZERO|DISP|DIM|[LD]M(?:IN|AX))\d+"


def _match(keyword: str, count: int) -> re.Match[str] | None:
    if not keyword[-1:].isdigit() and not keyword[-2:-1].isdigit() and "_X" not in keyword:
        return None
    match = next(filter(None, (pattern.fullmatch(keyword) for pattern in _PATTERNS)), None)
    # SPEC7 in a table of three columns is someone's own keyword.
    return match if match and (int(match["n"]) <= count or keyword[0] == "T") else None


def _renumbered(card: Card, match: re.Match[str], numbers: Mapping[str, int]) -> Card:
    keyword = card.keyword
    for group in sorted(numbers, key=match.start, reverse=True):
        keyword = f"{keyword[: match.start(group)]}{numbers[group]}{keyword[match.end(group) :]}"
    if len(keyword) > 8:
        raise StageError(f"{card.keyword} would become {keyword}, which is too long for a keyword")
    return Card.from_bytes(keyword.ljust(8).encode() + card.to_bytes()[8:])


def rearranged(header: Header, sources: Sequence[int | None]) -> Header:
    """The header for new columns, each the old column of that number, or None for a fresh one.

    A matrix element that names a column that is gone goes with it. If the order is unchanged,
    every card keeps its place; otherwise the columns' cards are gathered after TFIELDS.
    """
    if len(sources) > MAX_COLUMNS:
        raise StageError(f"a table can have {MAX_COLUMNS} columns, not {len(sources)}")
    count = integer(header, "TFIELDS") or 0
    places: dict[int, list[int]] = {}
    for new, old in enumerate(sources, 1):
        if old is not None:
            places.setdefault(old, []).append(new)
    kept = [old for old in sources if old is not None]
    in_order = kept == sorted(places)
    staying: list[Card] = []
    moving: list[tuple[int, Card]] = []
    for card in header.cards:
        match = _match(card.keyword, count)
        if match is None:
            staying.append(card)
            continue
        other = match.groupdict().get("k")
        if other is not None and int(other) not in places:
            continue
        for new in places.get(int(match["n"]), ()):
            numbers = {"n": new} | ({} if other is None else {"k": places[int(other)][0]})
            if in_order:
                staying.append(_renumbered(card, match, numbers))
            else:
                moving.append((new, _renumbered(card, match, numbers)))
    moving.sort(key=lambda pair: pair[0])
    at = next((n + 1 for n, card in enumerate(staying) if card.keyword == "TFIELDS"), 7)
    result = Header([*staying[:at], *(card for _, card in moving), *staying[at:]])
    result.set("TFIELDS", len(sources), after="GCOUNT" if "GCOUNT" in result else "NAXIS2")
    return result


def only_columns(header: Header) -> Header:
    """A table's header with nothing but its structure and the keywords of its columns."""
    count = integer(header, "TFIELDS") or 0
    cards = header.cards
    return Header(
        each for each in cards if is_structural(each.keyword) or _match(each.keyword, count)
    )


def forget_values(header: Header, numbers: Sequence[int]) -> None:
    """Remove what describes the old values of these columns; names, units and WCS stay."""
    suffixes = set(map(str, numbers))
    header.remove(
        lambda card: (
            re.fullmatch(_OF_THE_VALUES, card.keyword)
            and card.keyword.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ") in suffixes
        )
    )
