"""The good times of a file, in memory, for each of its chips."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fitsstream.core.errors import FormatError, StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.data.batch import Batch
from fitsstream.data.intervals import Intervals, holds_one_number
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.data.schema import Column, Schema
from fitsstream.keywords.chips import CHIP_NAMES, Chips
from fitsstream.keywords.clock import Clock, span_of
from fitsstream.keywords.rules import Warn
from fitsstream.keywords.selector import PICKED, HDUNames, parse_hdus
from fitsstream.keywords.time_cuts import GoodTime, TimeCut
from fitsstream.keywords.times import DEAD_TIME, exposures
from fitsstream.pipeline.formats import opener
from fitsstream.stages.times.tables import ANY_GTI, TimeTable, Wanted, tables_in


@dataclass(frozen=True)
class GoodTimes:
    """What one table says."""

    intervals: Intervals
    clock: Clock
    chips: Chips | None = None

    def on(self, clock: Clock) -> Intervals:
        return self.intervals.converted(self.clock.to(clock))

    def is_for(self, numbers: frozenset[int]) -> bool:
        return self.chips is not None and not self.chips.numbers.isdisjoint(numbers)


@dataclass(frozen=True)
class Screen:
    """The times that `gti` is to keep: one table for all rows, or a table for each chip."""

    tables: list[GoodTimes]

    def on(self, clock: Clock, chips: Chips | None = None) -> Intervals:
        """The times that are good for any of these chips, or for any at all."""
        if len(self.tables) == 1:
            return self.tables[0].on(clock)
        chosen = (each for each in self.tables if chips is None or each.is_for(chips.numbers))
        return Intervals.union(each.on(clock) for each in chosen)

    def chip_column(self, schema: Schema) -> Column | None:
        """The column that says by which table a row is judged, if there are several."""
        names = [each.chips.column for each in self.tables if each.chips] + list(CHIP_NAMES)
        columns = (each for each in map(schema.find, names) if each and holds_one_number(each))
        return next(columns, None) if len(self.tables) > 1 else None

    def test(
        self,
        schema: Schema,
        clock: Clock,
        chips: Chips | None,
        warn: Warn,
        advice: str = "--intervals chooses others",
    ) -> Callable[[Batch, Array], Array]:
        """The way to tell which rows of a table are good, given their times."""
        if (column := self.chip_column(schema)) is None:
            if len(self.tables) > 1 and chips is None:
                names = [each.chips.column for each in self.tables if each.chips]
                warn(
                    "unknown-chip",
                    f"the good times are for each chip, but there is no column {names[0]}, so the "
                    f"first chip's are used; {advice}",
                )
            intervals = self.on(clock, chips or self.tables[0].chips)
            return lambda batch, times: intervals.hold(times)
        each_chip = [(sorted(t.chips.numbers), t.on(clock)) for t in self.tables if t.chips]

        def good(batch: Batch, times: Array) -> Array:
            of_rows = as_doubles(batch.column(column.number - 1))
            kept, unknown = np.zeros(len(times), bool), np.ones(len(times), bool)
            for numbers, intervals in each_chip:
                own = np.flatnonzero(np.isin(of_rows, numbers))
                kept[own] |= intervals.hold(times[own])
                unknown[own] = False
            if unknown.any():
                chip = f"{column.name} {of_rows[unknown][0]:g}"
                warn("unknown-chip", f"there are no good times for {chip}, so its rows are dropped")
            return kept

        return good


def screen_of(tables: list[TimeTable]) -> Screen:
    return Screen([GoodTimes(Intervals.of(*each.edges), each.clock, each.chips) for each in tables])


def read_screen(file: object, names: HDUNames) -> Screen:
    """The table that the file's name picks, if it has good times; or else those of these names."""
    wanted, tables = Wanted(parse_hdus(names), by_chip=True), []
    if names == ANY_GTI and (translate := opener("name", file)) and translate(file).hdu:
        with suppress(FormatError):
            [tables] = tables_in(file, [Wanted((PICKED,))]).values()
    if not (tables := tables or tables_in(file, [wanted])[wanted]):
        raise StageError(
            f"gti: {file if isinstance(file, str) else 'the file'} has no table {names}"
        )
    return screen_of(tables)


def time_cut(
    header: Header,
    clock: Clock,
    chips: Chips | None,
    screen: Screen,
    own: list[GoodTimes],
    rows: list[GoodTimes],
) -> TimeCut:
    """What the screen does to the time of an HDU, whose file had the good times `own`.

    `rows` are the spans of the rows that are left, which need not lie in those.
    """
    span = Intervals.between(*span_of(header, clock))
    own = sorted(own, key=lambda each: not (chips and each.is_for(chips.numbers)))
    pairs = [(was := each.on(clock), was & screen.on(clock, each.chips)) for each in own]
    good: dict[int | None, GoodTime | None] = {}
    for chip in set(exposures(header).values()):
        ontime = number(header, "ONTIME" if chip is None else f"ONTIME{chip}")
        its = chips if chip is None else Chips("", frozenset({chip}))
        if not own:
            good[chip] = _without_intervals(header, ontime, span, span & screen.on(clock, its))
        elif chip is None:
            good[chip] = _likeliest(pairs, ontime)
        elif table := _table_for(chip, own):
            was = table.on(clock)
            good[chip] = GoodTime(was.total, (was & screen.on(clock, its)).total)
    pairs = pairs or [(span, span & screen.on(clock, chips))]
    is_cut = any(GoodTime(was.total, now.total).is_cut for was, now in pairs)
    left = Intervals.union([*(now for _, now in pairs), *(each.on(clock) for each in rows)])
    known = {chip: each for chip, each in good.items() if each is not None}
    return TimeCut(clock, left.span if is_cut else None, known)


def _table_for(chip: int, own: list[GoodTimes]) -> GoodTimes | None:
    if not any(each.chips for each in own):
        return own[0]  # good times that name no chip are those of all
    return next((each for each in own if each.is_for(frozenset({chip}))), None)


def _likeliest(pairs: list[tuple[Intervals, Intervals]], ontime: float | None) -> GoodTime:
    """Missions differ on which table ONTIME is the sum of: the first, another, or all together."""
    sums = [GoodTime(was.total, now.total) for was, now in pairs]
    sums.append(GoodTime(*(Intervals.union(side).total for side in zip(*pairs, strict=True))))
    agreeing = (each for each in sums if math.isclose(each.before, ontime or 0, rel_tol=1e-7))
    return next(agreeing, sums[0]) if ontime else sums[0]


def _without_intervals(
    header: Header, ontime: float | None, span: Intervals, left: Intervals
) -> GoodTime | None:
    """Only if nothing is cut, or the HDU had no gaps, does its span say what is left."""
    if not math.isfinite(left.total) or not math.isfinite(span.total):
        return None
    if ontime is None:
        factor = next(filter(None, (number(header, key) for key in DEAD_TIME)), 1)
        ontime = (number(header, "LIVETIME") or number(header, "EXPOSURE") or 0) / factor
    if math.isclose(ontime, left.total, rel_tol=1e-9):
        return GoodTime(ontime, ontime)  # it was screened by these very times before
    good = GoodTime(span.total, left.total)
    whole = not good.is_cut or not left.total or math.isclose(ontime, span.total, rel_tol=1e-6)
    return good if whole else None
