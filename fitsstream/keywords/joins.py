"""What becomes of keywords when HDUs are joined. Any that no rule names is the first's."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

from fitsstream.core.card import Card, renamed
from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number, text
from fitsstream.keywords import times
from fitsstream.keywords.chips import CHIP_NAMES, SUBSPACE, components
from fitsstream.keywords.clock import OF_THE_EPOCH, Clock, span_of, time_columns
from fitsstream.keywords.indexed import indexed_keywords, is_of_coordinates
from fitsstream.keywords.rules import Change, Edit, Rule
from fitsstream.keywords.times import ENDS, restate

_DIFFERS = "not the same in all the files"
_ONE_VALUE = ("TIMEDEL", "TIMEPIXR", "EQUINOX", "RADESYS", "RADECSYS", *CHIP_NAMES, *times.MIDDLES)
_OF_THE_SCALE = ("TIMESYS", "TIMEREF", "TREFPOS")
_SYNONYMS = {"TDT": "TT", "ET": "TT", "IAT": "TAI", "GMT": "UTC"}  # table 30
_RANGE = re.compile(r"(?:DATA|T[A-Z])M(IN|AX)\d*")
_CELESTIAL = r"RA--|DEC-|.L(?:ON|AT)|..L[NT]-"


@dataclass(frozen=True)
class Joined(Change):
    """The header of all that came before is made true of one more HDU."""

    title = "HDUs are joined"
    made_by = "`concat`"
    subject = "time"

    first: Header
    later: Header
    """With its columns numbered as the first's are."""
    clocks: tuple[Clock, Clock]
    """The first's, on which all times are put, and the later one's."""
    adds: bool = True
    """False for parts of one table, each of which tells of the whole."""

    @cached_property
    def differing(self) -> list[str]:
        """The keywords that one of them lacks, or that have two values."""
        cards = set(self.first.cards).symmetric_difference(self.later.cards)
        keywords = sorted({card.keyword for card in cards if not card.is_commentary})
        return [key for key in keywords if value_of(self.first, key) != value_of(self.later, key)]


def value_of(header: Header, keyword: str) -> object:
    value = number(header, keyword)
    return text(header, keyword).upper() if value is None else value


def _scale(edit: Edit, change: Joined) -> None:
    for keyword in _OF_THE_SCALE:
        ours, theirs = (text(each, keyword).upper() for each in (edit.before, change.later))
        if ours and theirs and _SYNONYMS.get(ours, ours)[:3] != _SYNONYMS.get(theirs, theirs)[:3]:
            if time_columns(edit.before):
                raise StageError(
                    f"concat: {keyword} is {theirs} here and {ours} in the first file, and times "
                    f"are not converted between them; if they are alike, unset {keyword} first"
                )
            edit.give_up(_DIFFERS, keyword)
    if change.clocks[1].epoch is None and time_columns(edit.before):
        edit.give_up("a later file does not say what its times count from", *OF_THE_EPOCH)


def span(edit: Edit, change: Joined) -> None:
    before, later, (ours, theirs) = edit.before, change.later, change.clocks
    spans = span_of(before, ours), [theirs.to(ours)(t) for t in span_of(later, theirs)]
    for end, was, other in zip(ENDS, *spans, strict=True):
        if abs(other) == float("inf") and abs(was) != float("inf"):
            edit.give_up("a later file lacks it", *end.parts)
        elif (other - was) * end.outward > 0:
            times.restate_end(edit, end, ours.to(ours.of_span(before))(other))
        for pair in end.dates.items():
            if not set(pair).isdisjoint(change.differing):
                first, second = (times.moment(each, *pair)[0] for each in (before, later))
                if first is None or second is None:
                    edit.give_up(_DIFFERS, *pair)
                elif (second - first).total_seconds() * end.outward > 0:
                    times.restate_date(edit, *pair, second, 0)
        for keyword in set(end.days).intersection(change.differing):
            _widen(edit, keyword, number(later, keyword), end.outward)
    if "TELAPSE" in before:
        times.restate_elapsed(edit)


