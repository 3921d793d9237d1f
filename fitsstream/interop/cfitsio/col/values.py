"""An expression's values as one more field of some rows, converted as CFITSIO converts them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.data.batch import Rows
from fitsstream.data.encode import Values, encode_rows
from fitsstream.data.scaling import Array, Scaling, as_doubles, split_nulls, with_nulls
from fitsstream.data.schema import Column, Schema
from fitsstream.expr.values import Value
from fitsstream.keywords.rules import Warn


def on_steps(values: Array, scale: float, zero: float) -> Array:
    """The nearest values that scaled integers can store; of two, the one farther from `zero`."""
    steps = (values - zero) / scale
    nearest: Array = np.trunc(steps + np.copysign(0.5, steps)) * scale + zero
    return nearest


class FieldMaker:
    """Appends values for `column` to rows of the schema `before`, which makes them of `schema`.

    `spare_null` marks any nulls in a column that has no TNULL yet.
    """

    def __init__(
        self, column: Column, before: Schema, header: Header, spare_null: int | None, warn: Warn
    ) -> None:
        field = replace(column, number=len(before.columns) + 1, offset=before.width)
        self.schema = Schema(before.kind, before.width + field.width, (*before.columns, field))
        self.has_nulls = self._has_marker = False
        self.is_wider = False
        """Whether the column has 64 bits where CFITSIO's would have 32."""
        self._column, self._spare_null, self._warn = replace(field, offset=0), spare_null, warn
        self._limits = [number(header, f"TL{end}{column.number}") for end in ("MIN", "MAX")]

    def appended(self, rows: Rows, value: Value) -> Rows:
        column, values = self._column, value.as_column(len(rows))
        if isinstance(values, np.ndarray) and not column.in_heap:
            self._compare(value, values)
            values = self._converted(self._shaped(values))
            column = self._with_nulls_marked(values)
        new = encode_rows(Schema(self.schema.kind, column.width, (column,)), [values])
        spans = {n: each + np.array([0, len(rows.heap)]) for n, each in new.spans.items()}
        heap = np.concatenate([rows.heap, new.heap]) if spans else rows.heap
        data = np.hstack([rows.data, new.data])
        return Rows(self.schema, data, rows.spans | spans, heap, rows.start)

    def _compare(self, value: Value, values: Array) -> None:
        column = self._column
        if self.is_wider and (np.abs(as_doubles(values) + 0.5) > 2**31).any():
            self._warn("cfitsio-differs", f"CFITSIO cuts the values of {column.label} to 32 bits")
            self.is_wider = False
        size = math.prod(values.shape[1:])
        if value.bits and (column.code not in "XL" or size < math.prod(column.shape)):
            message = f"{column.label} gets a bit in each element; CFITSIO fills it in another way"
            self._warn("cfitsio-differs", message)

    def _shaped(self, given: Array) -> Array:
        """One value fills a whole cell. A vector is cut to fit, or made up with zeros."""
        column = self._column
        cell = column.shape[:-1] if column.code == "A" else column.shape
        if given.shape[1:] == cell:
            return given
        size, length = math.prod(cell), math.prod(given.shape[1:])

        def fitted(array: Array) -> Array:
            flat = array.reshape(len(array), length)
            result = np.zeros((len(array), size), array.dtype)
            result[:, : size if length == 1 else length] = flat[:, :size]
            return result.reshape(len(array), *cell)

        values, nulls = split_nulls(given)
        return with_nulls(fitted(values), None if nulls is None else fitted(nulls))

    def _converted(self, given: Array) -> Array:
        column = self._column
        values, nulls = split_nulls(given)
        if column.code == "A":
            return with_nulls(values.astype(f"U{max(1, column.shape[-1])}"), nulls)
        if column.scaling is None:
            return with_nulls(values != 0, np.isnan(values) if values.dtype.kind == "f" else nulls)
        if values.dtype.kind == "f" and column.scaling.stored.kind != "f":
            values = self._whole(values, column.scaling)
        self._check_range(numbers := with_nulls(values, nulls))
        return numbers

    def _whole(self, reals: Array, scaling: Scaling) -> Array:
        """Integers lose their fraction. A scaled column has room for some of it."""
        cut: Array = np.trunc(reals)
        if scaling.dtype.kind != "f":
            return cut
        nearest, theirs = (on_steps(each, scaling.scale, scaling.zero) for each in (reals, cut))
        if not np.array_equal(nearest, theirs, equal_nan=True):
            message = f"CFITSIO drops the fractions that the scaled {self._column.label} can hold"
            self._warn("cfitsio-differs", message)
        return nearest

    def _check_range(self, values: Array) -> None:
        low, high = self._limits
        if low is None and high is None:
            return
        reals = as_doubles(values)
        if (low is not None and (reals < low).any()) or (high is not None and (reals > high).any()):
            message = f"{self._column.label} now has values outside its TLMIN and TLMAX"
            self._warn("outside-range", message)
            self._limits = [None, None]

    def _with_nulls_marked(self, values: Values) -> Column:
        column, scaling = self._column, self._column.scaling
        if self._spare_null is None or scaling is None:
            return column
        assert isinstance(values, np.ndarray)
        reals, marker = as_doubles(values), self._spare_null + scaling.zero
        self.has_nulls |= bool(np.isnan(reals).any())
        self._has_marker |= bool((reals == marker).any())
        if self.has_nulls and self._has_marker:
            raise StageError(f"col: {column.label} has nulls, and the {marker} that must mark them")
        if self.has_nulls and scaling.zero:
            self._warn("cfitsio-differs", f"CFITSIO makes numbers of the nulls in {column.label}")
        marking = replace(scaling, null=self._spare_null)
        return replace(column, scaling=marking) if self.has_nulls else column
