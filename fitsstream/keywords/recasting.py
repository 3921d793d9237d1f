"""Headers rewritten for another place in a file: as a primary, as an extension, or without data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fitsstream.core.card import Card
from fitsstream.core.checksum import seal
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard
from fitsstream.keywords.structure import STRUCTURAL, is_structural

_OF_THE_DATA = (
    r"NAXIS\d+|GROUPS|[PG]COUNT|P(?:TYPE|SCAL|ZERO)\d+|BSCALE|BZERO|BLANK|DATAMIN|DATAMAX"
)
_OF_AN_AXIS = (
    r"(?:CTYPE|CUNIT|CRVAL|CDELT|CRPIX|CROTA|CRDER|CSYER|CNAME|PC|CD|PV|PS)(\d\d?)(?:_\d+)?"
)
_NOT_INHERITED = _OF_THE_DATA + r"|CHECKSUM|DATASUM|EXTNAME|EXTVER|EXTLEVEL|NEXTEND|BLOCKED"
_OF_A_ROLE = ("SIMPLE", "XTENSION", "EXTEND", "PCOUNT", "GCOUNT", "INHERIT", "BLOCKED")

SIMPLE = Card("SIMPLE", True, "conforms to the FITS standard")
EXTEND = Card("EXTEND", True, "extensions may follow")


def empty_primary() -> Header:
    return Header([SIMPLE, Card("BITPIX", 8), Card("NAXIS", 0), EXTEND])


def without_data(primary: Header) -> Header:
    """The same primary header, saying that no data follows."""
    header = primary.copy()
    header.remove(lambda card: card.keyword == "EXTEND" or re.fullmatch(_OF_THE_DATA, card.keyword))
    header["NAXIS"] = 0
    header.set("EXTEND", True, EXTEND.comment, after="NAXIS")
    # Section 8.2: axis keywords beyond NAXIS are legal only up to WCSAXES, which comes before them.
    axes = [int(match[1]) for key in header if (match := re.fullmatch(_OF_AN_AXIS + "[A-Z]?", key))]
    if axes and "WCSAXES" not in header:
        header.set("WCSAXES", max(axes), "axes of the data that was here", after="EXTEND")
    if "DATASUM" in header:
        header["DATASUM"] = "0"
    if "CHECKSUM" in header:
        seal(header, 0)
    return header


def _recast(header: Header, first: Card, after_axes: list[Card]) -> Header:
    axes = [f"NAXIS{n}" for n in range(1, int(header["NAXIS"]) + 1)]
    opening = ["BITPIX", "NAXIS", *axes]
    shape = [header.card(keyword) for keyword in opening]
    rest = [card for card in header.cards if card.keyword not in (*opening, *_OF_A_ROLE)]
    return Header([first, *shape, *after_axes, *rest])


def as_primary(image: Header, parent: Header | None = None) -> Header:
    """An image extension's header as a primary's, with what it inherited from `parent`."""
    header = _recast(image, SIMPLE, [EXTEND])
    for card in inherited(image, parent):
        header.append(card)
    return header


def inherited(extension: Header, parent: Header | None) -> list[Card]:
    """The primary's cards that INHERIT = T gives to an extension (4.0, appendix K)."""
    if parent is None or extension.get("INHERIT") is not True:
        return []
    own = set(extension)
    is_its_own = re.compile(f"{STRUCTURAL}|{_NOT_INHERITED}").fullmatch
    return [
        card
        for card in parent.cards
        if not (card.is_commentary or card.keyword in own or is_its_own(card.keyword))
    ]


def with_inherited(extension: Header, parent: Header | None) -> Header:
    """A header to look keywords up in: the extension's own cards, then those that it inherits."""
    cards = inherited(extension, parent)
    return Header([*extension.cards, *cards]) if cards else extension


def as_extension(image: Header) -> Header:
    """A primary array's header as that of an IMAGE extension."""
    return _recast(image, Card("XTENSION", "IMAGE"), [Card("PCOUNT", 0), Card("GCOUNT", 1)])


def with_axes(image: Header, axes: Sequence[int]) -> Header:
    """The same header, for an image of these axes."""
    header = image.copy()
    surplus = {f"NAXIS{n}" for n in range(len(axes) + 1, int(header["NAXIS"]) + 1)}
    discard(header, *surplus)
    for n, size in enumerate((len(axes), *axes)):
        if header.get(keyword := f"NAXIS{n or ''}") != size:
            header.set(keyword, size, after=f"NAXIS{n - 1 or ''}" if n else None)
    return header


def for_another_kind(header: Header, image: bool) -> Header:
    """The keywords that an image can take over from another kind of HDU, or else a table."""
    from fitsstream.keywords.columns import rearranged

    header = rearranged(header, []) if "TFIELDS" in header else header.copy()
    unwanted = _OF_THE_DATA + ("" if image else f"|BUNIT|BLOCKED|WCSAXES[A-Z]?|{_OF_AN_AXIS}[A-Z]?")
    header.remove(lambda card: is_structural(card.keyword) or re.fullmatch(unwanted, card.keyword))
    return header
