"""Reserved keywords, each by itself: its type, its place, its index and its value."""

from __future__ import annotations

import re

from fitsstream.core.card import Card
from fitsstream.core.layout import BITPIX_TYPES, Kind
from fitsstream.core.lookup import integer, text
from fitsstream.data.sumcheck import is_encoded
from fitsstream.keywords.reserved import Place, Reserved
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.subject import Subject
from fitsstream.verify.units import unit_problem

_MOST_WCS_INDEX = 99  # section 8.2.1
_PIXEL_LIST = r"TC(?:TYP|UNI|RVL|DLT|RPX|ROT)\d+"
_DEPRECATED = {
    "BLOCKED": ("BLOCKED is deprecated", "4.4.2.1"),
    "EPOCH": ("EPOCH is deprecated in favour of EQUINOX", "8.3"),
    "RADECSYS": ("RADECSYS is deprecated in favour of RADESYS", "8.2"),
    "RESTFREQ": ("RESTFREQ is deprecated in favour of RESTFRQ", "8.2"),
}


def stated(card: Card) -> str:
    """The opening of a message about a value."""
    if card.is_commentary or card.value is None:
        return f"{card.keyword} has no value"
    value = "FT"[card.value] if isinstance(card.value, bool) else repr(card.value)
    return f"{card.keyword} is {value}"


def types(hdu: Subject) -> Faults:
    is_unknown = hdu.layout.kind is Kind.OTHER
    for number, card, row, _ in hdu.reserved:
        expected = row.type_in(hdu.layout)
        if is_unknown and expected is not row.type:
            continue
        if card.is_commentary or not expected.admits(card.value):
            message = f"{stated(card)}, expected {expected}"
            yield Fault("keyword-type", message, card.keyword, number, row.section)


def places(hdu: Subject) -> Faults:
    place = Place.of(hdu.layout)
    # Section 10.1.1: a compressed image keeps the keywords that describe its pixels.
    found = place | Place.IMAGE_EXTENSION if hdu.holds_image else place
    for number, card, row, _ in hdu.reserved:
        if not found & row.places:
            name = str(place.name).lower().replace("_", " ").replace("ascii", "ASCII")
            message = f"{card.keyword} does not belong in this {name} header"
            yield Fault("keyword-place", message, card.keyword, number, row.section)


def indexes(hdu: Subject) -> Faults:
    bounds = {"axis": ("NAXIS", len(hdu.layout.axes))}
    bounds |= dict.fromkeys("ijm", ("the limit", _MOST_WCS_INDEX))
    if hdu.is_table:
        bounds |= dict.fromkeys("nk", ("TFIELDS", len(hdu.columns)))
    elif hdu.layout.kind is Kind.GROUPS:
        bounds["p"] = "PCOUNT", hdu.layout.pcount
    for number, card, row, parts in hdu.reserved:
        for name in sorted(parts.keys() & bounds.keys()):
            (counter, most), index, section = bounds[name], int(parts[name]), row.section
            if str(index) != parts[name]:
                problem, section = "has a leading zero in its index", "4.1.2.1"
            elif index > most:
                problem = f"has index {index}, but {counter} is {most}"
            elif not index and name != "m":
                problem = "has index 0, but the count starts at 1"
            else:
                continue
            code = "wcs-column" if name in "nk" and _is_minor_wcs(card, row) else "keyword-index"
            yield Fault(code, f"{card.keyword} {problem}", card.keyword, number, section)
            break


def _is_minor_wcs(card: Card, row: Reserved) -> bool:
    """Tools that drop a column often leave these behind, and nothing then reads them."""
    return row.section == "8.2" and not re.fullmatch(_PIXEL_LIST, card.keyword)


def units(hdu: Subject) -> Faults:
    for number, card in hdu.matching(r"BUNIT|(?:[TC]UNIT|[T1-9]CUNI?)\d+[A-Z]?"):
        if isinstance(card.value, str) and (problem := unit_problem(card.value)):
            yield Fault("bad-unit", f"{stated(card)}: {problem}", card.keyword, number)


def deprecated(hdu: Subject) -> Faults:
    for keyword, (message, section) in _DEPRECATED.items():
        if keyword in hdu.numbers:
            yield Fault("deprecated", message, keyword, section=section)
    for number, card in hdu.matching(r"CROTA\d+"):
        if card.value:
            message = f"{card.keyword} is deprecated in favour of PCi_j or CDi_j"
            yield Fault("deprecated", message, card.keyword, number, "8.2")
    if hdu.layout.kind is Kind.GROUPS:
        message = "random groups are deprecated in favour of binary tables"
        yield Fault("deprecated", message, "GROUPS", section="6")
    if is_encoded(text(hdu.header, "DATASUM")):
        message = "DATASUM is encoded as it was in the 1990s, and not a decimal number"
        yield Fault("deprecated", message, "DATASUM", section="4.4.2.7")


def scales(hdu: Subject) -> Faults:
    for number, card in hdu.matching(r"BSCALE|[TP]SCAL\d+"):
        if card.value == 0:
            message = f"{card.keyword} is 0, which makes every value the same"
            section = {"T": "7.3.2", "P": "6.1.2"}.get(card.keyword[0], "")
            yield Fault("zero-scale", message, card.keyword, number, section)


def null_range(hdu: Subject, keyword: str, bits: int, section: str = "") -> Faults:
    """A null is a stored value, so it must fit the stored type."""
    value = integer(hdu.header, keyword)
    values = range(256) if bits == 8 else range(-(1 << bits - 1), 1 << bits - 1)
    if value is not None and value not in values:
        message = f"{keyword} is {value}, which no stored {BITPIX_TYPES[bits]} can equal"
        yield Fault("null-range", message, keyword, section=section)


def blank(hdu: Subject) -> Faults:
    if hdu.layout.kind in (Kind.IMAGE, Kind.GROUPS) and hdu.layout.bitpix > 0:
        yield from null_range(hdu, "BLANK", hdu.layout.bitpix)
