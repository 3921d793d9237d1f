"""The bytes that logical, bit and text cells may hold, in a row or in the heap (7.3.3.1)."""

from __future__ import annotations

import numpy as np

from fitsstream.data.scaling import Array

# A column's type, its code, and what its cells should hold.
CONSTRAINED = {
    "L": ("bad-logical", "T, F or a zero byte"),
    "X": ("bad-bits", "zeros after the last bit"),
    "A": ("bad-text", "printable ASCII"),
}


def not_logical(codes: Array) -> Array:
    wrong: Array = (codes != ord("T")) & (codes != ord("F")) & (codes != 0)
    return wrong


def not_printable(codes: Array) -> Array:
    wrong: Array = codes - np.uint8(32) > 126 - 32  # what is below 32 wraps round
    return wrong


def has_spare_bits(last_bytes: Array, bits: Array | int) -> Array:
    spare: Array = last_bytes & np.asarray((1 << -bits % 8) - 1, np.uint8) != 0
    return spare


def by_row(wrong: Array) -> Array:
    """Which rows have a wrong byte. Mostly none has, which is far quicker to see."""
    if not wrong.any():
        return np.zeros(len(wrong), bool)
    return np.asarray(wrong.reshape(len(wrong), -1).any(axis=1))


def holds(cell: Array, expected: str) -> str:
    """The end of a message about a cell."""
    shown = repr(cell[:40].tobytes()).removeprefix("b") + "..." * (len(cell) > 40)
    return f"holds {shown}, expected {expected}"
