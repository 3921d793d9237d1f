"""The steps that work an expression out, chosen for the types of its values.

Each step is tried on no rows as it is added, so the checks are the very code that runs later, and
a mistake is found before any data moves. What is constant is worked out then, and once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from fitsstream.core.errors import StageError, UsageError
from fitsstream.expr import bits, vectors
from fitsstream.expr.columns import padded
from fitsstream.expr.differences import Comparison, with_rival
from fitsstream.expr.functions import FUNCTIONS
from fitsstream.expr.literals import settled
from fitsstream.expr.operators import OPERATORS
from fitsstream.expr.running import RUNNING
from fitsstream.expr.syntax import EARLY_NOT, OUTSIDE, Expression, Operation, pointing
from fitsstream.expr.values import Value

Load = Callable[[Any], Value]


class Neighbours(Protocol):
    def __call__(self, offset: int) -> tuple[Any, int, int]:
        """The rows or pixels so far from the present ones, with how many each end lacks."""


class _Step(NamedTuple):
    at: int
    function: Callable[..., Value]
    arity: int = 0
    """With none, the function is given the rows or pixels."""
    carries: bool = False
    """Whether it goes on from where the last batch left it."""


class _Operand(NamedTuple):
    sample: Value
    first: int
    """The place of the first step towards it."""
    constant: Value | None = None
    is_column: bool = False


class Steps:
    def __init__(self, expression: Expression, empty: Any) -> None:
        self.comparison = Comparison(expression.text, expression.warn)
        self.offsets: set[int] = set()
        self.is_running = False
        self.widest = 0
        """The most bytes that a row takes in any value on the way."""
        self._text = expression.text
        self._room = expression.limits.row
        self._empty = empty
        self._steps: list[_Step] = []
        self._operands: list[_Operand] = []
        self._negated: set[int] = set()
        self._neighbours: Neighbours | None = None

    @property
    def sample(self) -> Value:
        return self._operands[-1].sample

    def run(self, source: Any, neighbours: Neighbours | None) -> Value:
        stack: list[Value] = []
        self._neighbours = neighbours
        for at, function, arity, _ in self._steps:
            try:
                if arity:
                    stack[-arity:] = [function(*stack[-arity:])]
                else:
                    stack.append(function(source))
            except StageError as error:
                raise pointing(error, self._text, at) from None
        self._neighbours = None
        return stack[0]

    def constant(self, at: int, value: Value) -> None:
        load: Load = (
            (lambda source: value.repeated(len(source))) if value.is_vector else lambda _: value
        )
        self._add(_Step(at, load), _Operand(load(self._empty), len(self._steps), value))

    def load(self, at: int, load: Load, is_column: bool = False) -> None:
        self._add(_Step(at, load), _Operand(load(self._empty), len(self._steps), None, is_column))

    def call(self, operation: Operation) -> None:
        name, at, arity = operation.text, operation.at, operation.arity
        if operation.function is not None:
            self._apply(operation, operation.function, arity)
        elif name[:-2] in OUTSIDE:
            raise UsageError(f"{name[:-2]} cannot be used here")
        elif name in EARLY_NOT:
            if ("bits" if self.sample.bits else self.sample.kind) in EARLY_NOT[name]:
                self._apply(operation._replace(text="!"), OPERATORS["!"], 1)
                self._negated.add(at)
        elif name == "offset":
            self._offset(at)
        elif name == "array()":
            axes = vectors.array_axes(self._setting("the shape of an array"), self._room)
            self._apply(operation, partial(vectors.filled, axes), 1)
        elif name[:-2] in RUNNING:
            self._running(operation)
        elif name != "!" or at not in self._negated:
            self._apply(operation, OPERATORS.get(name) or FUNCTIONS[name[:-2]][0], arity)

    def _add(self, step: _Step, operand: _Operand) -> None:
        self._steps.append(step)
        self._operands.append(operand)
        data = operand.sample.data
        self.widest = max(self.widest, data.itemsize * math.prod(data.shape[1:]))

    def _taken(self, count: int) -> Sequence[_Operand]:
        operands, self._operands[-count:] = self._operands[-count:], []
        return operands

    def _setting(self, what: str) -> Value:
        """The last operand, which must be a constant and needs no step."""
        (operand,) = self._taken(1)
        if operand.constant is None:
            raise StageError(f"{what} must be a constant")
        del self._steps[operand.first :]
        return operand.constant

    def _apply(self, operation: Operation, function: Callable[..., Value], arity: int) -> None:
        operands = self._taken(arity)
        samples, first = [each.sample for each in operands], operands[0].first
        if operation.text == "=" and any(s.carries for s in self._steps[first : operands[1].first]):
            self.comparison.faults["runs accum or seqdiff twice to test it by a range"] = None
        if any(each.bits for each in samples):
            function = bits.for_fields(operation.text, function, samples)
        if operation.text != "[]" and any(each.axes for each in samples):
            function = partial(_keeping_axes, function)
        function = partial(self.comparison.call, operation.text, function)
        constants = [each.constant for each in operands if each.constant is not None]
        is_constant = len(constants) == arity
        result = settled(function(*constants)) if is_constant else function(*samples)
        if is_constant or result.data.ndim == 0:
            del self._steps[first:]
            self.constant(operation.at, result)
        else:
            self._add(_Step(operation.at, function, arity), _Operand(result, first))

    def _offset(self, at: int) -> None:
        distance = self._setting("a row offset")
        if distance.kind != "integer" or distance.is_vector or distance.nulls:
            raise StageError("a row offset must be one integer")
        if not self._taken(1)[0].is_column:
            raise StageError("only a column, or the pixel X, can have an offset")
        load, offset = self._steps.pop().function, int(distance.data)
        self.offsets.add(offset)

        def shifted(source: Any) -> Value:
            if not len(source):
                return padded(load(source), 0, 0)
            assert self._neighbours is not None, "offsets need the rows around"
            present, before, after = self._neighbours(offset)
            return padded(load(present), before, after)

        self.load(at, shifted)

    def _running(self, operation: Operation) -> None:
        name, at = operation.text[:-2], operation.at
        function: Callable[..., Value] = RUNNING[name][0]()
        self.is_running, carries = True, name in ("accum", "seqdiff")
        if not operation.arity:
            self.constant(at, Value.of(0))
        if self.sample.data.ndim == 0:
            value = self._setting(name)
            self.load(at, lambda source: value.repeated(len(source)))
            if carries and not value.missing:
                function = partial(_of_a_constant, name, function)
        (operand,) = self._taken(1)
        self.comparison.check(operation.text, operand.sample)
        self._add(
            _Step(at, function, 1, carries), _Operand(function(operand.sample), operand.first)
        )


def _of_a_constant(name: str, function: Callable[[Value], Value], value: Value) -> Value:
    result = function(value)
    theirs = Value(np.broadcast_to(value.data * (name == "accum"), result.data.shape))
    return with_rival(result, theirs, f"does not run {name} over a constant")


def _keeping_axes(function: Callable[..., Value], *given: Value) -> Value:
    """What is worked out element by element can be indexed as its operands can."""
    result = function(*given)
    alike = (each.axes for each in given if each.is_vector == result.is_vector)
    axes = next(filter(None, alike), ())
    return replace(result, axes=axes) if axes and result.data.ndim == 1 else result
