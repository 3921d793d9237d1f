"""What a comparison is asked, and what it finds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

FIRST_FEW = 5


class Tolerance(NamedTuple):
    """Floating-point values are alike if |a - b| <= atol + rtol * |b|."""

    rtol: float = 0.0
    atol: float = 0.0


class Place(NamedTuple):
    at: tuple[int, ...]
    """From 1: a pixel with NAXIS1 first, a row and then an element of its cell, or a card."""
    a: Any
    b: Any


@dataclass(slots=True)
class Difference:
    """One thing that differs: either as `a` and `b` have it, or in `count` places out `of` all."""

    what: Literal[
        "file",
        "hdu",
        "kind",
        "keyword",
        "comment",
        "cards",
        "shape",
        "rows",
        "column",
        "values",
        "pixels",
    ]
    item: str | None = None
    """The file, the keyword or the column."""
    a: Any = None
    b: Any = None
    only: Literal["a", "b"] | None = None
    """The side that has it, if the other has not."""
    count: int = 0
    of: int = 0
    largest: float | None = None
    """The greatest gap between two numbers that count as different."""
    places: list[Place] = field(default_factory=list)
