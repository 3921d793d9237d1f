"""CSV, TSV and ECSV as a binary table.

FITS needs each column's type and width before its first row, and only the last row settles them.
So the text is surveyed as it arrives, waits in the spool, and is converted from there.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import replace

from fitsstream.core.errors import FormatError, LimitError
from fitsstream.core.header import Header
from fitsstream.core.sniff import describe
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.data.batch import NO_HEAP, Rows
from fitsstream.data.encode import Values, encode_rows, finish_header, table_header
from fitsstream.data.schema import Column, Schema
from fitsstream.data.texts import Texts
from fitsstream.hdu.tables.writer import write_table
from fitsstream.interop.text.blocks import Blocks
from fitsstream.interop.text.columns import TextColumn, decide, remark_on_sums, unique_names
from fitsstream.interop.text.grid import Gridder, Remarks
from fitsstream.interop.text.heading import Heading, find_heading
from fitsstream.interop.text.splitting import Records, split
from fitsstream.pipeline.contents import Peeked, file_of_one_table
from fitsstream.pipeline.formats import suffix_of
from fitsstream.pipeline.reader import Reader, prepared
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.stream.spool import Spool
from fitsstream.transports import endpoints
from fitsstream.transports.base import CHUNK, ByteSource

_SIZE = struct.Struct("<Q")
_NO_TABLE = (
    rb"(?i)<(?:\?xml|!doctype|html|votable)|%PDF-|\x89|\xd0\xcf\x11|[^\n]*[\x01-\x08\x0e-\x19]"
)


async def source_events(target: object, context: Context) -> Events:
    """For a name that says it is text. If its bytes are FITS after all, they are read as that."""
    suffix = suffix_of(target.name if isinstance(target, ByteSource) else target)
    if target in (f"-.{suffix}", f"stdin.{suffix}") and not os.path.lexists(str(target)):
        target = "-"
    async with (
        endpoints.open_source(target, context.runtime) as stored,
        prepared(stored, context) as source,
    ):
        peeked = Peeked(source)
        if (await peeked.start(9)).startswith(b"SIMPLE  =") or context.settings.only_fits:
            events = Reader(context).events(peeked)
        else:
            events = stream_events(peeked, context, b"\t" if suffix == "tsv" else b",")
        async with aclosing(events):
            async for event in events:
                yield event


def stream_events(source: ByteSource, context: Context, usual: bytes = b",") -> Events:
    return file_of_one_table(source.name, _table(Blocks(source, context), context, usual))


async def _table(blocks: Blocks, context: Context, usual: bytes) -> Events:
    opening = await blocks.opening()
    if re.match(_NO_TABLE, opening[:2880].lstrip()):
        kind = describe(opening[:2880])
        hint = "; save a workbook as CSV" * ("zip" in kind)
        raise FormatError(f"expected a table as text, found {kind}{hint}")
    if opening.lstrip().startswith(b"# %ECSV"):
        from fitsstream.interop.text.ecsv import table_events

        events = table_events(opening, blocks, context)
    else:
        heading = await context.runtime.offload(find_heading, opening, usual, blocks.remarks.add)
        events = _delimited(heading, blocks, context)
    del opening
    async with aclosing(events):
        async for event in events:
            yield event


async def _delimited(heading: Heading, blocks: Blocks, context: Context) -> Events:
    if len(heading.names) > MAX_COLUMNS + 1:  # one may be that of a trailing separator
        raise FormatError(f"line {heading.line}: a FITS table can have {MAX_COLUMNS} columns")
    limits, runtime = context.settings.limits, context.runtime
    table = _TextTable(heading, blocks.remarks)
    with Spool(limits.spool) as spool:
        async with aclosing(blocks.records(heading)) as arriving:
            async for lines, records, is_cut in arriving:
                await runtime.offload(table.survey, records, is_cut)
                spool.append(_SIZE.pack(len(lines)) + lines)
        header = table.header()
        blocks.warn()
        if (schema := Schema.of(header)).width > limits.row:
            raise LimitError(
                f"a row takes {schema.width} bytes, over the row limit of {limits.row}"
            )

        async def converted() -> AsyncGenerator[Rows, None]:
            at = 0
            while at < spool.size:
                (size,) = _SIZE.unpack(spool.read(at, _SIZE.size))
                batches = table.rows(spool.read(at + _SIZE.size, size), schema)
                while (rows := await runtime.offload(next, batches, None)) is not None:
                    yield rows
                at += _SIZE.size + size

        async with (
            aclosing(converted()) as batches,
            aclosing(write_table(header, batches, limits, table.count)) as events,
        ):
            async for event in events:
                yield event


class _TextTable:
    def __init__(self, heading: Heading, remarks: Remarks) -> None:
        self.count = 0
        self._heading, self._remarks = heading, remarks
        self._gridder = Gridder(heading, remarks)
        self._columns = {n: TextColumn() for n in range(len(heading.names))}
        self._on_sums: str | None = None

    def survey(self, records: Records, is_cut: bool) -> None:
        grid = self._gridder.columns(records, is_cut)
        if count := len(grid[0].texts):
            self.count, self._on_sums = self.count + count, remark_on_sums(grid[0])
            for n, column in self._columns.items():
                column.survey(grid[n])

    def header(self) -> Header:
        """Columns with neither a name nor a value come from spare separators, and are left out."""
        heading, header = self._heading, table_header([])
        columns = self._columns.items()
        self._columns = {n: each for n, each in columns if heading.names[n] or not each.is_empty}
        decide(list(self._columns.values()), heading.separator, self._remarks.add)
        if self._on_sums:
            self._remarks.add("text-layout", self._on_sums)
        names, units = unique_names(heading.names), dict(enumerate(heading.units))
        for number, (n, column) in enumerate(self._columns.items(), 1):
            if heading.names[n] not in ("", names[n]):
                place = f"line {heading.line}, column {n + 1}"
                message = f"{place}: the name {heading.names[n]} is taken, so this is {names[n]}"
                self._remarks.add("duplicate-column", message)
            if number <= MAX_COLUMNS:
                column.describe(header, number, names[n], units.get(n, ""))
        finish_header(header, len(self._columns))
        return header

    def rows(self, lines: bytes, schema: Schema) -> Iterator[Rows]:
        grid = Gridder(self._heading, Remarks()).columns(split(lines, self._heading.separator))
        values = [column.values(grid[n]) for n, column in self._columns.items()]
        step = max(1, 2 * CHUNK // max(1, schema.width))  # one long text widens every row
        for at in range(0, len(grid[0].texts) if values else 0, step):
            pieces = (each[at : at + step] for each in values)
            yield encode_rows(
                schema, [_field(schema, *each) for each in zip(schema.columns, pieces, strict=True)]
            )


def _field(schema: Schema, column: Column, values: Values | Texts) -> Values | tuple[Rows, Column]:
    if not isinstance(values, Texts):
        return values
    return Rows(schema, values.padded(column.width), {}, NO_HEAP), replace(column, offset=0)
