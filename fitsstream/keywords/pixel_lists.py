"""The keywords of a list of events, as those of the image that is made by counting them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fitsstream.core.card import Card, renamed
from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.keywords.changes import GridChange, RowsBinned
from fitsstream.keywords.grid import iraf, wcs
from fitsstream.keywords.recasting import for_another_kind
from fitsstream.keywords.rules import Edit, Rule

OF_AN_IMAGE_WCS = r"(?:C(?:TYPE|UNIT|RVAL|DELT|RPIX|ROTA)\d+|(?:PC|CD|PV)\d+_\d+|WCSAXES)[A-Z]?"
_PLACES_AN_AXIS = r"C(?:RPIX|RVAL|DELT|ROTA){0}|(?:PC|CD)(?:{0}_\d|\d_{0})"
_OF_THE_TABLE = r"EXT(?:NAME|VER|LEVEL)|INHERIT|CPREF|NAXLEN|AXLEN\d+"
OF_A_DESCRIPTION = {
    "LONP": "LONPOLE",
    "LATP": "LATPOLE",
    "EQUI": "EQUINOX",
    "RADE": "RADESYS",
    "TWCS": "WCSNAME",
    "WCS": "WCSNAME",
    "RFRQ": "RESTFRQ",
    "RWAV": "RESTWAV",
    "SPEC": "SPECSYS",
    "SOBS": "SSYSOBS",
    "SSRC": "SSYSSRC",
    "MJDOB": "MJD-OBS",
    "MJDA": "MJD-AVG",
    "DAVG": "DATE-AVG",
}


def pixel_list_cards(header: Header, columns: Sequence[int]) -> list[Card]:
    """The image keywords of the WCS that these columns of a table have, as its axes in order."""
    axis = {str(column): i for i, column in enumerate(columns, 1)}
    roots = {f"T{form}": root for root, forms in wcs.TABLE_FORMS.items() for form in forms}
    cards: dict[str, Card] = {}
    for card in header.cards:
        match = re.fullmatch(r"([A-Z]+)(\d+)(?:_(\d+))?([A-Z]?)", card.keyword)
        if match is None or match[2] not in axis:
            continue
        root, i, other, a = match[1], axis[match[2]], match[3], match[4]
        if other is None and root in roots:
            keyword = f"{roots[root]}{i}{a}"
        elif other is None and root in OF_A_DESCRIPTION:
            keyword = OF_A_DESCRIPTION[root] + a
        elif root in ("TPC", "TP", "TCD", "TC") and other in axis:
            keyword = f"{'PC' if root[1] == 'P' else 'CD'}{i}_{axis[other]}{a}"
        elif root in ("TPV", "TV", "TPS", "TS") and other is not None:
            keyword = f"P{root[-1]}{i}_{other}{a}"
        else:
            continue
        cards.setdefault(keyword, renamed(card, keyword))
    return list(cards.values())


def _coordinates(edit: Edit, change: RowsBinned) -> None:
    cards = pixel_list_cards(edit.before, [number for number, *_ in change.columns])
    header, own = for_another_kind(edit.header, image=True), {card.keyword for card in cards}
    header.remove(lambda card: card.keyword in own or re.fullmatch(OF_AN_IMAGE_WCS, card.keyword))
    for card in cards:
        header.append(card)
    for i, (_, name, unit, _) in enumerate(change.columns, 1):
        defaults = {"CTYPE": name, "CRPIX": 0.0, "CRVAL": 0.0}
        if f"CTYPE{i}" not in header and unit:
            defaults["CUNIT"] = unit
        for root, value in defaults.items():
            if f"{root}{i}" not in header:
                header[f"{root}{i}"] = value
    # So far it is an image whose pixel numbers are the columns' values.
    unbinned, grid = Edit(header), GridChange(axes=tuple(axis for *_, axis in change.columns))
    wcs.resample(unbinned, grid)
    iraf.physical_pixels(unbinned, grid)
    edit.header = unbinned.header
    edit.removed |= unbinned.removed
    for i, (*_, axis) in enumerate(change.columns if change.alone else (), 1):
        if not any(re.fullmatch(_PLACES_AN_AXIS.format(i), keyword) for keyword in own):
            for root, value in ("CRPIX", 1), ("CRVAL", axis.first), ("CDELT", axis.step):
                edit.put(f"{root}{i}", float(value))


def _identity(edit: Edit, change: RowsBinned) -> None:
    if change.alone:
        edit.header.remove(lambda card: re.fullmatch(_OF_THE_TABLE, card.keyword))


def _classes(edit: Edit, change: RowsBinned) -> None:
    """OGIP memo 93-013 ranks them, so each class means something only under the one above."""
    if not edit.among(["HDUCLAS1"]):
        return
    lower = edit.among(f"HDUCLAS{n}" for n in range(2, 10))
    if text(edit.before, "HDUCLAS1").upper() in ("EVENTS", "EVENT") and "HDUCLAS2" in lower:
        edit.put(lower.pop(0), "TOTAL")
    edit.put("HDUCLAS1", "IMAGE")
    edit.give_up("classes of a table", *lower)


RULES = (
    Rule(
        "World coordinates",
        RowsBinned,
        "TCTYPn, TCRPXn, TCDLTn and the other pixel-list forms of the standard's table 22",
        "Become the image's CTYPEi, CRPIXj, CDELTi and so on. A column without them gives its "
        "name, unit and values. The other keywords of columns go with the columns",
        _coordinates,
    ),
    Rule(
        "OGIP",
        RowsBinned,
        "HDUCLASn",
        "HDUCLAS1 becomes IMAGE, and the HDUCLAS2 of events TOTAL. Other classes are removed",
        _classes,
    ),
    Rule(
        "Structure",
        RowsBinned,
        "EXTNAME, EXTVER, EXTLEVEL, INHERIT, CPREF, NAXLEN, AXLENn",
        "Removed by `[bin]`, whose image is a file by itself",
        _identity,
    ),
)
