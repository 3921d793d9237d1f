"""Batches as CSV or JSON lines, with every value in full. Neither needs an extra.

Each column is spelled as a whole, and the columns are then joined into lines.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence

import numpy as np

from fitsstream.data.batch import Batch
from fitsstream.data.display import column_keys
from fitsstream.data.numerals import as_spelled, numerals
from fitsstream.data.ragged import Ragged, elements, offsets_of
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.data.schema import Schema
from fitsstream.data.texts import Texts, joined
from fitsstream.interop.text.spreadsheet import made_inert, may_be_formulas

_BYTES_AT_A_TIME = 1 << 19  # so that the text of the rows stays in the processor's cache
_FEWEST_ROWS = 64  # for each step on a column to be worth taking
_TRUTHS = Texts.of([b"false", b"true"])
_CSV_WORDS = b"", b"inf", b"-inf"
_JSON_WORDS = b"null", b'"Infinity"', b'"-Infinity"'


class _Lines:
    batch_bytes = 0  # a row is written as soon as it has come

    def add(self, batch: Batch) -> bytes:
        columns, pieces = list(map(batch.column, range(len(batch.names)))), []
        step = max(_FEWEST_ROWS, _BYTES_AT_A_TIME // max(1, batch._rows.schema.width))
        for at in range(0, len(batch) if columns else 0, step):
            lines = self._lines([column[at : at + step] for column in columns])
            pieces.append(lines.data[: lines.starts[-1] + lines.lengths[-1]].data)
        return b"".join(pieces)

    def _lines(self, columns: Sequence[Array | Ragged]) -> Texts:
        raise NotImplementedError

    def finish(self) -> bytes:
        return b""


class CsvEncoder(_Lines):
    """RFC 4180, with line feeds. A null is empty; a vector or complex number is its JSON."""

    def __init__(self, schema: Schema, inert: bool) -> None:
        self._keys = column_keys(schema)
        self._inert = inert

    def start(self) -> bytes:
        return b",".join(self._text(np.array(self._keys, str)).tolist()) + b"\n"

    def _text(self, column: Array) -> Texts:
        strings, nulls = split_nulls(column)
        texts = Texts.of_strings(strings if nulls is None else np.where(nulls, "", strings))
        if self._inert:
            texts = _respelled(texts, may_be_formulas(texts), made_inert)
        return _quoted(texts)

    def _cells(self, column: Array | Ragged) -> Texts:
        if isinstance(column, Ragged) or column.ndim > 1 or column.dtype.kind == "c":
            return _quoted(_json(column))
        return self._text(column) if column.dtype.kind in "UT" else _scalars(column, _CSV_WORDS)

    def _lines(self, columns: Sequence[Array | Ragged]) -> Texts:
        cells = list(map(self._cells, columns))
        if len(cells) == 1:  # readers pass over a blank line, which would lose the row
            cells = [cells[0].replaced(cells[0].lengths == 0, b'""')]
        pieces: list[Texts | bytes] = [piece for each in cells for piece in (b",", each)]
        return joined(*pieces[1:], b"\n")


class JsonEncoder(_Lines):
    """An object for each row, with the values that `show --json` gives."""

    def __init__(self, schema: Schema) -> None:
        keys = enumerate(map(json.dumps, column_keys(schema)))
        self._openings = [f"{',' if n else '{'}{key}:".encode() for n, key in keys]

    def start(self) -> bytes:
        return b""

    def _lines(self, columns: Sequence[Array | Ragged]) -> Texts:
        pieces: list[Texts | bytes] = []
        for opening, column in zip(self._openings, columns, strict=True):
            pieces += [opening, _json(column)]
        return joined(*pieces, b"}\n")


def _scalars(column: Array, words: tuple[bytes, bytes, bytes]) -> Texts:
    """Logicals or numbers, given the words for a null and for the two infinities."""
    values, nulls = split_nulls(column)
    texts = _TRUTHS[values.view(np.uint8)] if values.dtype.kind == "b" else numerals(values)
    if values.dtype.kind == "f" and len(odd := np.flatnonzero(~np.isfinite(values))):
        which = np.isposinf(values[odd]) + 2 * np.isneginf(values[odd])
        texts = texts.replaced(odd, Texts.of(words)[which])
    return texts.replaced(nulls, words[0]) if nulls is not None and nulls.any() else texts


def _json(column: Array | Ragged) -> Texts:
    flat = elements(column)
    if flat.dtype.kind == "c":
        flat = np.stack([flat.real, flat.imag], axis=-1)
    shape = flat.shape
    texts = _json_values(flat.reshape(-1), in_list=isinstance(column, Ragged) or len(shape) > 1)
    for axis in range(len(shape) - 1, 0, -1):
        texts = _listed(texts, np.arange(math.prod(shape[:axis]) + 1) * shape[axis])
    return _listed(texts, column.offsets) if isinstance(column, Ragged) else texts


def _json_values(flat: Array, in_list: bool) -> Texts:
    if flat.dtype.kind in "UT":
        strings, nulls = split_nulls(flat)
        texts = joined(b'"', plain := Texts.of_strings(strings), b'"')
        codes = plain.data
        awkward = ((codes < 32) & (codes > 0)) | (codes > 126) | (codes == 34) | (codes == 92)
        if len(due := np.flatnonzero(plain.holding(awkward))):
            texts = texts.replaced(due, _mapped(plain[due], json.dumps))
        return texts if nulls is None else texts.replaced(nulls, b"null")
    texts = _scalars(flat, _JSON_WORDS)
    if in_list and flat.dtype == np.float32:  # there, they take an exponent only where doubles do
        with np.errstate(invalid="ignore"):
            sizes = np.abs(flat)
            due = np.flatnonzero((sizes == np.float32(1e-4)) | ((sizes >= 1e6) & (sizes < 2e16)))
        if len(due):
            texts = texts.replaced(due, numerals(as_spelled(flat[due])))
    return texts


def _listed(items: Texts, offsets: Array) -> Texts:
    """A JSON array of the items between each offset and the next."""
    run = joined(items, b",")
    edges = offsets_of(run.lengths)[offsets]
    return joined(b"[", Texts(run.data, edges[:-1], (np.diff(edges) - 1).clip(0)), b"]")


def _mapped(texts: Texts, function: Callable[[str], str]) -> Texts:
    return Texts.of(list(map(str.encode, map(function, map(bytes.decode, texts.tolist())))))


def _respelled(texts: Texts, due: Array, function: Callable[[str], str]) -> Texts:
    return texts.replaced(due, _mapped(texts[due], function)) if due.any() else texts


def _quoted(texts: Texts) -> Texts:
    data = texts.data
    quotes = data == ord('"')
    due = texts.holding(quotes | (data == ord(",")) | (data == ord("\r")) | (data == ord("\n")))
    if not due.any():
        return texts
    inner = texts[due]
    if len(places := np.flatnonzero(quotes)):
        starts, ends = (
            edges + np.searchsorted(places, edges)
            for edges in (inner.starts, inner.starts + inner.lengths)
        )
        inner = Texts(np.insert(data, places, ord('"')), starts, ends - starts)
    return texts.replaced(due, joined(b'"', inner, b'"'))
