"""An expression bound to one header, ready to run over batches or pixels."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fitsstream.core.errors import FitsError, MisfitError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.images import image_scaling
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Schema, suggestion
from fitsstream.expr import literals
from fitsstream.expr.columns import column_reader
from fitsstream.expr.differences import integers_read, reals_read, with_rival
from fitsstream.expr.functions import FUNCTIONS
from fitsstream.expr.running import RUNNING
from fitsstream.expr.steps import Load, Neighbours, Steps
from fitsstream.expr.syntax import OUTSIDE, Expression, Operation, pointing
from fitsstream.expr.values import COMPARISONS, Value

_ARITIES = {name: each[1] for name, each in (*FUNCTIONS.items(), *RUNNING.items())} | OUTSIDE


def check_calls(expression: Expression) -> None:
    """Refuse an unknown function, or a wrong number of arguments, whatever the input."""
    for operation in expression.operations:
        if operation.kind == "call" and operation.text.endswith("()"):
            name = operation.text[:-2]
            if name not in _ARITIES:
                hint = suggestion(name, list(_ARITIES)).partition(" among")[0]
                message = f"there is no function {name}{hint}"
            elif operation.arity not in _ARITIES[name]:
                wanted = " or ".join(map(str, _ARITIES[name]))
                message = f"{name} takes {wanted} argument{'s' * (wanted != '1')}"
            else:
                continue
            raise pointing(UsageError(message), expression.text, operation.at)


class Program:
    """Call it with each batch or run of pixels, once and in order: it may keep running totals.

    `sample` is its result for `empty`, and so has the result's type, shape and nulls.
    """

    is_filter = False

    def __init__(self, expression: Expression, header: Header, empty: Any) -> None:
        self.limits = expression.limits
        self._header = header
        self._counts = False
        self._steps = Steps(expression, empty)
        later = list(expression.operations)[::-1]
        with np.errstate(all="ignore"):
            while later:
                operation = later.pop()
                try:
                    self._bind(operation, later)
                except FitsError as error:
                    raise pointing(error, expression.text, operation.at) from None
        self.sample = self._steps.sample

    def __call__(self, source: Any, neighbours: Neighbours | None = None) -> Value:
        """`neighbours` is needed if the program has `offsets`."""
        with np.errstate(all="ignore"):
            result = self._steps.run(source, neighbours)
            if len(source):
                self._steps.comparison.conclude(result, self.is_filter)
        return result

    @property
    def offsets(self) -> set[int]:
        """How far from its own lie the other rows or pixels that a result needs."""
        return self._steps.offsets

    @property
    def widest(self) -> int:
        """The most bytes for a row or pixel in any value that it works out."""
        return self._steps.widest

    @property
    def is_pointwise(self) -> bool:
        """Whether equal rows or pixels give equal results, wherever they are."""
        return not (self._counts or self._steps.is_running or self.offsets)

    @property
    def is_constant(self) -> bool:
        """Whether the result is one value, whatever the row or pixel."""
        return self.sample.data.ndim == 0

    @property
    def is_real_in_cfitsio(self) -> bool:
        """Whether the result is an integer here, but comes of some that CFITSIO reads as reals."""
        rival = None if self._steps.comparison.is_refused else self.sample.rival
        return self.sample.kind == "integer" and rival is not None and rival.value.kind == "real"

    def constant(self) -> bool | int | float | str | None:
        """The result of a program that `is_constant`; None if it is null."""
        with np.errstate(all="ignore"):
            self._steps.comparison.conclude(self.sample, self.is_filter)
        return None if self.sample.missing else self.sample.data.item()

    def _bind(self, operation: Operation, later: list[Operation]) -> None:
        """Add the step for an operation, which may take the next of the `later` ones with it."""
        kind, text, at = operation[:3]
        if kind == "call":
            self._steps.call(operation)
        elif kind in ("number", "text"):
            self._steps.constant(
                at, literals.number(text) if kind == "number" else _text(text[1:-1])
            )
        elif isinstance(found := self._named(operation, later), Value):
            self._steps.constant(at, found)
        else:
            self._steps.load(at, found, is_column=kind == "name")

    def _named(self, operation: Operation, later: list[Operation]) -> Value | Load:
        is_bare, name = operation.kind == "name", operation.text.removeprefix("#").strip("$")
        found = self._variable(name, later) if is_bare else self._special(name)
        if found is None and name in self._header:
            found = self._keyword(name)
        word = literals.word(operation.text) if is_bare else None
        if found is None and word is not None:
            return word
        if found is None and is_bare:
            raise MisfitError(self._unknown(name))
        if found is None:
            raise MisfitError(f"no keyword {name}{suggestion(name, self._header.keys())}")
        if word is None or name.upper() in ("TRUE", "FALSE"):
            return found
        reason = f"takes {name} for a constant unless it is written ${name}$"
        if isinstance(found, Value):
            return with_rival(found, word, reason)
        return lambda source: with_rival(found(source), word.repeated(len(source)), reason)

    def _keyword(self, name: str) -> Value:
        value = self._header.card(name).value
        if isinstance(value, str):
            return _text(value.rstrip(" "))
        return literals.CONSTANTS["NULL"] if value is None else Value.of(value)

    def _special(self, name: str) -> Value | Load | None:
        return literals.CONSTANTS.get(name.upper())

    def _numbering(self, start: Callable[[Any], int]) -> Load:
        self._counts = True
        return lambda source: Value(np.arange(start(source) + 1, start(source) + len(source) + 1))

    def _variable(self, name: str, later: list[Operation]) -> Value | Load | None:
        raise NotImplementedError

    def _unknown(self, name: str) -> str:
        raise NotImplementedError


def _text(text: str) -> Value:
    return Value(np.asarray(text), trimmed=not text.endswith(" "))


class PixelProgram(Program):
    """Over flat runs of pixels, each of which is called X."""

    def __init__(self, expression: Expression, header: Header, empty: Array) -> None:
        self._done = 0
        self._scaling = image_scaling(header, header["BITPIX"])
        super().__init__(expression, header, empty)

    def values(self, pixels: Any, neighbours: Neighbours | None = None) -> Array:
        values = np.asanyarray(self(pixels, neighbours).as_column(len(pixels)))
        self._done += len(pixels)
        return values

    def _special(self, name: str) -> Value | Load | None:
        if name.upper() == "ROW":
            return self._numbering(lambda pixels: self._done)
        return super()._special(name)

    def _variable(self, name: str, later: list[Operation]) -> Load | None:
        return self._pixels if name.upper() == "X" else None

    def _pixels(self, pixels: Array) -> Value:
        value = Value.of(pixels)
        if value.kind == "real":
            return reals_read(value, pixels, "the image")
        return integers_read(value, self._scaling, "the image")

    def _unknown(self, name: str) -> str:
        return (
            f"the pixel is X, and there is no keyword {name}{suggestion(name, self._header.keys())}"
        )


class RowProgram(Program):
    """Over a Batch. `arrays` has the numbers of the columns whose heap values it reads."""

    def __init__(
        self, expression: Expression, header: Header, schema: Schema, *, is_filter: bool = False
    ) -> None:
        self.arrays: set[int] = set()
        self.is_filter = is_filter
        self._schema = schema
        super().__init__(expression, header, Batch(Rows.empty(schema)))

    def _special(self, name: str) -> Value | Load | None:
        if name.upper() == "ROW":
            return self._numbering(lambda batch: batch.start)
        return super()._special(name)

    def _variable(self, name: str, later: list[Operation]) -> Load | None:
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
        return column_reader(column, self._schema.kind is Kind.BINTABLE, _bound(later))

    def _unknown(self, name: str) -> str:
        return f"no column {name}{suggestion(name, self._schema.names)}"

    def positions(self, batch: Batch) -> Array:
        return true_rows(self(batch), len(batch))


def _bound(later: list[Operation]) -> float | None:
    """The number with which the next operations compare the value before them, if they do."""
    if len(later) < 2 or later[-1].kind != "number" or later[-2].text not in COMPARISONS:
        return None
    number = literals.number(later[-1].text)
    return None if number.rival else float(number.data)


def true_rows(test: Value, count: int) -> Array:
    """The positions at which a test is true, and not null."""
    passed = test.data if test.nulls is None else test.data & ~test.nulls
    return np.flatnonzero(np.broadcast_to(passed, count) if passed.ndim == 0 else passed)
