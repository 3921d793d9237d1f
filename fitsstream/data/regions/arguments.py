"""The numbers between a shape's parentheses, and the figure that they make."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from fitsstream.core.errors import FormatError
from fitsstream.data.regions.figures import OWN_SKY, Figure, Size

_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)"
_PLAIN = re.compile(rf"([+-]?{_DIGITS}(?:e[+-]?\d+)?)(\D*)", re.ASCII)
_IN_PARTS = re.compile(rf"([+-]?)(\d+)([:hd])({_DIGITS})(?:[:m']({_DIGITS})[s\"]?|[m'])?", re.ASCII)
_SPACED = re.compile(rf"([+-]?\d+) (\d\d?) ({_DIGITS})", re.ASCII)
_DEGREES = {"d": 1, "deg": 1, "'": 1 / 60, "arcmin": 1 / 60, '"': 1 / 3600, "arcsec": 1 / 3600}
_DEGREES |= {"r": 180 / math.pi, "rad": 180 / math.pi}
_PIXELS = ("p", "i", "pix")
_NOT_IN_HOURS = ("galactic", "ecliptic")

_USAGE = {
    "field": "no numbers",
    "point": "X, Y",
    "line": "X1, Y1, X2, Y2",
    "polygon": "X1, Y1, X2, Y2, X3, Y3, ...",
    "rectangle": "X1, Y1, X2, Y2 [, ANGLE]",
    "circle": "X, Y, RADIUS",
    "ellipse": "X, Y, RADIUS1, RADIUS2 [, ANGLE]",
    "box": "X, Y, WIDTH, HEIGHT [, ANGLE]",
    "diamond": "X, Y, WIDTH, HEIGHT [, ANGLE]",
    "annulus": "X, Y, INNER, OUTER",
    "elliptannulus": "X, Y, two inner and two outer radii [, ANGLE [, OUTER_ANGLE]]",
    "boxannulus": "X, Y, the inner and the outer width and height [, ANGLE [, OUTER_ANGLE]]",
    "sector": "X, Y [, INNER, OUTER], START, STOP",
    "panda": "X, Y, START, STOP, N, INNER, OUTER, N",
    "epanda": "X, Y, START, STOP, N, two inner and two outer radii, N [, ANGLE]",
    "bpanda": "X, Y, START, STOP, N, the inner and the outer width and height, N [, ANGLE]",
}
# By the count of numbers. A letter says what each is: of a position, a size, an angle, or unused.
_FORMS = {
    "field": [""],
    "point": ["pp"],
    "line": ["pppp"],
    "rectangle": ["pppp", "ppppa"],
    "circle": ["pps"],
    "ellipse": ["ppss", "ppssa"],
    "box": ["ppss", "ppssa"],
    "diamond": ["ppss", "ppssa"],
    "annulus": ["ppss"],
    "elliptannulus": ["ppssss", "ppssssa", "ppssssaa"],
    "boxannulus": ["ppssss", "ppssssa", "ppssssaa"],
    "sector": ["ppaa"],
    "panda": ["ppaa-ss-"],
    "epanda": ["ppaa-ssss-", "ppaa-ssss-a"],
    "bpanda": ["ppaa-ssss-", "ppaa-ssss-a"],
}
_HOLLOW = {"ellipse": "elliptannulus", "box": "boxannulus"}


class Number(NamedTuple):
    text: str
    value: float
    unit: str
    """As written; for one in three parts, the mark after the first."""

    @property
    def is_angular(self) -> bool:
        return bool(self.unit) and self.unit not in _PIXELS

    def degrees(self, colons_are_hours: bool = False) -> float:
        in_hours = self.unit == "h" or (self.unit == ":" and colons_are_hours)
        return self.value * (15 if in_hours else _DEGREES.get(self.unit, 1))


class Context(NamedTuple):
    """What the lines above have said."""

    frame: str | None = None
    bare_sizes_are_degrees: bool = False


def numbers_in(text: str, context: Context) -> list[Number]:
    """Commas or blanks part them."""
    text = " ".join(text.lower().replace("''", '"').split())
    text = re.sub(r"(?<=[\d.]) (?=(?:arcsec|arcmin|deg|rad|pix|[\"'])(?![\w.]))", "", text)
    text = re.sub(r"\bn ?= ?\d+ ?,?", "", text)  # how many rings DS9 is to draw
    fields = [field.strip() for field in text.rstrip(" ,").split(",")]
    if context.frame and len(fields) > 1:
        fields = [_SPACED.sub(r"\1:\2:\3", f) if _SPACED.fullmatch(f) else f for f in fields]
    if len(fields) > 1 and not all(fields):
        raise FormatError("a number is missing before a comma")
    return [_number(word) for field in fields for word in field.split()]


def _number(word: str) -> Number:
    plain = _PLAIN.fullmatch(word)
    if plain and (plain[2] in _DEGREES or plain[2] in ("", *_PIXELS)):
        return Number(word, float(plain[1]), plain[2])
    if not (parts := _IN_PARTS.fullmatch(word)):
        raise FormatError(f"expected a number, found {word[:40]!r}")
    minutes, seconds = float(parts[4]), float(parts[5] or 0)
    if minutes > 60 or seconds > 60:
        raise FormatError(f"{word[:40]} has more than 60 minutes or seconds")
    value = float(parts[2]) + minutes / 60 + seconds / 3600
    return Number(word, -value if parts[1] == "-" else value, parts[3])


def _form(kind: str, count: int) -> tuple[str, str]:
    """The kind that a name means with so many numbers, and what each is for."""
    if kind in _HOLLOW and count > 8:  # DS9's rings, of which the first and the last matter
        return _HOLLOW[kind], "ppss" + "-" * (count // 2 * 2 - 6) + "ss" + "a" * (count % 2)
    if kind == "annulus" and count > 4:
        return kind, "pp" + "s" * (count - 2)
    if kind == "polygon" and count >= 6 and count % 2 == 0:
        return kind, "p" * count
    if kind == "sector" and count == 6:  # CIAO's pie
        return "panda", "ppssaa"
    meant = _HOLLOW.get(kind, kind) if count > 5 else kind
    for form in _FORMS.get(meant, ()):
        if len(form) == count:
            return meant, form
    raise FormatError(f"{kind} takes {_USAGE[kind]}, but has {count} number{'s' * (count != 1)}")


def figure_of(
    kind: str, numbers: Sequence[Number], context: Context, place: str
) -> tuple[Figure, list[str]]:
    """The figure, and what CFITSIO would make of its units if that is something else."""
    kind, form = _form(kind, len(numbers))
    positions, lengths, turns = (
        [number for number, letter in zip(numbers, form, strict=True) if letter == wanted]
        for wanted in "psa"
    )
    frame = _frame(positions, context)
    points = tuple(
        (x.degrees(frame not in _NOT_IN_HOURS), y.degrees())
        for x, y in zip(positions[::2], positions[1::2], strict=True)
    )
    sizes = [
        Size(each.degrees(), each.is_angular if each.unit else context.bare_sizes_are_degrees)
        for each in lengths
    ]
    if kind == "annulus" and len(sizes) > 2:
        if sizes != sorted(sizes):
            raise FormatError("the radii of an annulus must rise")
        sizes = [sizes[0], sizes[-1]]
    angles = [each.degrees() for each in turns]
    if kind in _HOLLOW.values():
        angles = (angles * 2 or [0, 0])[:2]
    elif len(angles) < max(each.count("a") for each in _FORMS.get(kind, [""])):
        angles.append(0)

    differences = [
        f"CFITSIO does not understand the unit of {each.text}"
        for group, known in ((positions, "d:"), (lengths, "d'\"pi"), (turns, ""))
        for each in group
        if each.is_angular and not _is_read_with(each, known)
    ]
    if context.bare_sizes_are_degrees and not all(each.unit for each in lengths):
        differences.append("a size with no unit is in degrees, as in DS9; CFITSIO takes pixels")
    if frame is None and any(size.in_degrees for size in sizes):
        differences.append("CFITSIO misreads a size on the sky around a position in pixels")
    if frame and len({each.unit == ":" for each in positions}) > 1:
        differences.append("CFITSIO misreads a position that has colons in only one number")
    return Figure(kind, place, points, tuple(sizes), tuple(angles), frame), differences


def _is_read_with(number: Number, units: str) -> bool:
    """Whether CFITSIO, which looks at one letter, finds the same value."""
    return number.unit[0] in units and (number.unit == ":" or bool(_PLAIN.fullmatch(number.text)))


def _frame(positions: Sequence[Number], context: Context) -> str | None:
    kinds = {each.is_angular if each.unit else context.frame is not None for each in positions}
    if len(kinds) > 1:
        raise FormatError("a position is partly in pixels and partly on the sky")
    return context.frame or OWN_SKY if True in kinds else None
