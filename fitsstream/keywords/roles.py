"""What an HDU is for: a picture, or something that goes with one."""

from __future__ import annotations

import re
from enum import Enum

from fitsstream.core.header import Header
from fitsstream.core.lookup import text


class Role(Enum):
    SCIENCE = "science"
    DEVIATION = "standard deviation"
    VARIANCE = "variance"
    INVERSE_DEVIATION = "inverse standard deviation"
    INVERSE_VARIANCE = "inverse variance"
    MASK = "mask"
    GOOD_PIXELS = "mask of good pixels"
    MAP = "map of wavelength or exposure"
    LOOKUP = "lookup table"
    GOOD_TIMES = "table of good times"
    BEAMS = "table of beams"


POWERS = {
    Role.DEVIATION: 1,
    Role.VARIANCE: 2,
    Role.INVERSE_DEVIATION: -1,
    Role.INVERSE_VARIANCE: -2,
}
"""The uncertainties, each as a power of the standard deviation."""
MASKS = (Role.MASK, Role.GOOD_PIXELS)
COMPANIONS = frozenset({*POWERS, *MASKS, Role.MAP})
"""The images that say something of each pixel of a science image."""

# A word in lower case has other meanings too, so it counts only where the rest of a name is a chip.
WORDS = {
    Role.DEVIATION: "ERR ERRS ERROR ERRORS UNC UNCERT UNCERTAINTY STDDEV sigma sig std rms noise",
    Role.VARIANCE: "VAR VARIANCE stat",
    Role.INVERSE_VARIANCE: "IVAR INVVAR IVM WHT WGT weight weights",
    Role.MASK: "DQ GROUPDQ PIXELDQ MASK MSK BPM DQMASK BADPIX QUAL QUALITY flag flags ctx con",
    Role.MAP: "WAVELENGTH LOGLAM EXPMAP wave lambda time samp",
}
LOOKUP_NAMES = ("WCSDVARR", "D2IMARR", "WCS-TAB")
POINTERS = {"ERRDATA": Role.DEVIATION, "QUALDATA": Role.MASK}
"""ESO's keywords for the EXTNAME of a companion."""

_BY_WORD = {word: role for role, words in WORDS.items() for word in words.split()}
_OF_SCIENCE = {"SCI", "SCIENCE", "DATA", "FLUX", "IMAGE", "IMG", "PRIMARY"}
_OF_A_CHIP = {"CCD", "CHIP", "DET", "AMP", "EXT", "IM", "MAP", "INT"}
_CLASSES = {"ERROR": Role.DEVIATION, "VARIANCE": Role.VARIANCE, "WEIGHT": Role.INVERSE_VARIANCE}
_CLASSES |= {"QUALITY": Role.MASK, "MASK": Role.MASK, "EXPOSURE": Role.MAP, "DATA": Role.SCIENCE}
# ESO's HDUCLAS3, astropy's UTYPE and JWST's ERRTYPE.
_KINDS = {
    Role.DEVIATION: ("RMSE", "STDDEVUNCERTAINTY", "ERR"),
    Role.VARIANCE: ("MSE", "VARIANCEUNCERTAINTY", "VAR"),
    Role.INVERSE_DEVIATION: ("INVRMSE", "IERR"),
    Role.INVERSE_VARIANCE: ("INVMSE", "INVERSEVARIANCE", "IVAR"),
}


def _words(name: str) -> list[str]:
    return re.findall(r"[A-Z]+|\d+", name.upper())


def chip_of(name: str) -> tuple[str, ...]:
    """What a name says beside its role, so that CCD2.SCI and ERR_CCD2 are found to be a pair."""
    known = _OF_SCIENCE | _OF_A_CHIP | {word.upper() for word in _BY_WORD}
    return tuple(word.lstrip("0") or "0" for word in _words(name) if word not in known)


def _by_name(name: str) -> Role | None:
    words = _words(name)
    role = next((_BY_WORD[word] for word in reversed(words) if word in _BY_WORD), None)
    if role is None and all(len(each) == 1 or each.isdigit() for each in chip_of(name)):
        role = next(filter(None, (_BY_WORD.get(word.lower()) for word in reversed(words))), None)
    if role in POWERS and not {"INV", "INVERSE"}.isdisjoint(words):
        return next(each for each, power in POWERS.items() if power == -abs(POWERS[role]))
    return role


def image_role(header: Header, name: str, pointed: Role | None = None) -> Role:
    """`pointed` is what an earlier header has said of the HDU of this name."""
    if name.upper() in LOOKUP_NAMES:
        return Role.LOOKUP
    classes = (_CLASSES.get(text(header, key).upper()) for key in ("HDUCLAS2", "EXTTYPE"))
    stated, named = next(filter(None, classes), None), _by_name(name)
    if stated is Role.SCIENCE and named:  # a companion is often given a copy of its image's header
        stated = None
    role = stated or pointed or named or Role.SCIENCE
    if role is Role.MASK and text(header, "HDUCLAS3").upper() == "MASKONE":
        return Role.GOOD_PIXELS
    if role not in POWERS:
        return role
    kinds = {text(header, keyword).upper() for keyword in ("HDUCLAS3", "UTYPE", "ERRTYPE")}
    vague = role is Role.DEVIATION and named in POWERS  # ERROR is the class of every kind
    found = (each for each, names in _KINDS.items() if not kinds.isdisjoint(names))
    return next(found, named if vague and named else role)


def is_exposure_map(header: Header, name: str) -> bool:
    """Whether a map adds up when its frames do, as one of wavelengths does not."""
    is_classed = any(text(header, key).upper() == "EXPOSURE" for key in ("HDUCLAS2", "EXTTYPE"))
    return is_classed or not {"EXPMAP", "TIME", "SAMP"}.isdisjoint(_words(name))


def table_role(header: Header, name: str, pointed: Role | None = None) -> Role:
    name = name.upper()
    if name in LOOKUP_NAMES or pointed is Role.LOOKUP:
        return Role.LOOKUP
    if name == "BEAMS":
        return Role.BEAMS
    is_gti = "GTI" in _words(name) or name.startswith("STDGTI")
    return Role.GOOD_TIMES if is_gti or text(header, "HDUCLAS1").upper() == "GTI" else Role.SCIENCE


def pointed_at(header: Header) -> dict[str, Role]:
    """The roles that an image's header gives to other HDUs, by their names."""
    found = {text(header, keyword).upper(): role for keyword, role in POINTERS.items()}
    if b"-TAB" in header.to_bytes():  # the spectral paper, section 6
        cards = (card for card in header.cards if re.fullmatch(r"PS\d+_0[A-Z]?", card.keyword))
        found |= {str(card.value).strip().upper(): Role.LOOKUP for card in cards}
    found.pop("", None)
    return found
