"""One table as a series of tables."""

from __future__ import annotations

import math
import time

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import UsageError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
)
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.intervals import holds_one_number
from fitsstream.data.scaling import as_doubles
from fitsstream.data.schema import Schema
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.tables.writer import TableWriter
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.clock import Clock, time_columns
from fitsstream.keywords.segments import Segmented, of_each_segment
from fitsstream.keywords.selector import HDUNames
from fitsstream.keywords.table import made_true
from fitsstream.keywords.time_cuts import TimeCut
from fitsstream.keywords.times import exposures, time_keywords
from fitsstream.keywords.values import changed
from fitsstream.runtime.queue import Queue
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


@checked
def segment(rows: int, *, seconds: float | None = None, hdu: HDUNames | None = None) -> Stage:
    """Cut a table into a series of complete tables, each sent on as soon as it is full.

    They are numbered from 1 in SEGMENT and EXTVER, and concat joins them again. Each has the
    TSTART and TSTOP of its own rows, and no exposure; concat gives the whole table's back.

    Args:
        rows: The most rows in one table.
        seconds: Also end a table when its first row has waited this long.
        hdu: The tables to cut. The default is every table.

    Example:
        fitsstream pipe - - where 'ENERGY > 500' segment 10000 --seconds 2
    """
    if rows % 1:
        raise UsageError(f"segment: rows must be a whole number, not {rows}")
    if rows < 1 or (seconds is not None and not seconds > 0):
        raise UsageError("segment: the rows and the seconds must be above 0")
    cut = _segment(int(rows), seconds, hdu=hdu)
    return cut if seconds is None else _ticking(seconds / 10) | cut


@stage
async def _ticking(events: EventStream, interval: float) -> Events:
    """Send an empty DataEvent whenever data has paused for this long."""
    import anyio

    runtime = events._context.runtime
    queue = Queue[Event](runtime, 1)

    # Waiting with a timeout on the stream itself would cancel the source.
    async def forward() -> None:
        try:
            async for event in events:
                await queue.put(event)
        except Exception as error:
            queue.end(error)
        queue.end()

    task = runtime.spawn(forward)
    try:
        event: Event | None = FileEnd()
        while True:
            with anyio.move_on_after(interval if isinstance(event, DataEvent) else None):
                await queue.wait()
            if not queue.is_ready:
                yield DataEvent(memoryview(b""))
            elif (event := await queue.get()) is None:
                return
            else:
                yield event
    finally:
        await task.stop()


class _Series:
    """The headers of one table's segments."""

    def __init__(self, hdu: AsyncHDU, schema: Schema, is_timed: bool) -> None:
        self.whole, self.place = changed(hdu.header), 1
        self._warn, self._clock = hdu.warn, Clock.of(self.whole)
        self._span = math.inf, -math.inf
        # Headers can be long and segments short, so the rules are shown only what concerns them.
        self._keywords = of_each_segment(self.whole)
        self._concerned = Header(c for c in self.whole.cards if c.keyword in self._keywords)
        # Rows that are not moments, such as a spectrum's, each have the whole exposure.
        is_cut = bool(time_keywords(self.whole))
        columns = [schema.columns[n - 1] for n in time_columns(self.whole) if is_cut]
        columns = list(filter(holds_one_number, columns))
        self._columns = [each for each in columns if each.name.upper() == "TIME"] or columns
        self.looks_ahead = bool(self._columns and exposures(self.whole)) and not is_timed
        """Whether a full segment waits for one more row, to tell `concat` that it is not the last.

        A table that states its exposure has ended, so nobody is waiting for it live.
        """

    def see(self, rows: Rows) -> None:
        for column in self._columns:
            times = as_doubles(Batch(rows).column(column.number - 1))
            if len(times := times[np.isfinite(times)]):
                convert = self._clock.in_unit(column.unit).to(self._clock)
                low, high = convert(float(times.min())), convert(float(times.max()))
                self._span = min(self._span[0], low), max(self._span[1], high)

    def next_header(self, is_last: bool) -> Header:
        header, (low, high) = self._concerned, self._span
        if self._columns and not (is_last and self.place == 1):
            # FITS 4.0 section 9.4.2: a row stands for a bin, in which TIMEPIXR places its time.
            width, place = abs(number(self.whole, "TIMEDEL") or 0), number(self.whole, "TIMEPIXR")
            before = width * (0.5 if place is None else place)
            span = (low - before, high + width - before) if low <= high else None
            header = made_true(header, TimeCut(self._clock, span, {}), self._warn)
        change = Segmented(self.place, self.looks_ahead and not is_last, self._concerned)
        header = made_true(header, change, self._warn)
        self.place, self._span = self.place + 1, (math.inf, -math.inf)
        new = {card.keyword: card for card in header.cards}
        cards = [
            new.pop(c.keyword, None) if c.keyword in self._keywords else c for c in self.whole.cards
        ]
        return Header([*filter(None, cards), *new.values()])


@builtin
@hdu_stage
async def _segment(hdu: AsyncHDU, most: int, seconds: float | None) -> Output:
    schema, source = table_schema(hdu), hdu._input
    series, due = _Series(hdu, schema, seconds is not None), math.inf
    writer = TableWriter(series.whole, source.limits, hold=True)
    try:
        async for rows in source.own(read_rows(source, schema, decoding=False)):
            while len(rows) or time.monotonic() >= due:
                if not writer.rows and seconds is not None:
                    due = time.monotonic() + seconds
                room = most - writer.rows
                writer.add(part := rows.take(slice(room)).compacted())
                series.see(part)
                rows = rows.take(slice(room, None))
                is_ready = writer.rows == most and (len(rows) or not series.looks_ahead)
                if is_ready or time.monotonic() >= due:
                    for event in writer.finish(series.next_header(is_last=False)):
                        yield event
                    writer.close()
                    writer, due = TableWriter(series.whole, source.limits, hold=True), math.inf
        if writer.rows or series.place == 1:
            for event in writer.finish(series.next_header(is_last=True)):
                yield event
    finally:
        writer.close()
