"""Counting points into pixels, for `bin`, for `histogram` and for `[bin]` in a name.

Each of those has its own rules for where the pixels lie. Sums are made in the order of the rows,
so they do not depend on where the chunks were cut.
"""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fitsstream.core.header import Header
from fitsstream.data.images import image_header
from fitsstream.data.scaling import Array, DType, Scaling, as_doubles
from fitsstream.data.sums import Sums
from fitsstream.hdu.arrays import Image
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.changes import Axis, RowsBinned
from fitsstream.keywords.table import made_true


class Bins(NamedTuple):
    """The pixels of one axis. Each holds the edge at which it starts, and not the other."""

    edge: float
    step: float
    """Below 0 if the axis descends."""
    size: int
    reach: float = math.inf
    """How many steps from the edge a value may lie, if the last pixel is not to be filled."""
    origin: int = 0
    """Added to that distance before it is cut to a pixel, which decides a rounding at an edge."""

    @property
    def axis(self) -> Axis:
        return Axis(self.size, self.size, self.edge + self.step / 2, self.step)


def rounding(*values: float) -> float:
    """How far numbers like these may be off, after some sums or as the 15 digits of a card."""
    return 16 * math.ulp(max(map(abs, values)))


class Points(NamedTuple):
    """From some rows: the values for each axis, and then any weights."""

    columns: Sequence[Array]
    kept: Array | None = None
    """The positions of the rows to count, if not all are."""

    def doubles(self) -> list[Array]:
        """Of the rows to count, a value for each element, with NaN for a null."""
        kept = self.kept
        return [
            as_doubles(each if kept is None else each.take(kept, axis=0)).reshape(-1)
            for each in self.columns
        ]


async def measured(
    hdu: HDUInput, points: AsyncIterator[Points], count: int
) -> tuple[list[tuple[float, float] | None], AsyncGenerator[Points, None]]:
    """The finite range of each of `count` columns in all rows; and again the points to count."""
    spool, ranges = hdu.spool(), [(math.inf, -math.inf)] * count
    async for each in points:
        every = Points(each.columns).doubles()
        ranges = [_widened(*pair) for pair in zip(ranges, every, strict=True)]
        spool.append(np.stack(every if each.kept is None else each.doubles(), axis=1).tobytes())

    async def again() -> AsyncGenerator[Points, None]:
        for chunk in spool.chunks(count << 18):
            yield Points(list(np.frombuffer(chunk, np.float64).reshape(-1, count).T))

    return [(low, high) if low <= high else None for low, high in ranges], hdu.own(again())


def _widened(known: tuple[float, float], values: Array) -> tuple[float, float]:
    finite = np.isfinite(values)
    values = values if finite.all() else values[finite]
    return float(values.min(initial=known[0])), float(values.max(initial=known[1]))


class Histogram(Sums):
    """An image of counts or of sums of weights."""

    def __init__(self, hdu: HDUInput, grid: Sequence[Bins], sums: type | None = None) -> None:
        """`sums` is the type in which weights are added up; None if there are none."""
        self._grid = grid
        sizes, dtype = tuple(bins.size for bins in grid), np.dtype(sums or np.int32)
        hdu.require_room(math.prod(sizes) * dtype.itemsize, f"an image of {sizes} pixels")
        super().__init__(math.prod(sizes), dtype)

    def locate(self, values: Sequence[Array]) -> tuple[Array, Array | None]:
        """The pixel and any weight of each point that lies in the image and has no null."""
        weights = values[-1] if len(values) > len(self._grid) else None
        inside = np.ones(len(values[0]), bool) if weights is None else ~np.isnan(weights)
        flat, stride = np.zeros(len(inside)), 1
        with np.errstate(all="ignore"):  # what overflows lies outside the image
            for bins, each in zip(self._grid, values, strict=False):
                pixel = each - bins.edge
                pixel /= bins.step
                if bins.reach < bins.size:
                    inside &= pixel <= bins.reach
                if bins.origin:
                    pixel += bins.origin
                    pixel -= bins.origin
                inside &= pixel >= 0
                inside &= pixel < bins.size
                np.floor(pixel, out=pixel)
                if stride > 1:
                    pixel *= stride
                flat += pixel
                stride *= bins.size
        if not inside.all():
            found = np.flatnonzero(inside)
            flat, weights = flat.take(found), None if weights is None else weights.take(found)
        return flat.astype(np.intp), weights


def binned_image(
    hdu: AsyncHDU, header: Header, pieces: Iterable[Array], dtype: DType, change: RowsBinned
) -> Image:
    """What takes the place of the table that has this header."""

    async def slabs() -> AsyncGenerator[Array, None]:
        for piece in pieces:
            with np.errstate(over="ignore"):
                pixels = piece.astype(dtype, copy=False)
            yield pixels

    sizes = tuple(axis.size for *_, axis in change.columns)
    kept = made_true(header, change, hdu.warn)
    header = Header([*image_header(sizes, Scaling.for_type(dtype)).cards, *kept.cards])
    return Image(slabs(), header=header, shape=sizes[::-1])
