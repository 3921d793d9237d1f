"""The values of the pixels of `[bin]`: its weights, and its type letters.

CFITSIO adds up in the type of the image, so integers wrap and single precision drifts. Here the
sums are exact or in double precision, and take the type at the end.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fitsstream.data.scaling import Array, DType
from fitsstream.hdu.input import HDUInput
from fitsstream.interop.cfitsio.binning.axes import Differs
from fitsstream.interop.cfitsio.binning.quantities import Quantity
from fitsstream.stages.counting import Bins, Histogram

_INTEGERS = {"b": "uint8", "i": "int16", "j": "int32"}
_WIDENING = (*_INTEGERS.values(), "int64")
_DRIFT = 5e-6  # the relative error of a sum in single precision that is worth a warning


class Tally:
    def __init__(
        self,
        hdu: HDUInput,
        axes: Sequence[Quantity],
        grid: Sequence[Bins],
        letter: str,
        weight: Quantity | float | None,
        reciprocal: bool,
    ) -> None:
        weighted = weight is not None
        self._letter = letter or ("d" if weighted else "j")
        self._weight, self._reciprocal = weight, reciprocal
        self.sums = Histogram(hdu, grid, np.float64 if weighted else None)
        # What CFITSIO would get, kept only to tell whether it differs.
        in_singles = weighted and letter in ("", "r")
        self._theirs = Histogram(hdu, grid, np.float32) if in_singles else None
        quantities = [*axes, weight] if isinstance(weight, Quantity) else axes
        stand_ins = enumerate(each.null_read_as for each in quantities)
        self._stand_ins = {n: each for n, each in stand_ins if each is not None}
        self._counts_nulls = False

    def add(self, values: Sequence[Array]) -> None:
        if isinstance(self._weight, Quantity) and self._weight.column:
            # CFITSIO reads an infinity in a column as a null.
            values = [*values[:-1], np.where(np.isinf(values[-1]), np.nan, values[-1])]
        self._counts_nulls = self._counts_nulls or self._would_count_a_null(values)
        places, weights = self.sums.locate(values)
        if isinstance(self._weight, float):
            weights = np.asarray(self._weight)
        if weights is not None:
            with np.errstate(all="ignore"):
                weights = 1 / weights if self._reciprocal else weights
            weights = np.trunc(weights) if self._letter in _INTEGERS else weights
        self.sums.add(places, weights)
        if self._theirs is not None:
            self._theirs.add(places, weights)

    def _would_count_a_null(self, values: Sequence[Array]) -> bool:
        """Whether CFITSIO would, since it takes a null integer for the number in its TNULL."""
        if not self._stand_ins:
            return False
        rows = np.flatnonzero(np.any([np.isnan(values[n]) for n in self._stand_ins], axis=0))
        read = [each.take(rows) for each in values]
        for n, stand_in in self._stand_ins.items():
            read[n][np.isnan(read[n])] = stand_in
        return len(self.sums.locate(read)[0]) > 0

    def finished(self, differs: Differs) -> DType:
        """The type that the sums are to take."""
        if self._counts_nulls:
            differs("it counts null integers as if they had the value of TNULL")
        if self._letter in _INTEGERS:
            return _in_integers(self.sums, _INTEGERS[self._letter], differs)
        if self._has_drifted():
            differs("it loses digits by adding in single precision")
        self._theirs = None
        return np.dtype(np.float32 if self._letter == "r" else np.float64)

    def _has_drifted(self) -> bool:
        if self._theirs is None:
            return self._letter == "r" and _range(self.sums)[1] > 2**24
        pairs = zip(self._theirs.pieces(), self.sums.pieces(), strict=True)
        return not all(np.allclose(*pair, _DRIFT, 0, equal_nan=True) for pair in pairs)


def _range(sums: Histogram) -> tuple[float, float]:
    ends = np.array([(piece.min(), piece.max()) for piece in sums.pieces()])
    return float(ends.min()), float(ends.max())


def _in_integers(sums: Histogram, asked: str, differs: Differs) -> DType:
    """The type that was asked for, or the next that holds them."""
    low, high = _range(sums)
    wide_enough = (
        name
        for name in _WIDENING[_WIDENING.index(asked) :]
        if np.iinfo(name).min <= low and high < np.iinfo(name).max + 1
    )
    if (chosen := next(wide_enough, "float64")) != asked:
        found = f"sums from {low:g} to {high:g} do not fit {asked}"
        differs(f"its pixels wrap around, since {found} (this image is of {chosen})")
    return np.dtype(chosen)
