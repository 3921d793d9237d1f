"""The keywords of tile-compressed images and tables (FITS 4.0 section 10)."""

from __future__ import annotations

import math
from collections.abc import Collection

from fitsstream.core.layout import BITPIX_TYPES, MAX_AXES, Kind
from fitsstream.core.lookup import integer, text
from fitsstream.core.tform import binary_form
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.keywords import stated
from fitsstream.verify.subject import Subject

_ANY_COUNT, _POSITIVE = range(2**63 - 1), range(1, 2**63 - 1)
_TABLE_CODECS = ("RICE_1", "GZIP_1", "GZIP_2", "NOCOMPRESS")
# CFITSIO writes RICE_ONE to keep old readers from dithered files, and NONE for lossless floats.
_IMAGE_CODECS = (*_TABLE_CODECS, "PLIO_1", "HCOMPRESS_1", "RICE_ONE")
_DITHERS = ("NO_DITHER", "SUBTRACTIVE_DITHER_1", "SUBTRACTIVE_DITHER_2", "NONE")
_RICE_PARAMETERS = {"BLOCKSIZE": (16, 32), "BYTEPIX": (1, 2, 4, 8)}
_OPTIONAL: dict[str, Collection[object]] = {
    "ZQUANTIZ": _DITHERS,
    "ZDITHER0": range(1, 10001),
    "ZSIMPLE": (True,),
    "ZEXTEND": (True, False),
    "ZTENSION": ("IMAGE", "IUEIMAGE"),
    "ZPCOUNT": (0,),
    "ZGCOUNT": (1,),
}


def _expect(
    hdu: Subject, keyword: str, allowed: Collection[object], section: str, optional: bool = False
) -> Faults:
    if isinstance(allowed, range):
        upper = "" if allowed.stop == _POSITIVE.stop else f" to {allowed[-1]}"
        expected = f"an integer from {allowed.start}{upper}"
    else:
        expected = " or ".join("FT"[x] if isinstance(x, bool) else str(x) for x in allowed)
    if keyword in hdu.numbers:
        card = hdu.header.card(keyword)
        if type(card.value) is not type(next(iter(allowed))) or card.value not in allowed:
            message = f"{stated(card)}, expected {expected}"
            yield Fault("tile-keyword", message, keyword, section=section)
    elif not optional:
        yield Fault("tile-keyword", f"{keyword} is absent", keyword, section=section)


