"""The axes themselves: their sizes, those that go, and those whose fate is not known."""

from __future__ import annotations

import re

from fitsstream.core.card import Card, renamed
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard, text
from fitsstream.keywords.changes import GridChange, UnknownGrid
from fitsstream.keywords.grid import detector, distortion, iraf, missions, sections, wcs
from fitsstream.keywords.recasting import with_axes
from fitsstream.keywords.rules import Edit, Rule

CELESTIAL = r"(?:RA|DEC)(?:-.*)?|(?:.L(?:ON|AT)|..L[NT])(?:-.*)?|MULTISPE"


def _standard(edit: Edit) -> dict[str, int]:
    """The standard's keywords that belong to axes, each with the highest that it speaks of."""
    found = {match[0]: int(match[2]) for match in edit.matching(wcs.OF_AN_AXIS)}
    return found | {m[0]: max(wcs.element(m)[1:3]) for m in edit.matching(wcs.MATRIX)}


def conventional(edit: Edit) -> dict[str, int]:
    """The same for every other family."""
    of_missions = missions.keywords(edit.before)
    found = {keyword: of_missions[keyword] for keyword in edit.among(of_missions)}
    found |= dict.fromkeys([*edit.among(detector.KEYWORDS), *sections.present(edit)], 2)
    for pattern in (wcs.SIP, distortion.PLATE, distortion.TABULATED):
        found |= {match[0]: 2 for match in edit.matching(pattern)}
    for match in edit.matching(iraf.OF_AN_AXIS):
        found[match[0]] = max(int(each) for each in match.groups() if each)
    for root, axis in iraf.OF_A_LINE.items():
        found |= {match[0]: axis for match in edit.matching(rf"{root}\d+")}
    return found


def _declare_axes(header: Header, count: int) -> None:
    """Section 8.2: keywords of axes beyond NAXIS are legal up to WCSAXES, which precedes them."""
    edit = Edit(header)
    highest: dict[str, int] = {}
    for keyword, axis in _standard(edit).items():
        letter = keyword[-1] if keyword[-1].isalpha() else ""
        highest[letter] = max(axis, highest.get(letter, 0))
    for letter, axis in highest.items():
        if axis > count and f"WCSAXES{letter}" not in header:
            first = next(at for at, keyword in enumerate(header) if wcs.is_wcs(keyword))
            header.insert(first, Card(f"WCSAXES{letter}", axis, "axes of the world coordinates"))


def renumbered(card: Card, numbers: dict[int, int]) -> Card:
    if match := re.fullmatch(wcs.MATRIX, card.keyword):
        root, i, j, letter = wcs.element(match)
        keyword = f"{root}{numbers.get(i, i)}_{numbers.get(j, j)}{letter}"
    elif match := re.fullmatch(wcs.OF_AN_AXIS, card.keyword):
        keyword = f"{match[1]}{numbers.get(int(match[2]), match[2])}{match[3]}{match[4]}"
    else:
        return card
    return card if keyword == card.keyword else renamed(card, keyword)


def _sizes(edit: Edit, change: GridChange) -> None:
    if edit.number("NAXIS", 0) == 0:  # HST's array of one value, PIXVALUE, which has no data
        for n, size in enumerate(change.sizes, 1):
            edit.put(f"NPIX{n}", size)
        discard(edit.header, *(f"NPIX{len(change.sizes) + 1 + n}" for n in range(len(change.lost))))
    else:
        edit.header = with_axes(edit.header, change.sizes)
    if not change.lost:
        return
    order = sorted(range(1, len(change.axes) + 1), key=lambda n: n in change.lost)
    if numbers := {old: new for new, old in enumerate(order, 1) if old != new}:
        stale = [key for key, n in conventional(Edit(edit.header)).items() if n >= min(numbers)]
        edit.give_up("of axes that have other numbers now", *stale)
        for keyword in ("CTYPE1", "CTYPE2") if "A_ORDER" in stale else ():
            edit.put(keyword, text(edit.header, keyword).removesuffix("-SIP"))
        edit.header = Header(renumbered(card, numbers) for card in edit.header.cards)
        if (old := edit.number("DISPAXIS", 0)) in numbers:
            edit.put("DISPAXIS", numbers[int(old)])
    _declare_axes(edit.header, len(change.sizes))


def _trusted(edit: Edit, change: UnknownGrid) -> int:
    """How many leading axes are taken to be as they were."""
    old, new = change.old_sizes, change.sizes
    pairs = enumerate(zip(old, new + (1,) * len(old), strict=False))
    count = next((n for n, (before, after) in pairs if before != after), len(old))
    if count == len(old):
        return 99 if len(new) <= count or not set(old) & set(new[count:]) else 0
    if len(new) < len(old) and set(old[:count]) & set(old[count:]) - {1}:
        return 0  # any of the axes of that size may be the one that went
    types = [text(edit.before, f"CTYPE{n}").upper() for n in range(1, min(count, 99) + 1)]
    if sum(bool(re.fullmatch(CELESTIAL, each)) for each in types) == 1:
        return 0
    for match in edit.matching(wcs.MATRIX):
        _, i, j, _ = wcs.element(match)
        if i <= count < j and edit.number(match[0], 0):
            return 0
    return count


def _unknown(edit: Edit, change: UnknownGrid) -> None:
    count, standard = _trusted(edit, change), _standard(edit)
    found = conventional(edit)
    if change.spared.isdisjoint(standard):
        found |= standard | {match[0]: 1 for match in edit.matching(wcs.OF_A_DESCRIPTION)}
    else:  # the stage has seen to the coordinates, and SIP counts from their CRPIXj
        found = {keyword: axis for keyword, axis in found.items() if not wcs.is_wcs(keyword)}
    stale = {key for key, axis in found.items() if axis > count} - change.spared
    reason = "the image has another shape; give grid= to keep them"
    edit.give_up(reason, *(keyword for keyword in edit.before if keyword in stale))
    if not stale.isdisjoint(standard):
        for match in edit.matching(r"WCSAXES[A-Z]?"):
            if match[0] in edit.header and edit.number(match[0], 0) > len(change.sizes):
                edit.put(match[0], len(change.sizes))
    if len(change.sizes) < len(change.old_sizes):
        _declare_axes(edit.header, len(change.sizes))


RULES = (
    Rule(
        "Structure",
        GridChange,
        "NAXIS, NAXISn, WCSAXES, NPIXn",
        "The new sizes. An axis that the array loses stays in the world coordinates, as their "
        "last. If other axes are numbered anew by that, the standard's keywords follow them, and "
        "those of conventions are removed",
        _sizes,
    ),
    Rule(
        "All of the grid",
        UnknownGrid,
        "Every keyword that a change of grid would edit, and the rest of the world coordinates",
        "Removed, but for those of leading axes that keep their size, such as the sky of a cube "
        "that is summed into a map. What the stage has itself set stays, and if that is any of the "
        "world coordinates, they all do",
        _unknown,
    ),
)
