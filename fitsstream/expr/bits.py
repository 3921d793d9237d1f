"""Bit fields, and masks such as b10x, o7x and hFx, in which x matches either bit.

A field is a vector of logicals that knows that it is one. Two of them line up on the right, with
zeros before the shorter, and compare as whole numbers.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.scaling import Array
from fitsstream.expr.values import COMPARISONS, NUMBER, Value, counted, either, made

_DIGITS = {"b": ("[01x]+", 1), "o": ("[0-7x]+", 3), "h": ("[0-9a-fx]+", 4)}


def mask(name: str) -> Value | None:
    """The constant that a name spells, if it is a mask."""
    allowed, width = _DIGITS.get(name[:1].lower(), ("", 0))
    if not width or not re.fullmatch(allowed, digits := name[1:].lower()):
        return None
    spelled = "".join("x" * width if d == "x" else f"{int(d, 16):0{width}b}" for d in digits)
    return _field(
        np.array([[each == "1" for each in spelled]]), name[1:] if width == 1 else spelled
    )


def _is_mask(value: Value) -> bool:
    return bool(value.bits) and "." not in value.bits


def _field(rows: Array, bits: str, nulls: Array | None = None) -> Value:
    if rows.shape[1] == 1:
        return Value(rows[:, 0], nulls, bits=bits)
    return Value(rows, bits=bits)


def size(value: Value) -> int:
    if value.offsets is not None or not (value.bits or value.kind == "logical"):
        raise StageError("a bit mask goes with a column of bits; an integer is written as 0b101")
    return math.prod(value.cell)


def _rows(*fields: Value) -> list[Array]:
    """The bits of each, with a constant's in every row."""
    parts = [f.data.reshape(len(f.data) if f.data.ndim else 1, size(f)) for f in fields]
    (count,) = np.broadcast_shapes(*(len(each) for each in parts))
    return [np.broadcast_to(each, (count, each.shape[1])) for each in parts]


def _lined_up(*fields: Value) -> tuple[list[Array], list[Array]]:
    """The bits of each, and which of its last places are wild."""
    width, spelled = max(map(size, fields)), max(len(each.bits) for each in fields)
    spellings = (each.bits.lower().rjust(spelled) for each in fields)
    wild = [np.array([each == "x" for each in spelling], bool) for spelling in spellings]
    rows = [
        each if each.shape[1] == width else np.pad(each, [(0, 0), (width - each.shape[1], 0)])
        for each in _rows(*fields)
    ]
    return rows, wild


def _nulls(*fields: Value) -> Array | None:
    """Only a single bit can be null, as when it is picked by a null index."""
    return either(*(each.nulls for each in fields if not each.is_vector))


def significant(left: Value, right: Value) -> tuple[Array, Array]:
    """The bits of both, at the places where neither is wild."""
    rows, wild = _lined_up(left, right)
    known = ~(wild[0] | wild[1])
    if not known.all():
        rows = [np.hstack([a[:, : -len(known)], a[:, -len(known) :][:, known]]) for a in rows]
    return rows[0], rows[1]


def _compared(compare: Callable[[Any, Any], Any], left: Value, right: Value) -> Value:
    ones, others = significant(left, right)
    unlike = ones != others
    signs = unlike.any(axis=1).astype(np.int8)
    if compare not in (operator.eq, operator.ne) and unlike.size:
        is_less = np.take_along_axis(others, unlike.argmax(axis=1)[:, None], axis=1)[:, 0]
        signs = np.where(is_less, -signs, signs)
    return made(compare(signs, 0), _nulls(left, right))


def _with_wild(rows: Array, wild: Array, *fields: Value) -> Value:
    known = "0" if all(map(_is_mask, fields)) else "."
    rows[:, -len(wild) :] &= ~wild
    spelled = known * (len(wild) < rows.shape[1]) + "".join(np.where(wild, "x", known))
    return _field(rows, spelled, _nulls(*fields))


def _combined(combine: np.ufunc, wildness: np.ufunc, left: Value, right: Value) -> Value:
    rows, wild = _lined_up(left, right)
    return _with_wild(combine(*rows), wildness(*wild), left, right)


def _inverted(field: Value) -> Value:
    if field.data.ndim > 2:
        return Value(~field.data, bits=field.bits)
    (rows,), (wild,) = _lined_up(field)
    return _with_wild(~rows, wild, field)


def _appended(left: Value, right: Value) -> Value:
    rows = np.hstack(_rows(left, right))
    last = right.bits.rjust(size(right), ".") if "x" in left.bits.lower() else right.bits or "."
    return Value(rows, bits=(left.bits or ".") + last)


_OPERATORS: dict[str, Callable[..., Value]] = {
    **{sign: partial(_compared, test) for sign, test in COMPARISONS.items()},
    "&": partial(_combined, np.logical_and, np.logical_or),
    "|": partial(_combined, np.logical_or, np.logical_and),
    "^^": partial(_combined, np.logical_xor, np.logical_or),
    "!": _inverted,
    "+": _appended,
}


def for_fields(
    symbol: str, usual: Callable[..., Value], given: Sequence[Value]
) -> Callable[..., Value]:
    """What an operator does to these operands, of which some are bit fields."""
    if symbol in _OPERATORS and (any(map(_is_mask, given)) or all(each.bits for each in given)):
        return _OPERATORS[symbol]
    if symbol in (*COMPARISONS, "+", "-") and any(each.kind in NUMBER for each in given):
        if any(each.bits and each.is_vector for each in given):
            raise StageError("a column of bits goes with a mask such as b101, not with a number")
        return lambda *values: usual(*map(counted, values))
    return usual
