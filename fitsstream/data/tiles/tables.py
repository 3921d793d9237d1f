"""The rows of a compressed table as those of the table that it holds (FITS 4.0 section 10.3).

A tile is a run of rows, with each column compressed by itself. The cell of a variable-length
column holds the original descriptors, then Q descriptors of the arrays, each compressed by itself.
"""

from __future__ import annotations

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.core.tform import ELEMENT_SIZES
from fitsstream.data.batch import Rows
from fitsstream.data.fields import array_sizes, descriptors, field_bytes
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column, Schema
from fitsstream.data.tiles.codecs import Codec, Gzip, codec_named
from fitsstream.data.tiles.decoding import cells

_CODECS = ("RICE_1", "GZIP_1", "GZIP_2", "NOCOMPRESS")


def _value_size(column: Column) -> int:
    """The bytes that are shuffled or coded as one value. For complex numbers, this is fpack's."""
    shuffled = "IJKEDC" if column.in_heap else "IJKED"
    return ELEMENT_SIZES[column.code] if column.code in shuffled else 1


def _unpacked(codec: Codec, data: memoryview, size: int, width: int) -> Array:
    """`size` bytes, in values of `width`."""
    values = codec.decode(data, (size // width,))
    if values.nbytes != size:
        raise FormatError(f"it holds {values.nbytes} bytes, not {size}")
    return values.astype(values.dtype.newbyteorder(">"), copy=False).view(np.uint8)


class TableDecoder:
    """Checks the header once. After that, any number of threads may decode."""

    def __init__(self, stored: Header, schema: Schema, held: Schema, thorough: bool) -> None:
        self._held = held
        self._codecs: dict[int, Codec] = {}
        for column, packed in zip(held.columns, schema.columns, strict=True):
            if not column.require().width:
                continue
            n, width = column.number, _value_size(column)
            name = text(stored, f"ZCTYP{n}").upper()
            if name not in _CODECS or (name == "RICE_1" and column.code not in "BIJ"):
                raise FormatError(f"ZCTYP{n} is {name!r}, which cannot be that of {column.label}")
            if packed not in schema.heap_columns:
                raise FormatError(f"TFORM{n} of a compressed table must be of variable length")
            self._codecs[n] = codec_named(name, width, {"BYTEPIX": width}, thorough)

    def decode(self, row: Rows, number: int, count: int) -> tuple[Array, Array]:
        """The `count` rows of one tile, and a line for each of their arrays that is not empty.

        A line is the tile, the column, the size and offset of the array, and those of its code.
        """
        data, arrays = np.zeros((count, self._held.width), np.uint8), [np.zeros((0, 6), np.int64)]
        for n, codec in self._codecs.items():
            column, (cell,) = self._held.columns[n - 1], cells(row, row.schema.columns[n - 1])
            size = count * column.width
            try:
                if column.in_heap:
                    plain = _unpacked(Gzip(1), cell, size + 16 * count, 1)
                else:
                    plain = _unpacked(codec, cell, size, _value_size(column))
            except FormatError as error:
                raise self.damaged(number, n, error.message) from None
            field_bytes(data, column)[:] = plain[:size].reshape(count, -1)
            if column.in_heap:
                counts, starts = descriptors(data, column).T
                sizes = array_sizes(counts.clip(-8, 1 << 58), column)
                coded = plain[size:].view(">i8").reshape(count, 2)
                lines = np.column_stack([np.tile([number, n], (count, 1)), sizes, starts, coded])
                arrays.append(lines[counts != 0])
        return data, np.concatenate(arrays)

    def decode_array(self, n: int, data: bytes, size: int) -> bytes:
        """One array of column `n`. It was stored as it is if coding did not shorten it."""
        if len(data) == size:
            return data
        width = _value_size(self._held.columns[n - 1])
        return _unpacked(self._codecs[n], memoryview(data), size, width).tobytes()

    def damaged(self, number: int, n: int, reason: str) -> FormatError:
        label = self._held.columns[n - 1].label
        return FormatError(f"tile {number + 1} of {label} is damaged: {reason}")
