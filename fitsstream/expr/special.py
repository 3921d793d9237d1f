"""The error and gamma functions, which numpy lacks. They are good to about 13 digits."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fitsstream.data.scaling import Array

_TAIL = 1.5  # beyond this, the continued fraction takes over from the series
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 10  # from here on, that many terms of Stirling's series give every digit
_FACTORIALS = 23  # that a double holds exactly


def _near(x: Array) -> Any:
    """erf, by a series whose terms all have one sign."""
    twice_square, total = 2 * x * x, np.ones_like(x)
    for odd in range(55, 1, -2):
        total = 1 + total * twice_square / odd
    return 2 / math.sqrt(math.pi) * x * np.exp(-x * x) * total


def _far(x: Array) -> Any:
    """erfc of a positive number, by Laplace's continued fraction."""
    fraction = x
    for n in range(90, 0, -1):
        fraction = x + n / 2 / fraction
    return np.exp(-x * x) / (math.sqrt(math.pi) * fraction)


def erf(x: Array) -> Any:
    return np.piecewise(x, [np.abs(x) < _TAIL], [_near, lambda x: np.sign(x) * (1 - _far(abs(x)))])


def erfc(x: Array) -> Any:
    return np.piecewise(x, [x >= _TAIL], [_far, lambda x: 1 - erf(x)])


def _positive_gamma(x: Array) -> Any:
    steps = np.clip(np.ceil(_SHIFT - x), 0, _SHIFT)
    product, z = np.ones_like(x), np.minimum(x + steps, 200)
    for step in range(_SHIFT):
        product = product * np.where(step < steps, x + step, 1)
    root = z ** (z / 2 - 0.25)  # the whole power would overflow before the result does
    series = np.exp(np.polyval(_STIRLING, 1 / (z * z)) / z)
    return math.sqrt(2 * math.pi) * series * root * np.exp(-z) * root / product


def _reflected(x: Array) -> Any:
    whole = np.rint(x)
    sine = np.sin(np.pi * (x - whole)) * (1 - 2 * (whole % 2))
    return np.where(x == whole, np.nan, -np.pi / (x * sine * _positive_gamma(-x)))


def gamma(x: Array) -> Any:
    """NaN at the poles, and exact at whole numbers."""
    factorials = np.array([float(math.factorial(n)) for n in range(_FACTORIALS)])
    is_whole = (x >= 1) & (x <= _FACTORIALS) & (x == np.floor(x))
    pieces = [_reflected, lambda x: factorials[x.astype(np.intp) - 1], _positive_gamma]
    return np.piecewise(x, [x <= 0, is_whole], pieces)
