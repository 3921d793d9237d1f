"""The data of a table, a batch of rows at a time (sections 7.2.4, 7.2.5 and 7.3.3.1)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fitsstream.core.events import DataEvent, HeaderEvent, HeapEvent
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.limits import Limits
from fitsstream.core.tform import BinaryForm
from fitsstream.data.ascii import irregular_numbers
from fitsstream.data.fields import field_bytes
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column, Schema
from fitsstream.verify.cells import (
    CONSTRAINED,
    by_row,
    has_spare_bits,
    holds,
    not_logical,
    not_printable,
)
from fitsstream.verify.findings import Fault
from fitsstream.verify.heap import HeapCheck, Store
from fitsstream.verify.rows import RowCutter, Tally


class TableCheck:
    """Fed with the data and heap of one table. Columns of binary numbers cost nothing."""

    def __init__(self, head: HeaderEvent, limits: Limits, spool: Callable[[], Store]) -> None:
        self._schema = schema = Schema.of(head.header, head.layout)
        self._ascii = schema.kind is Kind.TABLE
        self._tally = Tally()
        self._heap = HeapCheck(head, schema, self._tally, limits, spool)
        usable = [each for each in schema.columns if each.width and not each.problem]
        self._columns = [
            each
            for each in usable
            if self._ascii or (each.code in CONSTRAINED and not each.in_heap)
        ]
        wanted = schema.width and (self._ascii or self._columns or schema.heap_columns)
        self._rows = RowCutter(schema.width, limits, self._check) if wanted else None

    def feed(self, event: DataEvent | HeapEvent) -> None:
        if self._rows is None:
            return
        if isinstance(event, DataEvent):
            self._rows.feed(event.data)
        elif not event.gap:
            self._rows.flush()
            self._heap.receive(event.data)

    def finish(self, layout: Layout) -> list[Fault]:
        """The faults in as much of the table as has come, given its final layout."""
        if self._rows is not None:
            self._rows.flush()
            self._heap.finish(layout)
        return self._tally.faults()

    def close(self) -> None:
        self._heap.close()

    def _check(self, first: int, rows: Array) -> None:
        for column in self._columns:
            if self._ascii:
                self._ascii_field(first, rows, column)
            else:
                self._binary_field(first, field_bytes(rows, column), column)
        if self._ascii and rows.max() > 127:
            self._gaps(first, rows)
        self._heap.add(first, rows)

    def _binary_field(self, first: int, cells: Array, column: Column) -> None:
        assert isinstance(column.form, BinaryForm)
        if column.code == "L":
            bad = by_row(not_logical(cells))
        elif column.code == "X":
            bad = has_spare_bits(cells[:, -1], column.form.repeat)
        else:
            bad = _bad_strings(cells, column.shape[-1])
        code, expected = CONSTRAINED[column.code]
        self._tally.add(code, column, first, bad, lambda at: holds(cells[at], expected))

    def _ascii_field(self, first: int, rows: Array, column: Column) -> None:
        cells = field_bytes(rows, column)

        def add(code: str, bad: Array, expected: str) -> None:
            self._tally.add(
                code, column, first, bad, lambda at: holds(cells[at], expected), "7.2.5"
            )

        if column.code == "A":
            add("bad-text", by_row(not_printable(cells)), "printable ASCII")
        else:
            forbidden, implied = irregular_numbers(rows, column)
            add("bad-number", forbidden, "an integer" if column.code == "I" else "a number")
            add("implied-decimal", implied, "a decimal point")

    def _gaps(self, first: int, rows: Array) -> None:
        wrong = rows > 127
        for column in self._columns:
            field_bytes(wrong, column)[:] = False

        def say(at: int) -> str:
            return f"has a byte beyond ASCII between fields, at position {wrong[at].argmax() + 1}"

        self._tally.add("bad-gap", None, first, by_row(wrong), say)


def _bad_strings(cells: Array, length: int) -> Array:
    """Which rows have a wrong byte in a string, of `length` or ended by NUL before that."""
    if not length:
        return np.zeros(len(cells), bool)
    strings = cells[:, : cells.shape[1] // length * length].reshape(len(cells), -1, length)
    wrong = not_printable(strings)
    wrong &= strings != 0
    if wrong.any():
        wrong &= ~np.logical_or.accumulate(strings == 0, axis=2)
    return by_row(wrong)
