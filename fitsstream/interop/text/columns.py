"""The type of a column of text cells, from all of its rows, and then its values.

A column is given the narrowest type that loses nothing. In doubt it stays text, with a warning.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fitsstream.core.header import Header
from fitsstream.data.encode import describe, set_column_cards
from fitsstream.data.scaling import Array, Scaling, with_nulls
from fitsstream.data.texts import Texts
from fitsstream.interop.text.characters import shown
from fitsstream.interop.text.grid import Cells
from fitsstream.interop.text.heading import Warn
from fitsstream.interop.text.kinds import (
    Sort,
    integers,
    out_of_range,
    reals,
    rounded_integers,
    sorts_of,
)

_NULLS = {Sort.EMPTY, Sort.MISSING}
_POINTS, _COMMAS = {Sort.POINT, Sort.POINT_3}, {Sort.COMMA, Sort.COMMA_3}
_NUMBERS = {Sort.WHOLE, Sort.REAL, *_POINTS, *_COMMAS}
_DRESSED = re.compile(  # thousands that are set apart, and the signs of accountants
    r"[-+]?\d{1,3}(?:[,. ']\d{3})+(?:[.,]\d+)?|\(\d[\d.,]*\)|\d[\d.,]*[-%]"
)
_SUMS = re.compile(rb"(?i)(?:grand |sub)?totals?:?|sum:?")


class TextColumn:
    """Call `survey` with every block, `decide`, `describe`, and then `values` with each again."""

    def __init__(self) -> None:
        self.dtype: np.dtype[np.generic] = np.dtype("U1")
        self._counts = np.zeros(len(Sort), np.int64)
        self._firsts: dict[Sort, tuple[str, str]] = {}  # the place and the text
        self._longest = self._least = self._most = 0
        self._inexact: tuple[str, str] | None = None  # the first integer that no double holds
        self._large: tuple[str, str] | None = None  # the first at the end of int64, or past it
        self._quotes_all_text, self._has_zero = True, False

    @property
    def is_empty(self) -> bool:
        return not self._longest

    @property
    def _sorts(self) -> set[Sort]:
        return set(self._firsts) - _NULLS

    def survey(self, cells: Cells) -> None:
        texts, sorts = cells.texts, sorts_of(cells.texts)

        def example(row: int) -> tuple[str, str]:
            return cells.place(row), texts[row : row + 1].tolist()[0].decode()

        if len(rows := np.flatnonzero(sorts == Sort.WHOLE)):
            sizes, negative, beyond = integers(texts[rows])
            sorts[rows[beyond]] = Sort.BEYOND
            self._least = min(self._least, -int(sizes[negative & ~beyond].max(initial=0)))
            self._most = max(self._most, int(sizes[~negative & ~beyond].max(initial=0)))
            self._has_zero |= not sizes.all()
            if self._large is None and (large := sizes >= 2**63 - 1).any():
                self._large = example(rows[large.argmax()])
        if self._inexact is None and len(rows := rounded_integers(texts, sorts)):
            self._inexact = example(rows[0])
        if len(rows := np.flatnonzero((sorts >= Sort.REAL) & (sorts <= Sort.COMMA))):
            sorts[rows[out_of_range(texts[rows])]] = Sort.BEYOND
        self._counts += (counts := np.bincount(sorts, minlength=len(Sort)))
        for sort in map(Sort, np.flatnonzero(counts).tolist()):
            if sort not in self._firsts:
                self._firsts[sort] = example(int((sorts == sort).argmax()))
        self._longest = max(self._longest, int(texts.lengths.max(initial=0)))
        self._quotes_all_text &= bool((cells.quoted | (sorts <= Sort.MISSING) & (sorts > 0)).all())

    def _choose(self, commas_are_decimal: bool, has_commas: bool) -> str | None:
        """Set the type. For text that looks like something else, say why it is text."""
        sorts = self._sorts
        self.dtype = np.dtype(f"U{max(1, self._longest)}")

        def fault(sort: Sort, what: str) -> str:
            return f"{self._firsts[sort][0]}: {shown(self._firsts[sort][1])} {what}"

        if not sorts and Sort.MISSING in self._firsts:
            return None
        if sorts == {Sort.TRUTH}:
            self.dtype = np.dtype(bool)
            return None
        if Sort.BEYOND in sorts and not sorts & {Sort.TEXT, Sort.TRUTH}:
            return fault(Sort.BEYOND, "is beyond what a number of 64 bits holds")
        if others := sorts - _NUMBERS:
            numbers = self._counts[list(_NUMBERS)].sum()
            is_dressed = Sort.TEXT in others and _DRESSED.fullmatch(self._firsts[Sort.TEXT][1])
            if others == {Sort.PADDED} and sorts <= {Sort.PADDED, Sort.WHOLE}:
                return None
            if is_dressed or numbers >= self._counts[list(others)].sum():
                return fault(min(others), "is not a plain number")
            return None
        if sorts <= {Sort.WHOLE}:
            return self._choose_integers()
        if commas := sorts & _COMMAS:
            if sorts & _POINTS:
                return fault(min(commas), "has a comma, and other rows have a decimal point")
            if not commas_are_decimal:
                return fault(min(commas), "has a comma that may or may not be a decimal one")
        elif has_commas and sorts & _POINTS == {Sort.POINT_3}:
            return fault(Sort.POINT_3, "may be in thousands, as other columns have decimal commas")
        if self._inexact is not None:
            return f"{self._inexact[0]}: {self._inexact[1]} would lose digits as a float"
        self.dtype = np.dtype(np.float64)
        return None

    def _choose_integers(self) -> str | None:
        for limits in np.iinfo(np.int64), np.iinfo(np.uint64):
            if limits.min <= self._least and self._most <= limits.max:
                is_full = (self._least, self._most) == (limits.min, limits.max)
                is_full &= self._has_zero or limits.min < 0
                if not (is_full and self._counts[list(_NULLS)].any()):
                    self.dtype = limits.dtype
                    return None
        assert self._large is not None
        return f"{self._large[0]}: no type of 64 bits holds {self._large[1]} and the other rows"

    def describe(self, header: Header, n: int, name: str, unit: str) -> None:
        describe(header, n, name, np.zeros(0, self.dtype))
        null = None
        if self.dtype.kind in "iu" and self._counts[list(_NULLS)].any():
            limits, scaling = np.iinfo(self.dtype.name), Scaling.for_type(self.dtype, True)
            null = scaling.null
            if limits.min == self._least < 0 or (not limits.min and limits.max == self._most):
                null = -1 - (scaling.null or 0)  # the other end
        set_column_cards(header, n, {"TNULL": null, "TUNIT": unit or None})

    def values(self, cells: Cells) -> Array | Texts:
        texts = cells.texts
        if self.dtype.kind == "U":
            # R puts all its text in quotes, so that a bare NA is none.
            is_r = self._quotes_all_text and self._sorts and self._counts[Sort.MISSING]
            return Texts(texts.data, texts.starts, texts.lengths * cells.quoted) if is_r else texts
        nulls = texts.lengths == 0
        if self._counts[Sort.MISSING]:
            nulls |= sorts_of(texts) == Sort.MISSING
        return converted(texts, nulls, self.dtype)


def converted(texts: Texts, nulls: Array, dtype: np.dtype[np.generic]) -> Array:
    """Cells that are known to spell values of this type."""
    values = np.zeros(len(texts), dtype)
    given = texts[~nulls]
    if dtype.kind == "b":
        values[~nulls] = np.isin(given.data[given.starts], list(b"tT1"))
    elif dtype.kind == "f":
        values[~nulls] = reals(given)
    else:
        sizes, negative, _ = integers(given)
        values[~nulls] = np.where(negative, -sizes, sizes).astype(dtype)
    return with_nulls(values, nulls if nulls.any() else None)


def decide(columns: Sequence[TextColumn], separator: bytes, warn: Warn) -> None:
    """Whether a comma is a decimal one is settled for the whole table."""
    sorts = set().union(*(each._sorts for each in columns if each._sorts <= _NUMBERS))
    if separator == b";":  # which is chosen because the comma is taken
        commas_are_decimal = Sort.COMMA in sorts or not sorts & _POINTS
    else:
        commas_are_decimal = Sort.COMMA in sorts and Sort.POINT not in sorts
    for column in columns:
        if reason := column._choose(commas_are_decimal, commas_are_decimal and Sort.COMMA in sorts):
            warn("text-column", f"{reason}, so the column is text")


def remark_on_sums(first: Cells) -> str | None:
    """What to say if this, the first column of the last block, ends as a row of totals does."""
    if not (len(first.texts) and _SUMS.fullmatch(last := first.texts[-1:].tolist()[0])):
        return None
    return f"{first.place(-1)}: {shown(last)} looks like a row of totals, but is read as a row"


def unique_names(names: Sequence[str]) -> list[str]:
    """As astropy makes them: colN for none, counted from 0, and NAME_1 for a second NAME."""
    taken, made = set(names), list[str]()
    for n, name in enumerate(names):
        stem = candidate = name or f"col{n}"
        count = 0
        while candidate in made or (candidate != name and candidate in taken):
            count += 1
            candidate = f"{stem[:62]}_{count}"
        made.append(candidate)
    return made
