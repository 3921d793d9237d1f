"""What an expression computes with: 64-bit numbers, logicals and text, with their nulls."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Array, split_nulls, with_nulls

_KINDS = {"b": "logical", "i": "integer", "u": "integer", "f": "real", "U": "text", "T": "text"}
NUMBER = ("integer", "real")
ANY = (*NUMBER, "logical", "text")
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Rival(NamedTuple):
    """What CFITSIO has in the place of a value, and why."""

    value: Value
    reasons: tuple[str, ...]


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Value:
    """A constant (no axes), a value for each row (one axis), or a vector for each row.

    A real is null where it is NaN. Anything else that can be null has `nulls`, whether or not it
    is in this batch, so that a run over no rows tells whether a result needs TNULL.
    """

    data: Array
    nulls: Array | None = None
    offsets: Array | None = None
    """For vectors of varying length, where each starts in the flat `data`."""
    axes: tuple[int, ...] = ()
    """A cell's TDIM in C order, where `data` does not show it: in the heap, or with one element."""
    width: int = 0
    """For strings of varying length in a field of fixed width, the most that one should have."""
    bits: str = ""
    """For a bit field, a character for each of its last bits: a mask's 0, 1 or x, or a dot."""
    trimmed: bool = False
    """Whether text is known not to end in blanks."""
    rival: Rival | None = None

    @classmethod
    def of(cls, given: Any) -> Value:
        if isinstance(given, Ragged):
            return replace(cls.of(given.values), offsets=given.offsets)
        data, nulls = split_nulls(np.asanyarray(given))
        if data.dtype.kind == "O":  # an integer beyond 64 bits
            data = data.astype(np.float64)
        if data.dtype.kind not in _KINDS:
            raise StageError("complex values cannot be used in an expression")
        if data.dtype.kind == "f":
            return made(data.astype(np.float64, copy=False), nulls)
        if data.dtype.kind in "iu" and data.dtype != np.uint64:
            data = data.astype(np.int64, copy=False)
        return cls(data, nulls)

    @property
    def kind(self) -> str:
        return _KINDS[self.data.dtype.kind]

    @property
    def is_vector(self) -> bool:
        return self.offsets is not None or self.data.ndim > 1

    @property
    def missing(self) -> Array | None:
        if self.nulls is not None or self.data.dtype.kind != "f":
            return self.nulls
        return None if self.data.ndim == 0 and not math.isnan(self.data) else np.isnan(self.data)

    @property
    def cell(self) -> tuple[int, ...]:
        return self.axes or self.data.shape[1:]

    def reshaped(self, change: Callable[[Array], Array]) -> Value:
        """With the same change to its data, its nulls, and those of its rival."""
        nulls = None if self.nulls is None else change(self.nulls)
        rival = self.rival and self.rival._replace(value=self.rival.value.reshaped(change))
        return replace(self, data=change(self.data), nulls=nulls, rival=rival)

    def repeated(self, count: int) -> Value:
        """A constant, or a vector in one row, for each of `count` rows."""
        return self.reshaped(lambda array: np.broadcast_to(array, (count, *array.shape[1:])))

    def as_column(self, count: int) -> Array | Ragged:
        """The values as a batch would hold them, a constant repeated `count` times."""
        if self.offsets is not None and self.kind == "text":
            raise StageError("a column cannot hold a varying number of strings; index them: S[1]")
        data = np.broadcast_to(self.data, count) if self.data.ndim == 0 else self.data
        values = with_nulls(data, self.nulls)
        return values if self.offsets is None else Ragged(values, self.offsets)


def made(data: Any, nulls: Array | None, offsets: Array | None = None) -> Value:
    """A result, with its nulls put in the form that its type has."""
    data = np.asarray(data)
    if nulls is None:
        return Value(data, None, offsets)
    if data.dtype.kind == "f":
        is_right = data.shape == nulls.shape and not nulls.any()
        return Value(data if is_right else np.where(nulls, np.nan, data), None, offsets)
    return Value(
        data, nulls if nulls.shape == data.shape else np.broadcast_to(nulls, data.shape), offsets
    )


def either(*masks: Array | None) -> Array | None:
    present = [mask for mask in masks if mask is not None]
    return np.asarray(reduce(np.logical_or, present)) if present else None


def require(value: Value, kinds: tuple[str, ...]) -> None:
    if value.kind not in kinds:
        wanted = "a number" if kinds == NUMBER else " or ".join(kinds)
        raise StageError(f"expected {wanted}, found {value.kind}")


def counted(value: Value) -> Value:
    """With true and false as 1 and 0."""
    if value.kind != "logical":
        return value
    return Value(value.data.astype(np.int64), value.nulls, value.offsets)


def aligned(*values: Value) -> tuple[Value, ...]:
    """The values, with each row's scalars spread over that row's vector."""
    vectors = [value for value in values if value.is_vector]
    if not vectors:
        return values
    first = vectors[0]
    for other in vectors[1:]:
        if first.offsets is None or other.offsets is None:
            alike = first.offsets is other.offsets and first.data.shape == other.data.shape
        else:
            alike = np.array_equal(first.offsets, other.offsets)
        if not alike:
            raise StageError("the vectors differ in length or shape")

    def spread(array: Array) -> Array:
        if array.ndim == 0:
            return array
        if first.offsets is not None:
            return np.repeat(array, np.diff(first.offsets))
        return array.reshape(len(array), *[1] * (first.data.ndim - 1))

    return tuple(
        value
        if value.is_vector
        else Value(
            spread(value.data), None if value.nulls is None else spread(value.nulls), first.offsets
        )
        for value in values
    )


def elementwise(
    function: Callable[..., Any], kinds: tuple[str, ...] = NUMBER
) -> Callable[..., Value]:
    """Lift a function of arrays: its result is null wherever an argument is."""

    def apply(*given: Value) -> Value:
        for value in given:
            require(value, kinds)
        values = aligned(*given)
        data = np.asarray(function(*(value.data for value in values)))
        return made(data, either(*(value.missing for value in values)), values[0].offsets)

    return apply
