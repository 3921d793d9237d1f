"""How long each bin of a light curve was exposed.

That is the good time in it, less the dead time. Where chips have good times of their own, it is
the mean of theirs, in which each chip weighs as much as its mean rate. A steady source then has a
flat curve, on however many chips it falls, and even while one of them is off.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fitsstream.core.lookup import number, text
from fitsstream.data.batch import Batch
from fitsstream.data.intervals import Intervals
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.data.schema import Column, Schema
from fitsstream.hdu.given import GivenHDU
from fitsstream.keywords.chips import Chips, stated_chip
from fitsstream.keywords.clock import Clock, seconds_in, span_of
from fitsstream.keywords.segments import is_segment
from fitsstream.keywords.selector import parse_hdus
from fitsstream.keywords.time_cuts import TimeCut
from fitsstream.keywords.times import live_fraction
from fitsstream.stages.counting import rounding
from fitsstream.stages.times.good_times import GoodTimes, Screen, screen_of, time_cut
from fitsstream.stages.times.tables import ANY_GTI, Wanted

OWN_GOOD_TIMES = Wanted(parse_hdus(ANY_GTI), by_chip=True)


@dataclass
class _Part:
    """The whole detector, or the chips that share a table of good times."""

    good: Intervals
    chips: Chips | None
    rows: int = 0
    weight: float = 0


class Exposure:
    """Is shown the rows of a table, and then gives the rates of its bins."""

    is_live = False
    """Whether the header says how much dead time there was."""

    def __init__(self, hdu: GivenHDU, schema: Schema, column: Column) -> None:
        self._hdu, self._outside = hdu, 0
        header, primary = hdu._with_inherited(), hdu._kin.primary
        self._own_clock = Clock.of(header, None if primary is None else Clock.of(primary))
        self._clock = clock = self._own_clock.in_unit(column.unit)
        self._span = Intervals.between(*span_of(header, clock))
        self._screen = screen = screen_of(hdu._stored.head._time_tables[OWN_GOOD_TIMES])
        self._chips, self._chip_column = stated_chip(header), screen.chip_column(schema)

        if self._chip_column:
            self._parts = [_Part(each.on(clock), each.chips) for each in screen.tables]
        elif screen.tables:
            chips = self._chips or screen.tables[0].chips
            self._parts = [_Part(screen.on(clock, chips), chips)]
        else:
            self._parts = [_Part(self._span, self._chips)]
        for part in self._parts if is_segment(header) else ():
            part.good &= self._span  # the file's good times are those of the whole series
        advice = "keep that column until here"
        self._test = screen.tables and screen.test(schema, clock, self._chips, hdu.warn, advice)

        is_unknown = column.unit and not (seconds_in(column.unit) or text(header, "TIMEUNIT"))
        self._seconds = 1.0 if is_unknown else float(clock.unit or 1)
        unit = column.unit if is_unknown else "s"
        rate = f"count/{unit}" if unit.isalpha() else f"count/({unit})"
        self.units = {"EXPOSURE": unit, "RATE": rate, "ERROR": rate}

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """What holds TSTART, TSTOP and all the good times, as far as they are known."""
        spans = [each.span for each in (self._span, *(part.good for part in self._parts))]
        starts, stops = (
            [each[end] for each in spans if each and math.isfinite(each[end])] for end in (0, 1)
        )
        return min(starts, default=None), max(stops, default=None)

    def good_rows(self, batch: Batch, times: Array) -> Array | None:
        """Their positions, unless all are good."""
        if not self._test:
            return None
        good = self._test(batch, times := as_doubles(times))
        self._outside += int(np.count_nonzero(~(good | np.isnan(times))))
        if self._chip_column:
            chips = as_doubles(batch.column(self._chip_column.number - 1))[good]
            for part in self._parts:
                part.rows += int(np.isin(chips, [*part.chips.numbers] if part.chips else []).sum())
        return None if good.all() else np.flatnonzero(good)

    def settle(self, start: float, stop: float) -> None:
        """All rows have been seen, and the bins run between these times."""
        header, warn = self._hdu._with_inherited(), self._hdu.warn
        self._parts = [each for each in self._parts if each.rows] or self._parts[:1]
        rates = [each.rows / (each.good.total or math.inf) for each in self._parts]
        rates = rates if sum(rates) else [1.0] * len(rates)
        fractions = [live_fraction(header, _chip(each.chips)) for each in self._parts]
        self.is_live = any(fractions)
        # A chip's rate is per second of good time here, so its own dead time is taken out again.
        total = sum(rate / (live or 1) for rate, live in zip(rates, fractions, strict=True))
        for part, rate in zip(self._parts, rates, strict=True):
            part.weight = rate / total * self._seconds

        if self._outside:
            warn(
                "outside-good-times",
                f"{self._outside} rows lie outside the good times, and are not counted",
            )
        first, *others = (each.good & Intervals.between(start, stop) for each in self._parts)
        if any(not _are_equal(first, each) for each in others):
            warn(
                "mixed-chips",
                "the rows are from chips whose good times differ, so EXPOSURE is the mean of "
                "theirs, weighted by each chip's rate",
            )
        ontime = number(header, "ONTIME") or 0
        if not self._screen.tables and not math.isclose(ontime, self._span.total, rel_tol=1e-6):
            taken = "TSTART to TSTOP is" if math.isfinite(self._span.total) else "each whole bin is"
            warn("no-good-times", f"the file has no table of good times, so {taken} taken for good")

    def cut(self, start: float, stop: float) -> TimeCut:
        """What bins between these times leave of the table's."""
        slack = rounding(start, stop)
        low, high = self.limits
        start = -math.inf if low is not None and start <= low + slack else start
        stop = math.inf if high is not None and stop >= high - slack else stop
        screen = Screen([GoodTimes(Intervals.between(start, stop), self._clock)])
        header, own = self._hdu._with_inherited(), self._screen.tables
        return time_cut(header, self._clock, self._chips, screen, own, [])

    def duration(self, step: float) -> float:
        """In the unit of the header's times."""
        return step * self._clock.to(self._own_clock).scale

    def rates(self, edges: Array, counts: Array) -> dict[str, Array]:
        exposure, sliver = np.zeros(len(counts)), rounding(edges[0], edges[-1]) / 4
        for part in self._parts:
            with np.errstate(invalid="ignore"):  # good time may have no end
                good = part.good.time_between(edges[:-1], edges[1:])
            exposure += part.weight * np.where(good > sliver, good, 0)
        divisor = np.where(exposure > 0, exposure, np.nan)
        return {"EXPOSURE": exposure, "RATE": counts / divisor, "ERROR": counts**0.5 / divisor}


def _chip(chips: Chips | None) -> int | None:
    return min(chips.numbers) if chips and len(chips.numbers) == 1 else None


def _are_equal(one: Intervals, other: Intervals) -> bool:
    return np.array_equal(one.starts, other.starts) and np.array_equal(one.stops, other.stops)
