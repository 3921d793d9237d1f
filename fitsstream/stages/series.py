"""One table as a series of tables, and back."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from fitsstream.core.errors import StageError, UsageError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
    FileStart,
    HeaderEvent,
    SpecialRecords,
)
from fitsstream.core.keywords import discard, integer
from fitsstream.core.selector import HDUNames, Selection, Term, hdu_name, parse_hdus
from fitsstream.data.schema import Column, Schema
from fitsstream.pipeline.hdu_input import HDUInput
from fitsstream.pipeline.parking import Parking
from fitsstream.pipeline.stage import Stage, builtin, stage
from fitsstream.pipeline.stream import Events, EventStream
from fitsstream.pipeline.table_reader import read_rows
from fitsstream.pipeline.table_writer import TableWriter
from fitsstream.stages.rewriting import TABLES, changed, data_stage, is_tiled, table_schema
from fitsstream.stages.selection import report_missing


def segment(rows: int, *, seconds: float | None = None, hdu: HDUNames | None = None) -> Stage:
    """Cut a table into a series of complete tables, each sent on as soon as it is full.

    They are numbered from 1 in SEGMENT and EXTVER, and concat joins them again.

    Args:
        rows: The most rows in one table.
        seconds: Also end a table when its first row has waited this long.
        hdu: The tables to cut. The default is every table.

    Example:
        fitsstream pipe - - where 'ENERGY > 500' segment 10000 --seconds 2
    """
    if rows < 1 or (seconds is not None and not seconds > 0):
        raise UsageError("segment: the rows and the seconds must be above 0")
    cut = data_stage("segment", hdu, _segment, rows, seconds)
    return cut if seconds is None else _ticking(seconds / 10) | cut


def concat(*, hdu: HDUNames | None = None) -> Stage:
    """Make one file of a stream of files, in which like tables become one.

    Tables are matched by EXTNAME, in their order, and must have the same columns. Headers, and
    all other HDUs, are those of the first file.

    Args:
        hdu: The tables to join. The default is every table.

    Example:
        cat run*.fits | fitsstream pipe - night.fits concat
    """
    return _concat(() if hdu is None else parse_hdus(hdu))


@stage
async def _ticking(events: EventStream, interval: float) -> Events:
    """Send an empty DataEvent whenever data has paused for this long."""
    import anyio

    send, receive = anyio.create_memory_object_stream[Event | Exception | None](1)

    # Waiting with a timeout on the stream itself would cancel the source.
    async def forward() -> None:
        try:
            async for event in events:
                await send.send(event)
        except Exception as error:
            await send.send(error)
        await send.send(None)

    with send, receive:
        task = events._context.runtime.spawn(forward)
        try:
            item: Event | Exception | None = FileEnd()
            while True:
                with anyio.move_on_after(interval if isinstance(item, DataEvent) else None) as wait:
                    item = await receive.receive()
                if item is None:
                    return
                if isinstance(item, Exception):
                    raise item
                yield DataEvent(memoryview(b"")) if wait.cancelled_caught else item
        finally:
            await task.stop()


async def _segment(hdu: HDUInput, most: int, seconds: float | None) -> Events:
    schema, header = table_schema(hdu), changed(hdu.header)
    count, due = 0, float("inf")

    def begin() -> TableWriter:
        header.set("SEGMENT", count + 1, "place in a series of tables")
        header["EXTVER"] = count + 1
        return TableWriter(header, hdu.limits, hold=True)

    writer = begin()
    try:
        async for rows in hdu.own(read_rows(hdu, schema, decoding=False)):
            while len(rows) or time.monotonic() >= due:
                if not writer.rows and seconds is not None:
                    due = time.monotonic() + seconds
                room = most - writer.rows
                writer.add(rows.take(slice(room)).compacted())
                rows = rows.take(slice(room, None))
                if writer.rows == most or time.monotonic() >= due:
                    for event in writer.finish():
                        yield event
                    writer.close()
                    count, due = count + 1, float("inf")
                    writer = begin()
        if writer.rows or not count:
            for event in writer.finish():
                yield event
    finally:
        writer.close()


def _traits(column: Column) -> dict[str, Any]:
    form: Any = column.form
    return {
        "name": column.name.upper(),
        "format": replace(form, maximum=None) if column.in_heap else form,
        "place": column.offset,
        "dimensions": column.shape,
        "unit": column.unit,
        "scaling or null value": (column.scaling, column.null_text),
    }


def _require_alike(first: Schema, later: Schema, name: str) -> None:
    difference = None
    if (first.kind, len(first.columns)) != (later.kind, len(later.columns)):
        difference = (
            f"it is a {later.kind} of {len(later.columns)} columns, not {len(first.columns)}"
        )
    for ours, theirs in zip(first.columns, later.columns, strict=False):
        for trait, value in _traits(ours).items():
            if difference is None and value != _traits(theirs)[trait]:
                difference = f"column {ours.number} ({ours.name}) has another {trait}"
    if difference is None and first.width != later.width:
        difference = f"its rows have {later.width} bytes, not {first.width}"
    if difference is not None:
        raise StageError(f"concat: this table {name} is unlike the first: {difference}")


class _Joining:
    """The HDUs of the one output file. The first table streams out; what follows it waits."""

    def __init__(self, stack: ExitStack, events: EventStream) -> None:
        self.parts: list[TableWriter | Parking] = []
        self._stack = stack
        self._limits = events.limits
        self._tables: dict[tuple[str, int], tuple[Schema, TableWriter]] = {}
        self._seen: Counter[str] = Counter()

    def next_file(self) -> None:
        self._seen.clear()

    def table(self, head: HeaderEvent, schema: Schema) -> tuple[TableWriter, list[Event]]:
        """The writer for this table's rows, and the events that open it if it is new."""
        name, place = hdu_name(head).upper(), integer(head.header, "SEGMENT") or 1
        self._seen[name] += place == 1 or not self._seen[name]
        if known := self._tables.get((name, self._seen[name])):
            _require_alike(known[0], schema, name)
            return known[1], []
        header = changed(head.header)
        if integer(header, "SEGMENT") == integer(header, "EXTVER") is not None:
            discard(header, "SEGMENT", "EXTVER")
        writer = TableWriter(header, self._limits, hold=bool(self.parts))
        self._tables[name, self._seen[name]] = schema, self._stack.enter_context(closing(writer))
        self.parts.append(writer)
        return writer, writer.start()

    def other(self, event: Event) -> list[Event]:
        if not self.parts:
            return [event]
        if not isinstance(last := self.parts[-1], Parking):
            self.parts.append(last := self._stack.enter_context(Parking(self._limits.spool)))
        last.park(event)
        return []

    def finish(self) -> Iterator[Event]:
        for part in self.parts:
            yield from part.events() if isinstance(part, Parking) else part.finish()
        yield FileEnd()


