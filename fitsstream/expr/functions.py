"""The functions. Angles are in radians, except in `angsep`, `box` and `ellipse`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fitsstream.data.scaling import Array
from fitsstream.expr.operators import OPERATORS, choose, flattened, unsigned_too
from fitsstream.expr.values import NUMBER, Value, aligned, either, elementwise, made, require

_TEXT = ("text",)


def _real(function: Callable[..., Any]) -> Callable[..., Value]:
    return elementwise(lambda *arrays: function(*(each.astype(np.float64) for each in arrays)))


def _logarithm(function: Callable[[Array], Array]) -> Callable[..., Value]:
    return _real(lambda x: np.where(x > 0, function(x), np.nan))


def _angsep(*degrees: Array) -> Any:
    """Vincenty's form, which is accurate both near 0 and near 180 degrees."""
    ra1, dec1, ra2, dec2 = map(np.radians, degrees)
    along = np.cos(dec2) * np.cos(ra2 - ra1)
    north = np.cos(dec1) * np.sin(dec2) - np.sin(dec1) * along
    east = np.cos(dec2) * np.sin(ra2 - ra1)
    ahead = np.sin(dec1) * np.sin(dec2) + np.cos(dec1) * along
    return np.degrees(np.arctan2(np.hypot(east, north), ahead))


def _rotated(inside: Callable[[Array, Array, Array, Array], Any]) -> Callable[..., Value]:
    def test(x0: Array, y0: Array, a: Array, b: Array, degrees: Array, x: Array, y: Array) -> Any:
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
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


def _strstr(text: Value, wanted: Value) -> Value:
    found = elementwise(lambda a, b: np.strings.find(a, b) + 1, _TEXT)(text, wanted)
    return _setnull(Value.of(0), found)


def _per_row(reduce: Callable[[Array, Array, Array], tuple[Array, Array | None]]) -> Any:
    """Lift a reduction of each row's non-null values, given flat with their rows' counts."""

    def apply(vector: Value) -> Value:
        require(vector, (*NUMBER, "logical"))
        flat, offsets = flattened(vector)
        data, lengths = flat.data, np.diff(offsets)
        counts = lengths
        if (missing := flat.missing) is not None and missing.any():
            data, counts = data[~missing], _reduced(np.add, (~missing).astype(np.int64), lengths)
        result, nulls = reduce(
            data.astype(np.int64) if flat.kind == "logical" else data, counts, lengths
        )
        if flat.nulls is None and vector.offsets is None and flat.kind != "real":
            nulls = nulls if nulls is not None and 0 in vector.data.shape[1:] else None
        value = made(result, nulls)
        return value if vector.data.ndim else made(result[0], None if nulls is None else nulls[0])

    return apply


def _reduced(ufunc: np.ufunc, data: Array, counts: Array) -> Array:
    result, filled = np.zeros(len(counts), data.dtype), counts > 0
    result[filled] = ufunc.reduceat(data, (np.cumsum(counts) - counts)[filled])
    return result


def _average(data: Array, counts: Array) -> Array:
    means: Array = _reduced(np.add, data.astype(np.float64), counts) / counts
    return means


def _stddev(data: Array, counts: Array, lengths: Array) -> tuple[Array, None]:
    squares = _reduced(np.add, (data - np.repeat(_average(data, counts), counts)) ** 2, counts)
    return np.sqrt(squares / np.maximum(counts - 1, 1)), None


def _median(data: Array, counts: Array, lengths: Array) -> tuple[Array, Array]:
    """Of an even number of values, CFITSIO takes the lower middle one."""
    order = np.lexsort((data, np.repeat(np.arange(len(counts)), counts)))
    result, filled = np.zeros(len(counts), data.dtype), counts > 0
    result[filled] = data[order[(np.cumsum(counts) - counts + (counts - 1) // 2)[filled]]]
    return result, counts == 0


def _extreme(ufunc: np.ufunc) -> Callable[..., Value]:
    """Of one vector, or of two values; either way nulls are passed over."""
    of_vector = _per_row(lambda data, counts, _: (_reduced(ufunc, data, counts), counts == 0))

    def apply(first: Value, second: Value | None = None) -> Value:
        if second is None:
            result: Value = of_vector(first)
            return result
        pair = elementwise(lambda a, b: ufunc(*unsigned_too(a, b)))
        return pair(_defnull(first, second), _defnull(second, first))

    return apply


def _nelem(value: Value) -> Value:
    if value.offsets is not None:
        return Value(np.diff(value.offsets))
    return Value.of(int(np.prod(value.data.shape[1:])))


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
    "abs": (elementwise(np.abs), (1,)),
    "near": (_real(lambda a, b, tolerance: np.abs(a - b) < tolerance), (3,)),
    "angsep": (_real(_angsep), (4,)),
    "circle": (_real(lambda x0, y0, r, x, y: (x - x0) ** 2 + (y - y0) ** 2 <= r * r), (5,)),
    "box": (_rotated(lambda u, v, a, b: (np.abs(u) <= a / 2) & (np.abs(v) <= b / 2)), (7,)),
    "ellipse": (_rotated(lambda u, v, a, b: (u / a) ** 2 + (v / b) ** 2 <= 1), (7,)),
    "isnull": (_isnull, (1,)),
    "defnull": (_defnull, (2,)),
    "setnull": (_setnull, (2,)),
    "strstr": (_strstr, (2,)),
    "min": (_extreme(np.minimum), (1, 2)),
    "max": (_extreme(np.maximum), (1, 2)),
    "sum": (
        _per_row(lambda data, n, all_: (_reduced(np.add, data, n), (n == 0) & (all_ > 0))),
        (1,),
    ),
    "average": (_per_row(lambda data, counts, _: (_average(data, counts), None)), (1,)),
    "stddev": (_per_row(_stddev), (1,)),
    "median": (_per_row(_median), (1,)),
    "nvalid": (_per_row(lambda data, counts, _: (counts, None)), (1,)),
    "nelem": (_nelem, (1,)),
}
