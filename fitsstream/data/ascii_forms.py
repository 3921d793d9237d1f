"""The ASCII table that stands for a binary one (FITS 3.0 section 7.2).

A field there holds one number or one text. A number gets the width of its type, and a float the
shortest digits that are exact: its decimal point overrules the `d` of `Dw.d` (section 7.2.5).

astropy's `Table.read` fails on any TNULL that is not blank. So a null float is blank, which it
takes for NaN. A blank integer it would take for 0, so those get a word, but only if there is one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard
from fitsstream.core.tform import MAX_COLUMNS, AsciiForm, ascii_form
from fitsstream.data.ascii import encode_numbers
from fitsstream.data.batch import NO_HEAP, Batch, Rows
from fitsstream.data.binary_forms import stored_anew
from fitsstream.data.encode import finish_header, set_column_cards
from fitsstream.data.numerals import numerals
from fitsstream.data.scaling import Array, DType, as_doubles, split_nulls
from fitsstream.data.schema import Column, Schema
from fitsstream.data.texts import Texts
from fitsstream.keywords.columns import CellsSpread, ColumnsChanged
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import changed

Warn = Callable[[str, str], None]

_DOUBLE = "D24.16"  # as wide as -2.2250738585072014E-308
_NOT_FINITE = Texts.of([b"", b"1.0E+999", b"-1.0E+999"])  # too large for a double, so infinite
_NULL = "NULL"
_BLANKS_COMPARED = 17  # CFITSIO takes a field that starts with so many for a blank TNULL
_HINT = "the columns stage can drop it"


class _Source:
    """One column of the binary table, and the fields that it becomes."""

    def __init__(self, column: Column, tform: str | None) -> None:
        self.column, self.asked = column, tform
        if column.problem:
            raise StageError(f"{column.label} cannot be decoded: {column.problem}; {_HINT}")
        if column.in_heap and column.code != "A":
            problem = "has arrays that vary in length, which an ASCII table cannot hold"
            raise StageError(f"{column.label} {problem}; {_HINT}")
        self.dtype: DType = column.scaling.dtype if column.scaling else np.dtype("U")
        self.shape = column.shape[:-1] if column.code == "A" else column.shape
        self.shape = () if column.code == "X" else self.shape
        self.count = math.prod(self.shape) * (1 + (self.dtype.kind == "c")) * bool(column.width)
        self.has_nulls = self.is_rounded = False
        """The latter if it has an integer that CFITSIO, which reads by way of doubles, rounds."""
        self.longest = 0
        self.is_beyond = False
        """Whether it has an unsigned value that readers, which take integers as signed, refuse."""

    @property
    def needs_survey(self) -> bool:
        column = self.column
        if column.scaling is None or self.dtype.kind not in "iu":
            return column.in_heap
        nullable = column.scaling.null is not None or column.null_text is not None
        return nullable or self.dtype == np.uint64

    def survey(self, cells: Array) -> None:
        values, nulls = split_nulls(cells)
        self.has_nulls |= nulls is not None and bool(nulls.any()) and self.dtype.kind in "iu"
        values = values.reshape(-1) if nulls is None else values[~nulls]
        if self.column.in_heap:
            self.longest = max(self.longest, int(np.strings.str_len(values).max(initial=0)))
        elif len(values):
            self.longest = max(self.longest, len(str(values.min())), len(str(values.max())))
            self.is_beyond |= int(values.max()) >= 2**63

    def names(self) -> list[str]:
        """Elements are counted from 1, in the order of TDIM."""
        stem = self.column.name or f"col{self.column.number}"
        places = product(*(range(1, size + 1) for size in self.shape))
        names = ["_".join([stem, *map(str, place[::-1])]) for place in places]
        if self.dtype.kind == "c":
            return [f"{name}_{part}" for name in names for part in ("RE", "IM")]
        return names if self.shape else [self.column.name] * self.count

    def tform(self) -> str:
        column, kind = self.column, self.dtype.kind
        if self.asked is not None:
            if self.asked.startswith("A") != (kind == "U"):
                raise StageError(f"{column.label}: {self.asked} is not a TFORM for its values")
            return self.asked
        if kind in "fc":
            return _DOUBLE
        if kind == "U" or self.is_beyond:
            letters = math.prod(column.shape) if column.code == "X" else 1
            fixed = column.shape[-1] if column.code == "A" and not column.in_heap else letters
            return f"A{max(1, fixed, self.longest)}"
        if self.needs_survey and self.dtype.itemsize == 8:  # `to-bintable` finds no nulls in I20
            return f"I{max(19, self.longest)}"
        limits = np.iinfo(self.dtype)
        return f"I{max(len(_NULL), len(str(limits.min)), len(str(limits.max)))}"

    def tnull(self, form: AsciiForm) -> str | None:
        if self.dtype.kind in "fc":
            if form.code != "I" and (self.asked is None or form.width <= _BLANKS_COMPARED):
                return ""
        elif not self.has_nulls or form.code == "A":
            return None
        return _NULL if form.width >= len(_NULL) else "*"

    def characters(self, cells: Array, field: Column, start: int) -> Array:
        """For each row and each of this column's fields, its bytes."""
        values, nulls = split_nulls(cells)
        code = self.column.code
        if code == "X":
            digits = values.reshape(len(values), -1).view(np.uint8) + np.uint8(ord("0"))
            digits = digits if digits.shape[1] else np.zeros((len(digits), 1), np.uint8)
            cells = np.ascontiguousarray(digits).view(f"S{digits.shape[1]}")
        elif code == "L":
            cells = np.where(False if nulls is None else nulls, b"", np.where(values, b"T", b"F"))
        elif code == "A" and nulls is not None:
            cells = np.where(nulls, "", values)
        elif self.dtype.kind == "c":
            cells = np.stack([values.real, values.imag], axis=-1)
        flat = cells.reshape(-1)
        if self.dtype.kind == "U":
            codes = self._text(Texts.of_strings(flat), field.width, start)
        elif self.asked is None:
            codes = _numbers(flat, field)
            if field.code == "I" and self.dtype.itemsize == 8:
                self.is_rounded |= bool(((flat > 2**53) | (flat < -(2**53))).any())
        else:
            codes = self._as_asked(flat, field)
        return codes.reshape(len(values), self.count, field.width)

    def _text(self, texts: Texts, width: int, start: int) -> Array:
        data = texts.data
        for wrong, problem in (
            (texts.holding((data > 126) | ((data < 32) & (data > 0))), "is not printable ASCII"),
            (texts.lengths > width, f"is longer than the column's {width} characters"),
        ):
            if len(found := np.flatnonzero(wrong)[:1]):
                place = f"row {start + found[0] // self.count + 1} of {self.column.label}"
                raise StageError(f"{place}: {texts[found].tolist()[0].decode()[:80]!r} {problem}")
        return np.maximum(texts.padded(width), 32)

    def _as_asked(self, flat: Array, field: Column) -> Array:
        try:
            if flat.dtype.kind == "f" and np.isinf(flat).any():
                raise StageError(f"infinity does not fit {self.asked}")
            return encode_numbers(flat, field)
        except StageError as error:
            raise StageError(f"{self.column.label}: {error.message}") from None


