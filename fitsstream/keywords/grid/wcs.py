"""The world coordinates of an image (section 8), on a new pixel grid."""

from __future__ import annotations

import math
import re

from fitsstream.core.header import Header
from fitsstream.core.lookup import integer, text
from fitsstream.keywords.changes import GridChange
from fitsstream.keywords.rules import Edit, Rule

OF_AN_AXIS = (
    r"(CTYPE|CUNIT|CRVAL|CDELT|CRPIX|CROTA|CNAME|CRDER|CSYER|CZPHS|CPERI|P[VS](?=\d+_))"
    r"(\d\d?)((?:_\d\d?)?)([A-Z]?)"
)
MATRIX = r"(PC|CD)(?:(\d\d?)_(\d\d?)([A-Z]?)|0(\d\d)0(\d\d))"  # the latter is from a 1996 draft
OF_A_DESCRIPTION = r"(?:WCSAXES|WCSNAME|LONPOLE|LATPOLE)[A-Z]?"
SIP = r"([AB])P?_(?:(\d\d?)_(\d\d?)|DMAX|ORDER)"
_OF_A_FRAME = r"(?:RADESYS|EQUINOX|SPECSYS|RESTFRQ|RESTWAV)[A-Z]?|RADECSYS|EPOCH|RESTFREQ"
_ANY = "|".join((OF_AN_AXIS, MATRIX, OF_A_DESCRIPTION, _OF_A_FRAME, SIP))
SPECTRAL = ("FREQ", "ENER", "WAV", "AWAV", "LAMBDA", "VRAD", "VOPT", "VELO", "FELO", "ZOPT", "BETA")

# Table 22: the pixel-list and in-cell forms of each image keyword, primary and alternate.
TABLE_FORMS = {
    "CTYPE": ("CTYP", "CTY"),
    "CUNIT": ("CUNI", "CUN"),
    "CRVAL": ("CRVL", "CRV"),
    "CDELT": ("CDLT", "CDE"),
    "CRPIX": ("CRPX", "CRP"),
    "CROTA": ("CROT", "CROT"),
    "CNAME": ("CNA", "CNA"),
    "CRDER": ("CRD", "CRD"),
    "CSYER": ("CSY", "CSY"),
}


def is_wcs(keyword: str) -> bool:
    """Whether it is one of the standard's keywords for the coordinates of an image, or of SIP."""
    return re.fullmatch(_ANY, keyword, re.ASCII) is not None


def element(match: re.Match[str]) -> tuple[str, int, int, str]:
    """PC or CD, the world axis, the pixel axis and the alternate's letter, of a `MATRIX`."""
    return match[1], int(match[2] or match[5]), int(match[3] or match[6]), match[4] or ""


def axis_of_type(header: Header, *starts: str) -> int | None:
    """The first axis whose CTYPE starts in one of these ways."""
    named = (n for n in range(1, 10) if text(header, f"CTYPE{n}").upper().startswith(starts))
    return next(named, None)


def spectral_axis(header: Header) -> int | None:
    found = axis_of_type(header, *SPECTRAL) or integer(header, "DISPAXIS")
    return found or (1 if header.get("NAXIS") == 1 else None)


def displacement(edit: Edit, dx: float, dy: float) -> tuple[float, float] | None:
    """How far a move in old pixels goes on the first two world axes, in their linear part."""
    matrix = {element(m): edit.number(m[0], 0) for m in edit.matching(MATRIX, "PC CD")}
    roots = {root for root, _, _, letter in matrix if not letter}

    def row(root: str, i: int, diagonal: float) -> float:
        x, y = (matrix.get((root, i, j, ""), diagonal * (i == j)) for j in (1, 2))
        return x * dx + y * dy

    if roots == {"CD"}:
        return row("CD", 1, 0), row("CD", 2, 0)
    if not roots and len(edit.among(("CDELT1", "CDELT2"))) < 2:
        return None
    x, y = edit.number("CDELT1", 1) * row("PC", 1, 1), edit.number("CDELT2", 1) * row("PC", 2, 1)
    angle = 0 if roots else math.radians(edit.number("CROTA2", edit.number("CROTA", 0)))
    return x * math.cos(angle) - y * math.sin(angle), x * math.sin(angle) + y * math.cos(angle)


def resample(edit: Edit, change: GridChange) -> None:
    """Give each new pixel the coordinates of its place among the old."""
    moved = [(j, axis) for j, axis in enumerate(change.axes[:99], 1) if axis.moves]
    if not moved:
        return
    matrices: dict[str, dict[str, tuple[str, int, int]]] = {}
    for match in edit.matching(OF_AN_AXIS, "C"):
        if match[1] in ("CTYPE", "CRVAL", "CDELT", "CRPIX", "CROTA"):
            matrices.setdefault(match[4], {})
    for match in edit.matching(MATRIX, "PC CD"):
        root, i, j, letter = element(match)
        matrices.setdefault(letter, {})[match[0]] = root, i, j
    sequent = {match[1] for match in edit.matching(r"CQDIS\d\d?([A-Z]?)", "CQDIS")}

    for a, matrix in sorted(matrices.items()):
        has_cd = {root for root, _, _ in matrix.values()} == {"CD"}  # wcslib prefers PC
        # A sequent distortion comes between PCi_j and CDELTi, so there PCi_j takes the whole step.
        in_pc = a in sequent and not has_cd
        for keyword, (root, i, j) in matrix.items():
            shared = change.axis(i).step if root == "PC" and not in_pc else 1
            edit.scale(keyword, change.axis(j).step / shared)
        for j, axis in moved:
            if j > edit.number(f"WCSAXES{a}", 99):
                continue
            edit.put(f"CRPIX{j}{a}", axis.new(edit.number(f"CRPIX{j}{a}", 0)))
            if in_pc and ("PC", j, j) not in matrix.values():
                edit.scale(f"PC{j}_{j}{a}", axis.step, default=1)
            elif not in_pc:
                edit.scale(f"CDELT{j}{a}", axis.step, default=None if has_cd else 1)
            used = any(k == j and edit.number(key, 0) for key, (_, _, k) in matrix.items())
            if has_cd and not used and axis.step != 1:
                # The matrix is for other axes. Some readers take CDELTj here, and others 1.
                edit.put(f"CD{j}_{j}{a}", float(edit.number(f"CDELT{j}{a}", 1) * axis.step))


RULES = (
    Rule(
        "World coordinates",
        GridChange,
        "CRPIXj, CDELTi, PCi_j, CDi_j, and their alternates A to Z",
        "Each pixel keeps its coordinates. An axis that a CD matrix leaves out gets an element "
        "from its CDELT",
        resample,
    ),
)
