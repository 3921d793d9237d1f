"""What particular packages and missions say of the pixel grid, beside the standard's keywords."""

from __future__ import annotations

import math

from fitsstream.core.header import Header
from fitsstream.core.lookup import number, text
from fitsstream.keywords.changes import GridChange
from fitsstream.keywords.grid.wcs import axis_of_type, displacement, spectral_axis
from fitsstream.keywords.rules import Edit, Rule

_VELOCITY = ("ALTRPIX", "ALTRVAL")
_DISPERSIONS = {"COEFF0": "COEFF1", "W0": "WPC"}  # at the first pixel, and for each one more
_BAND = ("WAVEMIN", "WAVEMAX", "MINWAVE", "MAXWAVE", "WAVELMIN", "WAVELMAX", "WMIN", "WMAX")
_ARCSECONDS = {"": 1, "arcsec": 1, "arcsecs": 1, "arcmin": 60, "deg": 3600, "degree": 3600}
_POSITIONS = {f"{root}{n}": n for root in ("OCRPIX", "SCRPIX", "DRPIX", "OPTIC") for n in (1, 2)}
_POSITIONS |= {"CENTER_X": 1, "CENTER_Y": 2}
_SLOPES = {f"{root}{i}_{j}": j for root in ("OCD", "SCD") for i in (1, 2) for j in (1, 2)}
_SLOPES |= {"OCX11": 1, "OCY11": 1, "OCX10": 2, "OCY10": 2}
_MIDDLE = ("CENTRA", "CENTDEC", "CENRA1", "CENDEC1", "RA_CENT", "DEC_CENT", "S_REGION")
_CORNERS = tuple(
    f"COR{form}".format(n) for n in "1234" for form in ("N{}RA", "N{}DEC", "{}RA1", "{}DEC1")
)
_OF_THE_PLANE = (
    *("XCEN", "YCEN", "FOVX", "FOVY", "CENTERA1", "CENTERA2", "SIZAXIS1", "SIZAXIS2", "ORIENTAT"),
    *(*_POSITIONS, *_SLOPES, *_MIDDLE, *_CORNERS),
)


def keywords(header: Header) -> dict[str, int]:
    """Each keyword of this family, with the highest axis that it speaks of."""
    found = dict.fromkeys(_OF_THE_PLANE, 2) | dict.fromkeys(_VELOCITY, spectral_axis(header) or 3)
    found |= dict.fromkeys([*_DISPERSIONS, *_DISPERSIONS.values()], 1)
    return found | (dict.fromkeys(_BAND, axis) if (axis := spectral_axis(header)) else {})


def _velocity(edit: Edit, change: GridChange) -> None:
    if not edit.among(["ALTRPIX"]):
        return
    if (n := spectral_axis(edit.before)) is None:
        if any(axis.moves for axis in change.axes[2:]):
            edit.give_up("no axis is known to be spectral", *_VELOCITY)
    elif change.axis(n).moves:
        edit.put("ALTRPIX", change.axis(n).new(edit.number("ALTRPIX", 0)))


def _dispersion(edit: Edit, change: GridChange) -> None:
    for start in edit.among(_DISPERSIONS) if (axis := change.axis(1)).moves else ():
        if (slope := number(edit.before, step := _DISPERSIONS[start])) is not None:
            edit.put(start, edit.number(start, 0) + float(slope) * (axis.first - 1))
            edit.scale(step, axis.step)
        elif start == "COEFF0":
            edit.give_up("the old first pixel", start)
    found = edit.among(_BAND)
    if found and (n := spectral_axis(edit.before)) and change.axis(n).is_trimmed:
        edit.give_up("the old spectral range", *found)


