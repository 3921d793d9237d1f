"""Arrow data and Parquet files as a binary table.

Where columns must be surveyed first, a file is read twice, and a stream waits in the spool.
"""

from __future__ import annotations

import io
import os
import pickle
import struct
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager
from dataclasses import replace
from typing import Any

from fitsstream.core.errors import (
    FitsError,
    FitsWarning,
    FormatError,
    LimitError,
    StageError,
    TransportError,
    UsageError,
    needs_extra,
    os_errors,
)
from fitsstream.core.header import Header
from fitsstream.core.tform import ascii_form
from fitsstream.data.batch import Rows
from fitsstream.data.encode import Values, encode_rows, set_column_cards
from fitsstream.data.schema import Schema
from fitsstream.hdu.arrays import Table
from fitsstream.hdu.tables.builder import writer_for
from fitsstream.interop.arrow.columns import Incoming, IncomingTable, column_values
from fitsstream.interop.arrow.notes import Notes, votable_notes
from fitsstream.interop.arrow.tables import HEADER_KEY
from fitsstream.keywords.values import add_keywords
from fitsstream.pipeline.contents import Peeked, file_of_one_table
from fitsstream.pipeline.formats import suffix_of
from fitsstream.pipeline.reader import prepared
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.stream.spool import Spool
from fitsstream.transports import endpoints
from fitsstream.transports.base import CHUNK, ByteSource
from fitsstream.transports.packing import packing_for

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

_Batches = AsyncGenerator[Any, None]
_Parts = AsyncGenerator[list[Values], None]
_SIZE = struct.Struct("<Q")


async def source_events(target: Any, context: Context) -> Events:
    """One FITS file, with an empty primary and the table."""
    name = "Arrow data"
    try:
        async with AsyncExitStack() as stack:
            with _arrow_errors():
                if isinstance(target, Peeked) or endpoints.location(target) is not None:
                    name, file = await _random_access(target, context, stack)
                    parquet = suffix_of(target) == "parquet"
                    schema, again = await context.runtime.offload(_open, file, parquet)
                    table = batch_events(schema, _pulled(again(), context), context, again)
                else:
                    pieces = _pulled(target if isinstance(target, list) else [target], context)
                    stack.push_async_callback(pieces.aclose)
                    table = table_events(await anext(pieces), pieces, Table(None), context)
            async for event in await stack.enter_async_context(
                aclosing(file_of_one_table(name, table))
            ):
                yield event
    except FitsError as error:
        error.locate(source=name)
        raise


async def table_events(
    first: Any, rest: AsyncIterator[Any], table: Table, context: Context
) -> Events:
    """One HDU from objects that offer the Arrow C stream, for `build`."""
    if table.formats and not (table.ascii and all(map(ascii_form, table.formats.values()))):
        raise UsageError("Arrow data has types of its own, so it takes no formats; cast it instead")

    async def batches(reader: Any) -> _Batches:
        while True:
            with reader:
                async with aclosing(_pulled(reader, context)) as pulled:
                    async for batch in pulled:
                        yield batch
            if (piece := await anext(rest, None)) is None:
                return
            reader = _reader(piece)
            if not reader.schema.equals(schema):
                found = [f"{field.name}: {field.type}" for field in reader.schema]
                raise StageError(f"a later batch differs from the first in its columns: {found}")

    reader = _reader(first)
    schema = reader.schema
    async with aclosing(batch_events(schema, batches(reader), context, table=table)) as events:
        async for event in events:
            yield event


def _reader(piece: Any) -> Any:
    if not hasattr(piece, "__arrow_c_stream__"):
        raise StageError(f"expected more Arrow data, got {type(piece).__name__}")
    if hasattr(piece, "read_next_batch"):  # its errors keep their types only outside the C stream
        return piece
    with _arrow_errors():
        return pa.RecordBatchReader.from_stream(piece)


