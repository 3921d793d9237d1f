"""What becomes of keywords when frames are stacked. Any that no rule names is the first's."""

from __future__ import annotations

import math
import statistics
from array import array
from collections.abc import Callable, Sequence
from datetime import datetime

from fitsstream.core.header import Header
from fitsstream.core.lookup import number, text
from fitsstream.keywords import joins, times
from fitsstream.keywords.clock import Clock
from fitsstream.keywords.grid import distortion, wcs
from fitsstream.keywords.rules import Change, Edit, Rule

_EXPOSURES = ("EXPTIME", "EXP_TIME", "DARKTIME", "ITIME", "INTTIME", "TEXPTIME", "EFFEXPTM")
_EARLIEST = ("JD", "MJD", "JD-OBS", "EXPSTART", "TEXPSTRT", "MJDSTART", "MJD-STR")
_LATEST = ("JD-END", "EXPEND", "TEXPEND", "MJDEND")
_AVERAGED = ("MJD-AVG", "MJD-MID", "EXPMID", "HJD", "BJD", "BJD_TDB", "AIRMASS", *times.DEAD_TIME)
_AT_THE_START = ("UT", "UTC", "UTSTART", "UT-START", "UTC-OBS", "LST", "ST", "DATE-LOC")
_ONE_VALUE = (
    *("FILTER", "IMAGETYP", "OBSTYPE", "BAYERPAT", "XBINNING", "YBINNING", "CCDSUM", "GAIN"),
    *("EGAIN", "RDNOISE", "SATURATE", "MAGZERO", "MAGZP", "PHOTZP", "PHOTFLAM", "BMAJ", "BMIN"),
    *("BPA", "TIMESYS", "TIMEREF", "TREFPOS", "TIMEDEL", "DATE-AVG", "UTEND", "UT-END"),
)
_SPAN = tuple(key for key in times.OF_THE_SPAN if key not in times.MIDDLES)
_OF_NO_PLACE = ("WCSNAME", "WCSAXES", "CNAME", "CRDER", "CSYER")


def _mean(values: Sequence[float]) -> float:
    return values[0] + sum(each - values[0] for each in values) / len(values)


_METHODS: dict[str, Callable[[Sequence[float]], float]] = {
    "mean": _mean,
    "median": statistics.median,
    "sum": lambda values: float(f"{sum(values):.15g}"),
    "min": min,
    "max": max,
}


def _only(header: Header, keywords: Sequence[str]) -> Header:
    return Header(header.card(key) for key in keywords if key in header)


def _start(header: Header) -> tuple[datetime, str]:
    return times.moment(header, "DATE-OBS", "TIME-OBS")[0] or datetime.max, text(header, "UT")


class Stacked(Change):
    title = "Frames are stacked"
    made_by = "`stack`"
    subject = "stack"

    def __init__(self, first: Header, clock: Clock, method: str) -> None:
        """Each later frame is told to `add`, and only a few numbers of it are kept."""
        self.first, self.method, self.count = first, method, 0
        self.exposures = [key for key in (*_EXPOSURES, *times.exposures(first)) if key in first]
        tallied = (*self.exposures, *_EARLIEST, *_LATEST, *_AVERAGED)
        self.numbers = {key: array("d") for key in tallied if key in first}
        self.differing: set[str] = set()
        self.span = _only(first, _SPAN)
        self.earliest = _start(first), _only(first, _AT_THE_START)
        self._clock = clock
        self.add(first, clock)

    def add(self, later: Header, clock: Clock) -> None:
        self.count += 1
        scale, in_timeunit = clock.to(self._clock).scale, times.exposures(later)
        for keyword, values in self.numbers.items():
            if (value := number(later, keyword)) is not None:
                values.append(value * scale if keyword in in_timeunit else value)
        for keyword in (*_ONE_VALUE, *_AT_THE_START, *self.numbers):
            if joins.value_of(self.first, keyword) != joins.value_of(later, keyword):
                self.differing.add(keyword)
        if _start(later) < self.earliest[0]:
            self.earliest = _start(later), _only(later, _AT_THE_START)
        edit = Edit(self.span)
        joins.span(edit, joins.Joined(self.span, _only(later, _SPAN), (self._clock, clock)))
        self.span = edit.header


