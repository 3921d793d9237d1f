"""One table as a series of tables, and back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, aclosing, closing
from dataclasses import replace
from typing import Any

from fitsstream.core.errors import StageError
from fitsstream.core.events import (
    Event,
    FileEnd,
    FileStart,
    HeaderEvent,
)
from fitsstream.core.lookup import discard, integer
from fitsstream.data.schema import TABLES, Column, Schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.table_reader import read_rows
from fitsstream.hdu.table_writer import TableWriter
from fitsstream.hdu.walk import Walk, report_missing
from fitsstream.keywords.selector import HDUNames, Selection, Term, hdu_name, is_tiled, parse_hdus
from fitsstream.keywords.values import changed
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Stage, builtin, stage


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


@builtin
@stage
async def _concat(events: EventStream, terms: tuple[Term, ...]) -> Events:
    selection, files = Selection(terms), 0
    with ExitStack() as stack:
        joining = _Joining(stack, events)
        async with aclosing(Walk(events)) as walk:
            async for hdu in walk:
                if isinstance(hdu, FileStart):
                    joining.next_file()
                    if (files := files + 1) == 1:
                        yield hdu
                if not isinstance(hdu, HDUInput):
                    continue
                if selection(hdu.head) and hdu.layout.kind in TABLES and not is_tiled(hdu.header):
                    schema = Schema.of(hdu.header, hdu.layout)
                    writer, opening = joining.table(hdu.head, schema)
                    for each in opening:
                        yield each
                    async for rows in hdu.own(read_rows(hdu, schema, decoding=False)):
                        for each in writer.add(rows):
                            yield each
                elif files == 1:
                    async for event in hdu.own(hdu.whole(skippable=False)):
                        for each in joining.other(event):
                            yield each
                elif hdu.layout.size or hdu.head.provisional:
                    hdu.warn("hdu-dropped", "concat keeps only the tables of files after the first")
        report_missing(selection, events)
        if files and not joining.parts:
            raise StageError(f"concat fits no HDU: it needs a table ({selection.inventory()})")
        for each in joining.finish() if files else ():
            yield each
