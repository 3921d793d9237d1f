"""One value from each row's vector. Nulls are passed over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fitsstream.data.scaling import Array
from fitsstream.expr.values import NUMBER, Value, made, require


def _flattened(value: Value) -> tuple[Value, Array]:
    """Each row's elements in one run, and where each row starts. A scalar is a vector of one."""
    if value.offsets is not None:
        return Value(value.data, value.nulls), value.offsets
    data = np.atleast_1d(value.data)
    nulls = None if value.nulls is None else value.nulls.reshape(-1)
    size = int(np.prod(data.shape[1:]))
    return Value(data.reshape(-1), nulls), np.arange(len(data) + 1) * size


def _per_row(reduce: Callable[[Array, Array, Array], tuple[Array, Array | None]]) -> Any:
    """Lift a reduction of each row's non-null values, given flat with their rows' counts."""

    def apply(vector: Value) -> Value:
        require(vector, (*NUMBER, "logical"))
        flat, offsets = _flattened(vector)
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


def extreme(ufunc: np.ufunc) -> Callable[[Value], Value]:
    """The least or the greatest. That of a bit field is a bit."""
    reduce = _per_row(lambda data, counts, _: (_reduced(ufunc, data, counts), counts == 0))

    def apply(vector: Value) -> Value:
        result: Value = reduce(vector)
        return replace(result, data=result.data.astype(bool), bits=".") if vector.bits else result

    return apply


def nvalid(vector: Value) -> Value:
    if vector.kind == "text":
        vector = replace(vector, data=np.zeros(vector.data.shape, bool))
    count: Value = _per_row(lambda data, counts, _: (counts, None))(vector)
    return count


total = _per_row(lambda data, n, all_: (_reduced(np.add, data, n), (n == 0) & (all_ > 0)))
average = _per_row(lambda data, counts, _: (_average(data, counts), None))
stddev = _per_row(_stddev)
median = _per_row(_median)
