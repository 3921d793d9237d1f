"""What the times of an HDU are counted from, and in (FITS 4.0 section 9; OGIP/93-003)."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from typing import Any, NamedTuple

from fitsstream.core.errors import FormatError
from fitsstream.core.header import Header
from fitsstream.core.lookup import integer, number, text
from fitsstream.core.values import split_date

DAY = 86400
_YEAR = Fraction(36525 * DAY, 100)
_UNITS = {"s": 1, "sec": 1, "second": 1, "min": 60, "h": 3600, "hour": 3600, "d": DAY, "day": DAY}
_SECONDS = {name: Fraction(size) for name, size in _UNITS.items()} | {
    **{name: Fraction(1, 1000**n) for n, name in enumerate(("ms", "us", "ns"), 1)},
    "a": _YEAR,
    "yr": _YEAR,
    "cy": 100 * _YEAR,
}
_SAME_EPOCH = Fraction(1, 10**10)  # days: one MJDREF, written to 15 digits or in two parts
MJD_ZERO = datetime(1858, 11, 17)

OF_THE_ZERO = ("TIMEZERO", "TIMEZERI", "TIMEZERF", "TIMEOFFS")
OF_THE_EPOCH = ("MJDREF", "MJDREFI", "MJDREFF", "JDREF", "JDREFI", "JDREFF", "DATEREF")
_TIME_NAMES = r"T|MET|TIME|BARY_?TIME|(?:T|TIME_?)?(?:START|STOP|END)|(?:START|STOP|END)_?TIME"
_TIME_SCALES = r"TIME|TAI|TT|TDT|ET|IAT|UT1|UTC|GMT|GPS|TCG|TCB|TDB|LOCAL"  # table 30


class Conversion(NamedTuple):
    """From the times of one clock to those of another."""

    scale: float = 1.0
    shift: float = 0.0

    @property
    def is_needed(self) -> bool:
        return self != (1, 0)

    def __call__(self, times: Any) -> Any:
        return times * self.scale + self.shift


def seconds_in(unit: str) -> Fraction | None:
    return _SECONDS.get(unit.lower()) or _SECONDS.get(unit.lower().removesuffix("s"))


def in_parts(header: Header, root: str) -> Fraction | None:
    """A value that may be split, as TSTART is into TSTARTI and TSTARTF, which then overrule it."""
    whole, parts = number(header, root), [number(header, root[:7] + end) for end in "IF"]
    if whole is not None and None in parts:
        return Fraction(whole)
    return None if parts == [None, None] else sum((Fraction(p or 0) for p in parts), Fraction())


def time_columns(header: Header) -> list[int]:
    """The numbers of the columns that hold moments, as against durations."""
    return [
        n
        for n in range(1, min(integer(header, "TFIELDS") or 0, 999) + 1)
        if re.fullmatch(_TIME_NAMES, text(header, f"TTYPE{n}").upper())
        or re.fullmatch(_TIME_SCALES, text(header, f"TCTYP{n}").upper())
    ]


def _epoch(header: Header) -> Fraction | None:
    if (mjd := in_parts(header, "MJDREF")) is not None:
        return mjd
    if (jd := in_parts(header, "JDREF")) is not None:
        return jd - Fraction(4800001, 2)
    if (date := split_date(text(header, "DATEREF"))) is None:
        return None
    seconds = 3600 * date.hour + 60 * date.minute + Fraction(str(date.second))
    return date.ordinal - MJD_ZERO.toordinal() + seconds / DAY


def _zero(header: Header) -> Fraction:
    if (whole := number(header, "TIMEZERO")) is not None:
        return Fraction(whole)
    return in_parts(header, "TIMEZERO") or Fraction(number(header, "TIMEOFFS") or 0)


@dataclass(frozen=True, slots=True)
class Clock:
    """A time `t` means the moment `t + zero` units after the epoch."""

    epoch: Fraction | None = None
    """As an MJD."""
    zero: Fraction = Fraction(0)
    unit: Fraction | None = None
    """In seconds."""

    @classmethod
    def of(cls, header: Header, earlier: Clock | None = None) -> Clock:
        """A table of good times often leaves its epoch and unit to an `earlier` HDU of its file."""
        earlier, epoch = earlier or Clock(), _epoch(header)
        unit = seconds_in(text(header, "TIMEUNIT"))
        for n in () if unit else time_columns(header):
            unit = unit or seconds_in(text(header, f"TUNIT{n}"))
        return cls(earlier.epoch if epoch is None else epoch, _zero(header), unit or earlier.unit)

    def in_unit(self, name: str) -> Clock:
        """The same for a column whose TUNITn is this."""
        if (unit := seconds_in(name)) is None:
            return self
        return replace(self, zero=self.zero * (self.unit or unit) / unit, unit=unit)

    def to(self, other: Clock) -> Conversion:
        """What one of them leaves unsaid is taken to be the same as in the other."""
        ours = self.unit or other.unit or Fraction(1)
        theirs = other.unit or ours
        days = (
            Fraction(0) if self.epoch is None or other.epoch is None else self.epoch - other.epoch
        )
        apart = days * DAY if abs(days) > _SAME_EPOCH else 0
        try:
            shift = float((self.zero * ours + apart) / theirs - other.zero)
        except OverflowError:
            raise FormatError("the TIMEZERO of the table is too far from the other's") from None
        return Conversion(float(ours / theirs), shift)

    def of_span(self, header: Header) -> Clock:
        """The clock of TSTART and TSTOP.

        In event lists they are counted as the rows are. A light curve often has its first bin at
        TIMEZERO, and then they include it.
        """
        start, stop = in_parts(header, "TSTART"), in_parts(header, "TSTOP")
        if start is None or stop is None:
            return self
        included = 2 * start - stop <= self.zero <= stop and 2 * abs(start - self.zero) < abs(start)
        return replace(self, zero=Fraction(0)) if included else self


MJD_SECONDS = Clock(epoch=Fraction(0), unit=Fraction(1))


def span_of(header: Header, clock: Clock) -> tuple[float, float]:
    """TSTART and TSTOP as the rows' `clock` counts; infinite where they are not given."""
    convert = clock.of_span(header).to(clock)
    start, stop = (in_parts(header, root) for root in ("TSTART", "TSTOP"))
    return (
        -math.inf if start is None or abs(start) > 1e300 else convert(float(start)),
        math.inf if stop is None or abs(stop) > 1e300 else convert(float(stop)),
    )
