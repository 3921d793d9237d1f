"""Distortions that are functions of the pixel's number: SIP, plate solutions and lookup tables.

Those of the intermediate coordinates (TPV, TNX, ZPX, CQDISi) do not depend on the grid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fitsstream.core.card import record_of
from fitsstream.core.header import Header
from fitsstream.core.lookup import integer, text
from fitsstream.keywords.changes import GridChange
from fitsstream.keywords.rules import Edit, Rule
from fitsstream.keywords.wcs import SIP

PLATE = r"(?:CNPIX|PPO|AMD[XY])\d+|[XY]PIXELSZ|PLTRA[HMS]|PLTDEC(?:[DMS]|SN)"
TABULATED = r"(?:C[PQ]DIS|C[PQ]ERR|D[PQ]|D2IM(?:DIS|ERR)?)(\d)[A-Z]?|D2IMERR|AXISCORR"
_PRIOR = r"CPDIS(\d)([A-Z]?)"


class Lookup(NamedTuple):
    """A table of corrections to pixel numbers, in an image extension (the distortion paper)."""

    name: str
    version: int
    corrects: int
    """The image's axis along which its values move a pixel."""
    axes: tuple[int, ...]
    """The image's axis for each of its own."""


def lookups(header: Header) -> list[Lookup]:
    """The tables that an image's header points at."""
    raw = header.to_bytes()
    if not any(each in raw for each in (b"CPDIS", b"D2IMDIS", b"AXISCORR")):
        return []
    if axis := integer(header, "AXISCORR"):  # HST's first form, which readers take first
        found, wanted = [Lookup("D2IMARR", 1, axis, (axis,))], []
    else:
        found, wanted = [], [(f"D2IMDIS{j}", f"D2IM{j}", "D2IMARR", j) for j in (1, 2)]
    for match in Edit(header).matching(_PRIOR):
        wanted.append((match[0], f"DP{match[1]}{match[2]}", "WCSDVARR", int(match[1])))
    for kind, records, name, j in wanted:
        if text(header, kind).upper() == "LOOKUP":
            cards = (card for card in header.cards if card.keyword == records)
            fields = {k: int(v) for k, v in filter(None, map(record_of, cards)) if abs(v) < 2**31}
            axes = tuple(fields.get(f"AXIS.{k}", k) for k in (1, 2))
            found.append(Lookup(name, fields.get("EXTVER", 1), j, axes))
    return found


def followed(table: Header, lookup: Lookup, change: GridChange) -> Header:
    """A lookup table's header, whose world coordinates are its image's pixels, on the new grid."""
    edit = Edit(table)
    for k, j in enumerate(lookup.axes[: integer(table, "NAXIS")], 1):
        if (axis := change.axis(j)).moves:
            edit.put(f"CRVAL{k}", axis.new(edit.number(f"CRVAL{k}", 0)))
            edit.scale(f"CDELT{k}", 1 / axis.step, default=1)
    return edit.header


def has_plate_solution(header: Header) -> bool:
    return all(keyword in header for keyword in ("AMDX1", "AMDY1", "PPO3", "PPO6"))


def _sip(edit: Edit, change: GridChange) -> None:
    x, y = float(change.axis(1).step), float(change.axis(2).step)
    for match in edit.matching(SIP, "A_ B_ AP_ BP_") if (x, y) != (1, 1) else ():
        own = x if match[1] == "A" else y
        if match[2]:
            edit.scale(match[0], math.prod([x] * int(match[2]) + [y] * int(match[3])) / own)
        elif match[0].endswith("DMAX"):
            edit.scale(match[0], 1 / abs(own))


def _plate(edit: Edit, change: GridChange) -> None:
    """A pixel lies at PPO3 - XPIXELSZ * (CNPIX1 + x - 0.5) microns, and likewise in y."""
    for j, size, centre in ((1, "XPIXELSZ", "PPO3"), (2, "YPIXELSZ", "PPO6")):
        axis, corner = change.axis(j), f"CNPIX{j}"
        if not axis.moves or not edit.among((corner, size)):
            continue
        exact = (edit.number(corner, 0) - 0.5 + axis.old(0)) / axis.step + 0.5
        if not has_plate_solution(edit.before):
            edit.scale(size, abs(axis.step))
            if axis.step == 1 and edit.among([corner]) and exact.is_integer():
                edit.put(corner, int(exact))
            else:
                edit.give_up("a place on the plate, in the old pixels", corner)
        elif abs(exact) < 2**53:
            edit.scale(size, axis.step)
            edit.put(corner, whole := round(exact))  # readers expect an integer
            rest = (exact - whole) * axis.step * edit.number(size, 0)
            edit.put(centre, edit.number(centre, 0) - rest)


def _tabulated(edit: Edit, change: GridChange) -> None:
    if not any(axis.moves for axis in change.axes):
        return
    for match in edit.matching(_PRIOR, "CPDIS"):
        if text(edit.before, match[0]).upper() != "LOOKUP":
            keywords = (root + match[1] + match[2] for root in ("CPDIS", "DP", "CPERR"))
            edit.give_up("a function of the old pixels", *keywords)
    for match in edit.matching(r"(?:CPERR|D2IMERR)(\d)[A-Z]?", "CPERR D2IMERR"):
        if match[0] in edit.header:
            edit.scale(match[0], 1 / abs(change.axis(match[1]).step))


RULES = (
    Rule(
        "Distortion",
        GridChange,
        "SIP: A_p_q, B_p_q, AP_p_q, BP_p_q, A_DMAX, B_DMAX",
        "Scaled for the new pixels",
        _sip,
    ),
    Rule(
        "Distortion",
        GridChange,
        "A Digitized Sky Survey plate: CNPIXj, XPIXELSZ, YPIXELSZ, PPO3, PPO6",
        "Each pixel keeps its place on the plate",
        _plate,
    ),
    Rule(
        "Distortion",
        GridChange,
        "CPDISj, DPj, CPERRj, D2IMDISj, D2IMj, D2IMERRj, AXISCORR",
        "A lookup table [follows its image](#roles), and the largest correction is scaled. Any "
        "other function of the pixel's number is removed. TPV, TNX, ZPX and CQDISi stay true as "
        "they are",
        _tabulated,
    ),
)
