"""A region as its file gives it, before it meets any table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from fitsstream.core.errors import FormatError
from fitsstream.core.header import Header

OWN_SKY = "wcs"
"""The frame of degrees that name none: that of the table's columns."""

KINDS = {
    name: kind
    for kind, others in {
        "field": "",
        "point": "",
        "line": "",
        "polygon": "",
        "rectangle": "rotrectangle",
        "circle": "",
        "ellipse": "",
        "box": "rotbox",
        "diamond": "rotdiamond rhombus rotrhombus",
        "annulus": "",
        "elliptannulus": "",
        "boxannulus": "",
        "sector": "pie",
        "panda": "",
        "epanda": "",
        "bpanda": "",
    }.items()
    for name in (kind, *others.split())
}
"""The kind of figure that each name stands for."""

_SWEPT = ("sector", "panda", "epanda", "bpanda")


class Size(NamedTuple):
    value: float
    in_degrees: bool = False


class Figure(NamedTuple):
    kind: str
    place: str
    """For messages, such as "line 3"."""
    points: tuple[tuple[float, float], ...] = ()
    sizes: tuple[Size, ...] = ()
    """Inner before outer."""
    angles: tuple[float, ...] = ()
    """In degrees: the two sides of a wedge, then the turn of each outline."""
    frame: str | None = None
    """The sky that the points are on, in degrees. None is for pixels."""
    inverted: bool = False

    def checked(self) -> Figure:
        sizes = [size.value for size in self.sizes]
        numbers = [*sizes, *self.angles, *(each for point in self.points for each in point)]
        if not all(abs(each) < 1e100 for each in numbers):
            fault = "has a number that is null or too large"
        elif any(size < 0 for size in sizes):
            fault = "has a negative size"
        elif self.frame and any(abs(latitude) > 90 for _, latitude in self.points):
            fault = "has a latitude beyond 90 degrees; for pixels, put physical on a line before it"
        elif self.kind in ("annulus", "panda") and _falls(*self.sizes):
            fault = "has an inner radius that is greater than its outer"
        elif self.kind == "polygon" and len(self.points) < 3:
            fault = "needs at least three corners"
        else:
            return self
        raise FormatError(f"{self.place}: the {self.kind} {fault}")

    @property
    def goes_round(self) -> bool:
        """Whether it is a wedge of a whole turn, which CFITSIO takes for one of no width."""
        return self.kind in _SWEPT and is_whole_turn(*self.angles[:2])

    @property
    def is_flat(self) -> bool:
        """Whether it has a size of 0 that CFITSIO divides by."""
        divides = self.kind in ("ellipse", "elliptannulus", "epanda", "diamond")
        return divides and not all(size.value for size in self.sizes[-2:])


def _falls(inner: Size, outer: Size) -> bool:
    return inner.in_degrees == outer.in_degrees and inner.value > outer.value


def is_whole_turn(start: float, stop: float) -> bool:
    return math.isclose(abs(stop - start), 360, abs_tol=1e-9) or stop - start > 360


class Term(NamedTuple):
    """The area that all these figures share."""

    figures: Sequence[Figure]
    excluded: bool = False


class Drawing(NamedTuple):
    """Each term in turn adds its area, or takes it away."""

    source: str
    terms: Sequence[Term]
    differences: Sequence[str] = ()
    """What CFITSIO reads in another way."""
    grid: Header | None = None
    """The image keywords of the WCS that a table gives for its own pixels."""
    caution: str = ""


def in_order(source: str, terms: Sequence[Term], differences: Sequence[str]) -> Drawing:
    """Exclusions that come first are cut from the whole field, and as in CFITSIO only they are."""
    first = next((n for n, term in enumerate(terms) if not term.excluded), len(terms))
    later = next((term.figures[0] for term in terms[first:] if term.excluded), None)
    caution = ""
    if first and later:
        caution = (
            f"{later.place}: the region starts with an exclusion, and as in CFITSIO this later one "
            "cuts only the shapes between them; start with field() to make it cut everything"
        )
    holes = [each._replace(inverted=True) for term in terms[:first] for each in term.figures]
    return Drawing(
        source, [*terms[first:], *[Term(holes)] * bool(first)], differences, None, caution
    )
