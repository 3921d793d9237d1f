"""Shapes added, intersected and taken away."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitsstream.data.regions.shapes import Box, Shape
from fitsstream.data.scaling import Array

_WORTH_SORTING = 24  # searches of one array; fewer are quicker by comparing every value


class Patch(NamedTuple):
    """What lies in all of `shapes` and in none of `holes`."""

    shapes: Sequence[Shape]
    holes: Sequence[Shape]
    excluded: bool

    def box(self) -> Box:
        left, right, low, high = zip(Box(), *(each.box for each in self.shapes), strict=True)
        return Box(max(left), min(right), max(low), min(high))

    def holds(self, x: Array, y: Array) -> Array:
        """For points that are in its box."""
        inside = np.ones(len(x), bool)
        for shape in self.shapes:
            inside &= shape.test(x, y)
        bands = _Bands(y, len(self.holes))
        for hole in self.holes:
            near = _within(hole.box, x, bands)
            inside[near[hole.test(x[near], y[near])]] = False
        return inside


class Area:
    """Each patch in turn decides for the points in it."""

    def __init__(self, patches: Sequence[Patch]) -> None:
        self._patches = [(patch, patch.box()) for patch in patches]
        boxes = (box for patch, box in self._patches if not patch.excluded)
        left, right, low, high = zip(*boxes, strict=True)
        self._box = Box(min(left), max(right), min(low), max(high))

    def holds(self, x: Array, y: Array) -> Array:
        """False where either is NaN."""
        box, result = self._box, np.zeros(len(x), bool)
        rows = np.flatnonzero((x >= box.left) & (x <= box.right) & (y >= box.low) & (y <= box.high))
        if len(rows):
            with np.errstate(all="ignore"):
                result[rows] = self._decide(x[rows], y[rows])
        return result

    def _decide(self, x: Array, y: Array) -> Array:
        inside, bands = np.zeros(len(x), bool), _Bands(y, len(self._patches))
        for patch, box in self._patches:
            if box == self._box:
                held = patch.holds(x, y)
                inside = inside & ~held if patch.excluded else inside | held
            elif len(near := _within(box, x, bands)):
                inside[near[patch.holds(x[near], y[near])]] = not patch.excluded
        return inside


class _Bands:
    """Finds the values in each of `searches` ranges."""

    def __init__(self, values: Array, searches: int) -> None:
        self._order = np.argsort(values) if searches >= _WORTH_SORTING else None
        self._values = values if self._order is None else values[self._order]

    def between(self, low: float, high: float) -> Array:
        values = self._values
        if self._order is None:
            return np.flatnonzero((values >= low) & (values <= high))
        return self._order[values.searchsorted(low) : values.searchsorted(high, "right")]


def _within(box: Box, x: Array, bands: _Bands) -> Array:
    level = bands.between(box.low, box.high)
    across = x[level]
    return np.asarray(level[(across >= box.left) & (across <= box.right)])
