"""Strings. A result is as wide as its longest possible value, as in CFITSIO."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.schema import LONGEST_TEXT
from fitsstream.expr.values import Value, aligned, either, elementwise, made, require

_TEXT = ("text",)
_WIDEST_PADDING = 255


def trimmed(value: Value) -> Value:
    """Text without its trailing blanks, which mean nothing in FITS."""
    if value.trimmed or value.kind != "text":
        return value
    return replace(value, data=np.asarray(np.strings.rstrip(value.data, " ")), trimmed=True)


def joined(left: Value, right: Value) -> Value:
    if (length := (left.data.itemsize + right.data.itemsize) // 4) > LONGEST_TEXT:
        raise StageError(f"numpy holds no text of {length} characters")
    for one, other in ((left, right), (right, left)):
        if one.data.ndim == 0 and one.nulls is None and one.data == "":
            return other  # numpy would widen it by a character
    return elementwise(np.strings.add, _TEXT)(left, right)


def strstr(text: Value, wanted: Value) -> Value:
    found = elementwise(lambda a, b: np.strings.find(a, b) + 1, _TEXT)(text, wanted)
    return made(found.data, either(found.nulls, found.data == 0), found.offsets)


def strmid(*given: Value) -> Value:
    """Characters from a position that counts from 1. Past the end there are none."""
    for value, kind in zip(given, ("text", "integer", "integer"), strict=True):
        require(value, (kind,))
    text, start, length = aligned(*given)
    for value, lowest, what in ((start, 0, "position"), (length, 1, "length")):
        if value.data.ndim == 0 and not value.nulls and value.data < lowest:
            raise StageError(f"the {what} in strmid is {value.data}, and must be {lowest} or more")
    is_fixed = text.data.dtype.kind == "U"
    width = (
        text.data.itemsize // 4 if is_fixed else int(np.strings.str_len(text.data).max(initial=1))
    )
    strings, first, count = np.broadcast_arrays(text.data, start.data, length.data)
    codes = strings.astype(f"U{width}", order="C").reshape(-1, 1).view(np.uint32)
    steps = np.arange(width if length.data.ndim else min(max(int(length.data), 1), width))
    places = first.reshape(-1, 1).clip(1, width + 1).astype(np.intp) - 1 + steps
    picked = np.take_along_axis(codes, np.minimum(places, width - 1), axis=1)
    picked[(places >= width) | (steps >= count.reshape(-1, 1))] = 0
    parts = picked.view(f"U{len(steps)}").reshape(strings.shape)
    if not is_fixed:
        parts = parts.astype(text.data.dtype)
    elif length.data.ndim == 0 and len(steps) < length.data <= _WIDEST_PADDING:
        parts = parts.astype(f"U{length.data}")
    illegal = (start.data < 1) | (length.data < 0)
    nulls = either(text.nulls, start.nulls, length.nulls, illegal)
    return made(parts, nulls, text.offsets)
