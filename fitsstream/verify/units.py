"""Unit strings (FITS 3.0 section 4.3)."""

from __future__ import annotations

import re
from functools import lru_cache

_PREFIX = "(?:da|[dcmunpfazyhkMGTPEZY])"
# Table 3, and those of table 4 that take a prefix.
_SCALABLE = (
    "m|g|s|rad|sr|K|A|mol|cd|Hz|J|W|V|N|Pa|C|Ohm|S|F|Wb|T|H|lm|lx"
    "|a|yr|eV|pc|Jy|mag|R|G|barn|bit|byte"
)
_UNSCALABLE = (
    "deg|arcmin|arcsec|mas|min|h|d|erg|Ry|solMass|u|solLum|Angstrom|solRad|AU|lyr"
    "|count|ct|photon|ph|pixel|pix|D|Sun|chan|bin|voxel|adu|beam"
)
_UNIT = f"{_PREFIX}?(?:{_SCALABLE})|{_UNSCALABLE}"
_FUNCTIONS = ("log", "ln", "exp", "sqrt")

# Section 4.3.1. The grammar is matched after each unit and each bracket has become a U.
_MULTIPLIER = r"10(?:(?:\*\*|\^)[+-]?\d+|[+-]\d+|(?:\*\*|\^)?\([+-]?\d+\))"
_POWER = r"(?:\*\*|\^)?(?:[+-]?\d+|\([+-]?(?:\d+/\d+|\d+\.?\d*|\.\d+)\))"
_FACTOR = f"U(?:{_POWER})?"
_PRODUCT = rf" *(?:/ *)?{_FACTOR}(?:(?: *[*./] *| +){_FACTOR})* *"
_LONGEST = 200  # characters; brackets are reduced in a pass for each level


@lru_cache(1024)
def unit_problem(unit: str) -> str:
    """Why this is not a unit string of the standard; empty if it is one."""
    for word in re.findall("[A-Za-z]+", unit):
        if word not in _FUNCTIONS and not re.fullmatch(_UNIT, word):
            return f"{word} is not a unit of tables 3 and 4"
    rest = re.sub(rf"^{_MULTIPLIER}[ *.]*", "", unit.strip())
    rest = re.sub("[A-Za-z]+", lambda word: "f" if word[0] in _FUNCTIONS else "U", rest)
    reduced = 1
    while reduced and len(rest) <= _LONGEST:
        rest, reduced = re.subn(rf"f?\({_PRODUCT}\)", "U", rest)
    if not rest or re.fullmatch(_PRODUCT, rest):
        return ""
    return "that is not the syntax of table 6"
