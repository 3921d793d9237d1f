"""A sink that takes the one table of a stream, and writes it as Parquet, Arrow, CSV or JSON."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from typing import Protocol

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsError, MisfitError, StageError, UsageError
from fitsstream.core.events import Event, FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.hdu.tables.pushed_rows import PushedRows
from fitsstream.interop.exportable import exportable, tiling_refusal
from fitsstream.interop.text.writers import CsvEncoder, JsonEncoder
from fitsstream.keywords.selector import hdu_label
from fitsstream.pipeline.formats import TABLE_FORMATS, suffix_of
from fitsstream.pipeline.writer import EventSink
from fitsstream.stream.context import Context
from fitsstream.transports import endpoints
from fitsstream.transports.base import Bytes, ByteSink

_LISTED = 20
_OVERHEAD = 1024  # about what a piece takes in memory, however few its rows


class TableSink:
    """A destination for one table, in a format other than FITS. Nothing is opened until it is used.

    Args:
        target: Any sink of bytes.
        format: "parquet", "arrow", "csv" or "jsonl". The default is the suffix of `target`.
        inert: In CSV, put an apostrophe before text that a spreadsheet would run as a formula.
    """

    @checked
    def __init__(self, target: object, format: str | None = None, *, inert: bool = True) -> None:
        self._target = target
        self._format = (format or suffix_of(target)).lower()
        self._inert = inert
        if self._format not in TABLE_FORMATS:
            problem = f"{format!r} is not a format" if format else "the name gives no format"
            raise UsageError(f"{problem} for a table; the formats are {', '.join(TABLE_FORMATS)}")


class _Encoder(Protocol):
    """Turns a table into bytes. Only `finish` gives what makes the output look whole."""

    batch_bytes: int
    """How many bytes of rows to gather before `add` is worth calling."""

    def start(self) -> bytes: ...
    def add(self, batch: Batch) -> bytes: ...
    def finish(self) -> bytes: ...


def _encoder_for(plan: TableSink) -> Callable[[Schema, Header], _Encoder]:
    if plan._format == "csv":
        return lambda schema, header: CsvEncoder(schema, plan._inert)
    if plan._format == "jsonl":
        return lambda schema, header: JsonEncoder(schema)
    from fitsstream.interop.arrow.writers import ArrowEncoder, ParquetEncoder

    return ArrowEncoder if plan._format == "arrow" else ParquetEncoder


class _Export:
    """Writes the first table, and if another follows, only gathers their names for the error."""

    def __init__(
        self, sink: ByteSink, make: Callable[[Schema, Header], _Encoder], context: Context
    ) -> None:
        self.size = 0
        self._sink = self.outlet = sink
        self._make = make
        self._context = context
        self._source: str | None = None
        self._files = self._count = 0
        self._tables: list[str] = []
        self._refusal: FitsError | None = None  # waits, in case the real fault is the choice
        self._encoder: _Encoder | None = None
        self._reader: PushedRows | None = None
        self._held: list[Rows] = []
        self._held_bytes = 0

    async def send(self, event: Event) -> None:
        if self._reader is not None:
            await self._feed(self._reader, event)
        elif type(event) is HeaderEvent and event.layout.kind in TABULAR:
            if event._picked is not False:  # the source's name may pick another
                await self._meet(event)
        elif type(event) is FileStart:
            self._source, self._files = event.name, self._files + 1
        elif type(event) is FileEnd and self._count > 1:
            raise self._several()

    async def _meet(self, head: HeaderEvent) -> None:
        if head.header.get("ZIMAGE") is True:  # passed over, like any image
            self._refusal = self._refusal or self._placed(StageError(tiling_refusal(head)), head)
            return
        self._count += 1
        if self._count <= _LISTED:
            place = f" of file {self._files}" * (self._files > 1)
            self._tables.append(f"{head.index} {hdu_label(head)}".rstrip() + place)
        if self._count > 1:
            return
        try:
            schema = exportable(head)
        except MisfitError as error:
            self._refusal = self._placed(error, head)
            return
        self._encoder = self._make(schema, head.header)
        await self._write(self._encoder.start())
        self._reader = PushedRows(head, schema, self._context, self._source)
        await self._feed(self._reader, None)

    def _placed(self, error: FitsError, head: HeaderEvent) -> FitsError:
        return error if error.source else error.locate(source=self._source, hdu=head.index)

    def _several(self) -> StageError:
        more = f" and {self._count - _LISTED} more" * (self._count > _LISTED)
        return StageError(
            f"only one table can be exported, and there are {self._count}: "
            f"{', '.join(self._tables)}{more}; choose with select, or concat like ones",
            source=self._source,
        )

    async def _feed(self, reader: PushedRows, event: Event | None) -> None:
        assert self._encoder is not None
        try:
            for rows in reader.feed(event):
                self._held.append(rows)
                arrays = int(rows.extents()[1].sum()) if rows.spans else 0
                self._held_bytes += _OVERHEAD + rows.data.nbytes + arrays
                if self._held_bytes >= self._encoder.batch_bytes:
                    await self._encode(reader, self._encoder)
            if type(event) is HDUEnd:
                await self._encode(reader, self._encoder)
                self.close()
        except FitsError as error:
            self._placed(error, reader.hdu.head)
            raise

    async def _encode(self, reader: PushedRows, encoder: _Encoder) -> None:
        parts, self._held, self._held_bytes = self._held, [], 0
        if parts:
            batch = Batch(Rows.joined(parts), Decoding(warn=reader.hdu.warn))
            for position in range(len(batch.names)):
                batch.column(position)  # here, so that no warning comes from another thread
            await self._write(await self._context.runtime.offload(encoder.add, batch))

    async def _write(self, data: bytes) -> None:
        if data:
            self.size += len(data)
            await self._sink.write(data)

    async def finish(self) -> None:
        if self._count > 1:
            raise self._several()
        if self._encoder is None:
            raise self._refusal or StageError("there is no table to export", source=self._source)
        if self._reader is not None:
            raise StageError("the events end inside the table", source=self._source)
        await self._write(await self._context.runtime.offload(self._encoder.finish))
        for piece in getattr(self._encoder, "footer", tuple)():  # which may be too long to hold
            await self._write(piece)
        await self._sink.flush()

    async def commit(self) -> None:
        await self._sink.commit()

    async def cut(self) -> None:
        """Parquet and Arrow are left without their footer. Text has no way to say so."""

    def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()


class _Terminal:
    """Standard output for text, on which a file's control characters must not act."""

    def write(self, data: Bytes) -> None:
        controls = r"[\x00-\x09\x0b-\x1f\x7f-\x9f]"
        sys.stdout.write(re.sub(controls, lambda found: repr(found[0])[1:-1], str(data, "utf-8")))


@asynccontextmanager
async def open_sink(target: object, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    plan = target if isinstance(target, TableSink) else TableSink(target)
    make, target = _encoder_for(plan), plan._target
    if endpoints.location(target) == "-" and plan._format in ("csv", "jsonl") and os.isatty(1):
        target = _Terminal()
    async with endpoints.open_sink(target, context.runtime, overwrite) as sink:
        with closing(_Export(sink, make, context)) as export:
            try:
                yield export
            finally:
                getattr(export._encoder, "close", tuple)()