def _widen(edit: Edit, keyword: str, other: float | None, outward: int) -> None:
    if (ours := number(edit.before, keyword)) is None or other is None:
        edit.give_up(_DIFFERS, keyword)
    elif (other > ours) if outward > 0 else (other < ours):
        restate(edit, keyword, other)


def _exposure(edit: Edit, change: Joined) -> None:
    before, later, (ours, theirs) = edit.before, change.later, change.clocks
    if not change.adds or not (first := times.exposures(before)):
        return
    second, scale = times.exposures(later), theirs.to(ours).scale
    for keyword, chip in (first | second).items():
        values = [number(each, keyword) for each in (before, later)]
        other = values[1] if scale == 1 or values[1] is None else values[1] * scale
        lacking = first if values[0] is None else second
        # A file that lists its chips, but not this one, had it switched off.
        was_off = chip is not None and chip not in lacking.values() and {*lacking.values()} - {None}
        if None in values and not was_off:
            edit.give_up("a later file lacks it", keyword)
        elif keyword in before:
            restate(edit, keyword, (values[0] or 0) + (other or 0))
        else:
            edit.header[keyword] = other


def _dead_time(edit: Edit, change: Joined) -> None:
    for keyword in set(times.DEAD_TIME).intersection(change.differing):
        (a, b), (x, y) = (
            [number(each, key) for each in (edit.before, change.later)]
            for key in (keyword, "ONTIME")
        )
        if a is None or b is None or x is None or y is None or not x + y > 0:
            edit.give_up(_DIFFERS, keyword)
        else:
            y *= change.clocks[1].to(change.clocks[0]).scale
            restate(edit, keyword, (a * x + b * y) / ((x + y) or 1))


def _ranges(edit: Edit, change: Joined) -> None:
    before, later, (ours, theirs) = edit.before, change.later, change.clocks
    moments = time_columns(before) if ours != theirs else []
    keywords = dict.fromkeys(before if moments else change.differing)
    found = list(filter(None, map(_RANGE.fullmatch, keywords)))
    indexed = indexed_keywords(before) if found else {}
    for match in found:
        other = number(later, keyword := match[0])
        if other is not None and keyword in indexed and (n := indexed[keyword].column) in moments:
            units = text(later, f"TUNIT{n}"), text(before, f"TUNIT{n}")
            other = theirs.in_unit(units[0]).to(ours.in_unit(units[1]))(other)
        if keyword in indexed or keyword.startswith("DATA"):
            _widen(edit, keyword, other, 1 if match[1] == "AX" else -1)


def _coordinates(edit: Edit, change: Joined) -> None:
    if not any(map(is_of_coordinates, change.differing)):
        return
    before = edit.before
    indexed = indexed_keywords(change.later) | indexed_keywords(before)
    found = {key: index for key, index in indexed.items() if index.is_coordinate}
    # Where only one file has coordinates, the others contradict nothing.
    described = {index.column for key, index in found.items() if key in change.later}
    differing = [key for key in change.differing if key in found]
    differing = [key for key in differing if not re.match(r"\d?T?(?:CNA|WCSN?|CRD|CSY)", key)]
    lost = {found[key].column for key in differing} & described
    sky = {n for n in described if re.match(_CELESTIAL, text(before, f"TCTYP{n}").upper())}
    lost |= sky if lost & sky else set()  # a longitude is of no use without its latitude
    reason = f"the files have other coordinates: see {', '.join(differing[:4])}"
    edit.give_up(reason, *(key for key, index in found.items() if index.column in lost))


