"""How pixels lie on a camera's chip: their colours, binning, size and origin."""

from __future__ import annotations

import math
import re

from fitsstream.core.lookup import number, text
from fitsstream.keywords.changes import Axis, GridChange
from fitsstream.keywords.rules import Edit, Rule


def _by_axis(*pairs: str) -> dict[str, int]:
    return {keyword: n for pair in pairs for n, keyword in enumerate(pair.split(), 1)}


_PATTERNS = ("BAYERPAT", "COLORTYP")
_BAYER_OFFSETS = ("XBAYROFF", "YBAYROFF", "BAYOFFX", "BAYOFFY")
_ROW_ORDERS = {"TOP-DOWN": "BOTTOM-UP", "BOTTOM-UP": "TOP-DOWN"}
_BINNING = _by_axis(
    *("XBINNING YBINNING", "CCDBIN1 CCDBIN2", "BINAXIS1 BINAXIS2", "CCDXBIN CCDYBIN"),
    *("XBIN YBIN", "BINX BINY", "BIN-FCT1 BIN-FCT2", "NBIN1 NBIN2", "FGBINX FGBINY"),
)
_BINNING_OF_BOTH = ("CCDSUM", "BINNING", "CCDBIN", "IMGBIN", "BLKFACT", "CHIP_SUM", "NBIN")
_PITCH = _by_axis(
    *("XPIXSZ YPIXSZ", "PIXSCAL1 PIXSCAL2", "SECPIX1 SECPIX2", "XPIXSCAL YPIXSCAL"),
    *("XPIXSIZE YPIXSIZE", "XSCALE YSCALE", "DRDELT1 DRDELT2"),
)
# Each with the power of a pixel's length that it goes by.
_OF_SQUARE_PIXELS = dict.fromkeys(("PIXSCALE", "SECPIX", "PIXLSIZE", "PLATESCL", "PLATESC"), 1)
_OF_SQUARE_PIXELS |= {"PIXELSIZ": 1, "R_SUN": -1, "SOLAR_R": -1}
_AREAS = ("PIXAR_SR", "PIXAR_A2")
_ORIGINS = _by_axis("XORGSUBF YORGSUBF", "SUBSTRT1 SUBSTRT2", "XCORN YCORN")
_SIZES = _by_axis("IMAGEW IMAGEH", "SUBSIZE1 SUBSIZE2")

KEYWORDS = (
    *(*_PATTERNS, *_BAYER_OFFSETS, "ROWORDER", *_BINNING, *_BINNING_OF_BOTH, *_PITCH),
    *(*_OF_SQUARE_PIXELS, *_AREAS, *_ORIGINS, *_SIZES),
)


def _swaps(axis: Axis) -> bool | None:
    """Whether the two colours along an axis change places; None if they no longer alternate."""
    if axis.width != 1 or axis.first % 1 or (axis.step % 2 != 1 and axis.size > 1):
        return None
    return axis.first % 2 == 0


def _colours(edit: Edit, change: GridChange) -> None:
    x, y = change.axis(1), change.axis(2)
    values = {key: text(edit.before, key) for key in edit.among(_PATTERNS)}
    mosaics = {k: v for k, v in values.items() if v.upper() not in ("", "NONE", "MONO", "0")}
    order = text(edit.before, "ROWORDER").upper()
    across, down = _swaps(x), _swaps(y)
    # Under BOTTOM-UP some programs start the pattern at the first row, and others at the last.
    if order == "BOTTOM-UP" and (y.step < 0 or (y.old_size - y.size) % 2):
        down = None
    for keyword, pattern in mosaics.items():
        if across is None or down is None or ((across or down) and len(pattern) != 4):
            edit.give_up("the colours of the old pixels", keyword, *_BAYER_OFFSETS)
        elif across or down:
            edit.put(keyword, "".join(pattern[at ^ across ^ 2 * down] for at in range(4)))
    if y.step < 0 and order in _ROW_ORDERS:
        if any(keyword in edit.header for keyword in mosaics):
            edit.give_up("programs differ on the pattern of a flipped mosaic", "ROWORDER")
        else:
            edit.put("ROWORDER", _ROW_ORDERS[order])


