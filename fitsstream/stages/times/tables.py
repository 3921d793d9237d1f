"""Finding tables of good times: in another file, or in the very file that is streaming past.

A file's good times mostly follow its events. A file on disk is then read a second time, passing
over all else. From any other source, the events wait in the spool until the times have come.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.core.events import Event, FileStart, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.limits import Limits
from fitsstream.data.batch import Batch, Decoding
from fitsstream.data.intervals import edge_columns, holds_one_number
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.data.schema import TABLES, Column, Schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import stored_rows
from fitsstream.hdu.walk import Walk, unpacked
from fitsstream.keywords.chips import ChipFinder, Chips
from fitsstream.keywords.clock import Clock
from fitsstream.keywords.selector import Selection, Term, held_kind, wildcard_match
from fitsstream.pipeline.pipeline import read
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.parking import Parking

ANY_GTI = "*GTI*"


class Wanted(NamedTuple):
    """The first table of these names; and with `by_chip`, the first for each further chip."""

    terms: tuple[Term, ...]
    columns: tuple[str, ...] = ()
    """The names of its starts and its stops, if they are not the usual ones."""
    by_chip: bool = False


@dataclass
class TimeTable:
    header: Header
    clock: Clock
    chips: Chips | None
    columns: list[Column]
    parts: list[Array] = field(default_factory=list)

    @property
    def edges(self) -> Array:
        """The starts and the stops, in the table's own order."""
        return np.hstack([np.zeros((2, 0)), *self.parts])


Found = dict[Wanted, list[TimeTable]]
Others = Mapping[tuple[str, Wanted], list[TimeTable]]
"""By the name of their file."""


class _Search:
    """Is shown the HDUs of one file in turn."""

    def __init__(self, wanted: Collection[Wanted]) -> None:
        self.found: Found = {each: [] for each in wanted}
        self.open = list(self.found)
        self._finder, self._clock = ChipFinder(), Clock()
        self._chips: Chips | None = None
        self._due: list[Wanted] = []

    def wants(self, head: HeaderEvent) -> bool:
        """If so, it is to be given the header and then the rows of what the HDU holds."""
        self._clock = Clock.of(head.header, self._clock)
        self._finder.see(head.header)
        self._chips = self._finder.chips_of(head.header)
        is_table = (held_kind(head) or head.layout.kind) in TABLES
        self._due = [each for each in self.open if is_table and self._is_new(each, head)]
        return bool(self._due)

    def _is_new(self, wanted: Wanted, head: HeaderEvent) -> bool:
        for known in self.found[wanted]:
            if not (self._chips and known.chips) or known.chips.numbers & self._chips.numbers:
                return False
        return any(term.matches(head) for term in wanted.terms)

    def begin(self, header: Header) -> None:
        for wanted in self._due:
            columns = _edge_columns(Schema.of(header), wanted.columns)
            clock = self._clock.in_unit(columns[0].unit)
            self.found[wanted].append(TimeTable(header, clock, self._chips, columns))
            if not (wanted.by_chip and self._chips):
                self.open.remove(wanted)

    def add(self, batch: Batch) -> None:
        for table in (self.found[wanted][-1] for wanted in self._due):
            edges = [as_doubles(batch.column(each.number - 1)) for each in table.columns]
            table.parts.append(np.stack(edges))


def _edge_columns(schema: Schema, names: tuple[str, ...]) -> list[Column]:
    def named(name: str) -> Column | None:
        alike = (c for c in schema.columns if wildcard_match(c.name.upper(), name.upper()))
        column = schema.find(name) or next(alike, None)
        return column if column and holds_one_number(column) else None

    columns = [*map(named, names)] if names else edge_columns(schema)
    for column, name in zip(columns, names or ("START", "STOP"), strict=True):
        if column is None:
            raise FormatError(f"a table of good times needs a {name} column of numbers")
    return [column for column in columns if column]


def tables_in(file: object, wanted: Collection[Wanted], first_only: bool = False) -> Found:
    """This blocks, and reads no further than it must; with `first_only`, into no second file."""
    search = _Search(wanted)
    with read(file, check_cards=False).hdus() as hdus:
        for number, hdu in enumerate(hdus):
            if number != hdu.index and first_only:
                break
            if search.wants(hdu._stored.head):
                with hdu._input.located():
                    search.begin(hdu.header)
                for batch in hdu.batches():
                    search.add(batch)
            if not search.open:
                break
    return search.found


class _File:
    """One file on its way through. An HDU that needs good times does not leave before they come."""

    def __init__(self, own: Collection[Wanted], others: Others, limits: Limits) -> None:
        self.search = _Search(own)
        self.parked: Parking | None = None
        self._others, self._limits = others, limits

    def hold(self) -> Parking:
        self.parked = self.parked or Parking(self._limits.spool)
        return self.parked

    def put(self, event: Event) -> list[Event]:
        if self.parked is None:
            return [self._noted(event)]
        self.parked.park(event)
        return []

    def release(self) -> Iterator[Event]:
        if self.parked is not None:
            yield from map(self._noted, self.parked.events())
            self.close()

    def _noted(self, event: Event) -> Event:
        if not isinstance(event, HeaderEvent):
            return event
        return replace(event, _time_tables={**self._others, **self.search.found})

    async def read(self, stored: HDUInput) -> None:
        """A table that is wanted, which waits meanwhile."""
        await stored.settle()
        self.hold().park(stored.head)
        stored.watch(self.hold().park)
        hdu = await unpacked(stored)
        self.search.begin(hdu.header)
        async for rows in hdu.own(stored_rows(hdu, Schema.of(hdu.header))):
            self.search.add(Batch(rows, Decoding(warn=hdu.warn)))
        while await stored.next() is not None:
            pass

    def close(self) -> None:
        if self.parked is not None:
            self.parked.close()
        self.parked = None


async def with_time_tables(
    events: EventStream,
    own: Collection[Wanted],
    terms: tuple[Term, ...],
    others: Others,
    pristine: bool = False,
) -> Events:
    """The events, each header with the `others` and its file's `own` as its `_time_tables`.

    `terms` name the HDUs that need them. `pristine` says that earlier stages have left them alone.
    """
    context, selection, path = events._context, Selection(terms), None
    file = _File(own, others, events.limits)
    try:
        async with aclosing(Walk(events)) as walk:
            async for hdu in walk:
                if not isinstance(hdu, HDUInput):
                    if isinstance(hdu, FileStart):
                        file = _File(own, others, events.limits)
                        path = context.path if pristine or events._is_first else None
                    for event in file.release():
                        yield event
                    yield hdu
                    continue
                search = file.search
                needs_them = selection(hdu.head) and bool(terms or hdu.layout.axes)
                if needs_them and search.open and path is not None:
                    found = await context.runtime.offload(tables_in, path, own, True, abandon=True)
                    search.found, search.open = found, []
                is_wanted = bool(search.open) and search.wants(hdu.head)
                if search.open and needs_them:
                    file.hold()
                was_waiting = file.parked is not None
                if is_wanted:
                    await file.read(hdu)
                else:
                    async for event in hdu.own(hdu.whole(skippable=not was_waiting)):
                        for each in file.put(event):
                            yield each
                if not (was_waiting and search.open):
                    for event in file.release():
                        yield event
    finally:
        file.close()
