"""One table of `concat`'s output, while the tables that make it up arrive."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.events import Event
from fitsstream.core.header import Header
from fitsstream.core.limits import Limits
from fitsstream.core.lookup import discard, integer, text
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.encode import Values, finish_header
from fitsstream.data.intervals import Intervals, edge_columns
from fitsstream.data.ragged import Ragged
from fitsstream.data.rearranging import Rearrangement
from fitsstream.data.scaling import as_doubles
from fitsstream.data.schema import Column, Schema
from fitsstream.data.widening import obstacle, recast, stored_as, widened
from fitsstream.hdu.tables.writer import TableWriter
from fitsstream.keywords.chips import Chips, is_good_times
from fitsstream.keywords.clock import Clock, Conversion, seconds_in, time_columns
from fitsstream.keywords.columns import rearranged
from fitsstream.keywords.joins import Joined
from fitsstream.keywords.rules import Warn
from fitsstream.keywords.segments import MORE, Reunited, is_segment, own_version
from fitsstream.keywords.table import made_true

_MOST_INTERVALS = 1 << 20  # that are looked through for overlaps


class JoinedTable:
    """Call `begin`, `add` for each batch, and `end`, for each table; then `events`.

    The rows wait in a spool as they came, since only the last table settles how wide they must be.
    """

    def __init__(
        self, header: Header, clock: Clock, chips: Chips | None, limits: Limits, warn: Warn
    ) -> None:
        self.chips, self.version = chips, own_version(header)
        self._first, self._clock, self._limits, self._warn = Schema.of(header), clock, limits, warn
        self._moments = time_columns(header)
        self._edges = edge_columns(self._first) if is_good_times(header) else [None]
        self._intervals: list[np.ndarray] = []
        self._held = TableWriter(header, limits, mixed=True)
        self._schemas = {self._first.storage: self._first}
        self._steps: list[Callable[[Rows], Rows]] = []
        self._schema = self._first
        self._header: Header | None = None
        # The latest table, with the segments that have followed it, and their places.
        self._latest: tuple[Header, Clock] | None = None
        self._place = self._count = 0
        self._has_next = False

    def continues(self, header: Header) -> bool:
        """Whether this is a further segment of the table that came last."""
        return is_segment(header) and 0 < self._place < (integer(header, "SEGMENT") or 0)

    def begin(self, header: Header, schema: Schema, clock: Clock, name: str) -> Header:
        """Check the next table. Gives its header with the columns in the first table's order."""
        self._steps = []
        if (order := _order(self._first, schema)) is not None:
            header = rearranged(header, [each.number for each in order])
            self._steps.append(Rearrangement(schema := finish_header(header, len(order)), order))
        if difference := self._difference(schema):
            raise StageError(f"concat: this table {name} is unlike the first: {difference}")
        if self._clock.epoch is None:
            self._clock = replace(self._clock, epoch=clock.epoch)
        conversions = {}
        for n in self._moments:
            ours, theirs = self._first.columns[n - 1], schema.columns[n - 1]
            conversion = clock.in_unit(theirs.unit).to(self._clock.in_unit(ours.unit))
            if conversion.is_needed and theirs.scaling is not None:
                conversions[n] = conversion
        if conversions:
            self._steps.append(converter := _TimeConverter(header, schema, conversions))
            schema = converter.schema
        elif not self._moments and Clock.of(header, self._clock).to(self._clock).is_needed:
            message = f"{name} has another TIMEZERO, MJDREF or TIMEUNIT than in the first file"
            self._warn("times-not-converted", f"{message}, but no column known to hold times")
        self._schema = self._schemas.setdefault(schema.storage, schema)
        return header

    def _difference(self, later: Schema) -> str | None:
        first = self._first
        if (first.kind, len(first.columns)) != (later.kind, len(later.columns)):
            return f"it is a {later.kind} of {len(later.columns)} columns, not {len(first.columns)}"
        alike = first.storage == later.storage
        for ours, theirs in zip(first.columns, later.columns, strict=True):
            units = ours.unit, theirs.unit
            trait = None if alike else obstacle(ours.require(), theirs.require())
            converts = ours.number in self._moments and all(map(seconds_in, units))
            trait = "unit" if units[0] != units[1] and not converts else trait
            if trait := "name" if ours.name.upper() != theirs.name.upper() else trait:
                return f"column {ours.number} ({ours.name}) has another {trait}"
        return None

    def add(self, rows: Rows) -> None:
        for part in rows.parts(self._schema.width):
            for step in self._steps:
                part = step(part)
            self._held.add(part := replace(part, schema=self._schema))
            if all(self._edges) and self._held.rows <= _MOST_INTERVALS:
                edges = (Batch(part).column(each.number - 1) for each in self._edges if each)
                self._intervals.append(np.array(list(map(as_doubles, edges))))

    def end(self, header: Header, clock: Clock) -> None:
        if self._latest is not None and self.continues(header):
            self._latest = self._joined(*self._latest, header, clock, adds=False), self._latest[1]
            self._count += 1
        else:
            self._take_latest()
            self._latest, self._count = (header, clock), 1
        self._place = (integer(header, "SEGMENT") or 0) * is_segment(header)
        self._has_next = header.get(MORE) is True

    def _joined(
        self, first: Header, ours: Clock, later: Header, theirs: Clock, adds: bool
    ) -> Header:
        return made_true(first, Joined(first, later, (ours, theirs), adds), self._warn)

    def _take_latest(self) -> None:
        if self._latest is None:
            return
        (header, clock), self._latest = self._latest, None
        if self._place:
            is_whole = self._count == self._place and not self._has_next
            header = made_true(header, Reunited(is_whole), self._warn)
        if self._header is not None:
            header = self._joined(self._header, self._clock, header, clock, adds=True)
        self._header = header

    def header(self) -> Header:
        """What is true of all the tables, but for the formats of the columns."""
        self._take_latest()
        assert self._header is not None
        return self._header

    def time_counted_twice(self) -> float:
        """In a table of good times, by how much the intervals overlap."""
        starts, stops = np.hstack([np.zeros((2, 0)), *self._intervals])
        with np.errstate(all="ignore"):
            listed = float((stops - starts)[starts <= stops].sum())
        twice = listed - Intervals.of(starts, stops).total
        return twice if twice > 1e-9 * listed else 0

    def events(self) -> Iterator[Event]:
        header = self.header().copy()
        discard(header, "CHECKSUM", "DATASUM")
        if len(self._schemas) == 1:
            yield from self._held.finish(header)
            return
        header = widened(header, list(self._schemas.values()), self._held.batches)
        schema = Schema.of(header)
        with closing(TableWriter(header, self._limits, self._held.rows)) as writer:
            yield from writer.start()
            for rows in self._held.batches():
                for part in rows.parts(schema.width):
                    yield from writer.add(recast(part, schema))
            yield from writer.finish()

    def close(self) -> None:
        self._held.close()


