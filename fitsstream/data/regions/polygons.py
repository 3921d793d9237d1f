"""Which points lie in a polygon: those on an edge, and those with an odd number on their right.

For a long table, a coarse map answers for all the points that are far from every edge.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fitsstream.data.scaling import Array

_ON_AN_EDGE = 1e-10
_PAIRS = 1 << 17  # of a point and an edge, at one time
_CELLS = 256  # along each side of the map
_NEAR_AN_EDGE = 2  # on the map, where 0 is outside and 1 inside


class Polygon:
    def __init__(self, corners: Sequence[tuple[float, float]]) -> None:
        self._starts = np.array(corners, float).T
        self._ends = np.roll(self._starts, -1, axis=1)
        self._least = np.minimum(self._starts, self._ends)
        self._most = np.maximum(self._starts, self._ends)
        self._origin, extent = self._starts.min(axis=1), np.ptp(self._starts, axis=1)
        self._cell = extent / _CELLS
        self._has_room = extent.min() > 1e-6 * (1 + abs(self._origin).max())  # for all rounding
        self._asked = 0

    def holds(self, x: Array, y: Array) -> Array:
        self._asked += len(x)
        if self._asked < 2 * _CELLS**2 or not self._has_room:
            return self._by_edges(x, y)
        found = self._map.ravel()[self._cells(x, 0) * _CELLS + self._cells(y, 1)]
        inside, near = found == 1, np.flatnonzero(found == _NEAR_AN_EDGE)
        inside[near] = self._by_edges(x[near], y[near])
        return np.asarray(inside)

    def _cells(self, values: Array, axis: int) -> Array:
        """What is off the map, or NaN, counts as in its rim."""
        cells = (values - self._origin[axis]) / self._cell[axis]
        return np.asarray(cells.astype(np.intp).clip(0, _CELLS - 1))

    @cached_property
    def _map(self) -> Array:
        centres = (np.mgrid[:_CELLS, :_CELLS].reshape(2, -1).T + 0.5) * self._cell + self._origin
        found = self._by_edges(*centres.T).reshape(_CELLS, _CELLS).astype(np.uint8)
        found[[0, -1]] = found[:, [0, -1]] = _NEAR_AN_EDGE
        # Each step along an edge is at most a cell, so the edge stays among the cells around it.
        for part in np.linspace(0, 1, _CELLS + 1):
            x, y = self._starts + part * (self._ends - self._starts)
            around = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)
            across, up = self._cells(x, 0) + around[0], self._cells(y, 1) + around[1]
            found[across.clip(0, _CELLS - 1), up.clip(0, _CELLS - 1)] = _NEAR_AN_EDGE
        return found

    def _by_edges(self, x: Array, y: Array) -> Array:
        inside, step = np.zeros(len(x), bool), 1 + _PAIRS // self._starts.shape[1]
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            inside[part] = self._by_crossings(x[part], y[part])
        return inside

    def _by_crossings(self, x: Array, y: Array) -> Array:
        (left, low), (right, high) = self._least, self._most
        (x1, y1), (dx, dy) = self._starts, self._ends - self._starts
        edge, point = np.divmod(np.flatnonzero((y >= low[:, None]) & (y <= high[:, None])), len(y))
        xs, ys = x[point], y[point]
        gap = x1[edge] + (dx / dy)[edge] * (ys - y1[edge]) - xs
        crosses = (gap > 0) & (ys < high[edge])
        inside = np.bincount(point[crosses], minlength=len(x)) % 2 == 1
        level = np.flatnonzero(dy[edge] == 0)
        along = (xs[level] >= left[edge[level]]) & (xs[level] <= right[edge[level]])
        inside[point[level[along]]] = inside[point[abs(gap) < _ON_AN_EDGE]] = True
        return np.asarray(inside)
