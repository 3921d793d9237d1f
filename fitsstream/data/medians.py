"""The median down each column of a block, passing over the values that are left out.

A few rows go through a sorting network, whose steps are whole rows. More are sorted. A column too
long to hold comes in parts, and its median is found sixteen bits at a pass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeAlias

import numpy as np

from fitsstream.data.scaling import Array

Part: TypeAlias = tuple[Array, Array | None]
"""Some rows of a block, and which of their values are left out, if any are."""
Parts: TypeAlias = Callable[[], Iterator[Part]]
"""Gives all the rows, each time that it is called. With several parts there is one column."""

_NETWORK_ROWS = 16


def median(parts: Parts) -> Array:
    """In double precision, and NaN where all are left out."""
    each = parts()
    values, out = next(each)
    if next(each, None) is not None:
        return _of_a_long_column(parts)
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    if out is None:
        rows = _in_order(values)
        return _between(rows[(len(values) - 1) // 2], rows[len(values) // 2])
    counts = len(values) - out.sum(0)
    table = np.asarray(_in_order(np.where(out, np.inf, values)))
    columns = np.arange(len(counts))
    middle = _between(table[(counts - 1) // 2, columns], table[counts // 2, columns])
    return np.where(counts, middle, np.nan)


def _between(low: Array, high: Array) -> Array:
    low = low.astype(np.float64)
    return np.where(low == high, low, low / 2 + high.astype(np.float64) / 2)


def _in_order(values: Array) -> Array | list[Array]:
    if len(values) > _NETWORK_ROWS:
        columns = values.T.copy()
        columns.sort()
        return columns.T
    rows = list(np.ascontiguousarray(values))
    for a, b in _network(len(rows)):
        rows[a], rows[b] = np.minimum(rows[a], rows[b]), np.maximum(rows[a], rows[b])
    return rows


@cache
def _network(count: int) -> list[tuple[int, int]]:
    """The pairs of Batcher's merge exchange (Knuth, algorithm 5.2.2 M)."""
    pairs: list[tuple[int, int]] = []
    powers = [1 << n for n in reversed(range((count - 1).bit_length()))]
    for p in powers:
        for gap, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            pairs += [(at, at + gap) for at in range(count - gap) if at & p == bit]
    return pairs


def _keys(parts: Parts) -> Iterator[Array]:
    """Unsigned integers that are in the order of the values."""
    for values, out in parts():
        bits = (values.ravel() if out is None else values[~out]).astype(np.float64).view(np.uint64)
        yield np.where(bits >> 63, ~bits, bits | 2**63)


def _ranked(parts: Parts, rank: int) -> Array:
    known = 0
    for shift in (48, 32, 16, 0):
        counts = np.zeros(1 << 16, np.int64)
        for keys in _keys(parts):
            leading = keys >> shift
            digits = leading[leading >> 16 == known] & 0xFFFF
            counts += np.bincount(digits.astype(np.intp), minlength=1 << 16)
        digit = int(np.searchsorted(counts.cumsum(), rank, "right"))
        known, rank = known << 16 | digit, rank - int(counts[:digit].sum())
    return np.array([known ^ (2**63 if known >> 63 else 2**64 - 1)], np.uint64).view(np.float64)


def _of_a_long_column(parts: Parts) -> Array:
    if not (count := sum(map(len, _keys(parts)))):
        return np.array([np.nan])
    low = _ranked(parts, (count - 1) // 2)
    return low if count % 2 else _between(low, _ranked(parts, count // 2))
