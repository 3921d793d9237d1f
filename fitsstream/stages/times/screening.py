"""The work of `gti`: rows are chosen, the file's own good times narrowed, and headers made true.

An exposure is the sum of the file's own good times, which come after its events. So from the first
header that states one, the file waits in a spool until it has ended.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, replace

import numpy as np

from fitsstream.core.checksum import reseal
from fitsstream.core.errors import FitsWarning, MisfitError
from fitsstream.core.events import Event, FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import text
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.encode import finish_header
from fitsstream.data.intervals import Intervals, edge_columns
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.data.schema import TABLES, Column, Schema
from fitsstream.data.widening import recast, stored_as
from fitsstream.hdu.fitting import Misfits, table_schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.tables.writer import write_table
from fitsstream.hdu.view import AsyncHDU
from fitsstream.hdu.walk import Walk, report_missing, unpacked
from fitsstream.keywords.chips import ChipFinder, Chips, is_good_times
from fitsstream.keywords.clock import OF_THE_ZERO, Clock
from fitsstream.keywords.segments import is_segment
from fitsstream.keywords.selector import Selection, Term, held_kind, is_tiled
from fitsstream.keywords.table import made_true
from fitsstream.keywords.times import exposures, time_keywords
from fitsstream.keywords.values import changed, with_late_values
from fitsstream.stages.times.good_times import GoodTimes, Screen, screen_of, time_cut
from fitsstream.stages.times.tables import Wanted, with_time_tables
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Late, builtin, stage


@dataclass
class _Cut:
    """An HDU whose header is yet to be made true."""

    head: HeaderEvent
    header: Header
    """The latest that is known."""
    clock: Clock
    chips: Chips | None
    has_warned: bool = False


class _File:
    """One file on its way through. Its output goes through `put`."""

    def __init__(self, events: EventStream, screen: Screen) -> None:
        self.screen, self.chips, self.clock = screen, ChipFinder(), Clock()
        self.own: dict[int, GoodTimes] = {}
        """Its tables of good times as they were, by their places."""
        self.rows: dict[int, GoodTimes] = {}
        """For each table that is screened, the span of the rows that are left."""
        self.has_unscreened_events = False
        """If so, its good times and its primary must stay true of those."""
        self._events = events
        self._screened = self._needs_own = False
        self._parked: Parking | None = None
        self._cut: dict[int, _Cut] = {}

    @property
    def is_waiting(self) -> bool:
        return self._parked is not None

    def will_cut(self, head: HeaderEvent, chips: Chips | None, screens: bool) -> Iterator[Event]:
        """Note that this HDU loses time. A primary does only if a table is screened."""
        primary = self._cut.get(0) if screens and not self._screened else None
        if primary and not any(keyword in primary.header for keyword in OF_THE_ZERO):
            # A primary repeats its table's times, but often not what they are counted from.
            primary.clock = replace(Clock.of(primary.header, self.clock), zero=self.clock.zero)
        self._screened |= screens
        if time_keywords(head.header):
            self._cut[head.index] = _Cut(head, head.header, self.clock, chips)
            self._needs_own |= bool(exposures(head.header)) or is_good_times(head.header)
        if self._needs_own or (self._cut and not self._screened):
            self._parked = self._parked or Parking(self._events.limits.spool)
        else:
            yield from self.release()

    def put(self, event: Event, index: int) -> list[Event]:
        cut = self._cut.get(index)
        if cut and isinstance(event, HeaderEvent | HDUEnd) and event.header is not None:
            cut.header = event.header
            if self._parked is None:
                event = replace(event, header=self._true_header(cut, []))
        if self._parked is not None:
            self._parked.park(event)
            return []
        if isinstance(event, HDUEnd):
            self._cut.pop(index, None)
        return [event]

    def release(self) -> Iterator[Event]:
        if self._parked is None:
            return
        if self.has_unscreened_events or not self._screened:
            self._cut.pop(0, None)
        cut = None
        for event in self._parked.events():
            if isinstance(event, HeaderEvent) and (cut := self._cut.pop(event.index, None)):
                own = [self.own[event.index]] if event.index in self.own else [*self.own.values()]
                event = replace(event, header=self._true_header(cut, own), provisional=False)
            elif isinstance(event, HDUEnd) and cut:
                event = replace(event, header=None)
            yield event
        self.close()

    def _true_header(self, cut: _Cut, own: list[GoodTimes]) -> Header:
        head, header = cut.head, cut.header

        def warn(code: str, message: str) -> None:
            if not cut.has_warned:  # a provisional header and its final one lose the same
                place = self._events._place.source, head.index, head.offset
                self._events._context.warn(FitsWarning(code, message, *place))
            cut.has_warned = True

        rows = [each for index, each in self.rows.items() if head.index in (0, index)]
        change = time_cut(header, cut.clock, cut.chips, self.screen, own, rows)
        if (true := made_true(header, change, warn)) != header and "CHECKSUM" in true:
            reseal(true, header)
        return true

    def close(self) -> None:
        if self._parked is not None:
            self._parked.close()
        self._parked = None


@builtin
@stage
async def own_good_times(events: EventStream, wanted: Wanted) -> Events:
    async with aclosing(with_time_tables(events, [wanted], (), {})) as noted:
        async for event in noted:
            yield event


@builtin
@stage
async def gti(
    events: EventStream, name: str, given: Screen | Late | Wanted, terms: tuple[Term, ...]
) -> Events:
    """What is only `Wanted` comes with each header, from `own_good_times`."""
    runtime = events._context.runtime
    screen = await runtime.offload(given.value, abandon=True) if isinstance(given, Late) else given
    selection, misfits = Selection(terms), Misfits("gti", chosen=bool(terms))
    own, screen = (screen, Screen([])) if isinstance(screen, Wanted) else (None, screen)
    file = _File(events, screen)
    try:
        async with aclosing(Walk(events)) as walk:
            async for hdu in walk:
                if not isinstance(hdu, HDUInput):
                    for each in file.release():
                        yield each
                    file = _File(events, screen) if isinstance(hdu, FileStart) else file
                    if isinstance(hdu, FileEnd):
                        misfits.end_file(events)
                    yield hdu
                    continue
                chosen = selection(hdu.head)
                if own and not file.screen.tables:
                    file.screen = screen_of(hdu.head._time_tables[own])
                async for each in hdu.own(_one_hdu(hdu, name, file, misfits if chosen else None)):
                    yield each
    finally:
        file.close()
    report_missing(selection, events)
    misfits.require_a_fit(selection)


async def _one_hdu(stored: HDUInput, name: str, file: _File, misfits: Misfits | None) -> Events:
    """`misfits` is None for an HDU that was not chosen."""
    if not stored.head.index and time_keywords(stored.header) and not stored.layout.size:
        await stored.settle()
    hdu = await unpacked(stored) if misfits or held_kind(stored.head) in TABLES else stored
    file.clock = Clock.of(hdu.header, file.clock)
    file.chips.see(hdu.header)
    chips, output, screens = file.chips.chips_of(hdu.header), None, False
    is_table = hdu.layout.kind in TABLES and not is_tiled(hdu.header)
    if misfits is not None:
        try:
            output = _good_rows(hdu, table_schema(AsyncHDU(stored, hdu)), name, file, chips)
            misfits.fitted = screens = True
        except MisfitError as misfit:
            misfits.note(misfit, stored, too_late=False)
    elif (
        is_table and "EVENT" in (text(hdu.header, "HDUCLAS1") + text(hdu.header, "EXTNAME")).upper()
    ):
        file.has_unscreened_events = True
    narrows = is_table and file.screen.tables and not file.has_unscreened_events
    if output is None and narrows and is_good_times(hdu.header):
        output = _narrowed(hdu, file, chips)
    is_bare = not hdu.head.index and hdu.layout.kind is Kind.IMAGE and not hdu.layout.size
    if output is not None or is_bare:
        for event in file.will_cut(hdu.head, chips, screens):
            yield event
    index, offset = stored.head.index, stored.head.offset
    async for event in stored.own(output or stored.whole(skippable=not file.is_waiting)):
        if output is not None and isinstance(event, HeaderEvent):
            event = replace(event, index=index, offset=offset)
        for each in file.put(event, index):
            yield each


async def _written(hdu: HDUInput, header: Header, rows: AsyncGenerator[Rows, None]) -> Events:
    early = hdu.header
    async for event in hdu.own(write_table(changed(header), hdu.own(rows), hdu.limits)):
        if (
            isinstance(event, HeaderEvent | HDUEnd)
            and event.header
            and hdu.final_header is not early
        ):
            event = replace(event, header=with_late_values(event.header, early, hdu.final_header))
        yield event


def _good_rows(
    hdu: HDUInput, schema: Schema, name: str, file: _File, chips: Chips | None
) -> Events:
    column, decoding = schema[name], Decoding(warn=hdu.warn)
    if column.scaling is None or column.shape or column.in_heap:
        raise MisfitError(f"{column.name} does not hold one number in each row")
    if not file.screen.tables:
        raise MisfitError("the file has no table of good times; name a FILE that has one")
    clock, index, span = file.clock.in_unit(column.unit), hdu.head.index, [np.inf, -np.inf]
    is_good = file.screen.test(schema, clock, chips, hdu.warn)

    def keep(rows: Rows) -> Array:
        batch = Batch(rows, decoding)
        times = as_doubles(batch.column(column.number - 1))
        positions = np.flatnonzero(is_good(batch, times))
        if file.is_waiting and len(times := times[positions]):
            span[:] = min(span[0], times.min()), max(span[1], times.max())
            file.rows[index] = GoodTimes(Intervals.between(*span), clock)
        return positions

    return _written(hdu, hdu.header, read_rows(hdu, schema, keep=keep, decoding=False))


def _narrowed(hdu: HDUInput, file: _File, chips: Chips | None) -> Events | None:
    """A table of good times, with only the parts that the screen leaves."""
    old, header = Schema.of(hdu.header, hdu.layout), hdu.header.copy()
    edges: list[Column] = [each for each in edge_columns(old) if each]
    if len(edges) < 2 or any(each.problem for each in old.columns):
        return None
    narrow = [each for each in edges if old.kind is Kind.TABLE or each.code != "D"]
    for column in narrow:  # the screen's edges would be rounded
        header = stored_as(header, column, np.dtype(np.float64))
    new = finish_header(header, len(old.columns)) if narrow else old
    clock = file.clock.in_unit(edges[0].unit)
    screen = file.screen.on(clock, chips)

    async def parts() -> AsyncGenerator[Rows, None]:
        seen = []
        async for rows in hdu.own(read_rows(hdu, old)):
            batch = Batch(rows, Decoding(warn=hdu.warn))
            starts, stops = (as_doubles(batch.column(each.number - 1)) for each in edges)
            seen.append(Intervals.of(starts, stops))
            which, *left = screen.overlaps(starts, stops)
            values = {column.number: each for column, each in zip(edges, left, strict=True)}
            yield recast(rows.take(which), new, values)
        if is_segment(header) and header["SEGMENT"] != 1 and hdu.head.index - 1 in file.own:
            seen.append(file.own.pop(hdu.head.index - 1).on(clock))
        file.own[hdu.head.index] = GoodTimes(Intervals.union(seen), clock, chips)

    return _written(hdu, header, parts())
