"""Emptying the columns that `[bin]` does not use, before its rows wait for their good times.

Each keeps its number, name and keywords, and gets a repeat count of 0. So nothing else about the
table changes, and a column that was emptied cannot be mistaken for one that has values.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import replace

import numpy as np

from fitsstream.core.events import DataEvent, HDUEnd, HeaderEvent
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import text
from fitsstream.data.schema import Column, Schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.walk import Walk
from fitsstream.keywords.selector import Selection, Term
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import builtin, stage

_DEFAULTS = "X Y Z T TIME"  # of the axes, of regfilter and of gtifilter


@builtin
@stage
async def thinned(events: EventStream, table: Term, axes: Sequence[str], words: str) -> Events:
    """`axes` are the columns that are named as such, and `words` all else that may name one."""
    selection = Selection((table,))
    async with aclosing(Walk(events)) as walk:
        async for hdu in walk:
            if not isinstance(hdu, HDUInput):
                yield hdu
                continue
            # The rows of a file on disk do not wait, since its good times can be read first.
            waits = selection(hdu.head) and events._context.path is None
            used = _used(hdu.head, axes, words) if waits else None
            async for event in hdu.own(_only(hdu, used) if used else hdu.whole(skippable=True)):
                yield event


def _used(head: HeaderEvent, axes: Sequence[str], words: str) -> list[Column] | None:
    """At least those that are needed. None if that is unsure, or too little would be saved."""
    header, layout = head.header, head.layout
    if layout.kind is not Kind.BINTABLE or layout.pcount or head.provisional or "ZTABLE" in header:
        return None
    schema, preferred = Schema.of(header), text(header, "CPREF").replace(",", " ").split()
    if re.search(r"(?i)#\d|NAXIS|TFORM|TDIM", words) or not all(
        map(schema.find, [*axes, *preferred])
    ):
        return None
    words = " ".join([words, *axes, *preferred, _DEFAULTS]).upper()
    used = [
        column
        for column in schema.columns
        if re.search(rf"(?<!\w){re.escape(column.name.upper())}(?!\w)", words)
        or re.search("(?i)START|STOP", column.name)
    ]
    is_sound = sum(column.width for column in schema.columns) == schema.width
    return used if is_sound and 0 < 2 * sum(each.width for each in used) <= schema.width else None


async def _only(hdu: HDUInput, used: Sequence[Column]) -> Events:
    header, width = hdu.header.copy(), hdu.layout.axes[0]
    hdu.require_room(width, "a row")
    for number in set(range(1, int(str(header["TFIELDS"])) + 1)) - {each.number for each in used}:
        header[f"TFORM{number}"] = "0B"
        if f"TDIM{number}" in header:
            del header[f"TDIM{number}"]
    header["NAXIS1"] = narrow = sum(each.width for each in used)
    yield replace(hdu.head, header=header)
    async for first, rows in hdu.own(hdu.records(width)):
        made, at = np.empty((len(rows), narrow), np.uint8), 0
        for start, size in _runs(used):
            item = f"V{size}"  # as single items, the fields move several times faster
            made[:, at : at + size].view(item)[:] = rows[:, start : start + size].view(item)
            at += size
        yield DataEvent(made.reshape(-1).data, first * narrow)
    async for _ in hdu.own(hdu.rest()):
        pass
    yield HDUEnd()


def _runs(columns: Sequence[Column]) -> list[tuple[int, int]]:
    """The offsets and sizes of the bytes that they cover without a break."""
    runs: list[tuple[int, int]] = []
    for column in filter(lambda column: column.width, columns):
        start, size = runs.pop() if runs and sum(runs[-1]) == column.offset else (column.offset, 0)
        runs.append((start, size + column.width))
    return runs
