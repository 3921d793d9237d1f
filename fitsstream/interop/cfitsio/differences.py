"""Saying where a header that is kept true differs from the one that CFITSIO leaves."""

from __future__ import annotations

import re

from fitsstream.core.header import Header
from fitsstream.hdu.given import GivenHDU
from fitsstream.keywords.indexed import indexed_keywords
from fitsstream.keywords.structure import is_structural

_RENUMBERED = (
    r"T(?:BCOL|FORM|TYPE|SCAL|UNIT|NULL|ZERO|DISP|DIM|[LD]M(?:IN|AX)"
    r"|CTYP|CRPX|CRVL|CDLT|CROT|CUNI)\d+"
)


def note_corrections(hdu: GivenHDU, header: Header, shared: str = "") -> None:
    """`shared` matches the keywords that CFITSIO corrects too, if the header has them."""
    before = hdu._with_inherited()
    corrected = [
        keyword
        for keyword in dict.fromkeys(
            card.keyword for card in header.cards if not card.is_commentary
        )
        if header.get(keyword) != before.get(keyword)
        and not is_structural(keyword)
        and not (keyword in before and re.fullmatch(shared, keyword))
    ]
    if corrected:
        hdu._tell("cfitsio-differs", f"{', '.join(corrected)}: corrected here, but not by CFITSIO")


def note_renumbering(hdu: GivenHDU, header: Header, first: int) -> None:
    """For a table whose columns go or move up, from the number `first` on."""
    left = [
        keyword
        for keyword, index in indexed_keywords(header).items()
        if max(index.columns.values()) >= first and not re.fullmatch(_RENUMBERED, keyword)
    ]
    if left:
        listed = ", ".join(left[:8]) + ", ..." * (len(left) > 8)
        hdu._tell("cfitsio-differs", f"{listed}: CFITSIO leaves these under their old numbers")
