"""The keywords that say when an HDU's data was taken, and for how long."""

from __future__ import annotations

import math
import re
from datetime import datetime, timedelta
from typing import NamedTuple

from fitsstream.core.header import Header
from fitsstream.core.lookup import number, text
from fitsstream.core.values import parse_date
from fitsstream.keywords.clock import in_parts
from fitsstream.keywords.rules import Edit

# To make room for a chip's number, the name is cut short. EXPTIME is not among them: in event
# lists it is the length of one frame.
_EXPOSURE = re.compile(
    r"ONTIME|LIVETIME|EXPOSURE|XPOSURE|(?:ONTIME|LIVTIME?|LIVETIM?|EXPOSUR?)(\d\d?)"
)
DEAD_TIME = ("DEADC", "DTCOR")
MIDDLES = ("DATE-AVG", "MJD-AVG")


class End(NamedTuple):
    """The keywords of one end of the time that an HDU covers."""

    time: str
    dates: dict[str, str]
    """Each with the keyword that may hold its time of day."""
    days: tuple[str, ...]
    outward: int

    @property
    def parts(self) -> tuple[str, ...]:
        return self.time, f"{self.time}I", f"{self.time}F"

    @property
    def keywords(self) -> tuple[str, ...]:
        return *self.parts, *self.dates, *self.dates.values(), *self.days


ENDS = (
    End(
        "TSTART",
        {"DATE-OBS": "TIME-OBS", "DATE-BEG": "TIME-BEG", "DATE_OBS": "TIME_OBS"},
        ("MJD-OBS", "MJD-BEG", "MJD_OBS"),
        -1,
    ),
    End("TSTOP", {"DATE-END": "TIME-END", "DATE_END": "TIME_END"}, ("MJD-END", "MJD_END"), 1),
)
OF_THE_SPAN = (*ENDS[0].keywords, *ENDS[1].keywords, *MIDDLES, "TELAPSE")


def exposures(header: Header) -> dict[str, int | None]:
    """ONTIME and its kin, each with the number of its chip if it is for one."""
    found = filter(None, map(_EXPOSURE.fullmatch, header))
    return {
        match[0]: int(match[1]) if match[1] else None
        for match in found
        if number(header, match[0]) is not None
    }


def live_fraction(header: Header, chip: int | None = None) -> float | None:
    """The part of the good time in which the detector, or one of its chips, was not dead."""
    found = exposures(header)

    def ratios(of: int | None) -> list[float]:
        own = {key[:3]: number(header, key) or 0 for key, its in found.items() if its == of}
        return [own.get(each, 0) / own["ONT"] for each in ("LIV", "EXP") if own.get("ONT")]

    stated = [number(header, key) or 0 for key in DEAD_TIME]
    fractions = [*([] if chip is None else ratios(chip)), *stated, *ratios(None)]
    return next((each for each in fractions if 0 < each <= 1), None)


def time_keywords(header: Header) -> list[str]:
    return [*(key for key in OF_THE_SPAN if key in header), *exposures(header)]


def restate(edit: Edit, keyword: str, value: object) -> None:
    """Give a keyword that is present a new value."""
    header = edit.header
    if isinstance(value, float) and not math.isfinite(value):
        edit.give_up("out of range", keyword)
    elif keyword in header and header[keyword] != value:
        header[keyword] = value


def restate_end(edit: Edit, end: End, time: float) -> None:
    whole = math.floor(time) if abs(time) < 2**63 else time
    for keyword, value in zip(end.parts, (time, whole, time - whole), strict=True):
        restate(edit, keyword, value)


def restate_elapsed(edit: Edit) -> None:
    """TELAPSE, if either end has moved."""
    old, new = ([in_parts(h, end.time) for end in ENDS] for h in (edit.before, edit.header))
    start, stop = new
    if start is None or stop is None or abs(stop - start) > 1e300:
        edit.give_up("TSTART or TSTOP is not known", "TELAPSE")
    elif new != old:
        restate(edit, "TELAPSE", float(stop - start))


def moment(header: Header, date: str, time_of_day: str) -> tuple[datetime | None, bool]:
    """A date, and whether its time of day is given, there or in the other keyword."""
    day = parse_date(value := text(header, date))
    if day is None or "T" in value:
        return day, day is not None
    exact = parse_date(f"{day.date().isoformat()}T{text(header, time_of_day)}")
    return exact or day, exact is not None


def restate_date(edit: Edit, date: str, time_of_day: str, origin: datetime, later: float) -> None:
    """Set it to `later` seconds after the origin, in the form that it had."""
    try:
        spelled = (origin + timedelta(seconds=later)).isoformat()
    except (OverflowError, ValueError):
        edit.give_up("out of range", date, time_of_day)
        return
    day, _, hour = (spelled := spelled.rstrip("0") if "." in spelled else spelled).partition("T")
    restate(edit, date, spelled if "T" in text(edit.before, date) else day)
    restate(edit, time_of_day, hour)
