"""The records before the rows of an AIPS table file (AIPS Memo 32, section 14.2).

As in the memo, words have 16 bits, a real has two words, and both are counted from 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.interop.aips.machine import Machine

RECORD = 512
_WORDS = RECORD // 2
_MOST_COLUMNS = 128
_MOST_SELECTIONS = 8
_TITLE, _UNIT, _PAIR = 24, 8, 16  # bytes


class Type(IntEnum):
    """The codes of section 14.2.1."""

    DOUBLE = 1
    SINGLE = 2
    TEXT = 3
    LONG = 4
    LOGICAL = 5
    INTEGER = 6
    BITS = 7

    @property
    def element(self) -> int:
        """Bytes in an element of the array that a column of this type is addressed in."""
        return 8 if self is Type.DOUBLE else 4 if self <= Type.LONG else 2


@dataclass(frozen=True, slots=True)
class Column:
    title: str
    unit: str
    type: Type
    length: int
    """Characters or bits; 1 for the other types."""
    start: int
    stop: int
    """Bytes of the row."""


@dataclass(frozen=True, slots=True)
class Table:
    columns: list[Column]
    """In logical order."""
    title: str
    pairs: list[tuple[str, bytes]]
    """Each keyword, and the eight bytes that its value starts."""
    sort_order: list[int]
    """Logical columns from 1, negative if descending."""
    selections: list[str]
    history: list[str]


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("latin-1").strip()


class Control:
    """The first record (section 14.2.3). Raises FormatError unless its words agree."""

    def __init__(self, record: bytes, machine: Machine) -> None:
        self._record = record
        self._words = _words(record, machine)
        self._machine = machine
        self.rows = int.from_bytes(record[8:12], machine.byte_order)
        self.row_size = 2 * self._word(8, "the words in a row", 2, 0x7FFF)
        self._columns = self._word(10, "the number of columns", 1, _MOST_COLUMNS)
        self._word(7, "the bytes in a value", 2, 2)
        if self.row_size <= RECORD:
            self.rows_together = self._word(9, "the rows in a record", 1, RECORD // self.row_size)
            self.records_together = 1
        else:
            least = -(-self.row_size // RECORD)
            self.rows_together = 1
            self.records_together = -self._word(9, "minus the records in a row", -0x7FFF, -least)
        self.flag_start = 2 * (self._word(51, "the selection flag", 1, self.row_size // 2) - 1)
        self._data_record = self._word(50, "the first record of rows", 3, 0x7FFF)
        self.data_start = RECORD * (self._data_record - 1)

    def _word(self, number: int, meaning: str, least: int, most: int) -> int:
        value = self._words[number - 1]
        if not least <= value <= most:
            expected = least if least == most else f"{least} to {most}"
            message = f"control word {number}, {meaning}, is {value}; expected {expected}"
            raise FormatError(message, offset=2 * (number - 1))
        return value

    def _characters(self, first: int, last: int) -> str:
        return _text(self._record[2 * (first - 1) : 2 * last])

    def _entries(self, records: bytes, word: int, what: str, size: int, count: int) -> list[bytes]:
        """Entries of one size from the record that `word` names. None straddles two records."""
        if not count:
            return []
        together = RECORD // size
        last_start = self._data_record - 1 - (count - 1) // together
        first = self._word(word, f"the first record of {what}", 2, last_start) - 1
        starts = [RECORD * (first + n // together) + size * (n % together) for n in range(count)]
        return [records[start : start + size] for start in starts]

    def table(self, records: bytes) -> Table:
        """`records` is the file up to `data_start`."""
        allowed = self._word(52, "the room for keywords", 0, 0x7FFF)
        count = self._word(53, "the number of keywords", 0, allowed)
        pairs = self._entries(records, 49, "keywords", _PAIR, count)
        keys = [self._word(n, "a sort column", -self._columns, self._columns) for n in (43, 44)]
        return Table(
            columns=self._column_list(records),
            title=self._characters(101, 128),
            pairs=[(_text(pair[:8]), pair[8:]) for pair in pairs],
            sort_order=[key for key in keys if key] if keys[0] else [],
            selections=self._selections(records),
            history=self._stamp("created", 11, 29) + self._stamp("last written", 33, 39),
        )

    def _column_list(self, records: bytes) -> list[Column]:
        (record,) = self._entries(records, 45, "column pointers", RECORD, 1)
        words, at = _words(record, self._machine), RECORD * (self._words[44] - 1)
        titles = self._entries(records, 47, "titles", _TITLE, self._columns)
        units = self._entries(records, 48, "units", _UNIT, self._columns)
        columns = []
        for n in range(self._columns):
            physical = self._word(129 + n, f"the place of column {n + 1}", 1, self._columns) - 1
            pointer, code = words[n], words[_MOST_COLUMNS + n]
            length, basic = divmod(code, 10)
            if code < 0 or not 1 <= basic <= 7 or (basic in (Type.TEXT, Type.BITS)) != (length > 0):
                message = f"column {n + 1} has the type code {code}, which the format lacks"
                raise FormatError(message, offset=at + 2 * (_MOST_COLUMNS + n))
            kind = Type(basic)
            size = {Type.TEXT: length, Type.BITS: 2 * -(-length // 16)}.get(kind, kind.element)
            start = kind.element * (pointer - 1)
            if not 0 <= start <= self.flag_start - size:
                place = f"bytes {start + 1}-{start + size} of a row that has {self.flag_start}"
                raise FormatError(f"column {n + 1} is said to be at {place}", offset=at + 2 * n)
            title, unit = _text(titles[physical]), _text(units[physical])
            columns.append(Column(title, unit, kind, length or 1, start, start + size))
        return columns

    def _selections(self, records: bytes) -> list[str]:
        count = self._word(61, "the number of selection strings", 0, _MOST_SELECTIONS)
        if not count:
            return []
        area = b"".join(self._entries(records, 46, "selection strings", RECORD, 2))
        # A string ends where the next begins, and the last where a further one would.
        numbers = [*range(63, 63 + count), 62]
        reals = [self._word(n, "a selection's address", 1, len(area) // 4 + 1) - 1 for n in numbers]
        return [_text(area[4 * start : 4 * stop]) for start, stop in pairwise(reals)]

    def _stamp(self, event: str, date: int, task: int) -> list[str]:
        year, month, day, hour, minute, second = self._words[date - 1 : date + 5]
        name = self._characters(task, task + 2)
        when = f"{year:02}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}" if month else ""
        words = " ".join(filter(None, [when, name and f"by {name}"]))
        return [f"AIPS table {event} {words}"] if words else []


def _words(record: bytes, machine: Machine) -> list[int]:
    words: list[int] = machine.integers(np.frombuffer(record, np.uint8).reshape(_WORDS, 2)).tolist()
    return words
