"""Columns as text, by their TDISPn (FITS 3.0 section 7.3.4), and as plain Python values."""

from __future__ import annotations

import re
from itertools import repeat
from typing import Any

import numpy as np

from fitsstream.data.ragged import Ragged, elements, gather, offsets_of
from fitsstream.data.scaling import Array, split_nulls, with_nulls
from fitsstream.data.schema import Schema

SHOWN_ELEMENTS = 8
_TDISP = r"(EN|ES|[ALIBOZFEGD])(\d{1,3})(?:\.(\d{1,2}))?(?:E(\d{1,2}))?"
_STYLES = {"F": "f", "G": "G"}
_BASES = {"I": "d", "B": "b", "O": "o", "Z": "X"}


def column_keys(schema: Schema) -> list[str]:
    """A name of its own for each column. One whose name is missing or taken goes by its number."""
    keys: dict[str, None] = {}
    for column in schema.columns:
        key = column.name if column.name and column.name not in keys else f"#{column.number}"
        while key in keys:
            key = f"#{key}"
        keys[key] = None
    return list(keys)


def _formatted(values: Array, spec: str) -> Array:
    return np.array(list(map(format, values.tolist(), repeat(spec))), np.dtypes.StringDType())


def _engineering(values: Array, decimals: int) -> Array:
    with np.errstate(all="ignore"):
        powers = np.nan_to_num(np.log10(np.abs(values)) // 3 * 3, posinf=0, neginf=0).clip(
            -306, 306
        )
        mantissas = _formatted(values / 10.0**powers, f".{decimals}f")
    return np.strings.add(np.strings.add(mantissas, "E"), _formatted(powers.astype(int), "+03d"))


def _with_exponents(texts: Array, digits: int) -> Array:
    """Each exponent with so many digits, or with those that it needs if they are more."""
    padded = re.sub("(?<=E[+-])", "0" * digits, " ".join(texts.tolist()))
    return np.array(re.sub(rf"(?<=E[+-])0+(?=\d{{{digits}}})", "", padded).split(), texts.dtype)


def _texts(values: Array, tdisp: str) -> Array:
    """Flat values as strings. A TDISP that does not suit their type is passed over."""
    match = re.fullmatch(_TDISP, tdisp.upper())
    code, width, digits = (match[1], int(match[2]), int(match[3] or 0)) if match else ("", 0, 0)
    kind, text = values.dtype.kind, np.dtypes.StringDType()
    if not len(values):  # even then, numpy would take a buffer for each of many wide strings
        return np.zeros(0, text)
    if kind == "b":
        return np.where(values, "T", "F").astype(text)
    if kind == "c":
        parts = [_texts(part, tdisp) for part in (values.real, values.imag)]
        return np.asarray("(" + parts[0] + ", " + parts[1] + ")")
    if kind in "UT":
        return (values.astype(f"U{width}") if code == "A" and width else values).astype(text)
    if code in _BASES and (kind != "f" or (np.abs(values) < 2.0**63).all()):
        whole = np.rint(values).astype(np.int64) if kind == "f" else values
        if code != "I" and whole.dtype.kind == "i":  # the bits, as Fortran shows them
            whole = whole.astype(f"u{whole.itemsize}")
        signs = np.where(whole < 0, "-", "")
        return np.asarray(
            signs
            + np.strings.zfill(np.strings.lstrip(_formatted(whole, _BASES[code]), "-"), digits)
        )
    if code == "G" and kind in "iu":  # which is as Iw
        return values.astype(text)
    if match and code in ("F", "E", "D", "EN", "ES", "G"):
        reals, spec = values.astype(np.float64), f".{digits}{_STYLES.get(code, 'E')}"
        texts = _engineering(reals, digits) if code == "EN" else _formatted(reals, spec)
        return _with_exponents(texts, int(match[4]) or 1) if match[4] else texts
    with np.errstate(all="ignore"):
        return values.astype(text)


def cell_texts(column: Array | Ragged, tdisp: str) -> list[str]:
    """One string for each row. A null is empty, and a long vector is cut short."""
    if not isinstance(column, Ragged) and column.ndim == 1:
        return list(_with_nulls_as("", column, tdisp).tolist())
    if isinstance(column, Ragged):
        flat, starts, lengths = column.values, column.offsets[:-1], column.lengths
    else:
        flat, lengths = column.reshape(-1), np.full(len(column), np.prod(column.shape[1:]))
        starts = offsets_of(lengths)[:-1]
    shown = np.minimum(lengths, SHOWN_ELEMENTS)
    picked = flat[gather(np.arange(len(flat)), starts, shown)]
    words = Ragged(_with_nulls_as("-", picked, tdisp), offsets_of(shown)).tolist()
    endings = np.where(lengths > shown, " ...]", "]").tolist()
    return list(map("[{}{}".format, map(" ".join, words), endings))


def _with_nulls_as(mark: str, column: Array, tdisp: str) -> Array:
    values, nulls = split_nulls(column)
    nulls = np.isnan(values) if values.dtype.kind in "fc" else nulls
    if nulls is None or not nulls.any():
        return _texts(values, tdisp)
    texts = np.full(len(values), mark, np.dtypes.StringDType())
    texts[~nulls] = _texts(values[~nulls], tdisp)
    return texts


def json_cells(column: Array | Ragged) -> list[Any]:
    """A value for each row that JSON can hold: NaN is None, infinity is text, complex a pair."""
    flat = elements(column)
    values, nulls = split_nulls(flat)
    if values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], axis=-1)
    if values.dtype == np.float32:  # by way of its shortest spelling, so that 0.1 stays 0.1
        with np.errstate(all="ignore"):
            values = values.astype("S16").astype(np.float64)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        objects = values.astype(object)
        objects[np.isnan(values)] = None
        objects[values == np.inf], objects[values == -np.inf] = "Infinity", "-Infinity"
        values = objects
    cells: list[Any] = with_nulls(values, nulls).tolist()
    if not isinstance(column, Ragged):
        return cells
    edges = column.offsets.tolist()
    return list(map(cells.__getitem__, map(slice, edges, edges[1:])))
