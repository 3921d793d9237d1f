"""One Parquet footer from those of several files whose row groups were written end to end.

A footer describes every column of every row group, and pyarrow holds it all until the end. So a
long table is written as several files, whose descriptions wait here in a spool. Only pyarrow's own
output is read. It is in Thrift's compact protocol, with the field numbers of parquet.thrift.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fitsstream.core.errors import LimitError
from fitsstream.stream.spool import Spool

MAGIC = b"PAR1"

_INTEGERS, _BINARY, _LISTS, _STRUCT = (4, 5, 6), 8, (9, 10), 12
_WIDTHS = {1: 0, 2: 0, 3: 1, 7: 8}  # true, false, byte, double
_NUM_ROWS, _ROW_GROUPS, _ORDINAL = 3, 4, 7

# The fields that hold a place in the file (True), and the way to them.
_Places = Mapping[int, Any]
_COLUMN_METADATA: _Places = dict.fromkeys((9, 10, 11, 14), True)
_ROW_GROUP: _Places = {1: {2: True, 3: _COLUMN_METADATA}, 5: True}


def _varint(number: int) -> bytes:
    out = bytearray()
    while number > 127:
        out.append(number & 127 | 128)
        number >>= 7
    return bytes([*out, number])


class _Cursor:
    """Passes over values, and copies them with each place in the file moved by `shift`."""

    def __init__(self, data: bytes, shift: int) -> None:
        self.at = 0
        self._data, self._shift = data, shift
        self._copy, self._copied = bytearray(), 0

    def take(self) -> bytes:
        """What has been passed since the last call."""
        self._replace(self.at, b"")
        taken, self._copy = self._copy, bytearray()
        return bytes(taken)

    def _replace(self, start: int, data: bytes) -> None:
        self._copy += self._data[self._copied : start] + data
        self._copied = self.at

    def number(self) -> int:
        value = bits = 0
        while True:
            byte = self._data[self.at]
            self.at += 1
            value |= (byte & 127) << bits
            if byte < 128:
                return value
            bits += 7

    def fields(self) -> Iterator[tuple[int, int]]:
        field = 0
        while True:
            head = self._data[self.at]
            self.at += 1
            if not head:
                return
            field = field + (head >> 4) if head >> 4 else self.number() >> 1
            yield field, head & 15

    def list_head(self) -> tuple[int, int]:
        head = self._data[self.at]
        self.at += 1
        return self.number() if head >> 4 == 15 else head >> 4, head & 15

    def value(self, kind: int, places: Any = None) -> None:
        if kind in _INTEGERS:
            start, doubled = self.at, self.number()
            if places and doubled:  # 0 stands for none
                self._replace(start, _varint(doubled + 2 * self._shift))
        elif kind == _STRUCT:
            for field, inner in self.fields():
                start = self.at - 1
                self.value(inner, places and places.get(field))
                if places is _ROW_GROUP and field == _ORDINAL and not self._data[self.at]:
                    self._replace(start, b"")  # optional, and it would start again in each file
        elif kind in _LISTS:
            count, inner = self.list_head()
            for _ in range(count):
                self.value(3 if inner < 3 else inner, places)  # in a list, a truth takes a byte
        else:
            width = self.number() if kind == _BINARY else _WIDTHS[kind]
            self.at += width


class Footer:
    def __init__(self) -> None:
        self._spool = Spool(shares=4)
        self._rows = self._groups = 0
        self._around: list[bytes] = []  # what precedes the rows, lies between, and follows

    def add(self, ending: bytes, shift: int) -> bytes:
        """Take the footer off the end of a file that was written `shift` bytes late."""
        start = len(ending) - 8 - int.from_bytes(ending[-8:-4], "little")
        cursor, self._around = _Cursor(ending[start:-8], shift), []
        for field, kind in cursor.fields():
            if field not in (_NUM_ROWS, _ROW_GROUPS):
                cursor.value(kind)
                continue
            self._around.append(cursor.take())
            if field == _NUM_ROWS:
                self._rows += cursor.number() >> 1
            count = cursor.list_head()[0] if field == _ROW_GROUPS else 0
            cursor.take()
            self._groups += count
            for _ in range(count):
                cursor.value(_STRUCT, _ROW_GROUP)
                self._spool.append(cursor.take())
        self._around.append(cursor.take())
        return ending[:start]

    def pieces(self) -> Iterator[bytes]:
        before, between, after = self._around
        many = bytes([0xF0 | _STRUCT]) + _varint(self._groups)
        groups = many if self._groups >= 15 else bytes([self._groups << 4 | _STRUCT])
        head = before + _varint(2 * self._rows) + between + groups
        if (size := len(head) + self._spool.size + len(after)) >= 1 << 31:
            raise LimitError("the table has too many rows and columns for one Parquet file")
        yield head
        yield from self._spool.chunks()
        yield after + size.to_bytes(4, "little") + MAGIC

    def close(self) -> None:
        self._spool.close()
