"""Floating-point pixels as scaled integers, with subtractive dithering (FITS 4.0 section 10.2)."""

from __future__ import annotations

from functools import cache
from itertools import accumulate

import numpy as np

from fitsstream.data.scaling import Array

# As CFITSIO writes them, whatever the standard's text says.
NULL = -2147483647
EXACT_ZERO = -2147483646

# The values of ZQUANTIZ.
UNDITHERED, DITHERED, ZEROS_KEPT = "NO_DITHER", "SUBTRACTIVE_DITHER_1", "SUBTRACTIVE_DITHER_2"

SEEDS = 10_000
_LOWEST = NULL + 10  # the values below it are reserved
_MOST_STEPS = 2**31 - 16
_STENCIL = 9  # pixels in the widest difference that measures noise


@cache
def _random_numbers() -> Array:
    """Appendix I: Park and Miller's generator, rounded to single precision."""
    modulus = 2**31 - 1
    states = accumulate([16807] * SEEDS, lambda state, factor: state * factor % modulus)
    return np.array([state / modulus for state in states], np.float32)


def dither(seed: int, number: int, count: int) -> Array:
    """The offsets for the pixels of tile `number`, from 0, in an image whose ZDITHER0 is `seed`."""
    table, runs, turn = _random_numbers(), [], seed - 1 + number
    while count:
        runs.append(table[int(table[turn % SEEDS] * 500) :][:count])
        count, turn = count - len(runs[-1]), turn + 1
    return np.concatenate(runs)


def restore(steps: Array, scale: float, zero: float, offsets: Array | None) -> Array:
    """The operations are in CFITSIO's order, so that they round alike."""
    values = steps.astype(np.float64)
    if offsets is not None:
        values -= offsets
        values += 0.5
    values *= scale
    values += zero
    return values


def quantize(
    tile: Array, level: float, offsets: Array | None, keep_zeros: bool = False
) -> tuple[Array, float, float] | None:
    """The integers, ZSCALE and ZZERO; None for a tile that is better stored as it is.

    A step is the noise divided by `level`, or for a negative level, its size.
    """
    values = tile.astype(np.float64)
    nulls = np.isnan(values)
    marked = nulls | (values == 0) if keep_zeros else nulls
    known = values[~marked] if marked.any() else values
    if not known.size:
        return None
    low, high = float(known.min()), float(known.max())
    scale = -level if level < 0 else noise(known) / level
    # No noise to hide the loss in, an infinity, or too wide a range.
    if not (0 < scale < np.inf and (high - low) / scale < _MOST_STEPS):
        return None
    # Rice codes differences, so the values of a tile with marks are put next to the marks.
    zero = low - (0 if known is values else _LOWEST * scale)
    if max(abs(low), abs(high), abs(zero)) + scale > float(np.finfo(tile.dtype).max):
        return None
    steps = (values - zero) / scale
    steps = np.rint(steps if offsets is None else steps + offsets.reshape(tile.shape) - 0.5)
    steps[marked] = EXACT_ZERO
    steps[nulls] = NULL
    return steps.astype(np.int32), scale, zero


def noise(values: Array) -> float:
    """The least of three estimates from median differences, which stars and slopes hardly move.

    They are those of fpack. Each factor turns a median into the deviation of Gaussian noise.
    """
    width = values.shape[-1] if values.shape[-1] >= _STENCIL else values.size
    if width < _STENCIL:
        return 0.0
    rows, span = values.reshape(-1, width), width - _STENCIL + 1
    far_left, left, middle, right, far_right = (rows[:, at : at + span] for at in range(0, 9, 2))
    varying = (left != middle) | (middle != right)  # a flat border says nothing of the noise
    if not varying.any():
        return 0.0
    estimates = [
        factor * _median(np.abs(differences[varying]))
        for factor, differences in (
            (1.0483579, middle - right),
            (0.6052697, 2 * middle - left - right),
            (0.1772048, 6 * middle - 4 * (left + right) + far_left + far_right),
        )
    ]
    return min(filter(None, estimates), default=0.0)


def _median(values: Array) -> float:
    values.partition(middle := (len(values) - 1) // 2)
    return float(values[middle])