def coordinates(header: Header) -> dict[str, object]:
    """What places the pixels, for `misplaced`."""
    plate = {match[0] for match in Edit(header).matching(distortion.PLATE, "CNPIX PPO AMD PLT")}
    found = (key for key in header if key in plate or wcs.is_wcs(key))
    return {key: joins.value_of(header, key) for key in found if not key.startswith(_OF_NO_PLACE)}


def misplaced(ours: dict[str, object], theirs: dict[str, object]) -> list[str]:
    """The keywords in which two frames' `coordinates` differ by more than rounding."""

    def agree(a: object, b: object) -> bool:
        if isinstance(a, int | float) and isinstance(b, int | float):
            return math.isclose(a, b, rel_tol=1e-11)
        return a == b

    return [key for key in ours | theirs if not agree(ours.get(key), theirs.get(key))]


def units_differ(first: Header, later: Header) -> bool:
    """ADU is adu, but MJy is not mJy. A frame that names no unit contradicts none."""
    a, b = (text(each, "BUNIT").replace(" ", "") for each in (first, later))
    by_prefix = a[:1] != b[:1] and a[:1] in "mM" and a[1:] == b[1:] != a[1:].lower()
    return bool(a and b) and (a.lower() != b.lower() or by_prefix)


def _restated(
    edit: Edit, change: Stacked, keyword: str, combine: Callable[[Sequence[float]], float]
) -> None:
    if len(values := change.numbers[keyword]) == change.count:
        times.restate(edit, keyword, combine(values))
    elif values or keyword in change.differing:
        edit.give_up("a frame lacks it", keyword)


def _count(edit: Edit, change: Stacked) -> None:
    edit.header.set("NCOMBINE", change.count, f"frames in this {change.method}")


def _exposure(edit: Edit, change: Stacked) -> None:
    for keyword in change.exposures:
        _restated(edit, change, keyword, _METHODS[change.method])


def _span(edit: Edit, change: Stacked) -> None:
    starts = [key for key in edit.among(_AT_THE_START) if key in change.differing]
    for found, keywords in ((change.span, edit.among(_SPAN)), (change.earliest[1], starts)):
        for keyword in (key for key in keywords if key in change.first):
            if keyword in found:
                times.restate(edit, keyword, found[keyword])
            else:
                edit.give_up("not known of all the frames", keyword)
    for group, combine in ((_EARLIEST, min), (_LATEST, max), (_AVERAGED, _mean)):
        for keyword in (key for key in group if key in change.numbers):
            _restated(edit, change, keyword, combine)


def _one_value(edit: Edit, change: Stacked) -> None:
    differing = (key for key in _ONE_VALUE if key in change.differing)
    edit.give_up("not the same in all the frames", *differing)


RULES = (
    Rule("Observation", Stacked, "NCOMBINE", "The number of frames", _count),
    Rule(
        "Time",
        Stacked,
        f"{', '.join(_EXPOSURES)}, EXPOSURE, XPOSURE, ONTIME, LIVETIME",
        "Combined as the pixels are, so that a pixel over its exposure is still a rate: a sum has "
        "the total, and a mean the mean. One that a frame lacks is removed",
        _exposure,
    ),
    Rule(
        "Time",
        Stacked,
        f"TSTART, DATE-OBS, DATE-END and the others that `concat` spans; "
        f"{', '.join((*_EARLIEST, *_AT_THE_START))}; {', '.join(_LATEST)}; {', '.join(_AVERAGED)}",
        "The first group spans all the frames. The second is the earliest frame's, the third the "
        "latest's, and the fourth becomes the mean",
        _span,
    ),
    Rule(
        "Observation",
        Stacked,
        ", ".join(_ONE_VALUE),
        "Stay if they agree, and are removed otherwise. BUNIT must agree. The world coordinates, "
        "and any keyword that is not listed here, are the first frame's",
        _one_value,
    ),
)
