"""Count, extremes, mean and deviation of values that come in pieces."""

from __future__ import annotations

import math

import numpy as np

from fitsstream.data.ragged import Ragged, elements
from fitsstream.data.scaling import Array, split_nulls


class Statistics:
    """Text and complex values are only counted. The deviation is that of the population."""

    def __init__(self) -> None:
        self.count = self.nulls = 0
        self.minimum: float | None = None
        self.maximum: float | None = None
        self.mean: float | None = None
        self._squares = 0.0  # of the differences from the mean

    @property
    def deviation(self) -> float | None:
        return None if self.mean is None else math.sqrt(self._squares / self.count)

    def update(self, given: Array | Ragged) -> None:
        values, nulls = split_nulls(elements(given).ravel())
        kind = values.dtype.kind
        extremes = _extremes(values) if nulls is None or kind == "f" else None
        if kind == "c" or (extremes and math.isnan(extremes[0])):  # the least of any NaN is NaN
            nulls = np.isnan(values)
        if nulls is not None and nulls.any():
            self.nulls += int(np.count_nonzero(nulls))
            values, extremes = values[~nulls], None
        before, added = self.count, len(values)
        self.count += added
        if not (extremes := extremes or _extremes(values)):
            return
        low, high = extremes
        self.minimum = low if self.minimum is None else min(low, self.minimum)
        self.maximum = high if self.maximum is None else max(high, self.maximum)
        with np.errstate(all="ignore"):
            doubles = values.astype(np.float64, copy=False)
            mean = float(np.add.reduce(doubles)) / added
            doubles = np.subtract(doubles, mean, out=None if doubles is values else doubles)
            self._squares += float(np.add.reduce(np.square(doubles, out=doubles)))
        if self.mean is not None:  # Chan's update, which loses nothing to a large mean
            shift = mean - self.mean
            self._squares += shift * shift * before * added / self.count
            mean = (
                self.mean + shift * added / self.count if math.isfinite(shift) else self.mean + mean
            )
        self.mean = mean


def _extremes(values: Array) -> tuple[float, float] | None:
    if not len(values) or values.dtype.kind not in "biuf":
        return None
    low, high = np.minimum.reduce(values), np.maximum.reduce(values)
    return low.item() + 0, high.item() + 0  # a logical is 0 or 1
