"""Saying where a header that is kept true differs from the one that CFITSIO leaves."""

from __future__ import annotations

import re

from fitsstream.core.header import Header
from fitsstream.hdu.given import GivenHDU
from fitsstream.keywords.structure import is_structural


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
