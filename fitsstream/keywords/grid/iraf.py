"""IRAF's coordinates: logical = LTM * physical + LTV, and what it says of each line of spectra."""

from __future__ import annotations

from fitsstream.core.card import renamed
from fitsstream.core.header import Header
from fitsstream.keywords.changes import GridChange
from fitsstream.keywords.rules import Edit, Rule

OF_AN_AXIS = r"LTV(\d)|LTM(\d)_(\d)|WAT([1-9])_\d\d\d"
OF_A_LINE = {"APNUM": 2, "APID": 2, "BANDID": 3}


def physical_pixels(edit: Edit, change: GridChange) -> None:
    # WATi_nnn, ATVi and DTVi start from physical pixels, so they need LTVi once the two differ.
    if not edit.matching(r"LTV\d|LTM\d_\d|WAT\d_001|[AD]TV\d", "LT WAT ATV DTV"):
        return
    for match in edit.matching(r"LTM(\d)_\d", "LTM"):
        edit.scale(match[0], 1 / change.axis(match[1]).step)
    for j, axis in enumerate(change.axes[:9], 1):
        if axis.moves:
            edit.put(f"LTV{j}", axis.new(edit.number(f"LTV{j}", 0)))
            if not edit.among([f"LTM{j}_{j}"]):
                edit.put(f"LTM{j}_{j}", 1 / axis.step)
    if any(axis.moves for axis in change.axes) and not edit.matching(r"LTM\d_\d", "LTM"):
        for j, axis in enumerate(change.axes[:9], 1):  # beside others, an absent element is 0
            edit.put(f"LTM{j}_{j}", 1 / axis.step)


def _lines(edit: Edit, change: GridChange) -> None:
    names: dict[str, str | None] = {}
    for match in edit.matching(r"(APNUM|APID|BANDID)(\d+)", "APNUM APID BANDID"):
        if (axis := change.axis(OF_A_LINE[match[1]])).changes:
            line = axis.new(int(match[2]))
            new = f"{match[1]}{int(line)}"
            is_kept = line.is_integer() and 1 <= line <= axis.size and axis.width == 1
            names[match[0]] = new if is_kept and len(new) <= 8 else None
    if names:
        gone = [old for old, new in names.items() if new is None]
        edit.give_up("of lines that are gone", *gone)
        edit.header = Header(
            renamed(card, new) if (new := names.get(card.keyword) or "") else card
            for card in edit.header.cards
        )


RULES = (
    Rule(
        "IRAF",
        GridChange,
        "LTVi, LTMi_j",
        "Each pixel keeps its physical coordinates. They are added to a header that has WATi_nnn, "
        "ATVi or DTVi, which start from those coordinates and so stay as they are",
        physical_pixels,
    ),
    Rule(
        "IRAF",
        GridChange,
        "APNUMn, APIDn, BANDIDn",
        "Numbered anew with their line or band, and removed if it is cut away or binned",
        _lines,
    ),
)
