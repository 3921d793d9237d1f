"""A whole table in memory, a column at a time, so that its rows need not be held beside them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.fields import decode_field, field_bytes
from fitsstream.data.growing import Growing
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column, Schema


def can_be_split(schema: Schema) -> bool:
    """Whether its fields, one after another, are all that there is to it."""
    columns = schema.columns
    plain = all(each.width and not (each.problem or each.in_heap) for each in columns)
    return (
        schema.kind is Kind.BINTABLE and plain and sum(c.width for c in columns) == schema.width > 0
    )


def _stored_type(column: Column) -> np.dtype[Any]:
    """Numbers are held in the machine's order, and anything else as the bytes of a cell."""
    return column.scaling.stored if column.scaling else np.dtype(f"V{column.width}")


class Splitter:
    """Takes the rows of a table that `can_be_split`, in order."""

    def __init__(self, schema: Schema, expected: int) -> None:
        self._schema = schema
        self._fields = [
            Growing(stored.newbyteorder("="), (column.width // stored.itemsize,), expected)
            for column in schema.columns
            for stored in [_stored_type(column)]
        ]

    def add(self, rows: Rows) -> None:
        for column, field in zip(self._schema.columns, self._fields, strict=True):
            field.extend(field_bytes(rows.data, column).view(_stored_type(column)))

    def batch(self, decoding: Decoding) -> Batch:
        return _WholeTable(self._schema, [each.filled for each in self._fields], decoding)


class _WholeTable(Batch):
    """A plain column is the very array that holds its field. Rows are put together if asked for."""

    __slots__ = ("_fields", "_joined", "_own_schema")

    def __init__(self, schema: Schema, fields: list[Array], decoding: Decoding) -> None:
        self._own_schema, self._fields = schema, fields
        self._joined: Rows | None = None
        self._begin(decoding)

    def __len__(self) -> int:
        return len(self._fields[0])

    @property
    def start(self) -> int:
        return 0

    @property
    def _schema(self) -> Schema:
        return self._own_schema

    @property
    def _rows(self) -> Rows:  # type: ignore[override]
        self._joined = self._joined or self._rows_at(slice(None))
        return self._joined

    def _rows_at(self, index: Array | slice) -> Rows:
        count = len(range(len(self))[index] if isinstance(index, slice) else index)
        data = np.empty((count, self._schema.width), np.uint8)
        for column, field in zip(self._schema.columns, self._fields, strict=True):
            place = field_bytes(data, column)
            if field.dtype.kind == "U":
                place[:] = np.ascontiguousarray(field[index]).view(np.uint32).reshape(place.shape)
            elif count:
                place.view(_stored_type(column))[:] = field[index]
        return Rows.stored(self._schema, data)

    def _decode(self, column: Column) -> Any:
        field, scaling = self._fields[column.number - 1], column.scaling
        if scaling is not None and field.shape[1] == np.prod(column.shape):
            is_plain = self._decoding.raw or (scaling.is_plain and scaling.null is None)
            return (field if is_plain else scaling.physical(field)).reshape(-1, *column.shape)
        stored = field.astype(_stored_type(column), copy=False).view(np.uint8)
        values = decode_field(stored, replace(column, offset=0), self._decoding.raw)
        is_text = column.code == "A" and values.nbytes == 4 * stored.nbytes and not column.substring
        if is_text and stored.max() < 128:  # the strings say all that the bytes do
            self._fields[column.number - 1] = values
        return values
