"""Vectors: making them, asking their shape, and picking their elements."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fitsstream.core.errors import LimitError, StageError
from fitsstream.data.ragged import runs
from fitsstream.data.scaling import Array, with_nulls
from fitsstream.expr.values import NUMBER, Value, counted, either, made, require

_MOST_AXES = 30


def indexed(vector: Value, *indexes: Value) -> Value:
    """`V[i,j]` counts from 1, the fastest axis first. One index alone is for the slowest axis."""
    if not (vector.is_vector or vector.axes):
        raise StageError("only a vector can be indexed")
    for index in indexes:
        require(index, ("integer",))
        if index.is_vector:
            raise StageError("an index cannot be a vector")
    cell = vector.cell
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
    return replace(picked, axes=single, bits="." if vector.bits else "")


def only_element(vector: Value, axes: tuple[int, ...]) -> Value:
    """Cells of one element as plain values, which can still be indexed."""
    flat = replace(vector, axes=()) if vector.offsets is not None else vector
    first = [Value.of(1)] * max(1, vector.data.ndim - 1)
    return replace(indexed(flat, *first), axes=axes, bits=vector.bits)


def _rows_of(*values: Value) -> int:
    """A vector of constants has one row."""
    return next((len(value.data) for value in values if value.data.ndim), 1)


def _shaped(value: Value) -> Value:
    return only_element(value, value.cell) if math.prod(value.cell) == 1 else value


def built(*elements: Value) -> Value:
    """`{a, b, ...}`, in which a vector stands for all its elements."""
    kinds = {each.kind for each in elements}
    if "text" in kinds and len(kinds) > 1:
        raise StageError("a vector cannot mix text with other values")
    if any(each.offsets is not None for each in elements):
        raise StageError("an array of varying length cannot be part of a vector")
    count = _rows_of(*elements)
    parts = [
        (counted(each) if kinds & {*NUMBER} else each)
        .repeated(count)
        .reshaped(lambda array: array.reshape(count, math.prod(array.shape[1:])))
        for each in elements
    ]
    nulls = None
    if any(each.nulls is not None for each in parts):
        masks = [np.zeros(p.data.shape, bool) if p.nulls is None else p.nulls for p in parts]
        nulls = np.concatenate(masks, axis=1)
    return _shaped(made(np.concatenate([each.data for each in parts], axis=1), nulls))


def array_axes(sizes: Value, room: int) -> tuple[int, ...]:
    """The cell that the constant second argument of `array` asks for, in C order."""
    require(sizes, NUMBER)
    missing = sizes.missing
    if (missing is not None and missing.any()) or not (sizes.data >= 1).all():
        raise StageError("each axis of an array needs a length of 1 or more")
    if sizes.data.size > _MOST_AXES:
        raise StageError(f"an array can have {_MOST_AXES} axes")
    if 8 * np.prod(sizes.data, dtype=np.float64) > room:
        raise LimitError(f"such an array passes the row limit of {room} bytes (--limit row=SIZE)")
    return tuple(map(int, sizes.data.ravel()[::-1]))


def filled(axes: tuple[int, ...], value: Value) -> Value:
    """`array(x, sizes)`."""
    if value.is_vector:
        raise StageError("array repeats a single value, not a vector")
    shape = _rows_of(value), *axes
    plain = Value(value.data, value.nulls)
    return _shaped(
        plain.reshaped(lambda a: np.broadcast_to(a.reshape(-1, *[1] * len(axes)), shape))
    )


def nelem(value: Value) -> Value:
    if value.offsets is not None:
        return Value(np.diff(value.offsets))
    if value.kind != "text" or value.is_vector or value.axes:
        return Value.of(math.prod(value.cell))
    if value.data.dtype.kind == "U" and (value.data.ndim or value.nulls is not None):
        return Value.of(value.data.itemsize // 4)
    return Value.of(np.strings.str_len(value.data))


def naxis(value: Value) -> Value:
    return Value.of(max(1, len(value.cell)))


def _axis(number: Value, lowest: int) -> int:
    require(number, NUMBER)
    if number.data.ndim or number.missing or not lowest <= number.data < 2**31:
        raise StageError("the number of an axis is a constant, counted from 1")
    return int(number.data)


def naxes(value: Value, number: Value) -> Value:
    """Axis 0 gives the number of axes, and one that the vector lacks has a length of 1."""
    if (axis := _axis(number, 0)) == 0:
        return naxis(value)
    if value.offsets is not None and axis == 1 and len(value.cell) < 2:
        return nelem(value)
    return Value.of(value.cell[-axis] if axis <= len(value.cell) else 1)


def elementnum(value: Value) -> Value:
    if value.offsets is not None:
        starts = np.repeat(value.offsets[:-1], np.diff(value.offsets))
        return Value(np.arange(1, len(starts) + 1) - starts, None, value.offsets)
    cell = value.data.shape[1:]
    numbers = np.arange(1, math.prod(cell) + 1).reshape(cell)
    return Value(np.broadcast_to(numbers, value.data.shape))


def axiselem(value: Value, number: Value) -> Value:
    axis, places = _axis(number, 1), elementnum(value).data - 1
    sizes = value.cell[::-1] or (2**62,)
    if axis > len(sizes):
        return made(np.ones_like(places), None, value.offsets)
    along = places // max(1, math.prod(sizes[: axis - 1])) % max(1, sizes[axis - 1])
    return made(along + 1, None, value.offsets)
