"""What becomes of keywords when time is cut out of a table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fitsstream.core.lookup import number
from fitsstream.keywords import times
from fitsstream.keywords.clock import DAY, MJD_SECONDS, MJD_ZERO, Clock, span_of
from fitsstream.keywords.rules import Change, Edit, Rule
from fitsstream.keywords.times import ENDS, End, restate


class GoodTime(NamedTuple):
    """The sum of the good-time intervals."""

    before: float
    after: float

    @property
    def is_cut(self) -> bool:
        return not math.isclose(self.before, self.after, rel_tol=1e-12)


@dataclass(frozen=True)
class TimeCut(Change):
    title = "Time is cut"
    made_by = "`gti`, `segment`, and `histogram` of a part of the time"
    subject = "time"

    clock: Clock
    """The HDU's own, by which the rest is counted."""
    span: tuple[float, float] | None
    """The first and the last moment that are left; None if there is none."""
    good: Mapping[int | None, GoodTime]
    """For each chip, and under None for the HDU as a whole, as far as it is known."""


def _span(edit: Edit, change: TimeCut) -> None:
    if change.span is None:
        return  # no time is left, and so none lies outside the old span
    old = span_of(edit.before, change.clock)
    new = max(old[0], change.span[0]), min(old[1], change.span[1])
    if new[0] > new[1]:
        new = change.span
    for end, was, now in zip(ENDS, old, new, strict=True):
        if now != was and math.isfinite(now):
            _move(edit, end, change.clock, was, now)
    if new != old:
        times.restate_elapsed(edit)
        edit.give_up("the mean time is not known", *times.MIDDLES)


def _move(edit: Edit, end: End, clock: Clock, was: float, now: float) -> None:
    before = edit.before
    times.restate_end(edit, end, clock.to(clock.of_span(before))(now))
    # Dates move by as much as the time did, so that they stay in their own time scale. Without
    # TSTART, only MJDREF can tell whether they lie in the time that is cut.
    moved = (now - was) * float(clock.unit or 1) if math.isfinite(was) else None
    placed = None if clock.epoch is None else clock.to(MJD_SECONDS)(now)

    def is_cut_off(seconds: float) -> bool:
        return placed is not None and (seconds - placed) * end.outward > 0

    for date, time_of_day in end.dates.items():
        origin, is_exact = times.moment(before, date, time_of_day)
        if moved is None and not (origin and is_cut_off((origin - MJD_ZERO).total_seconds())):
            continue
        if origin is not None and is_exact and moved is not None:
            times.restate_date(edit, date, time_of_day, origin, moved)
        elif date in before and placed is not None:
            times.restate_date(edit, date, time_of_day, MJD_ZERO, placed)
        else:
            edit.give_up("neither a time of day nor MJDREF places it", date, time_of_day)
    for keyword in end.days:
        if (day := number(before, keyword)) is not None and moved is not None:
            restate(edit, keyword, day + moved / DAY)
        elif day is not None and placed is not None and is_cut_off(day * DAY):
            restate(edit, keyword, placed / DAY)


def _exposure(edit: Edit, change: TimeCut) -> None:
    found = times.exposures(edit.before)
    stated = {chip: number(edit.before, key) for key, chip in found.items() if "ONTIME" in key}
    unknown = [keyword for keyword, chip in found.items() if chip not in change.good]
    edit.give_up("the good times of these rows are not known", *unknown)
    for keyword, chip in found.items():
        if (good := change.good.get(chip)) is not None and good.is_cut:
            # An ONTIME below what is left is in another unit, or leaves out more than the table.
            ontime = stated.get(chip) or 0
            whole = ontime if ontime >= good.after > 0 else good.before
            value = number(edit.before, keyword) or 0
            restate(edit, keyword, good.after * (value / whole) if whole else 0.0)


RULES = (
    Rule(
        "Time",
        TimeCut,
        "TSTART, TSTOP and their I and F parts, TELAPSE, DATE-OBS, DATE-BEG, DATE-END, TIME-OBS, "
        "TIME-END, MJD-OBS, MJD-BEG, MJD-END",
        "Close in on the time that is left. DATE-AVG and MJD-AVG are removed.",
        _span,
    ),
    Rule(
        "Time",
        TimeCut,
        "ONTIME, LIVETIME, EXPOSURE, XPOSURE, and for each chip ONTIMEn, LIVTIMEn, LIVETInn and "
        "EXPOSURn",
        "ONTIME becomes the sum of the good times that are left, and the others shrink in "
        "proportion. They are removed where the good times are not known.",
        _exposure,
    ),
)
