"""An image, a spectrum or two columns, reduced in one pass to what a picture can show."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fitsstream.data.images import Slab
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK

_SLENDER = 8  # an image longer than this for its width does not keep its proportions
_SAMPLE = 1 << 16


@dataclass(frozen=True, slots=True)
class Picture:
    means: Array
    """Of each block of pixels, over all planes; NaN where none is defined."""
    undefined: Array
    """The part of each block that is undefined."""
    factors: tuple[int, int]
    """The height and width of a block."""
    undefined_count: int


@dataclass(frozen=True, slots=True)
class Trace:
    lows: Array
    means: Array
    highs: Array
    factor: int
    undefined_count: int


@dataclass(frozen=True, slots=True)
class Density:
    counts: Array
    """Rows of the second column, in C order."""
    extent: tuple[float, float, float, float]
    undefined_count: int
    outside_count: int


def _blocks(start: int, length: int, factor: int) -> tuple[Array, slice]:
    """Where each block begins in a run of pixels, and which blocks they are."""
    first, stop = start // factor, (start + length - 1) // factor + 1
    return np.maximum(np.arange(first, stop) * factor - start, 0), slice(first, stop)


def _doubles(values: Array) -> Array:
    with np.errstate(invalid="ignore"):  # signalling NaNs are data too
        return as_doubles(values)


def _squeezed(slab: Slab, shape: tuple[int, ...]) -> tuple[Array, list[int]]:
    """A slab's values as doubles and its start, without the image's axes of length 1."""
    kept = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    values = _doubles(slab.data).reshape([slab.data.shape[axis] for axis in kept])
    return values, [slab.start[axis] for axis in kept]


def reduce_image(slabs: Iterable[Slab], shape: tuple[int, ...], size: int) -> Picture:
    """Block means, at most `size` on a side. Unlike `rebin`, it keeps the pixels at the edges."""
    *planes, height, width = (length for length in shape if length > 1)
    tall, wide = -(-height // size), -(-width // size)
    if not is_slender(height, width):
        tall = wide = max(tall, wide)
    (tops, _), (lefts, _) = _blocks(0, height, tall), _blocks(0, width, wide)
    sums, counts = np.zeros((2, len(tops), len(lefts)))
    for slab in slabs:
        values, start = _squeezed(slab, shape)
        values = values.reshape(-1, *values.shape[-2:])
        (ys, rows), (xs, columns) = map(_blocks, start[-2:], values.shape[1:], (tall, wide))
        defined = np.isfinite(values)
        if defined.all():
            counts[rows, columns] += len(values) * _areas(ys, xs, *values.shape[1:])
        else:
            counts[rows, columns] += _block_sums(defined, ys, xs)
            values = np.where(defined, values, 0)
        with np.errstate(all="ignore"):
            sums[rows, columns] += _block_sums(values, ys, xs)
    areas = _areas(tops, lefts, height, width)
    with np.errstate(all="ignore"):
        # Cubes often have whole planes blank, which would tint everything.
        undefined = (counts == 0).astype(np.float64) if planes else 1 - counts / areas
        return Picture(sums / counts, undefined, (tall, wide), math.prod(shape) - int(counts.sum()))


def _areas(tops: Array, lefts: Array, height: int, width: int) -> Array:
    return np.outer(np.diff(tops, append=height), np.diff(lefts, append=width))


def _block_sums(planes: Array, tops: Array, lefts: Array) -> Array:
    plane = planes[0] if len(planes) == 1 else planes.sum(axis=0)
    if len(tops) == 1:  # as for most slabs of a large image, and several times quicker
        return np.add.reduceat(plane.sum(axis=0, dtype=np.float64), lefts)[None]
    return np.add.reduceat(np.add.reduceat(plane, lefts, 1, np.float64), tops, 0)


def is_slender(height: int, width: int) -> bool:
    return max(height, width) > _SLENDER * min(height, width)


def reduce_spectrum(slabs: Iterable[Slab], shape: tuple[int, ...], size: int) -> Trace:
    """The least, mean and greatest value of at most `size` runs, so that no line is lost."""
    length = math.prod(shape)
    factor = -(-length // size)
    sums, counts = np.zeros((2, -(-length // factor)))
    lows, highs = np.full((2, len(sums)), np.nan)
    for slab in slabs:
        values, (start,) = _squeezed(slab, shape)
        defined = np.isfinite(values)
        values, (edges, runs) = (
            np.where(defined, values, np.nan),
            _blocks(start, len(values), factor),
        )
        with np.errstate(all="ignore"):
            sums[runs] += np.add.reduceat(np.where(defined, values, 0), edges)
            counts[runs] += np.add.reduceat(defined, edges, dtype=np.float64)
            lows[runs] = np.fmin(lows[runs], np.fmin.reduceat(values, edges))
            highs[runs] = np.fmax(highs[runs], np.fmax.reduceat(values, edges))
    with np.errstate(all="ignore"):
        return Trace(lows, sums / counts, highs, factor, length - int(counts.sum()))


def reduce_points(pairs: Iterable[tuple[Array, Array]], spool: Spool, size: int) -> Density | None:
    """Counts on a grid; None if no point is defined. The points wait until their range is known."""
    undefined = 0
    lows, highs, whole = np.full(2, np.inf), np.full(2, -np.inf), np.ones(2, bool)
    for pair in pairs:
        points = np.stack([_doubles(each).reshape(-1) for each in pair])
        defined = np.isfinite(points).all(axis=0)
        undefined += len(defined) - int(defined.sum())
        points = points if defined.all() else points.compress(defined, axis=1)
        lows = np.minimum(lows, points.min(axis=1, initial=np.inf))
        highs = np.maximum(highs, points.max(axis=1, initial=-np.inf))
        whole &= (points == np.floor(points)).all(axis=1)
        spool.append(points.T.tobytes())
    total = spool.size // 16
    if not total:
        return None

    def spooled() -> Iterator[Array]:
        return (np.frombuffer(chunk).reshape(-1, 2) for chunk in spool.chunks(CHUNK))

    sample = np.concatenate([each[:: 1 + total // _SAMPLE].copy() for each in spooled()])
    most = min(size, max(100, math.isqrt(total)))
    (left, wide, columns), (bottom, tall, rows) = (
        _grid(*_range(sample[:, n], float(lows[n]), float(highs[n])), most, whole[n])
        for n in (0, 1)
    )
    counts = np.zeros(rows * columns, np.int64)
    for points in spooled():
        with np.errstate(all="ignore"):
            x, y = np.floor((points[:, 0] - left) / wide), np.floor((points[:, 1] - bottom) / tall)
        inside = (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
        np.add.at(counts, (y[inside] * columns + x[inside]).astype(np.intp), 1)
    extent = left, left + wide * columns, bottom, bottom + tall * rows
    return Density(counts.reshape(rows, columns), extent, undefined, total - int(counts.sum()))


def _range(sample: Array, low: float, high: float) -> tuple[float, float]:
    """All the values, unless a few lie so far out that the rest would be a dot."""
    first = float(np.quantile(sample, 0.005, method="lower"))
    last = float(np.quantile(sample, 0.995, method="higher"))
    span = last - first
    if span and first - low > 3 * span:
        low = first - span / 4
    if span and high - last > 3 * span:
        high = last + span / 4
    return max(low, -1e300), min(high, 1e300)  # so that their difference is finite


def _grid(low: float, high: float, most: int, whole: bool) -> tuple[float, float, int]:
    """The lower edge, the step and the number of cells."""
    if low == high:
        step = max(1, abs(low) * 1e-6)
        return low - 1.5 * step, step, 3
    if whole:  # each cell takes equally many integers, or the map would have stripes
        count = math.floor(high) - math.ceil(low) + 1
        step = -(-count // most)
        return math.ceil(low) - 0.5, float(step), -(-count // step)
    step = (high - low) / (most - 1)
    return low - step / 2, step, most
