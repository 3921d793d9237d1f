"""The functions. Angles are in radians, except in `angsep`, `box` and `ellipse`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fitsstream.data.scaling import Array
from fitsstream.expr import reductions, special, text, vectors
from fitsstream.expr.operators import OPERATORS, choose, unsigned_too
from fitsstream.expr.values import Value, aligned, either, elementwise, made


def _real(function: Callable[..., Any]) -> Callable[..., Value]:
    return elementwise(lambda *given: function(*(np.asarray(each, np.float64) for each in given)))


def _logarithm(function: Callable[[Array], Array]) -> Callable[..., Value]:
    return _real(lambda x: np.where(x > 0, function(x), np.nan))


def _sine_and_cosine(degrees: Array) -> tuple[Any, Any]:
    """From one tangent, of half the angle, which takes a fraction of the time of the two."""
    tangent = np.tan(degrees * (np.pi / 360))
    twice_cosine_squared = 2 / (1 + tangent * tangent)
    return tangent * twice_cosine_squared, twice_cosine_squared - 1


def _angsep(*degrees: Array) -> Any:
    """Vincenty's form, which is accurate both near 0 and near 180 degrees."""
    ra1, dec1, ra2, dec2 = degrees
    (sin1, cos1), (sin2, cos2), (sin, cos) = map(_sine_and_cosine, (dec1, dec2, ra2 - ra1))
    along, east = cos2 * cos, cos2 * sin
    north, ahead = cos1 * sin2 - sin1 * along, sin1 * sin2 + cos1 * along
    return np.arctan2(np.sqrt(east * east + north * north), ahead) * (180 / np.pi)


def _rotated(inside: Callable[[Array, Array, Array, Array], Any]) -> Callable[..., Value]:
    def test(x0: Array, y0: Array, a: Array, b: Array, degrees: Array, x: Array, y: Array) -> Any:
        angle = degrees / 180 * np.pi  # rounded as in CFITSIO, which decides points on an edge
        cos, sin = np.cos(angle), np.sin(angle)
        return inside((x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin, a, b)

    return _real(test)


def _isnull(value: Value) -> Value:
    missing = value.missing
    return made(
        np.zeros(value.data.shape, bool) if missing is None else missing, None, value.offsets
    )


def _defnull(value: Value, default: Value) -> Value:
    return choose(_isnull(value), default, Value(value.data, None, value.offsets))


def _setnull(marker: Value, value: Value) -> Value:
    equal = OPERATORS["=="](value, marker)
    value = aligned(value, marker)[0]  # the marker may be the one with rows, or with vectors
    data = np.broadcast_to(value.data, equal.data.shape)
    return made(data, either(value.nulls, equal.data), equal.offsets)


def _extreme(ufunc: np.ufunc) -> Callable[..., Value]:
    """Of one vector, or of two values; either way nulls are passed over."""
    of_vector = reductions.extreme(ufunc)

    def apply(first: Value, second: Value | None = None) -> Value:
        if second is None:
            return of_vector(first)
        pair = elementwise(lambda a, b: ufunc(*unsigned_too(a, b)))
        return pair(_defnull(first, second), _defnull(second, first))

    return apply


_ONE_REAL = "sin cos tan sinh cosh tanh arcsin arccos arctan exp sqrt floor ceil"

# Each with the numbers of arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Value], tuple[int, ...]]] = {
    **{name: (_real(getattr(np, name)), (1,)) for name in _ONE_REAL.split()},
    **{f"a{name}": (_real(getattr(np, f"arc{name}")), (1,)) for name in ("sin", "cos", "tan")},
    "arctan2": (_real(np.arctan2), (2,)),
    "atan2": (_real(np.arctan2), (2,)),
    "log": (_logarithm(np.log), (1,)),
    "log10": (_logarithm(np.log10), (1,)),
    "round": (_real(lambda x: np.floor(x + 0.5)), (1,)),
    "erf": (_real(special.erf), (1,)),
    "erfc": (_real(special.erfc), (1,)),
    "gamma": (_real(special.gamma), (1,)),
    "abs": (elementwise(np.abs), (1,)),
    "near": (_real(lambda a, b, tolerance: np.abs(a - b) < tolerance), (3,)),
    "angsep": (_real(_angsep), (4,)),
    "circle": (_real(lambda x0, y0, r, x, y: (x - x0) ** 2 + (y - y0) ** 2 <= r * r), (5,)),
    "box": (_rotated(lambda u, v, a, b: (np.abs(u) <= a / 2) & (np.abs(v) <= b / 2)), (7,)),
    "ellipse": (_rotated(lambda u, v, a, b: (u / a) ** 2 + (v / b) ** 2 <= 1), (7,)),
    "isnull": (_isnull, (1,)),
    "defnull": (_defnull, (2,)),
    "setnull": (_setnull, (2,)),
    "strstr": (text.strstr, (2,)),
    "strmid": (text.strmid, (3,)),
    "min": (_extreme(np.minimum), (1, 2)),
    "max": (_extreme(np.maximum), (1, 2)),
    "sum": (reductions.total, (1,)),
    "average": (reductions.average, (1,)),
    "stddev": (reductions.stddev, (1,)),
    "median": (reductions.median, (1,)),
    "nvalid": (reductions.nvalid, (1,)),
    "nelem": (vectors.nelem, (1,)),
    "naxis": (vectors.naxis, (1,)),
    "naxes": (vectors.naxes, (2,)),
    "elementnum": (vectors.elementnum, (1,)),
    "axiselem": (vectors.axiselem, (2,)),
    "array": (vectors.filled, (2,)),
}
