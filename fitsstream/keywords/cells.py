"""The keywords of a table, as those of the image that one of its cells holds."""

from __future__ import annotations

import re

from fitsstream.core.card import renamed
from fitsstream.keywords.grid import wcs
from fitsstream.keywords.pixel_lists import OF_A_DESCRIPTION, OF_AN_IMAGE_WCS
from fitsstream.keywords.recasting import for_another_kind
from fitsstream.keywords.rules import Change, Edit, Rule

_OF_THE_TABLE = r"EXT(?:NAME|VER|LEVEL)|INHERIT|CHECKSUM|DATASUM|BUNIT"
_OF_AN_AXIS = {form: root for root, forms in wcs.TABLE_FORMS.items() for form in forms}
_OF_THE_CELL = OF_A_DESCRIPTION | {"TUNIT": "BUNIT", "WCAX": "WCSAXES", "WCSN": "WCSNAME"}


class CellTaken(Change):
    title = "The image in a table's cell becomes an HDU"
    made_by = "`[HDU; COLUMN(ROW)]` in a name"
    subject = "cells"

    def __init__(self, column: int) -> None:
        self.column = column


def _image_keyword(keyword: str, column: int) -> str | None:
    """By the standard's table 22."""
    match = re.fullmatch(rf"(\d?)(\d?)([A-Z]+){column}(_\d+)?([A-Z]?)", keyword)
    if match is None:
        return None
    i, j, root, parameter, alternate = match.groups()
    if j:
        return f"{root}{i}_{j}{alternate}" if root in ("PC", "CD") else None
    if parameter:
        return (
            f"P{root[-1]}{i}{parameter}{alternate}"
            if i and root in ["PV", "PS", "V", "S"]
            else None
        )
    name = (_OF_AN_AXIS if i else _OF_THE_CELL).get(root)
    return name and f"{name}{i}{alternate}"


def _as_an_image(edit: Edit, change: CellTaken) -> None:
    own = {
        keyword: renamed(card, keyword)
        for card in edit.before.cards
        if (keyword := _image_keyword(card.keyword, change.column))
    }
    edit.header = header = for_another_kind(edit.header, image=True)
    unwanted = f"{_OF_THE_TABLE}|{OF_AN_IMAGE_WCS}" if own.keys() - {"BUNIT"} else _OF_THE_TABLE
    header.remove(lambda card: card.keyword in own or re.fullmatch(unwanted, card.keyword))
    for keyword in sorted(own, key=lambda each: not each.startswith("WCSAXES")):  # section 8.2
        header.append(own[keyword])


RULES = (
    Rule(
        "World coordinates",
        CellTaken,
        "TUNITn, iCTYPn, iCRVLn, ijPCn and the other array forms of the standard's table 22",
        "Become the image's BUNIT, CTYPEi, CRVALi, PCi_j and so on. The keywords of other columns "
        "go, as do the table's EXTNAME, EXTVER and sums",
        _as_an_image,
    ),
)
