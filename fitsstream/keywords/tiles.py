"""The header of a tile-compressed HDU, and that of what it holds (FITS 4.0 section 10).

A card that a binary table needs for itself is kept under another keyword, and only those eight
columns change. So the original header comes back byte for byte, and its CHECKSUM holds again.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from fitsstream.core.card import COMMENTARY_WIDTH, Card, renamed
from fitsstream.core.checksum import MODULUS, fold, header_sum, reseal
from fitsstream.core.errors import FormatError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import BITPIX_TYPES, Layout
from fitsstream.core.lookup import discard, integer, number, text
from fitsstream.keywords.recasting import SIMPLE, as_extension, as_primary
from fitsstream.keywords.selector import NAMELESS_TILES
from fitsstream.keywords.structure import is_structural

MOST_AXES = 99  # ZNAXISn must fit eight columns

_SUMS = {"CHECKSUM": "ZHECKSUM", "DATASUM": "ZDATASUM"}
_KEPT_AS = _SUMS | {"XTENSION": "ZTENSION"}
_KEPT_AS |= {key: f"Z{key}" for key in ("SIMPLE", "EXTEND", "BLOCKED", "PCOUNT", "GCOUNT")}
_KEPT_AS |= {key: f"Z{key}" for key in ("BITPIX", "NAXIS")}
_KEPT_AS |= {f"NAXIS{n}": f"ZNAXIS{n}" for n in range(1, MOST_AXES + 1)}
_ORIGINAL = {kept: key for key, kept in _KEPT_AS.items()}

_OF_IMAGE_TILES = re.compile(
    r"TFIELDS|THEAP|T(?:TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM|DISP)\d+|Z(?:TILE|NAME|VAL)\d+"
    r"|Z(?:IMAGE|TABLE|CMPTYPE|MASKCMP|QUANTIZ|DITHER0|SCALE|ZERO|BLANK)"
)
_OF_TABLE_TILES = re.compile(
    r"Z(?:TABLE|TILELEN|NAXIS[12]|PCOUNT|FORM\d+|CTYP\d+)|CHECKSUM|DATASUM"
)
# The comment on ZIMAGE says what only the compressor knows. Unlike a card of its own, it is not
# left behind in the image when other software unpacks it.
_OURS = "the table holds a compressed image"
_OURS_AND_STALE = "a compressed image whose CHECKSUM was stale"
MASK_COLUMNS = ("NULL_PIXEL_MASK", "NULL_PIXEL_MASK_COLUMN")  # the second is nom.tam.fits's
_BOILERPLATE = ("FITS (Flexible Image Transport System) format", "and Astrophysics', volume 376")


def count_of(stored: Header, keyword: str, least: int = 0) -> int:
    value = integer(stored, keyword)
    if value is None or value < least:
        found = repr(stored[keyword]) if keyword in stored else "missing"
        raise FormatError(f"{keyword} is {found}, expected a whole number, {least} or more")
    return value


def codec_parameters(stored: Header) -> dict[str, int | float]:
    """The numbers among ZNAMEi and ZVALi."""
    found, n = {}, 1
    while f"ZNAME{n}" in stored:
        if (value := number(stored, f"ZVAL{n}")) is not None:
            found[text(stored, f"ZNAME{n}").upper()] = value
        n += 1
    return found


def codec_names(stored: Header) -> list[str]:
    """The image's algorithm, or each that the table's columns use."""
    keywords = [key for key in stored if re.fullmatch(r"ZCMPTYPE|ZCTYP\d+", key)]
    return sorted({text(stored, keyword).upper() for keyword in keywords})


def _has_column(stored: Header, *names: str) -> bool:
    return any(text(stored, key).upper() in names for key in stored if key.startswith("TTYPE"))


def lacks_blank(stored: Header) -> bool:
    """Whether the tiles of an integer image mark their own nulls, and no keyword gives a BLANK."""
    stated = any(integer(stored, keyword) is not None for keyword in ("BLANK", "ZBLANK"))
    integers = stored.get("ZIMAGE") is True and (integer(stored, "ZBITPIX") or 0) > 0
    return integers and not stated and _has_column(stored, "ZBLANK", *MASK_COLUMNS)


def lowest_value(bitpix: int) -> int:
    return 0 if bitpix == 8 else -(1 << bitpix - 1)


def has_stale_checksum(header: Header) -> bool:
    """As far as the header can tell, which is by its DATASUM."""
    data_sum = integer(header, "DATASUM")
    if data_sum is None or not text(header, "CHECKSUM"):
        return False
    return fold(header_sum(header.to_bytes()) + data_sum) != MODULUS


def is_quantized(stored: Header) -> bool:
    """Whether the tiles hold floating-point pixels as scaled integers (section 10.2)."""
    scaled = "ZSCALE" in stored or _has_column(stored, "ZSCALE")
    floats = (integer(stored, "ZBITPIX") or 0) < 0
    return floats and scaled and text(stored, "ZQUANTIZ").upper() != "NONE"


def held_head(head: HeaderEvent, emptied: Header | None = None) -> HeaderEvent:
    """The event for the image or table that a compressed HDU holds.

    An image is an extension, unless it is to replace the `emptied` primary.
    """
    stored = head.header
    header = _image_header(stored) if stored.get("ZIMAGE") is True else _table_header(stored)
    # The compressed header may have been edited, and not every writer keeps the cards as they were.
    stale = has_stale_checksum(header)
    original = header.copy()
    if was_primary(stored) and emptied is None:
        header = as_extension(header)
    elif emptied is not None and was_primary(stored):
        _adopt(header, emptied)
    elif emptied is not None:
        header = as_primary(header, emptied)
    was_true = _remark(stored) != _OURS_AND_STALE
    if was_true and text(header, "CHECKSUM") and (stale or header != original):
        reseal(header, original)
    Layout.of(header)  # refuses a size that no file can have
    return replace(head, header=header)


def readable_head(
    head: HeaderEvent, warn: Callable[[str, str], object] | None
) -> HeaderEvent | None:
    """`held_head`, or a warning and None where the header does not say what the tiles hold."""
    try:
        return held_head(head)
    except FormatError as error:
        if warn is not None:
            warn("bad-tiling", f"{error.message}; the HDU is read as the table that it is")
        return None


def was_primary(stored: Header) -> bool:
    return stored.get("ZIMAGE") is True and "ZSIMPLE" in stored and "ZTENSION" not in stored


def _remark(stored: Header) -> str:
    return stored.card("ZIMAGE").comment if "ZIMAGE" in stored else ""


def _adopt(header: Header, emptied: Header) -> None:
    """Keep what was added to the empty primary while the image was compressed."""
    for card in emptied.cards:
        if card.is_commentary:
            wanted = card.value and not card.value.lstrip().startswith(_BOILERPLATE)
        else:
            wanted = not (is_structural(key := card.keyword) or key in _SUMS or key in header)
        if wanted and card not in header.cards:
            header.append(card)


def _renamed(card: Card, names: Mapping[str, str]) -> Card:
    name, raw = names.get(card.keyword), card.to_bytes()
    if name is None:
        return card
    if raw[:8].upper() == b"HIERARCH":
        return Card(name, card.value)
    return renamed(card, name)


def _image_header(stored: Header) -> Header:
    bitpix = integer(stored, "ZBITPIX")
    if bitpix is None or bitpix not in BITPIX_TYPES:
        raise FormatError(f"ZBITPIX is {stored.get('ZBITPIX')!r}, expected a value of BITPIX")
    axes = [f"NAXIS{n}" for n in range(1, min(count_of(stored, "ZNAXIS"), MOST_AXES + 1) + 1)]
    for axis in axes:
        count_of(stored, f"Z{axis}")

    own_name = _remark(stored) in (_OURS, _OURS_AND_STALE)  # `compress` makes up no name
    header = Header(
        _renamed(card, _ORIGINAL)
        for card in stored.cards
        if not (card.keyword in _KEPT_AS or _OF_IMAGE_TILES.fullmatch(card.keyword))
        and (own_name or card.keyword != "EXTNAME" or card.value != NAMELESS_TILES)
    )
    if bitpix > 0 and "BLANK" not in header and integer(stored, "ZBLANK") is not None:
        header["BLANK"] = integer(stored, "ZBLANK")
    if made_up := lacks_blank(stored):
        header["BLANK"] = lowest_value(bitpix)  # until the pixels have been surveyed
    lossy = is_quantized(stored) or codec_parameters(stored).get("SCALE")
    if lossy or made_up or _has_column(stored, *MASK_COLUMNS):
        discard(header, *_SUMS)  # they are of the pixels before the loss, and of other nulls

    if was_primary(stored):
        opening, fixed = ["SIMPLE", "BITPIX", "NAXIS", *axes], [SIMPLE]
    else:
        discard(header, "SIMPLE")
        opening = ["XTENSION", "BITPIX", "NAXIS", *axes, "PCOUNT", "GCOUNT"]
        fixed = [Card("XTENSION", "IMAGE"), Card("PCOUNT", 0), Card("GCOUNT", 1)]
    for card in fixed:
        if header.get(card.keyword) != card.value:
            header[card.keyword] = card.value
    first = [header.card(keyword) for keyword in opening]
    moved = set(first)
    return Header([*first, *(card for card in header.cards if card not in moved)])


def _table_header(stored: Header) -> Header:
    width, rows, heap = (count_of(stored, key) for key in ("ZNAXIS1", "ZNAXIS2", "ZPCOUNT"))
    kept = {key: f"Z{key}" for key in ("NAXIS1", "NAXIS2", "PCOUNT")}
    kept |= {f"TFORM{n}": f"ZFORM{n}" for n in range(1, min(count_of(stored, "TFIELDS"), 999) + 1)}
    if missing := [key for key in kept.values() if key not in stored]:
        raise FormatError(f"the header has no {missing[0]} card")
    original = {name: key for key, name in (kept | _SUMS | {"THEAP": "ZTHEAP"}).items()}

    # fpack writes no ZTHEAP, and leaves the original's THEAP where it was.
    gap = (integer(stored, "THEAP") or 0) - width * rows
    inherited = "ZTHEAP" not in stored and Layout.of(stored).gap_size > 0 and 0 <= gap <= heap
    header = Header(
        _renamed(stored.card(kept[card.keyword]) if card.keyword in kept else card, original)
        for card in stored.cards
        if not _OF_TABLE_TILES.fullmatch(card.keyword) and (inherited or card.keyword != "THEAP")
    )
    if heap:
        discard(header, *_SUMS)  # heap bytes that no row points to were not kept
    return header


def clashing_keywords(image: Header) -> list[str]:
    """Those of an image that would be taken to describe its tiles."""
    return [key for key in image if key in _ORIGINAL or _OF_IMAGE_TILES.fullmatch(key)]


def tiles_header(image: Header, forms: Mapping[str, str], tiling: Iterable[Card]) -> Header:
    """The header of a table, so far without rows, with these columns for the image's tiles."""
    header = Header({"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 0, "NAXIS2": 0})
    header["PCOUNT"], header["GCOUNT"], header["TFIELDS"] = 0, 1, len(forms)
    for n, (name, form) in enumerate(forms.items(), 1):
        header[f"TTYPE{n}"], header[f"TFORM{n}"] = name, form
    header["ZIMAGE"] = True, _OURS_AND_STALE if has_stale_checksum(image) else _OURS
    for card in tiling:
        header.append(card)
    header["CHECKSUM"] = header["DATASUM"] = ""  # their place, before any blank cards at the end
    clashing = clashing_keywords(image)
    for card in image.cards:
        if card.keyword in clashing:
            card = Card.from_bytes(b"COMMENT " + card.to_bytes()[:COMMENTARY_WIDTH])
        header.append(_renamed(card, _KEPT_AS))
    return header
