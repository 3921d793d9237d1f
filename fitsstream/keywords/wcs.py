"""Keeping world coordinates true when pixels are cut, thinned, flipped or binned (section 8).

Each of those maps a new pixel number linearly to an old one, axis by axis:

    old = first + step * (new - 1)
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from fitsstream.core.card import Card
from fitsstream.core.errors import MisfitError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number

_OF_AN_AXIS = r"(?:CTYPE|CRVAL|CDELT|CRPIX|CROTA|(?:PC|CD)\d\d?_)\d\d?([A-Z]?)"
_MATRIX = r"(PC|CD)(?:(\d\d?)_(\d\d?)([A-Z]?)|0(\d\d)0(\d\d))"  # the latter is from a 1996 draft
_SIP = r"([AB])P?_(?:(\d\d?)_(\d\d?)|DMAX)"
_OF_A_PLATE = r"(?:CNPIX|PPO|AMD[XY])\d+|[XY]PIXELSZ|PLTRA[HMS]|PLTDEC[DMS]"
_UNFOLLOWED = r"(?:CPDIS|CQDIS|D2IMDIS|CNPIX)\d[A-Z]?|D2IMEXT|AXISCORR"

# Table 22: the pixel-list and in-cell forms of each image keyword, primary and alternate.
TABLE_FORMS = {
    "CTYPE": ("CTYP", "CTY"),
    "CUNIT": ("CUNI", "CUN"),
    "CRVAL": ("CRVL", "CRV"),
    "CDELT": ("CDLT", "CDE"),
    "CRPIX": ("CRPX", "CRP"),
    "CROTA": ("CROT", "CROT"),
    "CNAME": ("CNA", "CNA"),
    "CRDER": ("CRD", "CRD"),
    "CSYER": ("CSY", "CSY"),
}
_OF_A_DESCRIPTION = {
    "LONP": "LONPOLE",
    "LATP": "LATPOLE",
    "EQUI": "EQUINOX",
    "RADE": "RADESYS",
    "TWCS": "WCSNAME",
    "WCS": "WCSNAME",
    "RFRQ": "RESTFRQ",
    "RWAV": "RESTWAV",
    "SPEC": "SPECSYS",
}


class Sampling(NamedTuple):
    first: float = 1
    step: float = 1


def _number(header: Header, keyword: str, default: float) -> float:
    value = number(header, keyword)
    return default if value is None else value


def _scale(header: Header, keyword: str, factor: float, default: float | None = None) -> None:
    value = number(header, keyword)
    value = default if value is None else value
    if factor != 1 and value is not None:
        header[keyword] = float(value * factor)


def checked(header: Header) -> Header:
    """A copy that is safe to give to wcslib, which trusts the types and sizes that it is given."""
    header = header.copy()
    header.remove(lambda card: card.keyword == "CONTINUE")  # one that continues nothing
    for card in header.cards:
        keyword, value = card.keyword, card.value
        if re.fullmatch(r"CTYPE\d+[A-Z]?|PLTDECSN|PLATEID", keyword):
            sound, expected = isinstance(value, str), "text"
        elif re.fullmatch(_OF_A_PLATE, keyword):  # wcslib crashes on anything else
            sound, expected = type(value) in (int, float) and math.isfinite(value), "a number"
        elif re.fullmatch(r"WCSAXES[A-Z]?|[AB]P?_ORDER", keyword):
            sound, expected = type(value) is int and 0 <= value <= 99, "0 to 99"
        else:
            continue
        if not sound:
            raise MisfitError(f"its {keyword} is {value!r}, expected {expected}")
    # astropy applies SIP even without the suffix, but says so on standard output, amid the data.
    for keyword in ("CTYPE1", "CTYPE2") if "A_ORDER" in header else ():
        if keyword in header and not header[keyword].endswith("-SIP"):
            header[keyword] += "-SIP"
    return header


def resample(header: Header, axes: Sequence[Sampling]) -> list[str]:
    """Update the header in place. Gives the keywords of distortions that could not follow."""
    if all(axis == Sampling() for axis in axes):
        return []

    def step(axis: int | str) -> float:
        return axes[int(axis) - 1].step if 1 <= int(axis) <= len(axes) else 1

    keywords = list(dict.fromkeys(header))
    with_cd: dict[str, set[int]] = {}  # the pixel axes that each description's CD matrix has
    for keyword in keywords:
        if match := re.fullmatch(_MATRIX, keyword):
            i, j = match[2] or match[5], match[3] or match[6]
            # CDELTi takes its own axis's step below, so PCi_j takes only the ratio.
            _scale(header, keyword, step(j) if match[1] == "CD" else step(j) / step(i))
            if match[1] == "CD":
                with_cd.setdefault(match[4] or "", set()).add(int(j))
        elif match := re.fullmatch(_SIP, keyword):
            own = step(1 if match[1] == "A" else 2)
            steps = [float(step(1))] * int(match[2] or 0) + [float(step(2))] * int(match[3] or 0)
            _scale(header, keyword, math.prod(steps) / own if match[2] else 1 / abs(own))
        elif match := re.fullmatch(r"LTM(\d)_\d", keyword):
            _scale(header, keyword, 1 / step(match[1]))

    letters = {match[1] for key in keywords if (match := re.fullmatch(_OF_AN_AXIS, key))}
    iraf = any(keyword.startswith(("LTV", "LTM")) for keyword in keywords)
    for j, axis in enumerate(axes[:99], 1):
        if axis == Sampling():
            continue
        for a in sorted(letters):
            header[f"CRPIX{j}{a}"] = (
                _number(header, f"CRPIX{j}{a}", 0) - axis.first
            ) / axis.step + 1
            _scale(header, f"CDELT{j}{a}", axis.step, default=None if a in with_cd else 1)
            if a in with_cd and j not in with_cd[a]:
                _scale(header, f"CD{j}_{j}{a}", axis.step, default=1)
        if iraf:
            header[f"LTV{j}"] = (_number(header, f"LTV{j}", 0) - axis.first) / axis.step + 1
            if f"LTM{j}_{j}" not in keywords:
                _scale(header, f"LTM{j}_{j}", 1 / axis.step, default=1)
        if axis.step == 1 and f"CNPIX{j}" in keywords:  # a Digitized Sky Survey plate solution
            header[f"CNPIX{j}"] = _number(header, f"CNPIX{j}", 0) + int(axis.first) - 1
    thinned = any(axis.step != 1 for axis in axes)
    stale = [keyword for keyword in keywords if re.fullmatch(_UNFOLLOWED, keyword)]
    return [keyword for keyword in stale if thinned or not keyword.startswith("CNPIX")]


def pixel_list_cards(header: Header, columns: Sequence[int]) -> list[Card]:
    """The image keywords of the WCS that these columns of a table have, as its axes in order."""
    axis = {str(column): i for i, column in enumerate(columns, 1)}
    roots = {f"T{form}": root for root, forms in TABLE_FORMS.items() for form in forms}
    cards: dict[str, Card] = {}
    for card in header.cards:
        match = re.fullmatch(r"([A-Z]+)(\d+)(?:_(\d+))?([A-Z]?)", card.keyword)
        if match is None or match[2] not in axis:
            continue
        root, i, other, a = match[1], axis[match[2]], match[3], match[4]
        if other is None and root in roots:
            keyword = f"{roots[root]}{i}{a}"
        elif other is None and root in _OF_A_DESCRIPTION:
            keyword = _OF_A_DESCRIPTION[root] + a
        elif root in ("TPC", "TP", "TCD", "TC") and other in axis:
            keyword = f"{'PC' if root[1] == 'P' else 'CD'}{i}_{axis[other]}{a}"
        elif root in ("TPV", "TV", "TPS", "TS") and other is not None:
            keyword = f"P{root[-1]}{i}_{other}{a}"
        else:
            continue
        cards.setdefault(keyword, Card.from_bytes(keyword.ljust(8).encode() + card.to_bytes()[8:]))
    return list(cards.values())
