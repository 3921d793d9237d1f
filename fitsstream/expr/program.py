"""An expression bound to one header, ready to run over batches or pixels.

Names are resolved once. Types are checked by running the program over no rows, so the checks are
the very code that runs later, and a mistake is found before any data moves.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fitsstream.core.errors import FitsError, MisfitError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.cells import substrings, without_fill
from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Array, DType
from fitsstream.data.schema import Column, Schema, suggestion
from fitsstream.expr.functions import FUNCTIONS
from fitsstream.expr.operators import OPERATORS, only_element
from fitsstream.expr.syntax import OUTSIDE, Expression, Operation, pointing
from fitsstream.expr.values import Value

_CONSTANTS = {
    "PI": Value.of(math.pi),
    "E": Value.of(math.e),
    "DEG": Value.of(math.pi / 180),
    "NULL": Value(np.asarray(0), np.asarray(True)),
    "SNULL": Value(np.asarray(""), np.asarray(True)),
}
_TRUTHS = {"T": True, "TRUE": True, "F": False, "FALSE": False}
_MASK_DIGITS = {"B": ("[01X]+", 1), "O": ("[0-7X]+", 3), "H": ("[0-9A-FX]+", 4)}

_Load = Callable[[Any], Value]


def check_calls(expression: Expression) -> None:
    """Refuse an unknown function, or a wrong number of arguments, whatever the input."""
    for operation in expression.operations:
        if operation.kind == "call" and operation.text.endswith("()"):
            name = operation.text[:-2]
            if name not in FUNCTIONS and name not in OUTSIDE:
                hint = suggestion(name, [*FUNCTIONS, *OUTSIDE]).partition(" among")[0]
                message = f"there is no function {name}{hint}"
            elif operation.arity not in (counts := OUTSIDE.get(name) or FUNCTIONS[name][1]):
                wanted = " or ".join(map(str, counts))
                message = f"{name} takes {wanted} argument{'s' * (wanted != '1')}"
            else:
                continue
            raise pointing(UsageError(message), expression.text, operation.at)


class Program:
    """Call it with what its names are read from. `sample` is its result for `empty`."""

    def __init__(self, expression: Expression, header: Header, empty: Any) -> None:
        self.keywords: set[str] = set()
        self._text = expression.text
        self._header = header
        self._steps: list[tuple[Operation, Callable[..., Value]]] = []
        operations = list(expression.operations)[::-1]
        while operations:
            operation = operations.pop()
            try:
                self._steps.append(self._step(operation, operations))
            except FitsError as error:
                raise pointing(error, self._text, operation.at) from None
        self.sample = self(empty)

    def __call__(self, source: Any) -> Value:
        stack: list[Value] = []
        with np.errstate(all="ignore"):
            for operation, function in self._steps:
                try:
                    if operation.kind == "call":
                        stack[-operation.arity :] = [function(*stack[-operation.arity :])]
                    else:
                        stack.append(function(source))
                except StageError as error:
                    raise pointing(error, self._text, operation.at) from None
        return stack[0]

    @property
    def is_constant(self) -> bool:
        """Whether the result is one value, whatever the row or pixel."""
        return self.sample.data.ndim == 0

    def constant(self) -> bool | int | float | str | None:
        """The result of a program that `is_constant`; None if it is null."""
        return None if self.sample.missing else self.sample.data.item()

    def _step(self, operation: Operation, later: list[Operation]) -> tuple[Operation, Any]:
        """What to do for an operation, which may take the next of the `later` ones with it."""
        kind, text = operation.kind, operation.text
        if kind == "call":
            if operation.function is None and text[:-2] in OUTSIDE:
                raise UsageError(f"{text[:-2]} cannot be used here")
            return operation, operation.function or OPERATORS.get(text) or FUNCTIONS[text[:-2]][0]
        if kind in ("number", "text"):
            return operation, _constant(_number(text) if kind == "number" else text[1:-1])
        name = text.removeprefix("#").strip("$")
        load = self._variable(name, later) if kind == "name" else self._special(name)
        if load is None and name in self._header:
            load = self._keyword(name)
        if load is None and kind == "name" and name.upper() in _TRUTHS:
            load = _constant(_TRUTHS[name.upper()])
        if load is not None:
            return operation, load
        bits = _bit_mask(name) if kind == "name" else None
        if bits is not None and later and later[-1].text in ("==", "!="):
            test = later.pop()
            return test._replace(arity=1), partial(_matches, bits, test.text == "==")
        if kind == "keyword":
            raise MisfitError(f"no keyword {name}{suggestion(name, self._header.keys())}")
        raise MisfitError(self._unknown(name))

    def _keyword(self, name: str) -> _Load:
        self.keywords.add(name.upper())
        value = self._header.card(name).value
        return (lambda source: _CONSTANTS["NULL"]) if value is None else _constant(value)

    def _special(self, name: str) -> _Load | None:
        constant = _CONSTANTS.get(name.upper())
        return None if constant is None else lambda source: constant

    def _variable(self, name: str, later: list[Operation]) -> _Load | None:
        raise NotImplementedError

    def _unknown(self, name: str) -> str:
        raise NotImplementedError


class PixelProgram(Program):
    """Over an array of pixels, which is called X."""

    def values(self, pixels: Array) -> Array:
        return np.asanyarray(self(pixels).as_column(len(pixels)))

    def _variable(self, name: str, later: list[Operation]) -> _Load | None:
        return Value.of if name.upper() == "X" else None

    def _unknown(self, name: str) -> str:
        return (
            f"the pixel is X, and there is no keyword {name}{suggestion(name, self._header.keys())}"
        )


class RowProgram(Program):
    """Over a Batch. `arrays` has the numbers of the columns whose heap values it reads."""

    _has_axes = False  # whether any column so far gives values with `axes`

    def __init__(self, expression: Expression, header: Header, schema: Schema) -> None:
        self.arrays: set[int] = set()
        self._schema = schema
        super().__init__(expression, header, Batch(Rows.empty(schema)))

    def _step(self, operation: Operation, later: list[Operation]) -> tuple[Operation, Any]:
        operation, function = super()._step(operation, later)
        if self._has_axes and operation.kind == "call" and operation.text != "[]":
            return operation, partial(_keeping_axes, function)
        return operation, function

    def _special(self, name: str) -> _Load | None:
        if name.upper() == "ROW":
            return lambda batch: Value(np.arange(batch.start + 1, batch.start + len(batch) + 1))
        return super()._special(name)

    def _variable(self, name: str, later: list[Operation]) -> _Load | None:
        column = self._schema.find(name)
        if column is None:
            return None
        number = column.require().number
        if column.in_heap and not column.substring and later and later[-1].text == "nelem()":
            later.pop()  # the descriptors have the lengths, so the heap is not needed
            most = math.prod(column.heap_axes) if column.heap_axes else None
            return lambda batch: Value(batch._rows.spans[number][:, 0].clip(0, most))
        if column.in_heap:
            self.arrays.add(number)
        cell = column.shape[:-1] if column.code == "A" else column.shape
        if column.substring or column.heap_axes or set(cell) == {1}:
            self._has_axes = True
            return partial(_shaped_column, column)
        scaling = column.scaling
        binary = self._schema.kind is Kind.BINTABLE and not (column.in_heap or column.shape)
        if (
            binary
            and scaling
            and scaling.is_plain
            and scaling.null is None
            and column.code in "BIJKED"
        ):
            return partial(_plain_column, column.offset, scaling.stored)
        return partial(_column, column)

    def _unknown(self, name: str) -> str:
        return f"no column {name}{suggestion(name, self._schema.names)}"

    def positions(self, batch: Batch) -> Array:
        """The rows for which the result is true, and not null."""
        value = self(batch)
        passed = value.data if value.nulls is None else value.data & ~value.nulls
        return np.flatnonzero(np.broadcast_to(passed, len(batch)) if passed.ndim == 0 else passed)

    def values(self, batch: Batch) -> Array | Ragged:
        return self(batch).as_column(len(batch))


def _keeping_axes(function: Callable[..., Value], *given: Value) -> Value:
    """What is worked out element by element can be indexed as its operands can."""
    result = function(*given)
    alike = (each.axes for each in given if each.is_vector == result.is_vector)
    axes = next(filter(None, alike), ())
    return replace(result, axes=axes) if axes and result.data.ndim == 1 else result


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
        return only_element(value, axes)
    width = 0 if column.in_heap or column.delimiter is None else min(column.substring, column.width)
    return replace(value, axes=column.heap_axes, width=width)


def _column(column: Column, batch: Batch) -> Value:
    return _value(column, batch.column(column.number - 1))


def _value(column: Column, values: Array | Ragged) -> Value:
    value = Value.of(values)
    if column.code == "L" and value.nulls is None:  # any logical may be null in a later batch
        return replace(value, nulls=np.zeros(value.data.shape, bool))
    return value


def _plain_column(offset: int, stored: DType, batch: Batch) -> Value:
    """The usual case, a number as it is stored, read straight from the rows."""
    field = batch._rows.data[:, offset : offset + stored.itemsize]
    values = field.view(stored)[:, 0] if len(field) else np.zeros(0, stored)
    return Value(values.astype(np.float64 if stored.kind == "f" else np.int64))


def _constant(given: object) -> _Load:
    value = Value.of(given.rstrip(" ") if isinstance(given, str) and given.strip() else given)
    return lambda source: value


def _number(text: str) -> int | float:
    if text[:2].lower() in ("0x", "0o", "0b"):
        return int(text, 0) if int(text, 0) < 2**64 else math.inf
    return int(text) if text.isdigit() and len(text) < 21 else float(text.lower().replace("d", "e"))


def _bit_mask(name: str) -> str | None:
    """CFITSIO's b0110x, o7x or hFx as a string of 0, 1 and X."""
    pattern, width = _MASK_DIGITS.get(name[:1].upper(), ("", 0))
    if not width or not re.fullmatch(pattern, digits := name[1:].upper()):
        return None
    return "".join("X" * width if each == "X" else f"{int(each, 16):0{width}b}" for each in digits)


def _matches(bits: str, wanted: bool, field: Value) -> Value:
    if field.kind != "logical" or field.offsets is not None or field.data.ndim not in (1, 2):
        raise StageError("a bit mask is compared with a column of bits")
    data = field.data if field.data.ndim == 2 else field.data[:, None]
    # They line up on the right, and the longer one must have only zeros beyond the other.
    common = min(len(bits), data.shape[1])
    spare, pattern = bits[: len(bits) - common], np.array(list(bits[len(bits) - common :]), "U1")
    beyond, data = np.hsplit(data, [data.shape[1] - common])
    equal = ((data == (pattern == "1")) | (pattern == "X")).all(axis=1) & ~beyond.any(axis=1)
    return Value((equal & ("1" not in spare)) == wanted)
