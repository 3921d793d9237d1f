"""Distortions that are functions of the pixel's number: SIP, plate solutions and lookup tables.

Those of the intermediate coordinates (TPV, TNX, ZPX, CQDISi) do not depend on the grid.
"""

from __future__ import annotations

import math

from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.keywords.changes import GridChange
from fitsstream.keywords.grid.lookups import PRIOR
from fitsstream.keywords.grid.wcs import SIP
from fitsstream.keywords.rules import Edit, Rule

PLATE = r"(?:CNPIX|PPO|AMD[XY])\d+|[XY]PIXELSZ|PLTRA[HMS]|PLTDEC(?:[DMS]|SN)"
TABULATED = r"(?:C[PQ]DIS|C[PQ]ERR|D[PQ]|D2IM(?:DIS|ERR)?)(\d)[A-Z]?|D2IMERR|AXISCORR"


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
    for match in edit.matching(PRIOR, "CPDIS"):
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
