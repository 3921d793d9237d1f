"""Sets of times, as good-time intervals. An interval includes both its ends."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fitsstream.data.ragged import offsets_of
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column, Schema
from fitsstream.keywords.clock import Conversion


def edge_columns(schema: Schema) -> list[Column | None]:
    """The START and the STOP of a table of good times, where they hold one real number a row."""

    def find(word: str) -> Column | None:
        named = (each for each in schema.columns if word in each.name.upper())
        column = schema.find(word) or next(named, None)
        return column if column and holds_one_number(column) else None

    return [find("START"), find("STOP")]


def holds_one_number(column: Column) -> bool:
    real = column.scaling is not None and column.scaling.stored.kind != "c"
    return real and not column.shape and not column.in_heap


def row_holding(starts: Array, stops: Array) -> Callable[[Array], Array]:
    """The way to find the row, from 1, of an interval that holds each time; 0 if none does."""
    rows = np.flatnonzero(starts <= stops)
    rows = rows[np.argsort(starts[rows], kind="stable")]
    reach = np.maximum.accumulate(stops[rows])
    farthest = rows[np.maximum.accumulate(np.where(stops[rows] == reach, np.arange(len(rows)), 0))]
    opening, reach, numbers = starts[rows], np.append(np.nan, reach), np.append(0, farthest + 1)

    def find(times: Array) -> Array:
        place = np.searchsorted(opening, times, "right")
        return np.where(times <= reach[place], numbers[place], 0)

    return find


@dataclass(frozen=True)
class Intervals:
    """In order, and apart from each other."""

    starts: Array
    stops: Array

    @classmethod
    def of(cls, starts: Array, stops: Array) -> Intervals:
        """The times in any of these, which may be null, overlap, or come in any order."""
        real = starts <= stops
        order = np.argsort(starts[real])
        starts, reach = starts[real][order], np.maximum.accumulate(stops[real][order])
        opens = np.ones(len(starts), bool)
        opens[1:] = starts[1:] > reach[:-1]
        return cls(starts[opens], reach[np.roll(opens, -1)])

    @classmethod
    def between(cls, start: float, stop: float) -> Intervals:
        return cls.of(np.array([start], float), np.array([stop], float))

    @classmethod
    def union(cls, parts: Iterable[Intervals]) -> Intervals:
        edges = np.hstack([np.zeros((2, 0)), *([each.starts, each.stops] for each in parts)])
        return cls.of(edges[0], edges[1])

    @property
    def total(self) -> float:
        with np.errstate(all="ignore"):
            return float((self.stops - self.starts).sum())

    @property
    def span(self) -> tuple[float, float] | None:
        return (float(self.starts[0]), float(self.stops[-1])) if len(self.starts) else None

    def converted(self, conversion: Conversion) -> Intervals:
        if not conversion.is_needed:
            return self
        with np.errstate(all="ignore"):
            return Intervals(conversion(self.starts), conversion(self.stops))

    @cached_property
    def _stop_before(self) -> Array:
        return np.concatenate([[np.nan], self.stops])

    def hold(self, times: Array) -> Array:
        """Whether each time is in one of them."""
        if np.ndim(times) == 1 and len(times) > 1 and (times[1:] >= times[:-1]).all():
            return self._hold_in_order(times)
        inside: Array = times <= self._stop_before[np.searchsorted(self.starts, times, "right")]
        return inside

    def _hold_in_order(self, times: Array) -> Array:
        """The few edges are sought among the many times, which is far quicker."""
        near = slice(
            self.stops.searchsorted(times[0]), self.starts.searchsorted(times[-1], "right")
        )
        edges = times.searchsorted(self.starts[near]), times.searchsorted(self.stops[near], "right")
        rising = np.maximum.accumulate(np.stack(edges, axis=1).ravel())
        runs = np.diff(rising, prepend=0, append=len(times))
        return np.repeat(np.arange(len(runs)) % 2 == 1, runs)

    def time_between(self, starts: Array, stops: Array) -> Array:
        """How much of each other interval lies in these."""
        if not len(self.starts):
            return np.zeros(np.broadcast(starts, stops).shape)
        last = len(self.starts) - 1
        first, final = (
            (np.searchsorted(self.starts, each, "right") - 1).clip(0, last)
            for each in (starts, stops)
        )

        def part_of(index: Array) -> Array:
            shared = np.minimum(stops, self.stops[index]) - np.maximum(starts, self.starts[index])
            part: Array = shared.clip(0)
            return part

        # The ends are worked out by themselves, so that a short interval keeps its digits.
        between = self._time_before[final] - self._time_before[np.minimum(first + 1, last)]
        return part_of(first) + np.where(final > first, between + part_of(final), 0)

    @cached_property
    def _time_before(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.stops - self.starts)])

    def overlaps(self, starts: Array, stops: Array) -> tuple[Array, Array, Array]:
        """The parts of other intervals that lie in these: which each is of, its start and stop."""
        first = np.searchsorted(self.stops, starts, "left")
        counts = np.searchsorted(self.starts, stops, "right") - first
        counts = np.where(starts <= stops, counts, 0)
        theirs = np.repeat(np.arange(len(starts)), counts)
        ours = np.arange(len(theirs)) + (first - offsets_of(counts)[:-1])[theirs]
        low = np.maximum(starts[theirs], self.starts[ours])
        high = np.minimum(stops[theirs], self.stops[ours])
        kept = (low < high) | (starts == stops)[theirs]  # intervals that only touch share no time
        return theirs[kept], low[kept], high[kept]

    def __and__(self, other: Intervals) -> Intervals:
        return Intervals(*self.overlaps(other.starts, other.stops)[1:])
