"""A table that is a spectrum or a light curve, reduced to what a line can show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fitsstream.data.scaling import Array, as_doubles
from fitsstream.interop.preview.reducing import Trace
from fitsstream.stream.spool import Spool

_POINT = 3 * 8  # bytes: an abscissa, a value and its error
_GAP = 3.5  # a step this many times the median, and one beside it, is a break in the data


@dataclass(frozen=True, slots=True)
class Curve:
    trace: Trace
    edges: Array
    """One more than the trace has values."""
    errors: Array | None = None
    """Of each value, unless they are means."""


class Samples:
    """The points of a table, which wait in the spool until it is known whether they make a line."""

    def __init__(self, columns: Iterable[Sequence[Array]], spool: Spool) -> None:
        """Each item has abscissas, values, and perhaps their errors."""
        self._spool, self.unplaced = spool, 0
        rises = falls = True
        last = np.zeros(0)
        for each in columns:
            x, y, *error = (as_doubles(column).reshape(-1) for column in each)
            points = np.stack([x, y, *(error or [np.full(len(x), np.nan)])], axis=1)
            points = points[np.abs(x) < 1e300]
            self.unplaced += len(x) - len(points)
            steps = np.diff(along := np.concatenate([last, points[:, 0]]))
            rises &= bool((steps > 0).all())
            falls &= bool((steps < 0).all())
            last = along[-1:]
            spool.append(points.tobytes())
        self.count = spool.size // _POINT
        self.is_line = (rises or falls) and self.count > 1

    def chunks(self) -> Iterator[Array]:
        return (np.frombuffer(each).reshape(-1, 3).T for each in self._spool.chunks(_POINT << 15))

    def curve(self, size: int) -> Curve:
        if self.count > size:
            return self._reduced(size)
        x, y, errors = np.hstack([*self.chunks()])
        edges, breaks = _edges(x)
        undefined = ~np.isfinite(y)
        y, errors = (np.insert(v, breaks, np.nan) for v in (np.where(undefined, np.nan, y), errors))
        return Curve(Trace(y, y, y, 1, int(undefined.sum())), edges, errors)

    def _reduced(self, size: int) -> Curve:
        """The least, mean and greatest value in each of some equal parts of the abscissa."""
        places = 0, _POINT * (self.count - 1)
        first, last = (np.frombuffer(self._spool.read(at, 8))[0] for at in places)
        factor = -(-self.count // size)
        step = (last - first) / (self.count - 1)
        cells = -(-self.count // factor)
        sums, counts, points = np.zeros((3, cells))
        lows, highs = np.full((2, cells), np.nan)
        for x, y, _ in self.chunks():
            cell = (((x - first) / step + 0.5) // factor).astype(np.intp).clip(0, cells - 1)
            points += np.bincount(cell, minlength=cells)
            cell, y = cell[np.isfinite(y)], y[np.isfinite(y)]
            counts += np.bincount(cell, minlength=cells)
            with np.errstate(all="ignore"):
                sums += np.bincount(cell, y, cells)
            np.fmin.at(lows, cell, y)
            np.fmax.at(highs, cell, y)
        used = np.flatnonzero(points)  # where points are sparse, a part may have none
        edges, breaks = _edges(first + step * ((used + 0.5) * factor - 0.5))
        with np.errstate(all="ignore"):
            levels = lows, sums / counts, highs
        lows, means, highs = (np.insert(each[used], breaks, np.nan) for each in levels)
        return Curve(Trace(lows, means, highs, factor, self.count - int(counts.sum())), edges)


def _edges(x: Array) -> tuple[Array, Array]:
    """The edges of the steps of a line, and the points before which it has a step with no value.

    A value holds halfway to its neighbours, but into a gap only as far as on its other side.
    """
    steps = np.diff(x)
    beside = np.pad(sizes := np.abs(steps), 1, constant_values=np.inf)
    usual = np.minimum(beside[:-2], beside[2:])
    gaps = np.flatnonzero(sizes > _GAP * np.maximum(usual, np.median(sizes)))
    halves = steps / 2
    halves[gaps] = np.copysign(usual, steps)[gaps] / 2
    edges = np.concatenate([x[:1] - halves[:1], x[:-1] + halves, x[-1:] + halves[-1:]])
    return np.insert(edges, gaps + 2, x[gaps + 1] - halves[gaps]), gaps + 1
