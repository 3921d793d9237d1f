"""The order of rows, as keys: rows of big-endian 32-bit words that compare as the rows should.

Each column gives a fixed number of words, in which its nulls are the largest. So several columns,
either direction and every type all come down to comparing bytes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitsstream.core.errors import MisfitError
from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch
from fitsstream.data.fields import field_bytes
from fitsstream.data.ragged import gather
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.data.schema import Column

WORD = np.dtype(">u4")
_MOST_PASSES = 12  # beyond which comparing whole keys is quicker


class Key(NamedTuple):
    column: Column
    descends: bool
    longest: int = 0
    """The most characters that a cell has, for text in the heap."""


def require_orderable(column: Column) -> Column:
    if column.require().code == "A":
        is_single = column.width > 0 and len(column.shape) <= 1
    else:
        is_single = not column.in_heap and math.prod(column.shape) == 1
    if not is_single:
        raise MisfitError(f"{column.name} does not hold one value in each row")
    if column.code in ("C", "M"):
        raise MisfitError(f"{column.name} holds complex numbers, which have no order")
    return column


def keys_of(batch: Batch, keys: Sequence[Key]) -> Array:
    words = [each for key in keys for each in _words(batch, key)]
    return np.concatenate(words, axis=1, dtype=WORD)


def _words(batch: Batch, key: Key) -> list[Array]:
    column = key.column
    if column.code == "A":
        has_nulls = column.null_text is not None
        nulls = split_nulls(batch.column(column.number - 1))[1] if has_nulls else None
        words = _text_words(batch, key)
    else:
        values, nulls = split_nulls(batch.column(column.number - 1).reshape(-1))
        if values.dtype.kind == "f":
            return [_real_words(values, key.descends)]
        # Whether a batch has a mask may vary, and the width of a key must not.
        is_ascii = batch._rows.schema.kind is Kind.TABLE
        has_nulls = is_ascii or column.scaling is None or column.scaling.null is not None
        words = _integer_words(values)
    words = ~words if key.descends else words
    if not has_nulls:
        return [words]
    flags = np.zeros((len(words), 1), bool) if nulls is None else nulls.reshape(-1, 1)
    return [flags, np.where(flags, 0, words)]


def _split(numbers: Array) -> Array:
    size = numbers.itemsize
    return numbers.astype(f">u{size}").view(WORD).reshape(len(numbers), size // 4)


def _integer_words(values: Array) -> Array:
    size = max(4, values.itemsize)
    unsigned = values.astype(f"u{size}")
    if values.dtype.kind == "i":
        unsigned ^= 1 << 8 * size - 1
    return _split(unsigned)


def _real_words(values: Array, descends: bool) -> Array:
    """IEEE numbers are ordered as their bits are, once those of the negative ones are flipped."""
    size = values.itemsize
    with np.errstate(invalid="ignore"):  # signalling NaNs are data too
        bits = (0 - values if descends else 0 + values).view(f"i{size}")  # -0.0 becomes 0.0
        bits ^= bits >> 8 * size - 1 | -(1 << 8 * size - 1)
        bits[np.isnan(values)] = -1
    return _split(bits.view(f"u{size}"))


def _text_words(batch: Batch, key: Key) -> Array:
    """The stored bytes up to any NUL, without the blanks at their end."""
    rows, column = batch._rows, key.column
    width = key.longest if column.in_heap else math.prod(column.shape or [column.width])
    codes = np.zeros((len(rows), max(4, width + -width % 4)), np.uint8)
    if column.in_heap:
        counts, starts = rows.spans[column.number].T
        codes[np.arange(codes.shape[1]) < counts[:, None]] = gather(rows.heap, starts, counts)
    else:
        codes[:, :width] = field_bytes(rows.data, column)[:, :width]
    if (codes[:, 1:][codes[:, :-1] == 0]).any():
        codes[np.logical_or.accumulate(codes == 0, axis=1)] = 0
    text = codes.view(f"S{codes.shape[1]}")
    return np.strings.rstrip(text, b" ").astype(text.dtype).view(WORD)


def comparable(keys: Array) -> Array:
    """The same keys as one string of bytes each, which numpy can compare and search."""
    return keys.view(f"S{4 * keys.shape[1]}")[:, 0]


def stable_order(keys: Array) -> Array:
    """The positions that put the keys in order, with equal ones as they stand.

    numpy sorts plain integers many times faster than it finds a stable order. So each word, the
    last first, is sorted with its position in the lower half of a 64-bit integer.
    """
    if keys.shape[1] > _MOST_PASSES or len(keys) < 2:
        return np.argsort(comparable(keys), kind="stable")
    order, positions = None, np.arange(len(keys), dtype=np.uint32)
    for words in keys.T[::-1]:
        packed = (words if order is None else words[order]).astype(np.uint64)
        if (packed[1:] >= packed[:-1]).all():
            continue
        packed <<= 32
        packed |= positions
        packed.sort()
        packed &= 0xFFFFFFFF
        order = packed.view(np.int64) if order is None else order.take(packed.view(np.int64))
    return positions if order is None else order