async def batch_events(
    schema: pa.Schema,
    batches: _Batches,
    context: Context,
    again: Callable[[], Iterable[Any]] | None = None,
    table: Table | None = None,
) -> Events:
    limits, count = context.settings.limits, None
    async with AsyncExitStack() as stack:
        stack.enter_context(_arrow_errors())
        notes = _notes(schema)
        incoming = IncomingTable(notes.schema(schema) if notes else schema)
        parts = await stack.enter_async_context(aclosing(_converted(batches, notes)))
        if any(column.needs_survey for column in incoming.columns):
            spool, count = stack.enter_context(Spool(limits.spool)), 0
            async for part in parts:
                count += len(part[0])
                for column, values in zip(incoming.columns, part, strict=True):
                    if column.needs_survey:
                        column.survey(values)
                if again is None:
                    data = pickle.dumps(part)
                    spool.append(_SIZE.pack(len(data)) + data)
            parts = _converted(_pulled(again(), context), notes) if again else _parked(spool)
            stack.push_async_callback(parts.aclose)
        if illegal := [each.field.name for each in incoming.columns if each.has_illegal_text]:
            message = f"the text of {', '.join(illegal)} is not all printable ASCII, and stays so"
            context.warn(FitsWarning("illegal-byte", message))
        header = incoming.header(lambda code, message: context.warn(FitsWarning(code, message)))
        if notes:
            notes.describe(header)
        if notes and notes.lost:
            message = f"the header is written without {', '.join(notes.lost)}"
            context.warn(FitsWarning("lost-metadata", message))
        header = header if table is None else _as_asked(header, table)
        rows = _rows(parts, incoming, Schema.of(header), limits.row)
        stack.push_async_callback(rows.aclose)
        events = writer_for(table or Table(None), context)(header, rows, limits, count)
        stack.push_async_callback(events.aclose)
        async for event in events:
            yield event


def _notes(schema: pa.Schema) -> Notes | None:
    metadata = schema.metadata or {}
    if HEADER_KEY in metadata:
        return None
    if text := metadata.get(b"table_meta_yaml"):
        try:
            from fitsstream.interop.arrow.astropy_yaml import yaml_notes
        except ImportError:
            return Notes(
                lost=["astropy's masks, units and keywords; for those, pip install pyyaml"]
            )
        return yaml_notes(text, schema)
    xml = metadata.get(b"IVOA.VOTable-Parquet.content")
    return votable_notes(xml) if xml else None


def _as_asked(header: Header, table: Table) -> Header:
    """The name, units and keywords that `build` was given overrule those in the metadata."""
    given = add_keywords(Header({"EXTNAME": table.name} if table.name else {}), table.header)
    header.remove(lambda card: not card.is_commentary and card.keyword in given)
    schema = Schema.of(header)
    for name, unit in (table.units or {}).items():
        set_column_cards(header, schema[name].number, {"TUNIT": unit})
    for card in given.cards:
        header.append(card)
    return header


