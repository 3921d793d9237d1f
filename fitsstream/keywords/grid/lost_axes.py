"""The keywords of an axis that has been collapsed, once `axes` has put it behind the others."""

from __future__ import annotations

import re

from fitsstream.core.header import Header
from fitsstream.core.lookup import discard, integer, text
from fitsstream.keywords.changes import Collapsed
from fitsstream.keywords.grid import axes, wcs
from fitsstream.keywords.rules import Edit, Rule


def _described(edit: Edit) -> dict[str, dict[str, tuple[int, int]]]:
    """For each alternate, its keywords with the world axis and the pixel axis of each."""
    found: dict[str, dict[str, tuple[int, int]]] = {}
    for match in edit.matching(wcs.OF_AN_AXIS):
        found.setdefault(match[4], {})[match[0]] = int(match[2]), int(match[2])
    for match in edit.matching(wcs.MATRIX):
        _, i, j, letter = wcs.element(match)
        found.setdefault(letter, {})[match[0]] = i, j
    return found


def _going(edit: Edit, letter: str, keywords: dict[str, tuple[int, int]], lost: int) -> set[int]:
    """The lost axis and its partners, or none if an axis that stays depends on them."""

    def family(n: int) -> str:
        kind = text(edit.before, f"CTYPE{n}{letter}").upper()
        if re.fullmatch(axes.CELESTIAL, kind) or edit.number(f"CROTA{n}{letter}", 0):
            return "sky"
        return text(edit.before, f"PS{n}_1{letter}") if kind.endswith("-TAB") else ""

    numbers = {i for i, _ in keywords.values()}
    going = {lost} | {n for n in numbers if family(lost) and family(n) == family(lost)}
    needed = any(
        j in going and i not in going and edit.number(keyword, 0)
        for keyword, (i, j) in keywords.items()
    )
    return set() if needed or min(going) < lost else going


def _world(edit: Edit, change: Collapsed) -> None:
    now, count = Edit(edit.header), len(change.sizes)
    for letter, keywords in _described(now).items():
        going = _going(now, letter, keywords, count + 1)
        discard(edit.header, *(key for key, pair in keywords.items() if going.intersection(pair)))
        staying = {key: max(pair) for key, pair in keywords.items() if key in edit.header}
        numbers = {n: n - sum(each < n for each in going) for n in range(count + 1, 100)}
        edit.header = Header(
            axes.renumbered(card, numbers) if staying.get(card.keyword, 0) > count else card
            for card in edit.header.cards
        )
        highest = max((numbers.get(n, n) for n in staying.values()), default=0)
        stated = integer(edit.before, keyword := f"WCSAXES{letter}")
        if not staying or (stated is None and highest <= count):
            discard(edit.header, keyword, *([f"WCSNAME{letter}"] * (not staying)))
        else:
            edit.put(keyword, max(highest, min(stated or 0, count)))


def _conventions(edit: Edit, change: Collapsed) -> None:
    (lost,), header = change.lost, edit.header
    stale = [key for key, n in axes.conventional(edit).items() if n >= lost]
    if integer(edit.before, "DISPAXIS") == lost:
        stale.append("DISPAXIS")
    edit.give_up("of the axis that is gone", *stale)
    for keyword in edit.among(("CTYPE1", "CTYPE2", "CTYPE3")) if "A_ORDER" in stale else ():
        if keyword in header:
            edit.put(keyword, text(header, keyword).removesuffix("-SIP"))
    if (integer(header, "WCSDIM") or 0) > len(change.sizes):
        edit.put("WCSDIM", len(change.sizes))


RULES = (
    Rule(
        "World coordinates",
        Collapsed,
        "CTYPEi, CRVALi, CRPIXj, PCi_j, CDi_j, PVi_m and the rest, their alternates, WCSAXES",
        "Those of the axis go, with no warning, and later axes move down. If another axis depends "
        "on it, as a latitude does on its longitude, it stays as the last of the world "
        "coordinates, with one pixel at the middle of the old ones",
        _world,
    ),
    Rule(
        "Conventions",
        Collapsed,
        "LTVi, WATi_nnn, DISPAXIS, ALTRPIX, SIP, sections and the others above; WCSDIM",
        "Removed if they speak of that axis or a later one",
        _conventions,
    ),
)
