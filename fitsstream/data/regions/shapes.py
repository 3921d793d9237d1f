"""Which points lie in a shape. An edge belongs to it, with the exceptions that CFITSIO makes.

Each shape has a box around it, and is asked only about the points in that box.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitsstream.data.regions.figures import is_whole_turn
from fitsstream.data.regions.polygons import Polygon
from fitsstream.data.scaling import Array

Test = Callable[[Array, Array], Array]
Point = tuple[float, float]


class Box(NamedTuple):
    left: float = -math.inf
    right: float = math.inf
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def around(cls, points: Sequence[Point], margin: float = 0) -> Box:
        xs, ys = zip(*points, strict=True)
        margin += 1e-9 * (margin + max(map(abs, xs + ys)))  # so that rounding loses no edge
        return cls(min(xs) - margin, max(xs) + margin, min(ys) - margin, max(ys) + margin)


class Shape(NamedTuple):
    box: Box
    test: Test


def shape_of(
    kind: str, points: Sequence[Point], sizes: Sequence[float], angles: Sequence[float]
) -> Shape:
    """A figure that is all in pixels."""
    if kind == "field":
        return Shape(Box(), lambda x, y: np.ones(len(x), bool))
    if kind == "polygon":
        return Shape(Box.around(points), Polygon(points).holds)
    if kind == "line":
        return _line(*points)
    if kind == "rectangle":  # two opposite corners, as they lie after the turn
        (x1, y1), (x2, y2) = points
        sizes = [abs(each) for each in _turned(angles[0])(x2 - x1, y2 - y1)]
        kind, points = "box", [((x1 + x2) / 2, (y1 + y2) / 2)]
    [(across, up)] = points
    reach, test = _about_a_centre(kind, sizes, angles)
    return Shape(Box.around(points, reach), lambda x, y: test(x - across, y - up))


def _about_a_centre(
    kind: str, sizes: Sequence[float], angles: Sequence[float]
) -> tuple[float, Test]:
    """How far it reaches, and its test of the offsets from its centre."""
    if kind == "point":
        return 0.5, lambda x, y: (x >= -0.5) & (x < 0.5) & (y >= -0.5) & (y < 0.5)
    if kind == "sector":
        return math.inf, _wedge(*angles)
    if kind in ("circle", "annulus", "panda"):
        ring = _ring(*(0, *sizes)[-2:])
        return sizes[-1], _both(ring, _wedge(*angles)) if angles else ring
    is_round = kind in ("ellipse", "elliptannulus", "epanda")
    outline = _ellipse if is_round else _diamond if kind == "diamond" else _box
    test = _at_an_angle(outline(*sizes[-2:]), angles[-1])
    if len(sizes) == 4:
        hole = _beyond_ellipse(*sizes[:2]) if is_round else _beyond_box(*sizes[:2])
        test = _both(test, _at_an_angle(hole, angles[0 if len(angles) == 2 else -1]))
    if len(angles) == 3:
        test = _both(test, _at_an_angle(_wedge(*angles[:2]), angles[2]))
    return max(sizes[-2:]) if is_round else math.hypot(*sizes[-2:]) / 2, test


def _both(first: Test, second: Test) -> Test:
    return lambda x, y: first(x, y) & second(x, y)


def _turned(degrees: float) -> Callable[[Any, Any], tuple[Any, Any]]:
    cos, sin = math.cos(math.pi * (degrees / 180)), math.sin(math.pi * (degrees / 180))
    return lambda x, y: (x * cos + y * sin, y * cos - x * sin) if degrees else (x, y)


def _at_an_angle(test: Test, degrees: float) -> Test:
    turned = _turned(degrees)
    return lambda x, y: test(*turned(x, y))


def _ring(inner: float, outer: float) -> Test:
    def test(x: Array, y: Array) -> Array:
        square = x * x + y * y
        inside = square <= outer * outer
        return np.asarray(inside & (square >= inner * inner) if inner else inside)

    return test


def _ellipse(a: float, b: float) -> Test:
    if not (a and b):
        return _box(2 * a, 2 * b)
    return lambda x, y: (x / a) ** 2 + (y / b) ** 2 <= 1


def _beyond_ellipse(a: float, b: float) -> Test:
    return lambda x, y: ~((x / a) ** 2 + (y / b) ** 2 < 1)


def _box(width: float, height: float) -> Test:
    return lambda x, y: (abs(x) <= width / 2) & (abs(y) <= height / 2)


def _beyond_box(width: float, height: float) -> Test:
    return lambda x, y: (abs(x) > width / 2) | (abs(y) > height / 2)


def _diamond(width: float, height: float) -> Test:
    if not (width and height):
        return _box(width, height)
    return lambda x, y: abs(x / (width / 2)) + abs(y / (height / 2)) <= 1


def _wedge(start: float, stop: float) -> Test:
    """Anticlockwise from the x axis. It holds its own tip."""
    if is_whole_turn(start, stop):
        return lambda x, y: np.ones(len(x), bool)
    first, last = (180 - (180 - each) % 360 for each in (start, stop))

    def test(x: Array, y: Array) -> Array:
        angle = np.arctan2(y, x) * 180 / np.pi
        # On a side the last bit decides, and numpy's varies with the processor. This is C's atan2.
        close = np.flatnonzero((abs(angle - first) < 1e-9) | (abs(angle - last) < 1e-9))
        angle[close] = np.log(x[close] + 1j * y[close]).imag * 180 / np.pi
        after, before = angle >= first, angle <= last
        between = after & before if first <= last else after | before
        return np.asarray(between | ((x == 0) & (y == 0)))

    return test


def _line(start: Point, end: Point) -> Shape:
    """One pixel wide, and half a pixel longer at each end."""
    dx, dy = end[0] - start[0], end[1] - start[1]
    length = math.sqrt(dx * dx + dy * dy)
    cos, sin = (dx / length, dy / length) if length else (1, 0)

    def test(x: Array, y: Array) -> Array:
        x, y = x - start[0], y - start[1]
        along, aside = x * cos + y * sin, y * cos - x * sin
        return (aside >= -0.5) & (aside < 0.5) & (along >= -0.5) & (along < length + 0.5)

    return Shape(Box.around([start, end], 1), test)