async def _joined(events: EventStream, terms: tuple[Term, ...], joining: _Joining) -> Events:
    selection, files = Selection(terms), 0
    async for event in events:
        if isinstance(event, FileStart):
            joining.next_file()
            if (files := files + 1) == 1:
                yield event
        elif isinstance(event, HeaderEvent) and (
            selection(event) and event.layout.kind in TABLES and not is_tiled(event.header)
        ):
            hdu = HDUInput(event, events)
            try:
                writer, opening = joining.table(event, schema := table_schema(hdu))
                for each in opening:
                    yield each
                async for rows in hdu.own(read_rows(hdu, schema, decoding=False)):
                    for each in writer.add(rows):
                        yield each
                await hdu.drain()
            finally:
                await hdu.aclose()
        elif files == 1 and not isinstance(event, FileEnd | SpecialRecords):
            for each in joining.other(event):
                yield each
        elif isinstance(event, HeaderEvent) and (event.layout.size or event.provisional):
            events.warn("hdu-dropped", "concat keeps only the tables of files after the first")
            events.skip(event)
    report_missing(selection, events)
    if files and not joining.parts:
        raise StageError(f"concat fits no HDU: it needs a table ({selection.inventory()})")
    for each in joining.finish() if files else ():
        yield each


@builtin
async def _concat(events: EventStream, terms: tuple[Term, ...]) -> Events:
    with ExitStack() as stack:
        output, index = _joined(events, terms, _Joining(stack, events)), 0
        try:
            async for event in output:
                if isinstance(event, HeaderEvent):
                    event, index = replace(event, index=index), index + 1
                yield event
        finally:
            await output.aclose()
