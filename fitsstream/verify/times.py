"""Dates, and the time keywords of FITS 4.0 section 9."""

from __future__ import annotations

import re
from collections.abc import Iterator

from fitsstream.core.card import Card, value_quirk
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import text
from fitsstream.core.values import split_date
from fitsstream.keywords.reserved import Place, Reserved, reserved_for_time
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.keywords import stated
from fitsstream.verify.subject import Subject, is_hierarch

_MAY_BE_A_DATE = re.compile(r"DATE.*|(?:DOBS|DAVG)\d+").fullmatch
_ALWAYS_A_DATE = r"DATE(?:-OBS|-BEG|-AVG|-END|REF)?"
_REALIZATION = r"(?: ?\(.+\))?"
_WITHOUT_LEAPS = rf"(?:TAI|TT|TDT|ET|IAT|UT1|GPS|TCG|TCB|TDB|LOCAL){_REALIZATION}"
_SYNONYMS = {"TDT": "TT", "IAT": "TAI"}
_POSITIONS = "TOP|GEO|BAR|REL|CUS|HEL|GAL|EMB|MER|VEN|MAR|JUP|SAT|URA|NEP"  # three letters count
# Keywords, the values that the standard lists for them, and those in words.
_LISTED = (
    ("TIMESYS", rf"{_WITHOUT_LEAPS}|(?:UTC?|GMT){_REALIZATION}", "a scale such as UTC, TT or TDB"),
    (r"TREFPOS|TRPOS\d+", rf"(?:{_POSITIONS}).*", "a place such as TOPOCENTER or BARYCENTER"),
    (r"TREFDIR|TRDIR\d+", r"[^,]+,[^,]+", "two names with a comma between"),
    ("PLEPHEM", r"(?:JPL.)?DE\d+.*", "an ephemeris such as DE405"),
    ("TIMEUNIT", "s|min|h|d|a|yr|cy|ta|Ba", "s, min, h, d, a, yr, cy, ta or Ba"),
)


def dates(hdu: Subject) -> Faults:
    """Section 4.4.2.2 binds every DATExxxx "whose value contains date" information."""
    for number, card in hdu.where(_MAY_BE_A_DATE):
        keyword, value = card.keyword, card.value
        if not (_is_sound(card) and isinstance(value, str)):
            continue
        section = "4.4.2.1" if keyword == "DATE" else "4.4.2.2"
        scale = "UTC" if keyword == "DATE" else text(hdu.header, "TIMESYS").upper()
        date = None if value.startswith(" ") else split_date(value)
        if "T" in value and value.endswith("Z") and split_date(value[:-1]):
            message = f"{stated(card)}, but a date takes no Z: TIMESYS names the time scale"
            yield Fault("date-zone", message, keyword, number, section)
        elif date is None and (re.fullmatch(_ALWAYS_A_DATE, keyword) or re.search(r"\d", value)):
            yield Fault("bad-date", _no_date(card), keyword, number, section)
        elif date and "/" in value:
            message = f"{stated(card)}, an old form that means the year 19{value[-2:]}"
            yield Fault("deprecated", message, keyword, number, section)
        elif date and date.second >= 60 and re.fullmatch(_WITHOUT_LEAPS, scale):
            message = f"{stated(card)}, but TIMESYS is {scale}, and only UTC has leap seconds"
            yield Fault("time-value", message, keyword, number, "9.1.1")


def _no_date(card: Card) -> str:
    if re.match(r"(?:\d{5}|[+-]\d{4})-", card.value):
        return f"{stated(card)}, but a year has four digits and no sign, or a sign and five"
    return f"{stated(card)}, expected YYYY-MM-DD[Thh:mm:ss[.s]] or DD/MM/YY"


def _is_sound(card: Card) -> bool:
    """A card that is not has a finding of its own."""
    return not (card.is_commentary or is_hierarch(card) or value_quirk(card))


def _time_cards(hdu: Subject) -> Iterator[tuple[int, Card, Reserved]]:
    for number, card in hdu.where(reserved_for_time):
        if (row := reserved_for_time(card.keyword)) and _is_sound(card):
            yield number, card, row


def keywords(hdu: Subject) -> Faults:
    """A primary header without an array may speak for the tables behind it."""
    is_image = hdu.holds_image or (hdu.layout.kind is Kind.IMAGE and hdu.layout.axes)
    for number, card, row in _time_cards(hdu):
        if not row.type.admits(card.value):
            message = f"{stated(card)}, expected {row.type}"
        elif is_image and not row.places & Place.IMAGE_EXTENSION:
            message = f"{card.keyword} is for tables, and does not belong in an image"
        else:
            continue
        yield Fault("time-keyword", message, card.keyword, number, row.section)


def values(hdu: Subject) -> Faults:
    for number, card, row in _time_cards(hdu):
        keyword, value = card.keyword, card.value
        if not row.type.admits(value):
            continue
        for pattern, listed, expected in _LISTED:
            if re.fullmatch(pattern, keyword) and not re.fullmatch(listed, value):
                message = f"{stated(card)}, expected {expected}"
                yield Fault("time-value", message, keyword, number, row.section)
        if keyword == "TIMEPIXR" and not 0 <= value <= 1:
            message = f"{stated(card)}, expected a place in the bin, from 0 to 1"
            yield Fault("time-value", message, keyword, number, row.section)
        if keyword == "TIMESYS" and value in _SYNONYMS:
            message = f"{stated(card)}, which is deprecated in favour of {_SYNONYMS[value]}"
            yield Fault("deprecated", message, keyword, number, row.section)
