"""The fields of a binary table as arrays (FITS 3.0 section 7.3.3)."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from fitsstream.core.tform import ELEMENT_SIZES
from fitsstream.data.ragged import Ragged, gather, offsets_of
from fitsstream.data.scaling import Array, with_nulls
from fitsstream.data.schema import Column

_CACHED = 1 << 18  # bytes to work on at a time, so that what is made of them stays in the cache


def field_bytes(rows: Array, column: Column) -> Array:
    return rows[:, column.offset : column.offset + column.width]


def contiguous(codes: Array) -> Array:
    """A copy of bytes, in C order. As single items, narrow fields move several times faster."""
    if not codes.size or codes.strides[-1] != 1:
        return np.array(codes, order="C")
    return codes.view(f"V{codes.shape[-1]}").copy(order="C").view(np.uint8)


def _is_only_at_ends(marked: Array) -> bool:
    """Whether in each cell all that follows a marked byte is marked too."""
    flat, width = marked.reshape(-1), marked.shape[-1]
    falls = flat[:-1] > flat[1:]
    falls[width - 1 :: width] = False
    return not falls.any()


def text_bytes(characters: Array) -> Array:
    """A copy with NULs for all that is not text: what follows a NUL, and trailing blanks."""
    codes = contiguous(characters)
    if _is_only_at_ends(padding := (codes & ~np.uint8(32)) == 0):
        codes *= (~padding).view(np.uint8)
        return codes
    if not _is_only_at_ends(nuls := codes == 0):
        codes[np.logical_or.accumulate(nuls, axis=-1)] = 0
    form = f"S{codes.shape[-1]}"
    return np.strings.rstrip(codes.view(form), b" ").astype(form, copy=False).view(np.uint8)


def decode_text(characters: Array) -> Array:
    """Strings from bytes along the last axis. A NUL ends one, and trailing blanks are dropped."""
    shape, width = characters.shape[:-1], characters.shape[-1]
    if not width:
        return np.zeros(shape, "U1")
    # Latin-1 is the first 256 code points, so widening the bytes decodes them.
    widened, highest = np.empty(characters.shape, np.uint32), 0
    step = max(1, _CACHED // max(1, math.prod(characters.shape[1:]))) if shape else width
    for at in range(0, len(characters), step):
        widened[at : at + step] = codes = text_bytes(characters[at : at + step])
        highest = max(highest, codes.max(initial=0))
    if highest >= 128:
        with suppress(UnicodeDecodeError):
            strings = widened.astype(np.uint8).view(f"S{width}")[..., 0]
            return np.strings.decode(strings, "utf-8").astype(f"U{width}")
    return widened.view(f"U{width}")[..., 0]


def _logicals(codes: Array) -> Array:
    values = codes == ord("T")
    nulls = ~values & (codes != ord("F"))
    return with_nulls(values, nulls if nulls.any() else None)


def _numbers(data: Array, column: Column, raw: bool) -> Array:
    scaling = column.scaling
    assert scaling is not None
    stored = data.view(scaling.stored) if data.size else np.zeros(data.shape, scaling.stored)
    return stored.astype(scaling.stored.newbyteorder("=")) if raw else scaling.physical(stored)


def decode_field(rows: Array, column: Column, raw: bool = False) -> Array:
    """One fixed-width column of these rows: a new array, with a cell for each row."""
    data, count = field_bytes(rows, column), math.prod(column.shape)
    shape = (len(rows), *column.shape)
    if column.code == "X":
        return np.unpackbits(data, axis=1, count=count).view(bool).reshape(shape)
    data = data[:, : count * ELEMENT_SIZES[column.code]]
    if column.code == "A":
        if column.substring and column.delimiter is None:
            data = _padded_with_blanks(data.reshape(-1), np.full(len(rows), count), column)
        return decode_text(data.reshape(shape))
    values = _logicals(data) if column.code == "L" else _numbers(data, column, raw)
    if column.addends is not None and not raw:
        with np.errstate(all="ignore"):
            values = values.astype(np.float64) if column.addends else values
            for addend in column.addends:
                values += _numbers(field_bytes(rows, addend), addend, raw)
    return values.reshape(shape)


def descriptors(rows: Array, column: Column) -> Array:
    """Each row's element count and heap offset, side by side.

    P descriptors are taken as unsigned, which recovers offsets that wrapped past 2 GiB.
    """
    if not column.width or not len(rows):
        return np.zeros((len(rows), 2), np.int64)
    stored = np.dtype(">u4" if getattr(column.form, "descriptor", "") == "P" else ">i8")
    pairs = contiguous(field_bytes(rows, column)[:, : 2 * stored.itemsize])
    return pairs.view(stored).astype(np.int64)


def array_sizes(counts: Array, column: Column) -> Array:
    """The bytes that heap arrays of these lengths take."""
    sizes: Array = (counts + 7) // 8 if column.code == "X" else counts * ELEMENT_SIZES[column.code]
    return sizes


def decode_arrays(heap: Array, spans: Array, column: Column, raw: bool = False) -> Array | Ragged:
    """One variable-length column, given its descriptors. Text gives a string for each row."""
    counts, sizes = spans[:, 0], array_sizes(spans[:, 0], column)
    data = gather(heap, spans[:, 1], sizes)
    if column.code == "A":
        if column.substring and column.delimiter is None:
            data = _padded_with_blanks(data, counts, column)
        return ragged_text(data, counts)
    if column.code == "X":
        values = gather(np.unpackbits(data).view(bool), 8 * offsets_of(sizes)[:-1], counts)
    else:
        values = _logicals(data) if column.code == "L" else _numbers(data, column, raw)
    return Ragged(values, offsets_of(counts))


def _padded_with_blanks(data: Array, counts: Array, column: Column) -> Array:
    """The text of these cells, in which a NUL ends only its own substring, not those after it."""
    if data.all():
        return data
    places = np.arange(len(data))
    places -= (places - np.repeat(offsets_of(counts)[:-1], counts)) % column.substring
    nuls = offsets_of(data == 0)
    return np.where(nuls[1:] > nuls[places], np.uint8(32), data)


def ragged_text(data: Array, counts: Array) -> Array:
    """Strings of these numbers of bytes, one after another."""
    offsets = offsets_of(counts)
    if not data.all():  # blank each string from its first NUL on
        nuls = offsets_of(data == 0)
        data = np.where(nuls[1:] > np.repeat(nuls[offsets[:-1]], counts), np.uint8(32), data)
    joined = np.insert(data, offsets[1:], 0).tobytes()
    try:
        decoded = joined.decode()
    except UnicodeDecodeError:
        decoded = joined.decode("latin-1")
    return np.strings.rstrip(np.array(decoded.split("\0")[:-1], np.dtypes.StringDType()), " ")
