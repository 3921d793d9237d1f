"""The records of a block as a grid of cells: one row for each that is data, in printable ASCII."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fitsstream.core.errors import FormatError, TruncatedError
from fitsstream.data.ragged import offsets_of
from fitsstream.data.scaling import Array
from fitsstream.data.texts import Texts
from fitsstream.interop.text.characters import refusal, shown, typed
from fitsstream.interop.text.heading import Heading
from fitsstream.interop.text.splitting import Records
from fitsstream.interop.text.spreadsheet import as_it_was

_FORCED_TEXT = re.compile(r'\A="([^"]*)"\Z')  # how a spreadsheet is made to keep 007


class Remarks:
    """Warnings that wait to be given: the first of each sort, as one per row would be a flood."""

    def __init__(self) -> None:
        self._made: set[object] = set()
        self._waiting: list[tuple[str, str]] = []

    def add(self, code: str, message: str) -> None:
        self._waiting.append((code, message))

    def once(self, sort: object, code: str, message: Callable[[], str]) -> None:
        if sort not in self._made:
            self._made.add(sort)
            self.add(code, message())

    def take(self) -> list[tuple[str, str]]:
        waiting, self._waiting = self._waiting, []
        return waiting


@dataclass(frozen=True, slots=True, eq=False)
class Cells:
    """One column of a grid."""

    texts: Texts
    quoted: Array
    place: Callable[[int], str]
    """The line and column of a row's cell."""