def _row_count(hdu: Subject, lengths: list[int], tile: list[int], section: str) -> Faults:
    tiles = math.prod(-(-length // step) for length, step in zip(lengths, tile, strict=True))
    if lengths and tiles != hdu.layout.axes[1]:
        count = tiles if tiles in _ANY_COUNT else "far more"
        message = f"NAXIS2 is {hdu.layout.axes[1]}, but there are {count} tiles"
        yield Fault("tile-count", message, "NAXIS2", section=section)


def container(hdu: Subject) -> Faults:
    for keyword, section in (("ZIMAGE", "10.1.1"), ("ZTABLE", "10.3.1")):
        if hdu.layout.kind is not Kind.BINTABLE and hdu.header.get(keyword) is True:
            message = f"{keyword} is T, but only a binary table can hold tiles"
            yield Fault("tile-keyword", message, keyword, section=section)


def image(hdu: Subject) -> Faults:
    if not hdu.holds_image:
        return
    yield from _expect(hdu, "ZCMPTYPE", _IMAGE_CODECS, "10.1.1")
    yield from _expect(hdu, "ZBITPIX", tuple(BITPIX_TYPES), "10.1.1")
    for keyword, allowed in _OPTIONAL.items():
        yield from _expect(hdu, keyword, allowed, "10.1.2", optional=True)
    if "ZSIMPLE" in hdu.numbers and "ZTENSION" in hdu.numbers:
        message = "ZSIMPLE and ZTENSION make the image both a primary and an extension"
        yield Fault("tile-keyword", message, "ZTENSION", section="10.1.2")
    yield from _image_shape(hdu)
    yield from _parameters(hdu)
    yield from _image_columns(hdu)


def _image_shape(hdu: Subject) -> Faults:
    header = hdu.header
    faults = list(_expect(hdu, "ZNAXIS", range(MAX_AXES + 1), "10.1.1"))
    axes = range(1, 1 if faults else header["ZNAXIS"] + 1)
    for n in axes:
        faults += _expect(hdu, f"ZNAXIS{n}", _ANY_COUNT, "10.1.1")
        faults += _expect(hdu, f"ZTILE{n}", _POSITIVE, "10.1.2", optional=True)
    yield from faults
    if not faults:
        lengths = [header[f"ZNAXIS{n}"] for n in axes]
        # Without ZTILEn, a tile is one row of the image.
        tile = [header.get(f"ZTILE{n}", max(lengths[0], 1) if n == 1 else 1) for n in axes]
        yield from _row_count(hdu, lengths, tile, "10.1")


def _parameters(hdu: Subject) -> Faults:
    rice, n = text(hdu.header, "ZCMPTYPE").startswith("RICE"), 1
    while f"ZNAME{n}" in hdu.numbers:
        name, keyword = text(hdu.header, f"ZNAME{n}"), f"ZVAL{n}"
        if rice and name in _RICE_PARAMETERS:
            yield from _expect(hdu, keyword, _RICE_PARAMETERS[name], "10.4.1")
        elif keyword not in hdu.numbers:
            message = f"ZNAME{n} has no {keyword}"
            yield Fault("tile-keyword", message, f"ZNAME{n}", section="10.1.2")
        n += 1


def _image_columns(hdu: Subject) -> Faults:
    numbers = {text(hdu.header, f"TTYPE{n}").upper(): n for n in hdu.columns}
    if "COMPRESSED_DATA" not in numbers:
        yield Fault("tile-column", "there is no column COMPRESSED_DATA")
    for name in ("COMPRESSED_DATA", "GZIP_COMPRESSED_DATA"):
        if name in numbers:
            yield from _holds_tiles(hdu, numbers[name], "BIJ", "10.1.3")
    scale, zero = (name in numbers or name in hdu.numbers for name in ("ZSCALE", "ZZERO"))
    if zero and not scale:
        yield Fault("tile-column", "there is a ZZERO, but no ZSCALE")


def _holds_tiles(hdu: Subject, n: int, codes: str, section: str) -> Faults:
    keyword = f"TFORM{n}"
    form = binary_form(text(hdu.header, keyword))
    if form is not None and not (form.descriptor and form.code in codes):
        expected = f"a variable-length array of type {' or '.join(codes)}"
        message = f"{stated(hdu.header.card(keyword))}, but tiles need {expected}"
        yield Fault("tile-column", message, keyword, section=section, column=n)


def table(hdu: Subject) -> Faults:
    if not hdu.holds_table:
        return
    header, widths = hdu.header, []
    sizes = [*_expect(hdu, "ZNAXIS2", _ANY_COUNT, "10.3.1")]
    sizes += _expect(hdu, "ZTILELEN", _POSITIVE, "10.3.1")
    yield from sizes or _row_count(hdu, [header["ZNAXIS2"]], [header["ZTILELEN"]], "10.3")
    yield from _expect(hdu, "ZPCOUNT", _ANY_COUNT, "10.3.1")
    for n in hdu.columns:
        yield from _holds_tiles(hdu, n, "B", "10.3.1")
        yield from _expect(hdu, f"ZCTYP{n}", _TABLE_CODECS, "10.3.1", optional=True)
        keyword = f"ZFORM{n}"
        if form := binary_form(text(header, keyword)):
            widths.append(form.width)
        else:
            yield Fault(
                "tile-keyword", f"{keyword} is absent or no TFORM", keyword, section="10.3.1"
            )
    known = len(widths) == len(hdu.columns) and integer(header, "ZNAXIS1") is not None
    yield from _expect(hdu, "ZNAXIS1", (sum(widths),) if known else _ANY_COUNT, "10.3.1")
