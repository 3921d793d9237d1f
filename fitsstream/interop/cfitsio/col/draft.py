"""An HDU in the middle of a `[col ...]`: its header so far, and the way to its rows.

The header changes at once. The rows only gain fields, one for each expression, and are put in
their final order at the very end; so a clause that moves no value costs nothing for each row.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection
from contextlib import closing
from dataclasses import replace

from fitsstream.core.errors import MisfitError, StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.encode import finish_header, set_column_cards
from fitsstream.data.rearranging import Rearrangement
from fitsstream.data.schema import TABLES, Column, Schema
from fitsstream.expr.program import RowProgram
from fitsstream.expr.values import Value
from fitsstream.hdu.arrays import Table
from fitsstream.hdu.fitting import known_rows, table_schema
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.tables.writer import TableWriter
from fitsstream.interop.cfitsio.col.forms import describe_result, suits
from fitsstream.interop.cfitsio.col.values import FieldMaker
from fitsstream.interop.cfitsio.differences import note_renumbering
from fitsstream.interop.cfitsio.row_tests import passing, require_test
from fitsstream.keywords.columns import ColumnsChanged
from fitsstream.keywords.table import made_true
from fitsstream.stages.expressions import caution, evaluated, parsed

_NO_COLUMNS = Schema(Kind.BINTABLE, 0, ())


class Draft:
    def __init__(self, hdu: GivenHDU) -> None:
        self.hdu, self.header = hdu, hdu.header.copy()
        self.is_table = hdu.kind in TABLES
        self._stored = self._carried = table_schema(hdu) if self.is_table else _NO_COLUMNS
        self._fields = [column.number for column in self._stored.columns]
        """For each column, the number of the field that carries it."""
        self._gone: dict[int, Column] = {}
        self._fullest: Header | None = None  # as it was before any column went
        self._rows: AsyncIterator[Rows] | None = None  # None while they are as they came
        self._count = known_rows(hdu) if self.is_table else None

    @property
    def schema(self) -> Schema:
        return Schema.of(self.header) if self.is_table else _NO_COLUMNS

    def _view(self) -> Schema:
        """The fields of the rows, under the names and scalings that they have now."""
        schema, fields = self.schema, [replace(each, name="") for each in self._carried.columns]
        for number, column in self._gone.items():
            if not schema.find(column.name) and column.name not in self.header:
                fields[number - 1] = column
        for column, number in zip(schema.columns, self._fields, strict=True):
            fields[number - 1] = replace(column, number=number, offset=fields[number - 1].offset)
        return replace(self._carried, columns=tuple(fields))

    def _change(self, change: ColumnsChanged) -> None:
        for number in filter(None, change.sources):
            self._carried.columns[self._fields[number - 1] - 1].require()
        self.header = made_true(self.header, change, self.hdu._tell)

    def remove(self, numbers: Collection[int]) -> None:
        if not numbers:
            return
        view, self._fullest = self._view().columns, self._fullest or self.header
        self._gone |= {field: view[field - 1] for field in (self._fields[n - 1] for n in numbers)}
        note_renumbering(self.hdu, self.header, min(numbers))
        staying = [n for n in range(1, len(self._fields) + 1) if n not in numbers]
        self._change(ColumnsChanged(staying))
        self._fields = [self._fields[n - 1] for n in staying]
        finish_header(self.header, len(staying))

    def rename(self, column: Column, name: str) -> None:
        self._change(ColumnsChanged(range(1, len(self._fields) + 1), {column.number: name}))
        set_column_cards(self.header, column.number, {"TTYPE": name})

    async def bound(self, text: str, is_filter: bool = False) -> RowProgram:
        """An expression, over the table as it is now."""
        try:
            expression = await parsed(text, self.hdu._under(self.header))
        except MisfitError:
            if self._fullest is None:
                raise
            expression = await parsed(text, self.hdu._under(self._fullest))
        caution(expression, self.hdu)
        return RowProgram(expression, self.header, self._view(), is_filter=is_filter)

    def _read(self, arrays: Collection[int] | None = None) -> AsyncIterator[Rows]:
        source, decoding = self.hdu._input, arrays is None
        return source.own(read_rows(source, self._stored, arrays=arrays, decoding=decoding))

    def _apply(
        self, program: RowProgram, view: Schema, step: Callable[[Rows, Value], Rows]
    ) -> None:
        own, decoding = self.hdu._input.own, Decoding(warn=self.hdu.warn)
        arriving, width = self._rows or self._read(), self._carried.width
        parts = (part async for rows in arriving for part in rows.parts(width))
        batches = own(Batch(replace(rows, schema=view), decoding) async for rows in own(parts))
        pairs = own(evaluated([program], batches))
        self._rows = own(step(batch._rows, value) async for batch, [value] in pairs)

    def filter(self, program: RowProgram) -> None:
        table_schema(self.hdu)
        require_test(program)
        self._apply(program, self._view(), lambda rows, v: rows.take(passing(v, len(rows))))
        self._count = None

    async def compute(
        self, old: Column | None, name: str, program: RowProgram, tform: str | None
    ) -> int:
        """Give a column new values, or add one; and tell its number."""
        table_schema(self.hdu)
        view, numbers = self._view(), list(range(1, len(self._fields) + 1))
        n, name = (old.number, old.name) if old else (len(numbers) + 1, name)
        in_place = old is not None and suits(old, program.sample, tform, self.hdu._tell)
        sources = numbers if old else [*numbers, None]
        self._change(ColumnsChanged(sources, {n: name}, replaced={n}, in_place=in_place))
        spare_null = None
        if not in_place:
            spare_null = describe_result(self.header, n, name, program, tform, self.hdu._tell)
        column = finish_header(self.header, len(sources)).columns[n - 1]

        maker = FieldMaker(column, self._carried, self.header, spare_null, self.hdu._tell)
        is_natural = tform is None and not (in_place or program.is_real_in_cfitsio)
        maker.is_wider = is_natural and column.code == "K"
        self._carried = maker.schema
        self._fields[n - 1 : n] = [len(maker.schema.columns)]
        self.hdu._input.require_room(maker.schema.width, "a row of the result")
        self._apply(program, view, maker.appended)
        if spare_null is not None:
            await self._hold()
            set_column_cards(self.header, n, {"TNULL": spare_null if maker.has_nulls else None})
        return n

    async def _hold(self) -> None:
        """Let the rows so far wait in the spool, for a keyword that only their values settle."""
        source = self.hdu._input
        held = source.enter(closing(TableWriter(self.header, source.limits, mixed=True)))
        async for rows in self._rows or self._read():
            held.add(rows)

        async def replayed() -> AsyncGenerator[Rows, None]:
            start = 0
            for rows in held.batches():
                yield replace(rows, start=start)
                start += len(rows)

        self._rows = source.own(replayed())

    def result(self) -> Table | GivenHDU:
        schema = self.schema
        self._refuse_twins(schema)
        if self._rows is None and len(schema.columns) == len(self._stored.columns):
            return self.hdu._under(self.header)
        if not schema.columns and self._stored.columns:
            raise MisfitError("no column would be left")
        arriving = self._rows or self._read(self._fields)
        if self._gone or self._carried is not self._stored:
            arrange = Rearrangement(schema, [self._carried.columns[n - 1] for n in self._fields])
            arriving = self.hdu._input.own(arrange(rows) async for rows in arriving)
        batches = (Batch(replace(rows, schema=schema).compacted()) async for rows in arriving)
        return Table(batches, header=self.header, rows=self._count)

    def _refuse_twins(self, schema: Schema) -> None:
        now, before = ([name.upper() for name in each.names] for each in (schema, self._stored))
        for name in dict.fromkeys(filter(None, now)):
            if now.count(name) > max(1, before.count(name)):
                raise StageError(f"col: there would be two columns named {name}")
