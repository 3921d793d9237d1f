"""Many values for each pixel as one. In a block, each row is a frame and each column a pixel."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.medians import Part, Parts, median
from fitsstream.data.scaling import Array, split_nulls, with_nulls

_SIGMA_PER_MAD = 1.482602218505602  # of a Gaussian


def without_nulls(block: Array) -> Part:
    values, nulls = split_nulls(block)
    nulls = np.isnan(values) if values.dtype.kind == "f" else nulls
    return values, nulls if nulls is not None and nulls.any() else None


def clipped(parts: Parts, sigmas: float) -> Parts:
    """The same, with values far from the median left out too. The nearer half always stay."""
    centre = median(parts)
    spread = median(lambda: ((np.abs(values - centre), out) for values, out in parts()))
    limit = spread * max(1.0, sigmas * _SIGMA_PER_MAD)

    def kept() -> Iterator[Part]:
        for values, out in parts():
            far = np.abs(values - centre) > limit
            yield values, far if out is None else far | out

    return kept


def _folded(parts: Parts, fold: np.ufunc, neutral: Any, dtype: Any = None) -> tuple[Array, Any]:
    """The result for each column, and how many values went into it."""
    total: Any = None
    counts: Any = 0
    for values, out in parts():
        terms = values if out is None else np.where(out, values.dtype.type(neutral), values)
        own = fold.reduce(terms, 0, dtype)
        total = own if total is None else fold(total, own)
        counts = counts + len(values) - (0 if out is None else out.sum(0))
    return total, counts


def _null_without(values: Array, counts: Any) -> Array:
    return values if np.all(counts) else with_nulls(values, counts == 0)


def _whole_sum(parts: Parts) -> Array:
    total, counts = _folded(parts, np.add, 0, np.int64)
    if next(parts())[0].itemsize == 8:  # a sum that has wrapped round is far from the rough one
        rough = _folded(parts, np.add, 0, np.float64)[0]
        if (np.abs(rough - total) > 2.0**62).any():
            raise StageError("a sum passes 64 bits; put astype float64 first")
    return _null_without(total, counts)


def combined(parts: Parts, method: str, dtype: np.dtype[Any]) -> Array:
    """Of values of this type. A column that has none is null."""
    if method == "median":
        return median(parts)
    if method in ("min", "max"):
        ends = np.iinfo(dtype) if dtype.kind in "iu" else None
        low, high = (ends.min, ends.max) if ends else (-np.inf, np.inf)
        fold, neutral = (np.minimum, high) if method == "min" else (np.maximum, low)
        return _null_without(*_folded(parts, fold, neutral))
    if method == "sum" and dtype.kind in "iu":
        return _whole_sum(parts)
    total, counts = _folded(parts, np.add, 0, np.float64)
    return _null_without(total / counts if method == "mean" else total, counts)


def uncertainty(parts: Parts, method: str, power: int) -> Array:
    """That of the combination of independent values. Each is this power of a standard deviation.

    For a minimum or a maximum, all but the values that gave it have been left out.
    """

    def variances() -> Iterator[Part]:
        return ((values.astype(np.float64) ** (2 / power), out) for values, out in parts())

    total, counts = _folded(variances, np.add, 0)
    if method != "sum":
        total /= counts if method in ("min", "max") else counts**2
    if method == "median":
        total *= np.where(counts > 2, math.pi / 2, 1)
    return _null_without(total ** (power / 2), counts)


def flags(parts: Parts, marks_good: bool) -> Array:
    """Each fault of any value that was used; or, where none was, of any at all."""

    def faults(every: bool) -> Iterator[Part]:
        for values, out in parts():
            if marks_good:
                values = values == 0
            elif values.dtype.kind == "f":
                values = np.ceil(values).astype(np.int64)
            yield values, None if every else out

    found, counts = _folded(lambda: faults(False), np.bitwise_or, 0)
    if not np.all(counts):
        found = np.where(counts, found, _folded(lambda: faults(True), np.bitwise_or, 0)[0])
    return ~found if marks_good else found
