"""A column of a batch as a value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fitsstream.core.tform import AsciiForm
from fitsstream.data.batch import Batch
from fitsstream.data.cells import substrings, without_fill
from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column
from fitsstream.expr.differences import integers_read, reals_read, with_rival
from fitsstream.expr.values import Rival, Value
from fitsstream.expr.vectors import only_element

_LEAST_NORMAL = float(np.finfo(np.float32).tiny)


def column_reader(column: Column, is_binary: bool, bound: float | None) -> Callable[[Batch], Value]:
    """`bound` is a number with which the column is only compared, as in the usual filter."""
    cell = column.shape[:-1] if column.code == "A" else column.shape
    if column.substring or column.heap_axes or set(cell) == {1}:
        return partial(_shaped_column, column)
    scaling = column.scaling
    is_plain = scaling and scaling.is_plain and scaling.null is None and column.code in "BIJKED"
    if is_binary and is_plain and not (column.in_heap or column.shape):
        # No rounding to a double, and no subnormal number, changes a comparison with such a bound.
        lowest = _LEAST_NORMAL if column.code in "ED" else 0
        return partial(_plain_column, column, bound is not None and lowest <= bound < 2**53)
    return partial(_column, column)


def _plain_column(column: Column, is_compared: bool, batch: Batch) -> Value:
    """The usual case, a number as it is stored, read straight from the rows."""
    assert column.scaling is not None
    stored = column.scaling.stored
    field = batch._rows.data[:, column.offset : column.offset + stored.itemsize]
    values = field.view(stored)[:, 0] if len(field) else np.zeros(0, stored)
    if stored.kind != "f":
        value = Value(values.astype(np.int64))
        return value if is_compared else integers_read(value, column.scaling, column.label)
    if is_compared and not np.isinf(doubles := values.astype(np.float64)).any():
        return Value(doubles)
    values = values.astype(stored.newbyteorder("="))
    return reals_read(Value(values.astype(np.float64, copy=False)), values, column.label)


def _column(column: Column, batch: Batch) -> Value:
    value = _value(column, batch.column(column.number - 1))
    if column.code != "A" or column.in_heap or value.is_vector or not column.width:
        return value
    begin_blank = batch._rows.data[:, column.offset] == ord(" ")
    if not begin_blank.any() or not (blank := begin_blank & (value.data == "")).any():
        return value
    theirs = Value(np.where(blank, " ", value.data), value.nulls)
    return with_rival(value, theirs, f"reads a blank {column.label} as one blank, not as ''")


def _shaped_column(column: Column, batch: Batch) -> Value:
    values = (
        substrings(batch._rows, column) if column.substring else batch.column(column.number - 1)
    )
    if column.heap_axes:
        assert isinstance(values, Ragged)
        values = without_fill(values, column.heap_axes)
    value = _value(column, values)
    axes = column.heap_axes or value.data.shape[1:]
    if set(axes) == {1}:
        rival = value.rival and Rival(only_element(value.rival.value, axes), value.rival.reasons)
        return replace(only_element(value, axes), rival=rival)
    width = 0 if column.in_heap or column.delimiter is None else min(column.substring, column.width)
    return replace(value, axes=column.heap_axes, width=width)


def _value(column: Column, values: Array | Ragged) -> Value:
    value = Value.of(values)
    if column.code == "L" and value.nulls is None:  # any logical may be null in a later batch
        return replace(value, nulls=np.zeros(value.data.shape, bool))
    if column.code == "A":
        return replace(value, trimmed=True)
    if column.in_heap:  # which CFITSIO's expressions cannot read
        return value
    if column.code == "X":
        return replace(value, bits=".")
    is_ascii = isinstance(column.form, AsciiForm)
    if value.kind == "integer" and column.scaling:
        return integers_read(value, column.scaling, column.label, is_ascii)
    if value.kind == "real" and not is_ascii:
        return reals_read(value, np.asarray(values), column.label)
    return value


def padded(value: Value, before: int, after: int) -> Value:
    """With rows that lie outside the table: nulls, but zeros for bits and empty heap arrays."""
    if value.offsets is not None:
        return replace(value, offsets=np.pad(value.offsets, (before, after), "edge"))

    def around(array: Array, fill: object) -> Array:
        if not before + after:
            return array
        whole = np.full((before + len(array) + after, *array.shape[1:]), fill, array.dtype)
        whole[before : before + len(array)] = array
        return whole

    nulls = None
    if value.kind != "real" and not value.bits:
        nulls = around(np.zeros(value.data.shape, bool) if value.nulls is None else value.nulls, 1)
    data = around(value.data, {"real": np.nan, "text": ""}.get(value.kind, 0))
    rival = value.rival and value.rival._replace(value=padded(value.rival.value, before, after))
    return replace(value, data=data, nulls=nulls, rival=rival)