class Gridder:
    """Takes the blocks of one table in order."""

    def __init__(self, heading: Heading, remarks: Remarks) -> None:
        self._heading, self._remarks = heading, remarks
        self._named = max((n for n, name in enumerate(heading.names, 1) if name), default=0)
        self._empty_row: int | None = None  # the line of one, which may yet be at the end

    def columns(self, records: Records, is_cut: bool = False) -> list[Cells]:
        """`is_cut` says that the last line had no line end."""
        firsts, counts = self._data(records, is_cut)
        texts = self._plain(records, firsts, counts)
        return [
            self._column(records, texts, firsts + np.minimum(n, counts - 1), n < counts, n)
            for n in range(len(self._heading.names))
        ]

    def _column(self, records: Records, texts: Texts, at: Array, given: Array, n: int) -> Cells:
        return Cells(
            Texts(texts.data, texts.starts[at], texts.lengths[at] * given),
            records.quoted[at] & given,
            lambda row: self._place(records, at[row], n),
        )

    def _place(self, records: Records, cell: int, n: int) -> str:
        name = self._heading.names[n] if n < len(self._heading.names) else ""
        return f"line {records.line(cell)}, column {n + 1}" + f" ({name})" * bool(name)

    def _data(self, records: Records, is_cut: bool) -> tuple[Array, Array]:
        """The first cell and the number of cells of each record that is a row."""
        cells, width, is_exact = records.cells, len(self._heading.names), self._heading.is_exact
        firsts, counts = records.edges[:-1], np.diff(records.edges)
        sums = offsets_of(cells.lengths > 0)
        filled = np.diff(sums[records.edges])

        def remark(sort: str, found: Array, what: str) -> None:
            if found.any():
                line = records.line(firsts[found.argmax()])
                self._remarks.once(sort, "text-layout", lambda: f"line {line} {what}")

        start = cells[firsts].padded(3) * ~records.quoted[firsts, None]
        hashed = start[:, 0] == ord("#")
        like_a_row = hashed & (self._named <= counts) & (counts <= width + 1)
        is_comment = hashed & (~like_a_row | np.isin(start[:, 1], (9, 32)) | is_exact)
        remark("comment", like_a_row & is_comment & (filled > 1), "starts with #, so is left out")
        remark("hash", hashed & ~is_comment, "starts with #, but has a row's cells, so it is one")
        kept = ~is_comment & ~((start == ord("`")).all(axis=1) & (counts == 1) & (width > 1))
        if is_exact or width == 1:
            kept &= (filled > 0) | records.quoted[firsts] | (is_exact & (counts > 1))
        else:
            self._note_empty_rows(records, kept & (filled == 0) & (counts > 1), kept & (filled > 0))
            kept &= filled > 0

        for cell in records.spoiled[kept[np.searchsorted(firsts, records.spoiled, "right") - 1]]:
            n = cell - firsts[firsts <= cell][-1]
            problem = "a cell goes on after its closing quote; a quote inside one is written twice"
            raise FormatError(f"{self._place(records, cell, n)}: {problem}")
        long = kept & (sums[records.edges[1:]] > sums[firsts + np.minimum(counts, width)])
        short = kept & (counts < self._named)
        wrong = long | (short & is_exact)
        if is_cut and short[-1:].any():
            line = records.line(firsts[-1])
            raise TruncatedError(f"line {line} ends after {counts[-1]} of its {width} cells")
        for at in np.flatnonzero(wrong):
            place = self._place(records, firsts[at], min(width, counts[at]))
            hint = "; a cell that has the separator in it needs quotes" * bool(long[at])
            names = f"line {self._heading.line} has {width}"
            raise FormatError(f"{place}: the row has {counts[at]} cells, but {names}{hint}")
        if short.any():
            lack = f"column {counts[short.argmax()] + 1} and any later ones are null"
            remark("short", short, f"has too few cells, so {lack}")
        return firsts[kept], counts[kept]

    def _note_empty_rows(self, records: Records, empty: Array, rows: Array) -> None:
        """Spreadsheets leave them below a table. Inside one, it might have been a row of nulls."""
        if self._empty_row is None and empty.any():
            self._empty_row = records.line(records.edges[at := int(empty.argmax())])
            rows = rows[at:]
        if self._empty_row is not None and rows.any():
            message = f"line {self._empty_row} has only empty cells; such rows are left out"
            self._remarks.once("empty", "text-layout", lambda: message)

    def _plain(self, records: Records, firsts: Array, counts: Array) -> Texts:
        """The cells, with those few that are not plain ASCII, or have a guard, put right."""
        cells = records.cells
        if not len(firsts):
            return cells
        data, first = cells.data, cells.data[cells.starts]
        controls = (data - np.uint8(32) > 94) & (data != self._heading.separator[0]) & (data != 10)
        controls[cells.starts[-1] + cells.lengths[-1] :] = False
        odd = cells.holding(controls)
        if records.quoted.any():
            odd[records.quoted] |= cells[records.quoted].holding((data == 10) | (data == 9))
        guarded = ((first == ord("'")) | (first == ord("="))) & (not self._heading.is_exact)
        due = np.flatnonzero((odd | guarded) & (cells.lengths > 0))
        rows = np.searchsorted(firsts, due, "right") - 1
        in_a_row = (rows >= 0) & (due < (firsts + counts)[rows])
        if not len(due := due[in_a_row]):
            return cells
        columns, raw = due - firsts[rows[in_a_row]], cells[due].tolist()
        texts = list(map(typed, raw))
        if not self._heading.is_exact:
            texts = list(map(_without_guard, texts))
        if refusal("".join(texts)):
            at, problem = next(each for each in enumerate(map(refusal, texts)) if each[1])
            raise FormatError(f"{self._place(records, due[at], columns[at])}: {problem}")
        changed = np.flatnonzero(odd[due])
        for at in changed[np.unique(columns[changed], return_index=True)[1]]:
            place = self._place(records, due[at], columns[at])
            message = f"{place}: FITS cannot hold {shown(raw[at])}, so it is {shown(texts[at])}"
            self._remarks.once(columns[at], "text-respelled", message.__str__)
        return cells.replaced(due, Texts.of(list(map(str.encode, texts))))


def _without_guard(text: str) -> str:
    return as_it_was(_FORCED_TEXT.sub(r"\1", text))
