"""Batches of binary rows as the events of an ASCII table.

Rows stream through, unless the width of a field depends on its values. Then they wait in the spool.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable, Mapping
from contextlib import AsyncExitStack, aclosing, closing

from fitsstream.core.errors import LimitError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import Limits
from fitsstream.core.tform import ascii_form
from fitsstream.data.ascii_forms import AsciiPlan, Warn
from fitsstream.data.batch import Rows
from fitsstream.data.schema import Schema
from fitsstream.hdu.tables.writer import TableWriter, write_table
from fitsstream.stream.event_stream import Events, one_by_one
from fitsstream.transports.base import CHUNK


def binary_formats(formats: Mapping[str, str]) -> dict[str, str]:
    """Those for the binary rows that come first. Text needs its width there already."""
    kept = {}
    for name, tform in formats.items():
        if (form := ascii_form(tform)) is None:
            kept[name] = tform
        elif form.code == "A":
            kept[name] = f"{form.width}A"
    return kept


async def write_ascii(
    formats: Mapping[str, str],
    warn: Warn,
    header: Header,
    batches: AsyncIterable[Rows],
    limits: Limits,
    count: int | None,
) -> Events:
    """`write_table`, with the TFORMs that were asked for."""
    async with AsyncExitStack() as stack:
        if formats or Schema.of(header).kind is not Kind.TABLE:
            plan = AsciiPlan(header, formats)
            if plan.needs_survey:
                held = stack.enter_context(closing(TableWriter(header, limits, mixed=True)))
                async for rows in batches:
                    plan.survey(rows)
                    held.add(rows)
                batches = await stack.enter_async_context(aclosing(one_by_one(held.batches())))
                count = held.rows
            schema = Schema.of(header := plan.describe(warn))
            if schema.width > limits.row:
                message = f"a row takes {schema.width} bytes, over the row limit of {limits.row}"
                raise LimitError(message)
            batches = _encoded(batches, plan, schema, warn)
            stack.push_async_callback(batches.aclose)
        events = write_table(header, batches, limits, count)
        async for event in await stack.enter_async_context(aclosing(events)):
            yield event


async def _encoded(
    batches: AsyncIterable[Rows], plan: AsciiPlan, schema: Schema, warn: Warn
) -> AsyncGenerator[Rows, None]:
    step, start = max(1, 2 * CHUNK // max(1, schema.width)), 0
    async for rows in batches:
        for at in range(0, len(rows), step):
            yield plan.encode(rows.take(slice(at, at + step)), schema, start + at)
        start += len(rows)
    if names := ", ".join(plan.rounded()):
        message = "has every digit, but CFITSIO rounds integers beyond 2**53 in an ASCII table"
        warn("cfitsio-differs", f"{names} {message}")
