"""Floating-point pixels as scaled integers, with subtractive dithering (FITS 4.0 section 10.2).

Each function takes a run of like tiles, along the first axis. For one tile at a time, most of the
time would go in steps that hold the GIL.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from itertools import accumulate
from typing import NamedTuple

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


class Quantized(NamedTuple):
    steps: Array
    scales: Array
    zeros: Array
    fit: Array
    """False for a tile that is better stored as it is."""


@cache
def _random_numbers() -> tuple[Array, list[int]]:
    """Appendix I: Park and Miller's generator, in single precision; and where each run starts."""
    modulus = 2**31 - 1
    states = accumulate([16807] * SEEDS, lambda state, factor: state * factor % modulus)
    table = np.array([state / modulus for state in states], np.float32)
    return table.astype(np.float64), (table * 500).astype(int).tolist()


def dither(seed: int, numbers: Iterable[int], size: int, skip: int = 0) -> Array:
    """The offsets for the tiles of these numbers, from 0, in an image whose ZDITHER0 is `seed`.

    They are those of `size` pixels, after the first `skip`.
    """
    (table, starts), runs = _random_numbers(), []
    for number in numbers:
        count, turn, before = size, seed - 1 + number, skip
        while before >= (length := SEEDS - starts[turn % SEEDS]):
            before, turn = before - length, turn + 1
        while count:
            start, before = starts[turn % SEEDS] + before, 0
            runs.append(table[start : start + count])
            count, turn = count - len(runs[-1]), turn + 1
    return np.concatenate(runs).reshape(-1, size)


def restore(steps: Array, scales: Array, zeros: Array, offsets: Array | None) -> Array:
    """The operations are in CFITSIO's order, so that they round alike. `offsets` is used up."""
    if offsets is None:
        values = steps.astype(np.float64)
    else:
        values = np.subtract(steps, offsets, out=offsets)
        values += 0.5
    values *= scales[:, None]
    values += zeros[:, None]
    return values


def quantize(tiles: Array, level: float, offsets: Array | None, keep_zeros: bool) -> Quantized:
    """A step is the noise divided by `level`, or for a negative level, its size."""
    flat = tiles.reshape(len(tiles), -1)
    values = flat.astype(np.float64)
    low, high = flat.min(axis=1).astype(np.float64), flat.max(axis=1).astype(np.float64)
    has_marks = np.isnan(low) | ~flat.all(axis=1) if keep_zeros else np.isnan(low)
    scales = np.full(len(tiles), float(-level))
    if level > 0 and not has_marks.all():
        plain = values[~has_marks] if has_marks.any() else values
        scales[~has_marks] = noise(plain.reshape(-1, *tiles.shape[1:])) / level
    for n in np.flatnonzero(has_marks).tolist():
        known = values[n][np.abs(flat[n]) > 0 if keep_zeros else ~np.isnan(flat[n])]
        low[n], high[n] = (known.min(), known.max()) if known.size else (np.nan, np.nan)
        scales[n] = noise(known[None])[0] / level if level > 0 else -level
    # No noise to hide the loss in, an infinity, or too wide a range.
    fit = (scales > 0) & (scales < np.inf) & ((high - low) / scales < _MOST_STEPS)
    # Rice codes differences, so the values of a tile with marks are put next to the marks.
    zeros = np.where(has_marks, low - _LOWEST * scales, low)
    fit &= np.abs([low, high, zeros]).max(axis=0) + scales <= float(np.finfo(tiles.dtype).max)

    values -= zeros[:, None]
    values /= scales[:, None]
    if offsets is not None:
        values += offsets
        values -= 0.5
    steps = np.rint(values, out=values).astype(np.int32)
    if has_marks.any():
        if keep_zeros:
            steps[flat == 0] = EXACT_ZERO
        steps[np.isnan(flat)] = NULL
    return Quantized(steps.reshape(tiles.shape), scales, zeros, fit)


def noise(tiles: Array) -> Array:
    """The least of three estimates from median differences, which stars and slopes hardly move.

    They are those of fpack. Each factor turns a median into the deviation of Gaussian noise.
    """
    count, size = len(tiles), tiles[0].size
    width = tiles.shape[-1] if tiles.shape[-1] >= _STENCIL else size
    if width < _STENCIL:
        return np.zeros(count)
    rows, span = tiles.reshape(count, -1, width), width - _STENCIL + 1
    far_left, left, middle, right, far_right = (rows[..., at : at + span] for at in range(0, 9, 2))
    differences = first, second, third = np.empty((3, *middle.shape))
    np.multiply(np.add(left, right, out=first), 4, out=first)
    np.multiply(middle, 6, out=third)
    third -= first
    third += far_left
    third += far_right
    np.multiply(middle, 2, out=second)
    second -= left
    second -= right
    np.subtract(middle, right, out=first)
    level = (left == middle) & (middle == right)  # a flat border says nothing of the noise
    np.abs(differences, out=differences)
    medians = _medians(differences.reshape(3, count, -1), level.reshape(count, -1))
    least: Array = 1.0483579 * medians[0]
    for other in (0.6052697 * medians[1], 0.1772048 * medians[2]):
        least = np.where((least == 0) | (other != 0) & (other < least), other, least)
    return least


def _medians(values: Array, left_out: Array) -> Array:
    """Along the last axis, of values from 0 up: the lower of the middle two, or 0 for none."""
    length = values.shape[-1]
    if left_out.any():  # these go to each end in turn, which leaves the middle where it is
        rows, places = np.divmod(np.flatnonzero(left_out), length)
        turns = np.arange(len(rows)) - np.searchsorted(rows, np.arange(len(left_out)))[rows]
        values[:, rows, places] = np.where((turns + length) % 2, 0, np.nan)
    values.partition(middle := (length - 1) // 2)
    return np.where(left_out.all(axis=1), 0, values[..., middle])
