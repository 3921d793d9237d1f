"""The columns of a binary table, an ASCII table or random groups, read from the header.

All three are rows of one width. A column that cannot be understood keeps its place and its
reason, and fails only for whoever asks for it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fitsstream.core.errors import FormatError, MisfitError
from fitsstream.core.excerpts import Excerpt
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.lookup import integer, text
from fitsstream.core.tform import (
    MAX_COLUMNS,
    AsciiForm,
    BinaryForm,
    ascii_form,
    binary_form,
    dimensions,
)
from fitsstream.data.scaling import DType, Scaling

TABLES = (Kind.BINTABLE, Kind.TABLE)
TABULAR = (*TABLES, Kind.GROUPS)
NUMBER_TYPES: dict[str, DType] = {
    code: np.dtype(name)
    for code, name in zip(
        "BIJKEDCM", ["u1", ">i2", ">i4", ">i8", ">f4", ">f8", ">c8", ">c16"], strict=True
    )
}
BITPIX_CODES = {8: "B", 16: "I", 32: "J", 64: "K", -32: "E", -64: "D"}
_MOST_DIMENSIONS = 31  # older numpy allows 32 in all
# numpy cannot describe larger ones, even for a table of no rows.
_WIDEST_ROW, LONGEST_TEXT = 2**56, 2**29 - 2
# The substring array convention: rAw, rA:SSTRw and rA:SSTRw/nnn, in the row or in the heap.
_SUBSTRINGS = r"\d*[PQ]?A(?:\(\d*\))?(?::SSTR)?(\d{1,8})(?:/(\d{1,3}))?(?:\(\d*\))?"


class ColumnError(MisfitError, KeyError):
    """No column has this name."""


@dataclass(frozen=True, slots=True)
class Column:
    """One field of a row."""

    number: int
    """From 1, as in its keywords."""
    name: str
    unit: str = ""
    display: str = ""
    form: BinaryForm | AsciiForm | None = None
    offset: int = 0
    shape: tuple[int, ...] = ()
    """Of one cell, in C order. For text, the last axis counts the characters."""
    scaling: Scaling | None = None
    """None for text, logicals and bits."""
    null_text: str | None = None
    addends: tuple[Column, ...] | None = None
    """Further group parameters of this name; None for anything but a parameter."""
    problem: str = ""
    heap_axes: tuple[int, ...] = ()
    """The TDIM of a variable-length column, in C order. For text, it counts whole strings."""
    substring: int = 0
    """The width of each, where the text of a cell is several strings and `shape` does not say."""
    delimiter: int | None = None
    """The character between substrings, if their lengths vary."""

    @property
    def label(self) -> str:
        return self.name or f"column {self.number}"

    @property
    def code(self) -> str:
        return self.form.code if self.form else ""

    @property
    def width(self) -> int:
        return self.form.width if self.form else 0

    @property
    def in_heap(self) -> bool:
        return isinstance(self.form, BinaryForm) and bool(self.form.descriptor)

    @property
    def storage(self) -> tuple[object, ...]:
        form: Any = self.form
        form = replace(form, maximum=None) if self.in_heap else form
        return form, self.offset, self.shape, self.scaling, self.null_text

    def require(self) -> Column:
        if self.problem:
            raise FormatError(f"{self.label} cannot be decoded: {self.problem}")
        return self


@dataclass(frozen=True)
class Schema:
    """The fields of each row."""

    kind: Kind
    width: int
    """Bytes in a row."""
    columns: tuple[Column, ...]

    @classmethod
    def of(cls, header: Header, layout: Layout | None = None) -> Schema:
        layout = layout or Layout.of(header)
        if layout.kind is Kind.GROUPS:
            columns = tuple(_group_columns(header, layout))
            return cls(layout.kind, _possible(columns[-1].offset + columns[-1].width), columns)
        return _of_table(header, layout.kind, _possible(layout.axes[0]))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def heap_columns(self) -> list[Column]:
        return [column for column in self.columns if column.in_heap and not column.problem]

    @cached_property
    def storage(self) -> tuple[object, ...]:
        """Equal for tables in which the same bytes hold the same values."""
        return (self.kind, self.width, *(column.storage for column in self.columns))

    def find(self, name: str) -> Column | None:
        """The first column of this name; one in the very same letter case comes first."""
        alike = [column for column in self.columns if column.name.upper() == name.upper()]
        return next(
            (column for column in alike if column.name == name), alike[0] if alike else None
        )

    def __getitem__(self, name: str) -> Column:
        column = self.find(name)
        if column is None:
            raise ColumnError(f"no column {name}{suggestion(name, self.names)}")
        return column


@Excerpt(r"NAXIS1|TFIELDS|T(?:TYPE|UNIT|DISP|FORM|DIM|BCOL|SCAL|ZERO|NULL)\d+").remembered
def _of_table(header: Header, kind: Kind, width: int) -> Schema:
    count = integer(header, "TFIELDS") or 0
    if not 0 <= count <= MAX_COLUMNS:
        raise FormatError(f"TFIELDS is {count}, expected 0 to {MAX_COLUMNS}")
    named = [
        Column(n, text(header, f"TTYPE{n}"), text(header, f"TUNIT{n}"), text(header, f"TDISP{n}"))
        for n in range(1, count + 1)
    ]
    read = _ascii_columns if kind is Kind.TABLE else _binary_columns
    return Schema(kind, width, tuple(_inside(each, width) for each in read(header, named)))


def suggestion(name: str, names: list[str]) -> str:
    """The end of a message about an unknown name."""
    from difflib import get_close_matches

    spellings = {each.upper(): each for each in names if each}
    if near := get_close_matches(name.upper(), spellings, 1):
        return f"; did you mean {spellings[near[0]]}?"
    listed = list(spellings.values())
    return f" among {', '.join(listed[:12])}{', ...' * (len(listed) > 12)}" if listed else ""


def row_count(layout: Layout) -> int:
    return layout.gcount if layout.kind is Kind.GROUPS else layout.axes[1]


def _possible(width: int) -> int:
    if width > _WIDEST_ROW:
        raise FormatError("the header promises rows of more than 2**56 bytes")
    return width


def _inside(column: Column, width: int) -> Column:
    if column.problem:
        return column
    if not 0 <= column.offset <= width - column.width:
        return replace(column, problem=f"its field lies outside the row of {width} bytes")
    if column.width > LONGEST_TEXT and (column.code == "A" or isinstance(column.form, AsciiForm)):
        length = column.shape[-1] if column.shape else column.width
        if length > LONGEST_TEXT:
            return replace(column, problem=f"numpy holds no text of {length} characters")
    return column


def _table_scaling(header: Header, n: int, stored: DType, null: bool) -> Scaling:
    return Scaling.of(header, stored, f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}" if null else "")


def _binary_columns(header: Header, named: list[Column]) -> Iterator[Column]:
    forms = [binary_form(text(header, f"TFORM{column.number}")) for column in named]
    # One unreadable TFORM has the width that the others leave; past two, places are unknown.
    spare = (integer(header, "NAXIS1") or 0) - sum(form.width for form in forms if form)
    offset: int | None = 0
    for column, form in zip(named, forms, strict=True):
        n = column.number
        if form is None:
            yield replace(column, problem=f"TFORM{n} is {header.get(f'TFORM{n}')!r}")
            offset = None if offset is None or forms.count(None) > 1 else offset + max(spare, 0)
        elif offset is None:
            yield replace(column, problem="an earlier TFORM is unreadable, so its place is unknown")
        else:
            stored = NUMBER_TYPES.get(form.code)
            scaling = None if stored is None else _table_scaling(header, n, stored, null=True)
            tdim = text(header, f"TDIM{n}")
            shape = _cell_shape(form, tdim)
            column = replace(column, form=form, offset=offset, shape=shape, scaling=scaling)
            if form.descriptor and tdim:
                column = _with_heap_axes(column, dimensions(tdim) or ())
            elif form.code == "A" and not tdim:
                column = _with_substrings(column, text(header, f"TFORM{n}"))
            yield column
            offset += form.width


def _span(axes: tuple[int, ...]) -> int:
    """The size without the axes of length 0, which do not make the others free."""
    return math.prod(filter(None, axes)) if any(axes) else 0


def _cell_shape(form: BinaryForm, tdim: str) -> tuple[int, ...]:
    if form.descriptor:
        return ()
    axes = dimensions(tdim) if tdim else None
    if axes and len(axes) <= _MOST_DIMENSIONS and _span(axes) <= form.repeat:
        return axes[::-1]
    return () if form.repeat == 1 and form.code != "A" else (form.repeat,)


def _with_heap_axes(column: Column, axes: tuple[int, ...]) -> Column:
    if not (0 < len(axes) <= _MOST_DIMENSIONS and 0 < math.prod(axes) <= _WIDEST_ROW):
        return column
    if column.code != "A":
        return replace(column, heap_axes=axes[::-1])
    return replace(column, heap_axes=axes[:0:-1], substring=axes[0]) if axes[1:] else column


def _with_substrings(column: Column, tform: str) -> Column:
    match = re.fullmatch(_SUBSTRINGS, tform.upper(), re.ASCII)
    if match is None or not (width := int(match[1])):
        return column
    if match[2] and 0 < int(match[2]) < 128:
        return replace(column, substring=width, delimiter=int(match[2]))
    return replace(column, substring=width) if column.in_heap or width < column.width else column


def _ascii_columns(header: Header, named: list[Column]) -> Iterator[Column]:
    for column in named:
        n = column.number
        form, start = ascii_form(text(header, f"TFORM{n}")), integer(header, f"TBCOL{n}")
        if form is None or start is None:
            keyword = f"TFORM{n}" if form is None else f"TBCOL{n}"
            yield replace(column, problem=f"{keyword} is {header.get(keyword)!r}")
            continue
        stored = NUMBER_TYPES["K" if form.code == "I" else "D"]
        yield replace(
            column,
            form=form,
            offset=start - 1,
            shape=(form.width,) if form.code == "A" else (),
            scaling=None if form.code == "A" else _table_scaling(header, n, stored, null=False),
            null_text=text(header, f"TNULL{n}") if f"TNULL{n}" in header else None,
        )


def _group_columns(header: Header, layout: Layout) -> Iterator[Column]:
    code = BITPIX_CODES[layout.bitpix]
    stored = NUMBER_TYPES[code]
    by_name: dict[str, list[Column]] = {}
    for n in range(1, min(layout.pcount, MAX_COLUMNS) + 1):
        name = text(header, f"PTYPE{n}") or f"PARAM{n}"
        scaling = Scaling.of(header, stored, f"PSCAL{n}", f"PZERO{n}")
        place = (n - 1) * stored.itemsize
        column = Column(n, name, form=BinaryForm(1, code), offset=place, scaling=scaling)
        by_name.setdefault(name.upper(), []).append(column)
    for number, (first, *others) in enumerate(by_name.values(), 1):
        yield replace(first, number=number, addends=tuple(others))  # section 6.1.2
    shape = layout.axes[:0:-1]
    shape = shape if shape and all(shape) else (0,)
    yield Column(
        len(by_name) + 1,
        "DATA",
        text(header, "BUNIT"),
        form=BinaryForm(math.prod(shape), code),
        offset=layout.pcount * stored.itemsize,
        shape=shape if len(shape) <= _MOST_DIMENSIONS else (math.prod(shape),),
        scaling=Scaling.of(header, stored, "BSCALE", "BZERO", "BLANK"),
    )
