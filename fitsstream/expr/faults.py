"""Calls in which CFITSIO uses stray memory, so that its answer cannot be worked out to compare.

Each function is given the arguments of a call, and tells what goes wrong with them, if anything.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fitsstream.expr.values import Value


def _accum(value: Value) -> str | None:
    if value.kind == "logical" and not (value.bits or value.is_vector):
        return "adds up stray bytes in accum of a logical"
    return None


def _defnull(value: Value, default: Value) -> str | None:
    if value.kind == "text" and (value.data.ndim or default.data.ndim):
        return "makes nulls at random in defnull of text"
    return None


def _strmid(text: Value, start: Value, length: Value) -> str | None:
    if text.data.dtype.kind != "U" or text.is_vector or start.is_vector or length.is_vector:
        return None
    width = text.data.itemsize // 4
    if length.data.ndim and (length.data > width).any():
        return "spoils the next row if the length in strmid passes the width of the text"
    if text.data.ndim and not text.trimmed:  # worked out, and so not padded as a column is
        beyond = (start.data > np.strings.str_len(text.data) + 1) & (start.data <= width)
        if beyond.any():
            return "takes stray bytes if strmid starts beyond the end of the text"
    return None


FAULTS: dict[str, Callable[..., str | None]] = {
    "accum()": _accum,
    "defnull()": _defnull,
    "strmid()": _strmid,
}