def _subspace(edit: Edit, change: Joined) -> None:
    if not any(map(SUBSPACE.fullmatch, change.differing)):
        return
    ours, theirs = components(edit.before), components(change.later)
    filters = [{entry for each in side for entry in each.values()} for side in (ours, theirs)]
    unlike = {name for name, _, _ in filters[0] ^ filters[1]}
    entries = ours[0] if ours else {}
    staying = [n for n, (name, _, _) in entries.items() if name not in unlike]
    if not unlike.isdisjoint(CHIP_NAMES):
        staying = []  # the components are the chips
    found = {key: match for key in edit.header if (match := SUBSPACE.fullmatch(key))}
    lost = [key for key, match in found.items() if int(match[3]) not in staying]
    edit.give_up("the files were filtered differently", *lost)

    def renumbered(card: Card) -> Card:
        """Readers stop at the first number that is missing."""
        if (match := found.get(card.keyword)) is None:
            return card
        keyword = f"{match[1]}DS{match[2]}{staying.index(int(match[3])) + 1}"
        fits = len(keyword) <= 8 and not card.to_bytes().startswith(b"HIERARCH")
        return renamed(card, keyword) if fits else card

    if lost:
        edit.header = Header(map(renumbered, edit.header.cards))


def _one_value(edit: Edit, change: Joined) -> None:
    stated = [key for key in change.differing if key in _ONE_VALUE and key in change.later]
    edit.give_up(_DIFFERS, *stated)
    if change.adds and "TSORTKEY" in edit.before:
        (ours, theirs), order = change.clocks, text(edit.before, "TSORTKEY").upper()
        follows = span_of(edit.before, ours)[1] <= theirs.to(ours)(span_of(change.later, theirs)[0])
        if not (follows and order in ("TIME", "START") and "TSORTKEY" not in change.differing):
            edit.give_up("the joined rows may be out of order", "TSORTKEY")


RULES = (
    Rule(
        "Time",
        Joined,
        "TIMEZERO, TIMEOFFS, MJDREF, JDREF, their I and F parts, DATEREF, TIMEUNIT; TIMESYS, "
        "TIMEREF, TREFPOS",
        "The first file's zero and unit hold, and the times of the others are converted to them. "
        "TIMESYS, TIMEREF and TREFPOS must agree.",
        _scale,
    ),
    Rule(
        "Time",
        Joined,
        "TSTART, TSTOP, TELAPSE, DATE-OBS, DATE-BEG, DATE-END, TIME-OBS, TIME-END, MJD-OBS, "
        "MJD-BEG, MJD-END",
        "Span all the files.",
        span,
    ),
    Rule(
        "Time",
        Joined,
        "ONTIME, LIVETIME, EXPOSURE, XPOSURE, and their forms for each chip",
        "Add up. One that a file lacks is removed, unless that file did not use the chip.",
        _exposure,
    ),
    Rule("Time", Joined, "DEADC, DTCOR", "Become the mean, weighted by ONTIME.", _dead_time),
    Rule(
        "Columns",
        Joined,
        "TLMINn, TLMAXn, TDMINn, TDMAXn and other ranges",
        "Span all the files. One that a file lacks is removed.",
        _ranges,
    ),
    Rule(
        "Columns",
        Joined,
        "TCTYPn, TCRVLn, TCRPXn, TCDLTn and the other coordinates of a column",
        "Stay if they agree. Otherwise the column loses all its coordinates, and so does the "
        "other column of a position on the sky.",
        _coordinates,
    ),
    Rule(
        "Data subspace",
        Joined,
        "DSTYPn, DSVALn, DSREFn and the like",
        "A filter that is not the same in all the files is removed. If the chips differ, all are.",
        _subspace,
    ),
    Rule(
        "Observation",
        Joined,
        "TIMEDEL, TIMEPIXR, DATE-AVG, MJD-AVG, EQUINOX, RADESYS, CCD_ID and the like; TSORTKEY",
        "Stay if they agree, and are removed otherwise. TSORTKEY stays only for times that follow "
        "each other. Any keyword that is not listed here, such as OBJECT, OBS_ID or EXTVER, is the "
        "first file's.",
        _one_value,
    ),
)