def _numbers(flat: Array, field: Column) -> Array:
    # A single is written as the double that it equals, since that is what every reader makes of it.
    values, nulls = split_nulls(as_doubles(flat) if flat.dtype.kind == "f" else flat)
    texts = numerals(values, fortran=True)
    if values.dtype.kind == "f":
        if len(odd := np.flatnonzero(~np.isfinite(values))):
            which = np.isposinf(values[odd]) + 2 * np.isneginf(values[odd])
            texts = texts.replaced(odd, _NOT_FINITE[which])
        return np.maximum(texts.padded(field.width), 32)  # on the left: see _BLANKS_COMPARED
    if nulls is not None and nulls.any():  # CFITSIO looks for TNULL at the start of the field
        texts = texts.replaced(nulls, (field.null_text or "").ljust(field.width).encode())
    return texts.right_justified(field.width)


class AsciiPlan:
    """Call `survey` with all the rows if it is needed, then `describe`, then `encode`."""

    def __init__(self, header: Header, formats: Mapping[str, str]) -> None:
        """Of `formats`, only those that an ASCII table has are heeded."""
        self._header, schema = header, Schema.of(header)
        asked = {
            schema[name].number: tform.strip().upper()
            for name, tform in formats.items()
            if ascii_form(tform)
        }
        self._sources = [_Source(column, asked.get(column.number)) for column in schema.columns]
        if (count := sum(source.count for source in self._sources)) > MAX_COLUMNS:
            most = max(self._sources, key=lambda source: source.count)
            raise StageError(
                f"a table can have {MAX_COLUMNS} columns, and as ASCII this would have {count}: "
                f"{most.column.label} takes {most.count}; {_HINT}"
            )

    @property
    def needs_survey(self) -> bool:
        return any(source.needs_survey for source in self._sources)

    def survey(self, rows: Rows) -> None:
        batch = Batch(rows)
        for position, source in enumerate(self._sources):
            if source.needs_survey:
                source.survey(batch.column(position))

    def _names(self) -> list[str]:
        """A name that is made here gives way to one that the table has."""
        taken, names = {source.column.name.upper() for source in self._sources}, []
        for source in self._sources:
            for name in source.names()[: source.count]:
                while name != source.column.name and name.upper() in taken:
                    name += "_"
                taken.add(name.upper())
                names.append(name)
        return names

    def describe(self, warn: Warn) -> Header:
        for source in self._sources:
            label = source.column.label
            if not source.count:
                warn("ascii-form", f"{label} has no width, which ASCII cannot have; it is left out")
            elif source.is_beyond and source.asked is None:
                warn("ascii-form", f"{label} has integers of 2**63 or more, so it is made text")
        numbers = [source.column.number for source in self._sources]
        header = made_true(stored_anew(changed(self._header), numbers), CellsSpread(numbers), warn)
        each_field = [source for source in self._sources for _ in range(source.count)]
        names = dict(enumerate(self._names(), 1))
        change = ColumnsChanged([source.column.number for source in each_field], names)
        header = made_true(header, change, warn)
        header["XTENSION"] = "TABLE"
        if "binary" in header.card("XTENSION").comment.lower():
            header.set("XTENSION", "TABLE", "ASCII table extension")
        for n, source in enumerate(each_field, 1):
            form = ascii_form(tform := source.tform())
            assert form is not None
            null = source.tnull(form)
            cards = {"TTYPE": names[n] or None, "TFORM": tform, "TBCOL": 1, "TNULL": null}
            set_column_cards(header, n, cards)
            header.set(f"TFORM{n}", tform, "")  # its comment may name the binary type
            if not _suits(source.column, form):
                discard(header, f"TDISP{n}")
        finish_header(header, len(each_field))
        return header

    def rounded(self) -> list[str]:
        return [source.column.label for source in self._sources if source.is_rounded]

    def encode(self, rows: Rows, schema: Schema, start: int) -> Rows:
        batch, at = Batch(rows), 0
        data = np.full((len(rows), schema.width + 1), 32, np.uint8)
        for position, source in enumerate(self._sources):
            if source.count and len(rows):
                field, at = schema.columns[at], at + source.count
                place = data[:, field.offset :][:, : source.count * (field.width + 1)]
                spaced = place.reshape(len(rows), source.count, field.width + 1)
                spaced[:, :, :-1] = source.characters(batch.column(position), field, start)
        return Rows(schema, np.ascontiguousarray(data[:, :-1]), {}, NO_HEAP)


def _suits(column: Column, form: AsciiForm) -> bool:
    """Whether its TDISP is one for the new field too (section 7.2.2)."""
    if form.code == "A":
        return column.code == "A"
    return column.display[:1].upper() in ("IBOZFEGD" if form.code == "I" else "FEGD")
