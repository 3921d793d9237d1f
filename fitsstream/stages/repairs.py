"""Mending the faults that have one safe answer. Every byte of data passes untouched."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import aclosing, closing, suppress
from copy import copy
from dataclasses import replace
from functools import partial

from fitsstream.core.checksum import seal
from fitsstream.core.errors import FormatError
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, SpecialRecords
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import Limits
from fitsstream.core.lookup import integer, text
from fitsstream.data.checksum import DataSum
from fitsstream.data.fields import descriptors
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Schema
from fitsstream.data.sumcheck import sum_faults
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.walk import Walk
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Stage, builtin, stage
from fitsstream.verify.header_repairs import mend_header
from fitsstream.verify.heap import heap_length, outside_heap
from fitsstream.verify.rows import RowCutter


def repair() -> Stage:
    """Mend the faults that have one safe answer, and report each change.

    These are fill, bytes after the last HDU (which are removed), the format and order of mandatory
    cards, missing PCOUNT, GCOUNT or quotes, illegal bytes and keywords, prototype extension names
    and stale checksums. No data value changes, and an HDU with none of these faults passes byte for
    byte.

    Example:
        fitsstream pipe in.fits out.fits repair verify
    """
    return _repair()


@builtin
@stage
async def _repair(events: EventStream) -> Events:
    report = partial(events.warn, "repaired")
    overrun = False
    async with aclosing(Walk(events)) as walk:
        item = await anext(walk, None)
        while item is not None:
            if isinstance(item, HDUInput):
                await item.settle()
                mender = _Mender(item.head, events.limits, report)
                yield mender.head
                while (piece := await item.next()) is not None:
                    mender.feed(piece.data, isinstance(piece, DataEvent))
                    yield piece
                end, overrun = mender.end(await item.drain()), mender.overrun
                yield end
            elif isinstance(item, SpecialRecords):
                with closing(Parking(events.limits.spool)) as parked:
                    item, size, junk = await _park_special_records(item, walk, parked)
                    if junk and not overrun:
                        report(f"{size} bytes after the last HDU removed")
                    else:
                        for kept in parked.events():
                            yield kept
                continue
            else:
                yield item
            item = await anext(walk, None)


async def _park_special_records(
    first: SpecialRecords, walk: Walk, parked: Parking
) -> tuple[HDUInput | Event | None, int, bool]:
    """The event after the records, their size, and whether they are junk and hide no HDU."""
    event: HDUInput | Event | None = first
    size, junk = 0, True
    while isinstance(event, SpecialRecords):
        parked.park(event)
        size += len(event.data)
        junk &= all(warning.code != "stray-header" for warning in event.warnings)
        event = await anext(walk, None)
    return event, size, junk


class _Mender:
    """One HDU. If it has sums, its header is provisional until the data has been summed."""

    def __init__(self, head: HeaderEvent, limits: Limits, report: Callable[[str], None]) -> None:
        self._given, self._layout, self._report = head.header, head.layout, report
        self._header, changes = mend_header(head.header, head.layout)
        for change in changes:
            report(change)
        summed = "CHECKSUM" in head.header or bool(text(head.header, "DATASUM"))
        self._sum = DataSum() if summed else None
        self.overrun = False
        """Whether an array runs past the heap, so that what follows the heap may be data."""
        self._rows = self._watch_descriptors(limits)
        late = summed and head.layout.size > 0
        header = self._header if late else self._with_true_sums(b"")
        warnings = () if changes else head.warnings
        self.head = replace(head, header=header, provisional=late, warnings=warnings)

    def feed(self, data: memoryview, is_rows: bool) -> None:
        if self._sum is not None:
            self._sum.update(data)
        if self._rows is not None and is_rows:
            self._rows.feed(data)

    def end(self, end: HDUEnd) -> HDUEnd:
        if self._rows is not None:
            self._rows.flush()
        standard = self._layout.fill
        found = standard if end.fill is None else end.fill
        if lacking := standard[len(found) :]:
            self._report(f"the last {len(lacking)} bytes of fill added")
        found += lacking
        if found != standard and not self.overrun:
            self._report("the data's fill made standard")
        final = self._with_true_sums(found) if self.head.provisional else None
        if self.overrun and found != standard:
            kept = tuple(each for each in end.warnings if each.code == "data-fill")
            return HDUEnd(found, header=final, warnings=kept)
        return HDUEnd(standard, header=final)

    def _watch_descriptors(self, limits: Limits) -> RowCutter | None:
        def check(first: int, rows: Array) -> None:
            for column in schema.heap_columns:
                spans = descriptors(rows, column)
                self.overrun |= bool(outside_heap(spans, column, heap_length(self._layout)).any())

        if self._layout.kind is Kind.BINTABLE:
            with suppress(FormatError):  # a senseless TFIELDS, which is not for this stage
                schema = Schema.of(self._given, self._layout)
                if schema.width and schema.heap_columns:
                    return RowCutter(schema.width, limits, check)
        return None

    def _with_true_sums(self, fill: bytes) -> Header:
        """The final header, given the fill that came."""
        if self._sum is None:
            return self._header
        before, after = copy(self._sum), copy(self._sum)
        before.update(fill)
        after.update(fill if self.overrun else self._layout.fill)
        header, stale = self._header.copy(), sum_faults(self._given, before.value)
        for code, message in stale:
            self._report(f"{code.removeprefix('stale-').upper()} rewritten: {message}")
        if text(header, "DATASUM") and integer(header, "DATASUM") != after.value:
            header.set("DATASUM", str(after.value))
            if "stale-datasum" not in dict(stale):
                self._report(f"DATASUM rewritten as {after.value}")
        if "CHECKSUM" in header and (header != self._given or sum_faults(header, after.value)):
            seal(header, after.value)
        return header
