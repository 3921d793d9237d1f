"""Physical values, compared a piece at a time. A null is like a null, and unlike anything else."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.interop.comparing.differences import FIRST_FEW, Difference, Place, Tolerance

_NUMBERS = "iufc"
_LISTED = 8  # values of a cell that is shown whole


def _unlike(a: Array, b: Array, tolerance: Tolerance) -> tuple[Array, float | None]:
    """Where two flat arrays differ, and the largest gap there."""
    (a, a_nulls), (b, b_nulls) = _with_its_nulls(a), _with_its_nulls(b)
    kinds = a.dtype.kind + b.dtype.kind
    numbers = all(kind in _NUMBERS for kind in kinds)
    comparable = numbers or kinds == "bb" or all(kind in "UT" for kind in kinds)
    unequal = a != b if comparable else np.ones(len(a), bool)
    for whole, real in ((a, b), (b, a)):
        if whole.dtype.kind in "iu" and real.dtype.kind == "f":  # which `!=` rounds to doubles
            unequal |= real.astype(whole.dtype) != whole
    unequal &= ~(a_nulls | b_nulls)
    largest = None
    if numbers and len(at := np.flatnonzero(unequal)):
        gaps, kept = _gaps(a[at], b[at]), np.ones(len(at), bool)
        if any(tolerance) and not all(kind in "iu" for kind in kinds):
            allowed = tolerance.atol + tolerance.rtol * np.abs(_widened(b[at]))
            unequal[at] = kept = ~(np.isfinite(gaps) & (gaps <= allowed))
        largest = float(gaps[kept].max()) if kept.any() else None
    return unequal | (a_nulls ^ b_nulls), largest


def _with_its_nulls(values: Array) -> tuple[Array, Any]:
    plain, nulls = split_nulls(values)
    if plain.dtype.kind in "fc":
        return plain, np.isnan(plain)
    return plain, np.False_ if nulls is None else nulls


def _widened(values: Array) -> Array:
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)


def _gaps(a: Array, b: Array) -> Array:
    if np.result_type(a, b).kind in "iu":  # exact, where doubles would round 64 bits
        return np.maximum(a, b).astype(np.uint64) - np.minimum(a, b).astype(np.uint64)
    gaps: Array = np.abs(_widened(a) - _widened(b))
    return gaps


def _shown(values: Array) -> list[Any]:
    """As Python's values, with None for a null, and single precision in its shortest digits."""
    found = values.tolist() if values.dtype != np.float32 else [float(str(x)) for x in values]
    return [None if each != each else each for each in found]


class Tally:
    """Counts the differences of one image or one column."""

    def __init__(self, found: Difference, tolerance: Tolerance) -> None:
        self.found = found
        self._tolerance = tolerance

    def _compare(self, a: Array, b: Array) -> Array:
        """The positions at which two flat arrays differ."""
        with np.errstate(all="ignore"):
            unlike, largest = _unlike(a, b, self._tolerance)
        if largest is not None:
            self.found.largest = max(largest, self.found.largest or 0)
        return np.flatnonzero(unlike)

    @property
    def _room(self) -> int:
        return FIRST_FEW - len(self.found.places)

    def pixels(self, a: Array, b: Array, axes: tuple[int, ...]) -> None:
        """The next pixels of an image with these axes, NAXIS1 first."""
        a, b, found = a.reshape(-1), b.reshape(-1), self.found
        at = self._compare(a, b)
        first = at[: self._room]
        for flat, *pair in zip(first.tolist(), _shown(a[first]), _shown(b[first]), strict=True):
            found.places.append(Place(_position(found.of + flat, axes), *pair))
        found.count, found.of = found.count + len(at), found.of + len(a)

    def rows(self, a: Array | Ragged, b: Array | Ragged) -> None:
        """The next cells of a column. It is rows that are counted."""
        single = all(not isinstance(each, Ragged) and each.ndim == 1 for each in (a, b))
        left, right, found = _as_ragged(a), _as_ragged(b), self.found
        unlike = left.lengths != right.lengths
        paired = np.flatnonzero(~unlike)
        ours, theirs = (left[paired], right[paired]) if unlike.any() else (left, right)
        at = self._compare(ours.values, theirs.values)
        owners = paired[np.searchsorted(ours.offsets, at, "right") - 1]
        unlike[owners] = True
        rows = np.flatnonzero(unlike)
        for row in rows[: self._room].tolist():
            place, cells = (found.of + row + 1,), (left[row], right[row])
            if len(cells[0]) != len(cells[1]):
                found.places.append(Place(place, *map(_whole_cell, cells)))
                continue
            start = ours.offsets[np.searchsorted(paired, row)]
            element = int(at[np.searchsorted(owners, row)] - start)
            pair = (_shown(cell[element : element + 1])[0] for cell in cells)
            found.places.append(Place(place if single else (*place, element + 1), *pair))
        found.count, found.of = found.count + len(rows), found.of + len(left)


def _position(flat: int, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(flat // math.prod(axes[:n]) % size + 1 for n, size in enumerate(axes))


def _as_ragged(cells: Array | Ragged) -> Ragged:
    if isinstance(cells, Ragged):
        return cells
    return Ragged(cells.reshape(-1), np.arange(len(cells) + 1) * math.prod(cells.shape[1:]))


def _whole_cell(cell: Array) -> list[Any]:
    more = [f"... {len(cell)} in all"] if len(cell) > _LISTED else []
    return _shown(cell[:_LISTED]) + more
