"""An AIPS table file (AIPS Memo 32, chapter 14) as the source of a pipeline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.card import require_ascii
from fitsstream.core.errors import (
    CardError,
    FitsError,
    FitsWarning,
    FormatError,
    LimitError,
    TruncatedError,
    UsageError,
)
from fitsstream.core.events import DataEvent, FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.interop.aips.header import table_header
from fitsstream.interop.aips.layout import RECORD, Column, Control, Type
from fitsstream.interop.aips.machine import ByteOrder, Cells, Machine
from fitsstream.keywords.recasting import empty_primary
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.tape.media.cursor import Cursor
from fitsstream.tape.mounting import open_counted
from fitsstream.transports.base import CHUNK
from fitsstream.transports.endpoints import source_needs_loop


@checked
def read_aips(
    source: object,
    *,
    floats: Literal["ieee", "vax"] = "ieee",
    byte_order: ByteOrder | None = None,
    keep_deselected: bool = False,
    name: str = "AIPS TABLE",
    **options: Any,
) -> Pipeline:
    """A pipeline that reads an AIPS table file, and yields an empty primary HDU and a BINTABLE.

    Args:
        source: Any source that `fitsstream.read` takes.
        floats: The writing machine's form of them: "ieee", or "vax" for F and D floating.
        byte_order: The writing machine's: "big" or "little". The default is "little" for a VAX,
            and otherwise "big".
        keep_deselected: Keep every row, with a last column SELECTED, instead of leaving out those
            that are de-selected.
        name: The table's EXTNAME.
        options: Those of `fitsstream.read`.
    """
    if floats not in ("ieee", "vax"):
        raise UsageError(f"floats is {floats!r}, expected 'ieee' or 'vax'")
    if byte_order not in (None, "big", "little"):
        raise UsageError(f"the byte order is {byte_order!r}, expected 'big' or 'little'")
    try:
        require_ascii(name, "the table's name")
    except CardError as error:
        raise UsageError(error.message) from None
    machine = Machine(byte_order or ("little" if floats == "vax" else "big"), floats == "vax")
    origin = _AipsFile(source, machine, keep_deselected, name)
    return Pipeline(origin, read(source, **options)._settings)


@dataclass(frozen=True, slots=True)
class _AipsFile:
    source: object
    machine: Machine
    keep_deselected: bool
    name: str

    @property
    def needs_loop(self) -> bool:
        return source_needs_loop(self.source)

    def open(self, context: Context) -> tuple[Events, None]:
        return self._events(context), None

    async def _events(self, context: Context) -> Events:
        async with open_counted(self.source, context) as cursor:

            def warn(code: str, message: str) -> None:
                context.warn(FitsWarning(code, message, cursor.name, 1))

            try:
                control = await self._control(cursor, context.settings.limits.header)
                table = control.table(await _before_rows(cursor, control.data_start))
            except FitsError as error:
                error.locate(source=cursor.name)
                raise
            rows = _Rows(control, table.columns, self.machine, self.keep_deselected)
            header = table_header(table, rows.columns, control.rows, self.name, self.machine, warn)
            primary = empty_primary()
            yield FileStart(cursor.name)
            yield HeaderEvent(primary)
            yield HDUEnd()
            counted = self.keep_deselected or not control.rows
            yield HeaderEvent(header.copy(), 1, len(primary.to_bytes()), provisional=not counted)
            size = 0
            while rows.done < control.rows:
                if data := await rows.next_batch(cursor):
                    yield DataEvent(memoryview(data), size)
                    size += len(data)
            while await cursor.read():  # room for more rows; and gzip's CRC comes last
                pass
            if rows.mended:
                warn("aips-text", f"{rows.mended} bytes of text are not printable, and become '?'")
            header["NAXIS2"] = size // header["NAXIS1"]
            yield HDUEnd(header=None if counted else header)
            yield FileEnd()

    async def _control(self, cursor: Cursor, limit: int) -> Control:
        record = await cursor.peek(RECORD)
        if record.startswith(b"SIMPLE  ="):
            raise FormatError("expected an AIPS table file, found FITS, which needs no converting")
        if len(record) < RECORD:
            raise _cut(len(record), "its control record")
        try:
            control = Control(record, self.machine)
        except FormatError as error:
            hint = _why_not(record, self.machine)
            raise FormatError(f"{error.message}: {hint}", offset=error.offset) from None
        if control.data_start > limit:
            size = control.data_start
            raise LimitError(f"{size} bytes precede the rows, beyond the header limit of {limit}")
        return control


def _why_not(record: bytes, machine: Machine) -> str:
    other: ByteOrder = "little" if machine.byte_order == "big" else "big"
    try:
        Control(record, replace(machine, byte_order=other))
    except FormatError:
        return "this is not an AIPS table file of 512-byte records, or it is damaged"
    also = ", and if a VAX wrote the file, its floats are vax" if other == "little" else ""
    return f"the byte order is {other}{also}"


async def _before_rows(cursor: Cursor, size: int) -> bytes:
    records = await cursor.take(size)
    if len(records) < size:
        raise _cut(cursor.offset, f"the {size} bytes that precede its rows")
    return records


def _cut(offset: int, where: str) -> TruncatedError:
    return TruncatedError(f"the AIPS table file ends within {where}", offset=offset)


class _Rows:
    """Turns records into the rows of a binary table, a chunk at a time."""

    def __init__(
        self, control: Control, columns: list[Column], machine: Machine, keep_deselected: bool
    ) -> None:
        self._flag = Column(
            "SELECTED", "", Type.LOGICAL, 1, control.flag_start, control.flag_start + 2
        )
        self.columns = [*columns, self._flag] if keep_deselected else columns
        self.done = self.mended = 0
        self._control = control
        self._machine = machine
        self._keep_deselected = keep_deselected

    async def next_batch(self, cursor: Cursor) -> bytes:
        control = self._control
        unit, together = RECORD * control.records_together, control.rows_together
        left = control.rows - self.done
        made = together * sum(each.stop - each.start for each in self.columns)  # they may overlap
        units = min(max(1, CHUNK // max(unit, made)), -(-left // together))
        raw = await cursor.take(units * unit)
        if len(raw) < units * unit:
            row = self.done + len(raw) // unit * together + 1
            error = _cut(cursor.offset, f"the record of row {row}, of {control.rows}")
            raise error.locate(source=cursor.name)
        records = np.frombuffer(raw, np.uint8).reshape(units, unit)
        rows = records[:, : together * control.row_size].reshape(-1, control.row_size)[:left]
        self.done += len(rows)
        if not self._keep_deselected:
            rows = rows[self._selected(rows[:, self._flag.start : self._flag.stop])]
        return np.hstack([self._field(column, rows) for column in self.columns]).tobytes()

    def _selected(self, cells: Cells) -> Any:
        # The memo gives the flag no values. AIPS's TABIO writes 1 or -1, and tests for above 0.
        return self._machine.integers(cells) > 0

    def _field(self, column: Column, rows: Cells) -> Cells:
        cells, machine = rows[:, column.start : column.stop], self._machine
        if column.type is Type.BITS:
            return np.packbits(machine.bits(cells, column.length), axis=1)
        if column.type is Type.LOGICAL:
            truth = self._selected(cells) if column is self._flag else machine.logicals(cells)
            return np.where(truth, ord("T"), ord("F")).astype(np.uint8)[:, None]
        if column.type is Type.TEXT:
            ended = np.logical_or.accumulate(cells == 0, axis=1)
            illegal = ((cells < 32) | (cells > 126)) & ~ended
            self.mended += int(illegal.sum())
            return np.where(ended, 0, np.where(illegal, ord("?"), cells)).astype(np.uint8)
        values = machine.floats(cells) if column.type <= Type.SINGLE else machine.integers(cells)
        return values.astype(values.dtype.newbyteorder(">"))[:, None].view(np.uint8)
