"""The operators. Integers divide as in C, and an illegal operation gives null, as in CFITSIO."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.ragged import runs
from fitsstream.data.scaling import Array, with_nulls
from fitsstream.data.schema import LONGEST_TEXT
from fitsstream.expr.values import ANY, NUMBER, Value, aligned, either, elementwise, made, require

_INTEGER, _LOGICAL = ("integer",), ("logical",)


def require_alike(left: Value, right: Value) -> None:
    if left.kind != right.kind and not (left.kind in NUMBER and right.kind in NUMBER):
        hint = "; join two tests with && or ||" * ("logical" in (left.kind, right.kind))
        raise StageError(f"{left.kind} and {right.kind} do not go together{hint}")


def unsigned_too(left: Array, right: Array) -> tuple[Array, Array]:
    """Beside unsigned 64-bit values, take a constant as one too; numpy would go to floats."""

    def matched(one: Array, other: Array) -> Array:
        fits = other.dtype == np.uint64 and one.dtype == np.int64 and one.ndim == 0 and one >= 0
        return one.astype(np.uint64) if fits else one

    return matched(left, right), matched(right, left)


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    lifted = elementwise(compare, ANY)

    def apply(left: Value, right: Value) -> Value:
        require_alike(left, right)
        return lifted(left, right)

    return apply


def _add(left: Value, right: Value) -> Value:
    if left.kind == right.kind == "text":
        if (length := (left.data.itemsize + right.data.itemsize) // 4) > LONGEST_TEXT:
            raise StageError(f"numpy holds no text of {length} characters")
        return elementwise(np.strings.add, ("text",))(left, right)
    return elementwise(lambda a, b: np.add(*unsigned_too(a, b)))(left, right)


def _subtract(left: Array, right: Array) -> Any:
    left, right = unsigned_too(left, right)
    if left.dtype == right.dtype == np.uint64:  # it may be negative, so it ends as a real
        size = np.maximum(left, right) - np.minimum(left, right)
        return np.where(left >= right, 1.0, -1.0) * size
    return left - right


def _division(real: Callable[..., Any], whole: Callable[..., Any]) -> Callable[..., Value]:
    def divide(left: Array, right: Array) -> Any:
        left, right = unsigned_too(left, right)
        return (real if np.result_type(left, right).kind == "f" else whole)(left, right)

    def apply(left: Value, right: Value) -> Value:
        result = elementwise(divide)(left, right)
        by_zero = np.asarray(aligned(left, right)[1].data == 0)
        if by_zero.ndim == 0 and not by_zero:
            return result
        return made(result.data, either(result.nulls, by_zero), result.offsets)

    return apply


def _power(base: Array, exponent: Array) -> Any:
    if np.result_type(base, exponent).kind == "f":
        return np.power(base, exponent, dtype=np.float64)
    whole = np.power(base, np.abs(exponent))
    return np.where((exponent < 0) & (np.abs(base) != 1), 0, whole)


def _bits(combine: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def apply(left: Array, right: Array) -> Any:
        if np.uint64 in (left.dtype, right.dtype):
            left, right = left.astype(np.uint64), right.astype(np.uint64)
        return combine(left, right)

    def checked(left: Value, right: Value) -> Value:
        require_alike(left, right)
        logical = left.kind == "logical" and combine not in (operator.lshift, operator.rshift)
        return elementwise(apply, _LOGICAL if logical else _INTEGER)(left, right)

    return checked


def _logic(decisive: bool) -> Callable[[Value, Value], Value]:
    """`||` or `&&`: one side that has the decisive value settles it, even beside a null."""

    def apply(*given: Value) -> Value:
        for value in given:
            require(value, _LOGICAL)
        left, right = aligned(*given)
        nulls = either(left.nulls, right.nulls)
        if nulls is None or not nulls.any():
            return made(
                left.data | right.data if decisive else left.data & right.data, nulls, left.offsets
            )
        settled = np.asarray(False)
        for side in (left, right):
            known = np.asarray(True) if side.nulls is None else ~side.nulls
            settled = settled | ((side.data == decisive) & known)
        return made(settled == decisive, nulls & ~settled, left.offsets)

    return apply


def choose(*given: Value) -> Value:
    """`test ? chosen : other`."""
    require(given[0], _LOGICAL)
    require_alike(*given[1:])
    test, chosen, other = aligned(*given)
    nulls = None
    if chosen.nulls is not None or other.nulls is not None:
        sides = (False if side.nulls is None else side.nulls for side in (chosen, other))
        nulls = np.where(test.data, *sides)
    data = np.where(test.data, *unsigned_too(chosen.data, other.data))
    return made(data, either(test.nulls, nulls), test.offsets)


def _to_integer(value: Value) -> Value:
    require(value, (*NUMBER, "logical"))
    if value.kind == "integer":
        return value
    lost = ~(np.abs(value.data) < 2.0**63) if value.kind == "real" else value.nulls
    return made(value.data.astype(np.int64), lost, value.offsets)


def _index(vector: Value, *indexes: Value) -> Value:
    """`V[i,j]` counts from 1, the fastest axis first. One index alone is for the slowest axis."""
    if not (vector.is_vector or vector.axes):
        raise StageError("only a vector can be indexed")
    for index in indexes:
        require(index, _INTEGER)
        if index.is_vector:
            raise StageError("an index cannot be a vector")
    cell = vector.axes or vector.data.shape[1:]
    if len(indexes) not in (1, len(cell)):
        raise StageError(f"expected 1 or {max(1, len(cell))} indexes, found {len(indexes)}")
    sizes: tuple[Any, ...] = cell[: len(indexes)][::-1]
    rest = cell[len(indexes) :]
    single, rest = (rest, ()) if math.prod(rest) == 1 else ((), rest)  # one element is no vector
    if vector.offsets is None:
        position = np.arange(len(vector.data)) * math.prod(sizes)
    else:
        position, lengths = np.zeros(len(vector.offsets) - 1, np.int64), np.diff(vector.offsets)
        sizes = sizes if len(cell) > 1 else (lengths,)
    stride, outside = 1, np.asarray(False)
    for index, size in zip(indexes, sizes, strict=True):
        beyond = np.asarray((index.data < 1) | (index.data > size))
        if beyond.ndim == 0 and beyond and not index.nulls:
            raise StageError(f"index {index.data} is outside 1 to {size}")
        position, stride = position + (index.data.astype(np.int64) - 1) * stride, stride * size
        outside = outside | beyond
    if vector.offsets is not None:  # an array may be empty, or end before its TDIM does
        size, position = math.prod(rest), position * math.prod(rest)
        outside = outside | (position >= lengths)
        if rest:
            absent = either(outside, *(index.nulls for index in indexes))
            counts = np.where(np.asarray(absent), 0, np.minimum(size, lengths - position))
            flat = with_nulls(vector.data, vector.nulls)
            return replace(Value.of(runs(flat, vector.offsets[:-1] + position, counts)), axes=rest)
        position += vector.offsets[:-1]

    def pick(array: Array) -> Array:
        if not array.size:
            return np.zeros((len(position), *rest), array.dtype)
        return array.reshape(-1, *rest).take(position, axis=0, mode="clip")

    lost = either(outside if outside.ndim else None, *(index.nulls for index in indexes))
    lost = None if lost is None else lost.reshape(lost.shape + (1,) * len(rest))
    data = pick(vector.data)
    if vector.width:
        data = data.astype(f"U{np.strings.str_len(data).max(initial=vector.width)}")
    picked = made(data, either(None if vector.nulls is None else pick(vector.nulls), lost))
    return replace(picked, axes=single) if single else picked


def only_element(vector: Value, axes: tuple[int, ...]) -> Value:
    """Cells of one element as plain values, which can still be indexed."""
    flat = replace(vector, axes=()) if vector.offsets is not None else vector
    first = [Value.of(1)] * max(1, vector.data.ndim - 1)
    return replace(_index(flat, *first), axes=axes)


def flattened(value: Value) -> tuple[Value, Array]:
    """Each row's elements in one run, and where each row starts. A scalar is a vector of one."""
    if value.offsets is not None:
        return Value(value.data, value.nulls), value.offsets
    data = np.atleast_1d(value.data)
    nulls = None if value.nulls is None else value.nulls.reshape(-1)
    size = int(np.prod(data.shape[1:]))
    return Value(data.reshape(-1), nulls), np.arange(len(data) + 1) * size


