"""Constants as they are written."""

from __future__ import annotations

import math
import re

import numpy as np

from fitsstream.expr import bits
from fitsstream.expr.differences import with_rival
from fitsstream.expr.values import Value

CONSTANTS = {
    "PI": Value.of(math.pi),
    "E": Value.of(math.e),
    "DEG": Value.of(math.pi / 180),
    "NULL": Value(np.asarray(0), np.asarray(True)),
    "SNULL": Value(np.asarray(""), np.asarray(True)),
}
_TRUTHS = {"T": True, "TRUE": True, "F": False, "FALSE": False}
_LARGEST = 2**63 - 1


def word(name: str) -> Value | None:
    """A truth or a bit mask."""
    if name.upper() in _TRUTHS:
        return Value.of(_TRUTHS[name.upper()])
    mask = bits.mask(name)
    return None if mask is None else settled(mask)


def settled(value: Value) -> Value:
    """What was worked out in a single row, as a constant. A vector keeps that row."""
    return value if value.is_vector else value.reshaped(lambda array: array.reshape(()))


def number(text: str) -> Value:
    ours, theirs = _meant(text), _as_cfitsio_reads(text)
    if theirs is None or theirs == ours:
        return Value.of(ours)
    return with_rival(Value.of(ours), Value.of(theirs), f"reads {text} as {theirs}")


def _meant(text: str) -> int | float:
    if text[:2].lower() in ("0x", "0o", "0b"):
        return int(text, 0) if int(text, 0) < 2**64 else math.inf
    return int(text) if text.isdigit() and len(text) < 21 else float(text.lower().replace("d", "e"))


def _as_cfitsio_reads(text: str) -> int | float | None:
    if text.startswith("0x"):
        total = 0
        for digit in text[2:]:  # it takes every letter for a small one
            total = total << 4 | (int(digit) if digit.isdigit() else ord(digit) - ord("a") + 10)
        return (total + 2**63) % 2**64 - 2**63
    if text.isdigit():
        return int(min(_meant(text), _LARGEST))
    mantissa = re.match(r"([\d.]+)[dD]", text)
    return float(mantissa[1]) if mantissa else None
