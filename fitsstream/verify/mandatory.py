"""Mandatory keywords, beyond those quirks that the Parser finds (sections 4.4.1, 6.1.1 and 7)."""

from __future__ import annotations

from fitsstream.core.card import Card
from fitsstream.core.layout import PROTOTYPES, Kind, mandatory_keywords
from fitsstream.core.lookup import integer
from fitsstream.core.quirks import MESSAGES, is_fixed_format
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.subject import Subject

_REGISTERED = ("IMAGE", "TABLE", "BINTABLE", "FOREIGN", "DUMP")  # appendix F


def unordered_keywords(hdu: Subject) -> list[str]:
    """The mandatory keywords that have no fixed place in the header."""
    if hdu.layout.kind is Kind.GROUPS:
        return ["GROUPS", "PCOUNT", "GCOUNT"]
    roots = ("TFORM", "TBCOL") if hdu.layout.kind is Kind.TABLE else ("TFORM",)
    return [f"{root}{n}" for n in hdu.columns for root in roots]


def in_fixed_format(card: Card) -> bool:
    raw = card.to_bytes()
    if card.keyword == "XTENSION" and b"'" in raw[11:19]:  # section 4.2.1 pads it to eight
        return False
    return is_fixed_format(raw, card.keyword.startswith(("XTENSION", "TFORM")))


def fixed_format(hdu: Subject) -> Faults:
    for keyword in ("XTENSION", *unordered_keywords(hdu)):
        if keyword in hdu.numbers and not in_fixed_format(hdu.header.card(keyword)):
            yield Fault("free-format", f"{MESSAGES['free-format']}: {keyword}", keyword)


def repeats(hdu: Subject) -> Faults:
    mandatory = {*mandatory_keywords(hdu.layout), *unordered_keywords(hdu)}
    for number, card, _, _ in hdu.reserved:
        keyword, first = card.keyword, hdu.numbers[card.keyword]
        if number > first and keyword in mandatory:
            message = f"{keyword} is mandatory, and was given already in card {first}"
            yield Fault("duplicate-mandatory", message, keyword, number)


def extension_type(hdu: Subject) -> Faults:
    if hdu.layout.xtension is None:
        return
    name = hdu.header["XTENSION"]
    if name in PROTOTYPES:
        message = f"{name} was the prototype of {PROTOTYPES[name]}"
        yield Fault("prototype-extension", message, "XTENSION")
    elif name not in _REGISTERED:
        yield Fault("unknown-extension", f"{name!r} is not a registered type", "XTENSION")


def field_count(hdu: Subject) -> Faults:
    count = integer(hdu.header, "TFIELDS") or 0
    if hdu.is_table and not 0 <= count <= MAX_COLUMNS:
        yield Fault("bad-structure", f"TFIELDS is {count}, expected 0 to {MAX_COLUMNS}", "TFIELDS")


def random_groups(hdu: Subject) -> Faults:
    if hdu.layout.kind is Kind.GROUPS:
        for keyword in ("PCOUNT", "GCOUNT"):
            if keyword not in hdu.numbers:
                message = f"{MESSAGES['missing-count']}: {keyword}"
                yield Fault("missing-count", message, keyword, section="6.1.1")
    elif hdu.layout.xtension is None and hdu.header.get("GROUPS") is True:
        yield Fault("bad-structure", "GROUPS is T, but NAXIS1 is not 0", "GROUPS", section="6.1.1")
