"""A header that wcslib reads as fitsstream does.

wcslib trusts the types and sizes that it is given, takes the last copy of a keyword, and passes
over a number that it cannot read, in silence.
"""

from __future__ import annotations

import re

from fitsstream.core.card import Card, record_of
from fitsstream.core.errors import MisfitError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number, text
from fitsstream.keywords.grid.distortion import PLATE, has_plate_solution
from fitsstream.keywords.grid.wcs import is_wcs

WCSLIB_ERRORS = ValueError, TypeError, KeyError, MemoryError, RuntimeError
"""What astropy makes of the faults that wcslib finds in a header."""

# Their tables lie in other HDUs, and move a position by a fraction of a pixel.
_LOOKUP_DISTORTION = r"(?:CPDIS|CPERR|DP|D2IM|D2IMDIS|D2IMERR)\d|D2IMEXT|D2IMERR|AXISCORR"
_OF_TEXT = (
    r"(?:CTYPE|CUNIT|CNAME|PS)[\d_]+[A-Z]?|(?:WCSNAME|RADESYS|SPECSYS)[A-Z]?|RADECSYS|PLTDECSN"
)
_PLACES_A_PIXEL = r"(?:CTYPE|CRVAL|CDELT|CRPIX|CROTA|PC|CD|PV|[AB]_)[\d_]+"
_OF_A_SIZE = r"WCSAXES[A-Z]?|[AB]P?_ORDER"


def for_wcslib(header: Header) -> Header:
    is_plate, result = has_plate_solution(header), Header()
    for card in header.cards:
        keyword = card.keyword
        of_a_plate = re.fullmatch(PLATE, keyword) is not None
        # One plate keyword is enough to make wcslib look for all the others.
        is_stray = keyword == "PLATEID" or (of_a_plate and not is_plate)
        if card.is_commentary or is_stray or re.fullmatch(_LOOKUP_DISTORTION, keyword):
            continue
        if keyword in result and not record_of(card):
            continue
        if not (of_a_plate or is_wcs(keyword) or re.fullmatch(r"PROJP\d+", keyword)):
            if keyword != "CONTINUE":  # one that continues nothing
                result.append(card)
        elif (value := _value(header, keyword, of_a_plate)) is not None:
            result.append(Card(keyword, value))
    # astropy applies SIP even without the suffix, but says so on standard output, amid the data.
    for keyword in ("CTYPE1", "CTYPE2") if "A_ORDER" in result else ():
        if keyword in result and not result[keyword].endswith("-SIP"):
            result[keyword] += "-SIP"
    return result


def _value(header: Header, keyword: str, is_needed: bool) -> str | float | None:
    """None for a keyword that is unusable, and can be done without."""
    given = header[keyword]
    value: str | float | None
    if re.fullmatch(_OF_TEXT, keyword):
        sound = isinstance(given, str) and given.isascii() and given.isprintable()
        value, expected = text(header, keyword)[:68] if sound else None, "text"
    elif re.fullmatch(_OF_A_SIZE, keyword):
        value, expected, is_needed = number(header, keyword), "0 to 99", True
        value = value if value in range(100) else None
    elif year := re.fullmatch(r"(?:EQUINOX|EPOCH)=[JB](\d{4}\.?\d*)", f"{keyword}={given}"):
        return float(year[1])
    else:
        value, expected = number(header, keyword), "a number"
        value = None if value is None else float(value)
    is_needed |= given is not None and re.fullmatch(_PLACES_A_PIXEL, keyword) is not None
    if value is None and is_needed:
        raise MisfitError(f"its {keyword} is {given!r}, expected {expected}")
    return value