async def _rows(
    parts: _Parts, incoming: IncomingTable, schema: Schema, limit: int
) -> AsyncGenerator[Rows, None]:
    if schema.width > limit:
        raise LimitError(f"a row takes {schema.width} bytes, over the row limit of {limit}")
    step = max(1, 2 * CHUNK // max(1, schema.width))  # one long string widens every row
    columns = tuple(map(Incoming.for_encoder, incoming.columns, schema.columns))
    schema = replace(schema, columns=columns)
    async for part in parts:
        for at in range(0, len(part[0]) if part else 0, step):
            pieces = (values[at : at + step] for values in part)
            yield encode_rows(schema, list(map(Incoming.stored, incoming.columns, pieces, columns)))


def _size(batch: pa.RecordBatch) -> int:
    """At most, once each entry of a dictionary has been put wherever it is used."""
    coded = (each for each in batch.columns if pa.types.is_dictionary(each.type))
    repeated = len(batch) * sum(_longest(each.dictionary) for each in coded)
    try:
        return int(batch.nbytes) + repeated
    except pa.ArrowTypeError:  # older releases cannot measure polars' string views
        return int(batch.get_total_buffer_size()) + repeated


def _longest(entries: pa.Array) -> int:
    if entries.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return 0
    from pyarrow import compute

    return int(compute.max(compute.binary_length(entries.cast(pa.large_string()))).as_py() or 0)


async def _converted(batches: _Batches, notes: Notes | None) -> _Parts:
    """The columns of each batch, about a chunk at a time."""
    async with aclosing(batches):
        async for batch in batches:
            step = max(1, len(batch) * CHUNK // max(1, _size(batch)))
            for at in range(0, len(batch), step):
                piece = batch.slice(at, step)
                yield list(map(column_values, (notes.batch(piece) if notes else piece).columns))


async def _pulled(pieces: Iterable[Any], context: Context) -> _Batches:
    rest = iter(pieces)
    while (piece := await context.runtime.offload(next, rest, None)) is not None:
        yield piece


async def _parked(spool: Spool) -> _Parts:
    at = 0
    while at < spool.size:
        (size,) = _SIZE.unpack(spool.read(at, _SIZE.size))
        yield pickle.loads(spool.read(at + _SIZE.size, size))
        at += _SIZE.size + size


@contextmanager
def _arrow_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if isinstance(error, OSError) and error.errno:  # without one, it means damage
            raise TransportError(f"cannot read: {os.strerror(error.errno)}") from error
        raise FormatError(f"cannot be read: {' '.join(str(error).split())}") from error


async def _random_access(target: Any, context: Context, stack: AsyncExitStack) -> tuple[str, Any]:
    """The name of a source, and its bytes as a file. Both formats keep their index at the end."""
    source: ByteSource = target
    if not isinstance(target, Peeked):  # which is open and unpacked already
        path = os.fsdecode(target)
        if os.path.isfile(path) and not packing_for(path):
            with os_errors("open", path):
                return path, stack.enter_context(pa.OSFile(path))
        stored = await stack.enter_async_context(endpoints.open_source(target, context.runtime))
        source = await stack.enter_async_context(prepared(stored, context))
    spool = stack.enter_context(Spool(context.settings.limits.spool))
    while chunk := await source.read():
        spool.append(chunk)
    return source.name, stack.enter_context(pa.PythonFile(_SpoolFile(spool), "r"))


class _SpoolFile(io.RawIOBase):
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._at = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._spool.size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        data = self._spool.read(self._at, self._spool.size if size < 0 else size)
        self._at += len(data)
        return data


def _open(file: Any, parquet: bool) -> tuple[pa.Schema, Callable[[], Iterable[Any]]]:
    """The schema of a file, and a way to read its batches from the start."""
    start = file.read(6)
    if parquet or start.startswith(b"PAR1"):
        from pyarrow.parquet import ParquetFile

        stored = ParquetFile(
            file, buffer_size=CHUNK // 16, pre_buffer=False, page_checksum_verification=True
        )
        return stored.schema_arrow, lambda: _parquet_batches(stored)
    serial = pa.ipc.IpcReadOptions(use_threads=False)
    if start == b"ARROW1":
        reader = pa.ipc.open_file(file, options=serial)
        numbers = range(reader.num_record_batches)
        return reader.schema, lambda: map(_validated, map(reader.get_batch, numbers))

    def stream() -> Any:
        file.seek(0)
        return pa.ipc.open_stream(file, options=serial)

    return stream().schema, lambda: map(_validated, stream())


def _validated(batch: Any) -> Any:
    batch.validate(full=True)  # pyarrow trusts the offsets in an IPC file
    return batch


def _parquet_batches(file: Any) -> Iterator[Any]:
    lists = [n for n, column in enumerate(file.schema) if column.max_repetition_level]
    for number in range(file.num_row_groups):
        # Asked about a damaged column, pyarrow aborts the process. Asked for a row, it raises.
        if lists and next(file.iter_batches(1, [number], use_threads=False), None) is None:
            continue
        group = file.metadata.row_group(number)
        values = sum(group.column(n).num_values for n in lists)
        values += group.num_rows * (len(file.schema) - len(lists))
        size = max(1, group.total_byte_size, 8 * values)
        rows = max(1, group.num_rows * CHUNK // size)
        yield from file.iter_batches(rows, row_groups=[number], use_threads=False)
