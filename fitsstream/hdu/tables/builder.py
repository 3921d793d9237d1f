"""A Table as the events of an HDU."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any

from fitsstream.core.conversions import converter
from fitsstream.core.errors import FitsWarning, StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import Limits
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.encode import (
    named_columns,
)
from fitsstream.hdu.arrays import (
    Table,
    is_whole,
    layout_of,
)
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.tables.plans import as_stored, fresh
from fitsstream.hdu.tables.writer import write_table
from fitsstream.keywords.recasting import for_another_kind
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events

Writer = Callable[[Header, AsyncGenerator[Rows, None], Limits, int | None], Events]


async def table_events(
    table: Table,
    batches: AsyncGenerator[Any, None],
    context: Context,
    ancestor: GivenHDU | None = None,
) -> Events:
    first = await anext(batches, None)
    # pandas offers Arrow too, but as a mapping it needs no extra.
    if not hasattr(first, "keys") and (foreign := converter("table", first)):
        output = foreign(first, batches, table, context)
    else:
        write = writer_for(table, context, ancestor)
        if table.ascii:
            from fitsstream.hdu.tables.ascii_writer import binary_formats

            table = replace(table, formats=binary_formats(table.formats or {}))
        plan = None if ancestor is None else as_stored(table, first)
        if ancestor is not None and plan is None:
            from fitsstream.hdu.tables.descent import descended, recased  # which a filter can spare

            first = recased(first, ancestor._input)
        columns = [] if first is None or plan else named_columns(first)
        if ancestor is not None and plan is None:
            plan = descended(table, first, columns, ancestor)
            if plan is None and (like := layout_of(table.header)) and like.kind is Kind.GROUPS:
                table = replace(table, header=for_another_kind(Header(table.header or ()), False))
        header, encode = plan or fresh(table, first, columns)
        count = table.rows
        if count is None and is_whole(table.data) and (columns or isinstance(first, Batch)):
            count = len(first) if isinstance(first, Batch) else len(columns[0][1])
        rows = _encoded([] if first is None else [first], batches, encode, table.rows)
        del first, columns  # so that they are not held to the end
        output = _written(write(header, rows, context.settings.limits, count), rows)
    async with aclosing(output):
        async for event in output:
            yield event


async def _encoded(
    first: list[Any],
    later: AsyncGenerator[Any, None],
    encode: Callable[[Any], Rows],
    promised: int | None,
) -> AsyncGenerator[Rows, None]:
    count = 0
    while (batch := first.pop() if first else await anext(later, None)) is not None:
        count += len(rows := encode(batch))
        if promised is not None and count > promised:
            break
        yield rows
    if promised not in (None, count):
        raise StageError(f"a table was to have {promised} rows, but {count} came")


def writer_for(table: Table, context: Context, ancestor: GivenHDU | None = None) -> Writer:
    """`write_table`, or what takes its place for an ASCII table."""
    if not table.ascii:
        return write_table
    from fitsstream.hdu.tables.ascii_writer import write_ascii

    def warn(code: str, message: str) -> None:
        context.warn(FitsWarning(code, message))

    return partial(write_ascii, table.formats or {}, ancestor._tell if ancestor else warn)


async def _written(events: Events, rows: AsyncGenerator[Rows, None]) -> Events:
    async with aclosing(rows), aclosing(events):
        async for event in events:
            yield event