def _order(first: Schema, later: Schema) -> list[Column] | None:
    """The later table's columns in the first's order, if they are the same in another."""
    wanted, found = ([name.upper() for name in each.names] for each in (first, later))
    if wanted == found or sorted(wanted) != sorted(found) or len(set(found)) < len(found):
        return None
    return [later.columns[found.index(name)].require() for name in wanted]


class _TimeConverter:
    """Puts the times of a table on another clock, in a type that has room for them."""

    def __init__(self, header: Header, schema: Schema, conversions: dict[int, Conversion]) -> None:
        self._conversions, header = conversions, header.copy()
        self._doublets = {n for n in conversions if text(header, f"TFORM{n}").upper() == "2D"}
        self._whole = set()
        for n, (scale, shift) in conversions.items():
            column = schema.columns[n - 1]
            integers = column.scaling is not None and column.scaling.dtype.kind == "i"
            # A count of nanoseconds has more digits than a real.
            if integers and column.code == "K" and scale == 1 and shift % 1 == 0:
                self._whole.add(n)
            else:
                header = stored_as(header, column, np.dtype(np.float64))
        for column in schema.columns:
            column.require()
        self.schema = finish_header(header, len(schema.columns))

    def __call__(self, rows: Rows) -> Rows:
        batch = Batch(rows)
        with np.errstate(all="ignore"):
            values = {n: self._converted(n, batch.column(n - 1)) for n in self._conversions}
        return recast(rows, self.schema, values)

    def _converted(self, n: int, times: Values) -> Values:
        if isinstance(times, Ragged):
            return Ragged(np.asanyarray(self._converted(n, times.values)), times.offsets)
        scale, shift = self._conversions[n]
        if n in self._whole:
            if abs(shift) + np.abs(as_doubles(np.ma.compressed(times))).max(initial=0) >= 2**63:
                raise StageError("concat: a time does not fit 64 bits on the first file's clock")
            return times + int(shift)
        # FITS 4.0 section 9.2.2: the two parts of a doublet add up to one time.
        return as_doubles(times) * scale + (np.array([shift, 0]) if n in self._doublets else shift)
