"""Batches as CSV or JSON lines, with every value in full. Neither needs an extra."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from itertools import compress

import numpy as np

from fitsstream.data.batch import Batch
from fitsstream.data.display import column_keys, json_cells
from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.data.schema import Schema
from fitsstream.interop.text.spreadsheet import made_inert

_BYTES_AT_A_TIME = 1 << 16  # as Python strings, rows take many times their stored size
_NEEDS_QUOTES = re.compile('[,"\r\n]')
_as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class _Lines:
    batch_bytes = 0  # a row is written as soon as it has come

    def add(self, batch: Batch) -> bytes:
        count, pieces = len(batch.names), []
        step = max(1, _BYTES_AT_A_TIME // max(1, batch._rows.schema.width))
        for at in range(0, len(batch), step):
            cells = [self._cells(batch.column(n)[at : at + step]) for n in range(count)]
            pieces.append(self._lines(cells).encode())
        return b"".join(pieces)

    def _cells(self, column: Array | Ragged) -> list[str]:
        raise NotImplementedError

    def _lines(self, cells: list[list[str]]) -> str:
        raise NotImplementedError

    def finish(self) -> bytes:
        return b""


class CsvEncoder(_Lines):
    """RFC 4180, with line feeds. A null is empty; a vector or complex number is its JSON."""

    def __init__(self, schema: Schema, inert: bool) -> None:
        self._keys = column_keys(schema)
        self._inert = inert

    def start(self) -> bytes:
        return (",".join(self._text(self._keys)) + "\n").encode()

    def _text(self, texts: Iterable[str]) -> list[str]:
        return _quoted(list(map(made_inert, texts) if self._inert else texts))

    def _cells(self, column: Array | Ragged) -> list[str]:
        if isinstance(column, Ragged) or column.ndim > 1 or column.dtype.kind == "c":
            return _quoted(list(map(_as_json, json_cells(column))))
        if column.dtype.kind not in "UT":
            return _scalars(column, null="")
        strings, nulls = split_nulls(column)
        return self._text((strings if nulls is None else np.where(nulls, "", strings)).tolist())

    def _lines(self, cells: list[list[str]]) -> str:
        if len(cells) == 1:  # readers pass over a blank line, which would lose the row
            cells = [list(map({"": '""'}.get, cells[0], cells[0]))]
        return "\n".join([*map(",".join, zip(*cells, strict=True)), ""])


class JsonEncoder(_Lines):
    """An object for each row, with the values that `show --json` gives."""

    def __init__(self, schema: Schema) -> None:
        members = (_as_json(key).replace("%", "%%") + ":%s" for key in column_keys(schema))
        self._template = "{" + ",".join(members) + "}\n"

    def start(self) -> bytes:
        return b""

    def _cells(self, column: Array | Ragged) -> list[str]:
        if not isinstance(column, Ragged) and column.ndim == 1:
            kind = column.dtype.kind
            if kind in "biu" or (kind == "f" and not np.isinf(column).any()):
                return _scalars(column, null="null")
        return list(map(_as_json, json_cells(column)))

    def _lines(self, cells: list[list[str]]) -> str:
        return "".join(map(self._template.__mod__, zip(*cells, strict=True)))


def _scalars(column: Array, null: str) -> list[str]:
    """Logicals, or numbers in the fewest digits that read back as the same value."""
    values, nulls = split_nulls(column)
    texts: list[str]
    if values.dtype.kind == "b":
        texts = list(map(("false", "true").__getitem__, values.tolist()))
    elif values.dtype == np.float32:
        with np.errstate(all="ignore"):
            texts = values.astype(np.dtypes.StringDType()).tolist()
    else:
        texts = list(map(repr, values.tolist()))
    nulls = np.isnan(values) if values.dtype.kind == "f" else nulls
    if nulls is not None and nulls.any():
        texts = np.where(nulls, null, np.array(texts, object)).tolist()
    return texts


def _quoted(texts: list[str]) -> list[str]:
    if not _NEEDS_QUOTES.search("".join(texts)):
        return texts
    awkward = list(map(bool, map(_NEEDS_QUOTES.search, texts)))
    inner = np.array(list(compress(texts, awkward)), np.dtypes.StringDType())
    cells = np.array(texts, object)
    cells[awkward] = np.strings.add(np.strings.add('"', np.strings.replace(inner, '"', '""')), '"')
    return list(cells)