def _binning(edit: Edit, change: GridChange) -> None:
    reason, widths = "the old binning", (change.axis(1).width, change.axis(2).width)
    for keyword in edit.among(_BINNING):
        width = widths[_BINNING[keyword] - 1]
        if width != 1 and edit.number(keyword, math.nan) * width % 1 == 0:
            edit.scale(keyword, width)
        elif width != 1:
            edit.give_up(reason, keyword)
    for keyword in edit.among(_BINNING_OF_BOTH) if widths != (1, 1) else ():
        pair = re.fullmatch(r"(\d{1,9})( *[ xX,*] *)(\d{1,9})", text(edit.before, keyword))
        if pair and not any(width % 1 for width in widths):
            x, y = int(pair[1]) * int(widths[0]), int(pair[3]) * int(widths[1])
            edit.put(keyword, f"{x}{pair[2]}{y}")
        elif number(edit.before, keyword) and (widths[0] == widths[1] or len(change.axes) == 1):
            edit.scale(keyword, widths[0])
        else:
            edit.give_up(reason, keyword)


def _pitch(edit: Edit, change: GridChange) -> None:
    steps = change.axis(1).step, change.axis(2).step
    x, y = map(abs, steps)
    for keyword in edit.among(_PITCH):
        step = steps[_PITCH[keyword] - 1]
        edit.scale(keyword, step if keyword.startswith("DRDELT") else abs(step))
    for keyword in edit.among(_AREAS):
        edit.scale(keyword, change.axis(1).width * change.axis(2).width)
    for keyword in edit.among(_OF_SQUARE_PIXELS):
        # Some instruments use the same name for a quantity that has no pixels in it.
        comment, power = edit.before.card(keyword).comment.lower(), _OF_SQUARE_PIXELS[keyword]
        if "pix" not in comment and ("mm" if power > 0 else "arc") in comment:
            continue
        if x == y:
            edit.scale(keyword, x**power)
        else:
            edit.give_up("the pixels are no longer square", keyword)


def _window(edit: Edit, change: GridChange) -> None:
    for keyword in edit.among(_ORIGINS):
        if not (axis := change.axis(_ORIGINS[keyword])).moves:
            continue
        corner = edit.number(keyword, math.nan) + axis.old(0.5) - 0.5
        is_binned = keyword.endswith("ORGSUBF")  # it counts the image's own pixels, from 0
        if axis.step == axis.width and (is_binned or axis.step == 1) and corner % axis.step == 0:
            edit.put(keyword, int(corner / axis.step))
        else:
            edit.give_up("the corner of the old pixels", keyword)
    for keyword in edit.among(_SIZES):
        if (axis := change.axis(_SIZES[keyword])).changes:
            edit.put(keyword, axis.size)


RULES = (
    Rule(
        "Detector",
        GridChange,
        ", ".join((*_PATTERNS, *_BAYER_OFFSETS, "ROWORDER")),
        "The pattern is rewritten for the new first pixel, so the offsets stay. All are removed "
        "by binning or an even step. Flipping the rows turns ROWORDER over. Programs differ on "
        "where a BOTTOM-UP pattern starts, so a flipped mosaic loses ROWORDER, and a BOTTOM-UP "
        "one loses its pattern if it is flipped or an odd number of rows go",
        _colours,
    ),
    Rule(
        "Detector",
        GridChange,
        ", ".join((*_BINNING_OF_BOTH, *_BINNING)),
        "Multiplied by the factors of binning. One number for both axes is removed if the "
        "factors differ",
        _binning,
    ),
    Rule(
        "Detector",
        GridChange,
        ", ".join((*_PITCH, *_OF_SQUARE_PIXELS, *_AREAS)),
        "Scaled to the new pixels. One number for both axes is removed if the steps differ. "
        "PIXSIZEn, which is of unbinned pixels, stays",
        _pitch,
    ),
    Rule(
        "Detector",
        GridChange,
        ", ".join((*_ORIGINS, *_SIZES)),
        "The new corner and size. A corner that is flipped, thinned or no longer a whole number "
        "of pixels is removed",
        _window,
    ),
)
