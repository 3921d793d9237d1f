"""What a stage can do to an image, as the table is told of it.

Every data stage imports these, so they are plain classes: a dataclass takes a millisecond to make.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from fitsstream.keywords.rules import Change


class Axis(NamedTuple):
    """Where the new pixels of one axis lie among the old, both counted from 1:

    old = first + step * (new - 1)
    """

    old_size: int = 1
    size: int = 1
    first: float = 1
    step: float = 1
    width: float = 1
    """How many old pixels went into each new one."""

    @classmethod
    def taken(cls, old_size: int, span: range) -> Axis:
        """The pixels of a range that counts from 0."""
        return cls(old_size, len(span), span.start + 1, span.step)

    @classmethod
    def binned(cls, old_size: int, factor: int) -> Axis:
        return cls(old_size, old_size // factor, (factor + 1) / 2, factor, factor)

    def new(self, old: float) -> float:
        return (old - self.first) / self.step + 1

    def old(self, new: float) -> float:
        return self.first + self.step * (new - 1)

    @property
    def moves(self) -> bool:
        """Whether a pixel's number changes."""
        return (self.first, self.step) != (1, 1)

    @property
    def changes(self) -> bool:
        return self.moves or self.size != self.old_size

    @property
    def has_gaps(self) -> bool:
        return abs(self.step) != self.width

    @property
    def extent(self) -> float:
        """How many old pixels it spans."""
        return self.size * abs(self.step)

    @property
    def drift(self) -> float:
        """By how many old pixels its middle has moved."""
        return self.old((self.size + 1) / 2) - (self.old_size + 1) / 2

    @property
    def is_trimmed(self) -> bool:
        return self.extent != self.old_size or self.drift != 0


class ValuesChange(Change):
    title = "The values of pixels change"
    made_by = "`pixels`, `astype`, `map_batches`, a stage of your own, and each change of grid"

    def __init__(
        self,
        *,
        line: tuple[float, float] | None = (1, 0),
        same_values: bool = False,
        spared: frozenset[str] = frozenset(),
    ) -> None:
        self.line = line
        """The factor and offset that take an old level to a new one; None if there are none."""
        self.same_values = same_values
        """Whether the image still holds every value that it had, and no other."""
        self.spared = spared
        """Keywords that the stage has itself set for the new pixels."""


class GridChange(ValuesChange):
    title = "The pixel grid is cut, thinned, flipped or binned, or loses an axis"
    made_by = "`cutout`, `rebin`, `collapse`, and a stage of your own that gives `grid=`"

    def __init__(self, axes: tuple[Axis, ...], lost: tuple[int, ...] = (), **values: Any) -> None:
        super().__init__(**values)
        self.axes = axes
        """One for each old axis, NAXIS1 first."""
        self.lost = lost
        """The numbers of those, now of one pixel, that the array no longer has."""

    def axis(self, number: int | str) -> Axis:
        """Counted from 1. An axis that only the keywords have does not change."""
        return self.axes[int(number) - 1] if 1 <= int(number) <= len(self.axes) else Axis()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(axis.size for n, axis in enumerate(self.axes, 1) if n not in self.lost)


class Collapsed(GridChange):
    title = "An axis is collapsed"
    made_by = "`collapse`, after the rules for any change of grid"

    def __init__(self, sizes: Sequence[int], lost: int, method: str, is_science: bool) -> None:
        self.method, self.depth = method, sizes[lost - 1]
        axes = tuple(Axis.binned(size, size if n == lost else 1) for n, size in enumerate(sizes, 1))
        line = self.depth if method == "sum" and is_science else 1, 0
        super().__init__(axes, (lost,), line=line, same_values=self.depth == 1)

    @property
    def noise(self) -> float:
        """What becomes of a standard deviation of 1 in every pixel."""
        if self.method == "median" and self.depth > 2:
            return math.sqrt(math.pi / 2 / self.depth)
        return math.pow(self.depth, {"sum": 0.5, "min": 0, "max": 0}.get(self.method, -0.5))


def only_reorders(axes: tuple[Axis, ...]) -> bool:
    return all(abs(axis.step) == 1 and not axis.is_trimmed for axis in axes)


class UnknownGrid(ValuesChange):
    title = "An image takes another shape, and the stage does not say how"
    made_by = "a stage of your own that gives no `grid=`"

    def __init__(self, old_sizes: tuple[int, ...], sizes: tuple[int, ...], **values: Any) -> None:
        super().__init__(**values)
        self.old_sizes, self.sizes = old_sizes, sizes


class RowsBinned(Change):
    title = "Rows are counted into an image"
    made_by = "`bin`, and `[bin]` in a name"

    def __init__(self, columns: Sequence[tuple[int, str, str, Axis]], alone: bool = False) -> None:
        """Each has a number, a name, a unit, and an Axis whose old pixels are its values.

        An expression has the number 0. `alone` is for an image that is to be a file by itself.
        """
        self.columns, self.alone = columns, alone