def _sun(edit: Edit, change: GridChange) -> None:
    x, y = change.axis(1), change.axis(2)
    for keyword, axis in (("FOVX", x), ("FOVY", y)):
        edit.scale(keyword, axis.extent / axis.old_size)
    if not (found := edit.among(("XCEN", "YCEN"))) or not (x.drift or y.drift):
        return
    move = displacement(edit, x.drift, y.drift)
    units = [_ARCSECONDS.get(text(edit.before, f"CUNIT{n}").lower(), 0) for n in (1, 2)]
    kind = axis_of_type(edit.before, "HPLN", "SOLAR", "ARCSEC", "X")
    for keyword in found:
        at, old = "XY".index(keyword[0]), number(edit.before, keyword)
        if move and old is not None and all(units) and (kind == 1 or not edit.among(["CTYPE1"])):
            edit.put(keyword, old + move[at] * units[at])
        else:
            edit.give_up("the middle of the old image", keyword)


def _subarray(edit: Edit, change: GridChange) -> None:
    for n in (1, 2):
        axis, centre, size = change.axis(n), f"CENTERA{n}", f"SIZAXIS{n}"
        if not axis.changes or not edit.among((centre, size)):
            continue
        binning = edit.number(f"BINAXIS{n}", 1)
        old, new = edit.number(size, axis.old_size * binning), axis.extent * binning
        corner = edit.number(centre, 0) - old // 2 + (axis.old(0.5) - 0.5) * binning
        values = {size: new, centre: corner + new // 2 if axis.step > 0 else math.nan}
        for keyword in edit.among(values):
            if values[keyword] % 1 == 0 and not axis.has_gaps:
                edit.put(keyword, int(values[keyword]))
            else:
                edit.give_up("the old subarray", keyword)


def _other_systems(edit: Edit, change: GridChange) -> None:
    for keyword in edit.among(_POSITIONS):
        axis, old = change.axis(_POSITIONS[keyword]), number(edit.before, keyword)
        if axis.moves and old is not None:
            edit.put(keyword, axis.new(old))
    for keyword in edit.among(_SLOPES):
        edit.scale(keyword, change.axis(_SLOPES[keyword]).step)
    if change.axis(2).step < 0 and (angle := number(edit.before, "ORIENTAT")) is not None:
        edit.put("ORIENTAT", angle - 180.0 if angle > 0 else angle + 180.0)


def _footprint(edit: Edit, change: GridChange) -> None:
    plane = change.axes[:2]
    if any(axis.is_trimmed for axis in plane):
        edit.give_up("the old field", *edit.among((*_MIDDLE, *_CORNERS)))
    elif any(axis.step < 0 for axis in plane):
        edit.give_up("the old field", *edit.among(_CORNERS))


RULES = (
    Rule("AIPS and CASA", GridChange, "ALTRPIX", "Follows the spectral axis", _velocity),
    Rule(
        "Spectra",
        GridChange,
        f"SDSS's COEFF0 and COEFF1; IRAF's W0 and WPC; {', '.join(_BAND)}",
        "The first pixel's wavelength and the step follow axis 1. The limits are removed if the "
        "spectral axis is cut",
        _dispersion,
    ),
    Rule(
        "Solar",
        GridChange,
        "XCEN, YCEN, FOVX, FOVY",
        "The middle and size of the new field, in arcseconds. The middle is removed if the header "
        "gives no solar scale to move it by",
        _sun,
    ),
    Rule(
        "HST",
        GridChange,
        "CENTERAn, SIZAXISn",
        "The new subarray, in unbinned pixels. A step that leaves gaps removes both, and a flip "
        "the centre",
        _subarray,
    ),
    Rule(
        "HST and others",
        GridChange,
        "OCX10, OCX11, OCY10, OCY11, ORIENTAT; the saved OCRPIXj, OCDi_j, SCRPIXj and SCDi_j; "
        "DRPIXn, OPTICn, CENTER_X, CENTER_Y",
        "Positions, slopes and the angle of the y axis follow the grid",
        _other_systems,
    ),
    Rule(
        "Footprints",
        GridChange,
        f"{', '.join(_MIDDLE)}, CORNnRA, CORNnDEC, CORnRA1, CORnDEC1",
        "Removed if the field is cut; the corners also if it is flipped",
        _footprint,
    ),
)