_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_BITS = {"&": "and_", "|": "or_", "^^": "xor", "<<": "lshift", ">>": "rshift"}

OPERATORS: dict[str, Callable[..., Value]] = {
    **{symbol: _comparison(getattr(operator, name)) for symbol, name in _COMPARISONS.items()},
    **{symbol: _bits(getattr(operator, name)) for symbol, name in _BITS.items()},
    "+": _add,
    "-": elementwise(_subtract),
    "*": elementwise(lambda a, b: np.multiply(*unsigned_too(a, b))),
    "/": _division(np.divide, lambda a, b: (a - np.fmod(a, b)) // b),
    "%": _division(np.fmod, np.fmod),
    "**": elementwise(_power),
    "~": elementwise(lambda a, b: np.abs(_subtract(a, b)) < 1e-7),
    "=": elementwise(lambda x, low, high: (low <= x) & (x <= high)),
    "&&": _logic(False),
    "||": _logic(True),
    "!": elementwise(np.logical_not, _LOGICAL),
    "?": choose,
    "[]": _index,
    "negate": elementwise(lambda x: -(x.astype(np.float64) if x.dtype == np.uint64 else x)),
    "plus": elementwise(np.positive),
    "invert": elementwise(np.invert, _INTEGER),
    "int": _to_integer,
    "float": elementwise(lambda x: x.astype(np.float64), (*NUMBER, "logical")),
}
