"""The operators. Integers divide as in C, and an illegal operation gives null, as in CFITSIO."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.scaling import Array
from fitsstream.expr import text, vectors
from fitsstream.expr.values import (
    ANY,
    COMPARISONS,
    NUMBER,
    Value,
    aligned,
    counted,
    either,
    elementwise,
    made,
    require,
)

_INTEGER, _LOGICAL = ("integer",), ("logical",)
TOO_LARGE = "the result passes 64 bits; put (float) before one of the integers"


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
        return lifted(text.trimmed(left), text.trimmed(right))

    return apply


def _unwrapped(
    function: Callable[[Any, Any], Any], ufunc: np.ufunc
) -> Callable[[Value, Value], Value]:
    """Lift a sum, a difference or a product, and refuse integers that have wrapped round."""
    lifted, in_doubles = elementwise(function), elementwise(partial(ufunc, dtype=np.float64))

    def apply(left: Value, right: Value) -> Value:
        result = lifted(left, right)
        if result.kind != "integer":
            return result
        a, b = (max(int(x.data.max(initial=0)), -int(x.data.min(initial=0))) for x in (left, right))
        is_small = (a * b if ufunc is np.multiply else a + b) < 2**63
        if not is_small and (np.abs(in_doubles(left, right).data - result.data) > 2.0**63).any():
            raise StageError(TOO_LARGE)
        return result

    return apply


_sum = _unwrapped(lambda a, b: np.add(*unsigned_too(a, b)), np.add)
_product = _unwrapped(lambda a, b: np.multiply(*unsigned_too(a, b)), np.multiply)


def _add(left: Value, right: Value) -> Value:
    if left.kind == right.kind == "text":
        return text.joined(left, right)
    return _sum(left, right)


def _subtract(left: Array, right: Array) -> Any:
    left, right = unsigned_too(left, right)
    if left.dtype == right.dtype == np.uint64:  # it may be negative, so it ends as a real
        size = np.maximum(left, right) - np.minimum(left, right)
        return np.where(left >= right, 1.0, -1.0) * size
    return left - right


def _multiply(left: Value, right: Value) -> Value:
    return _product(counted(left), counted(right))


def _remainder(left: Array, right: Array) -> Any:
    """From the rounded quotient, as in CFITSIO, so that 1.5 % 0.1 is 0 and not nearly 0.1."""
    whole = np.trunc(left / right)
    usual = (np.abs(whole) < 2**31) & np.isfinite(right)
    rest = left - right * whole
    return rest if usual.all() else np.where(usual, rest, np.fmod(left, right))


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


def _power(base: Value, exponent: Value) -> Value:
    result = elementwise(_raised)(base, exponent)
    if result.kind == "real":
        return result
    is_plain = exponent.data.ndim == 0 and exponent.data >= 0
    if is_plain and np.abs(base.data, dtype=np.float64).max(initial=0) ** exponent.data < 2.0**63:
        return result
    size = elementwise(lambda a, b: np.abs(np.power(a, b, dtype=np.float64)))(base, exponent)
    lost = size.data >= 2.0 ** (63 + (result.data.dtype == np.uint64))
    if not is_plain:
        return made(result.data, either(result.nulls, lost), result.offsets)
    if lost.any():
        raise StageError(TOO_LARGE)
    return result


def _raised(base: Array, exponent: Array) -> Any:
    base, exponent = unsigned_too(base, exponent)
    if np.result_type(base, exponent).kind == "f":
        return np.power(base, exponent, dtype=np.float64)
    whole = np.power(base, np.abs(exponent) & (2**63 - 1))
    return np.where((exponent < 0) & (np.abs(base) != 1), 0, whole)


def _bitwise(combine: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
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


def _between(value: Value, low: Value, high: Value) -> Value:
    ordered = elementwise(operator.le)
    return _logic(False)(ordered(low, value), ordered(value, high))


def choose(test: Value, chosen: Value, other: Value) -> Value:
    """`test ? chosen : other`."""
    require(test, _LOGICAL)
    if chosen.kind in NUMBER or other.kind in NUMBER:
        chosen, other = counted(chosen), counted(other)
    require_alike(chosen, other)
    test, chosen, other = aligned(test, chosen, other)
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


_BITS = {"&": "and_", "|": "or_", "^^": "xor", "<<": "lshift", ">>": "rshift"}

OPERATORS: dict[str, Callable[..., Value]] = {
    **{symbol: _comparison(test) for symbol, test in COMPARISONS.items()},
    **{symbol: _bitwise(getattr(operator, name)) for symbol, name in _BITS.items()},
    "+": _add,
    "-": _unwrapped(_subtract, np.subtract),
    "*": _multiply,
    "/": _division(np.divide, lambda a, b: (a - np.fmod(a, b)) // b),
    "%": _division(_remainder, np.fmod),
    "**": _power,
    "~": elementwise(lambda a, b: np.abs(_subtract(a, b)) < 1e-7),
    "=": _between,
    "&&": _logic(False),
    "||": _logic(True),
    "!": elementwise(np.logical_not, _LOGICAL),
    "?": choose,
    "[]": vectors.indexed,
    "vector": vectors.built,
    "negate": elementwise(lambda x: -(x.astype(np.float64) if x.dtype == np.uint64 else x)),
    "plus": elementwise(np.positive),
    "invert": elementwise(np.invert, _INTEGER),
    "int": _to_integer,
    "float": elementwise(lambda x: x.astype(np.float64), (*NUMBER, "logical")),
}
