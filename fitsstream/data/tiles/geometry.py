"""Where the tiles of an image lie (FITS 4.0 section 10.1).

Tiles are numbered as pixels are, with the first axis fastest. A band is the shortest run of tiles
that covers whole rows with no gaps, and so is what must be held to turn tiles into pixels in order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple, TypeVar

import numpy as np

from fitsstream.core.header import Header
from fitsstream.data.scaling import Array
from fitsstream.keywords.tiles import count_of

T = TypeVar("T")

_RUN_BYTES = 1 << 19  # what is made of more would not stay in the cache


class Tile(NamedTuple):
    """Its axes are in C order, without those that are slower than its band."""

    number: int
    """From 0."""
    size: int
    shape: Sequence[int]
    corner: Sequence[int]
    band_start: int
    """The pixels that come before its band."""

    @property
    def box(self) -> tuple[slice, ...]:
        """Its place in its band."""
        sides = zip(self.corner[1:], self.shape[1:], strict=True)
        return slice(None), *(slice(low, low + side) for low, side in sides)


def like_runs(
    tiles: Iterable[T], key: Callable[[T], object], size: Callable[[T], int]
) -> Iterator[list[T]]:
    """Successive tiles with the same key, as many as are best worked on as one array."""
    for _, alike in groupby(tiles, key):
        while run := list(islice(alike, 1)):
            yield [*run, *islice(alike, max(0, _RUN_BYTES // size(run[0]) - 1))]  # noqa: B031


class Grid:
    """An image of these `axes`, cut into tiles of these `sides`; both have NAXIS1 first."""

    def __init__(self, axes: Sequence[int], sides: Sequence[int]) -> None:
        self.sides = tuple(map(min, sides, axes))
        # Further axes of length 1 change nothing, and numpy could not have 99 of them.
        self._kept = [n for n, length in enumerate(axes) if n < 2 or length > 1]
        self._axes = [(axes[n], self.sides[n]) for n in self._kept]
        self.count = math.prod(-(-length // side) for length, side in self._axes)

        # A band is one tile deep along this axis, and whole along the faster ones.
        deep = [n for n, (_, side) in enumerate(self._axes) if side > 1 or n < 2]
        self._depth = deep[-1]
        faster = self._axes[: self._depth]
        self._across = tuple(length for length, _ in reversed(faster))
        self.tile_size = math.prod(self.sides)
        self.band_size = self._axes[self._depth][1] * math.prod(self._across)

    @property
    def has_runs(self) -> bool:
        """Whether the pixels of each tile follow one another in the image."""
        last = max((n for n, (_, side) in enumerate(self._axes) if side > 1), default=0)
        return all(length == side for length, side in self._axes[:last])

    @classmethod
    def of(cls, stored: Header, axes: Sequence[int]) -> Grid:
        """Without ZTILEn, each row is a tile."""
        sides = [axes[0], *[1] * (len(axes) - 1)]
        for n in range(len(axes)):
            if (keyword := f"ZTILE{n + 1}") in stored:
                sides[n] = count_of(stored, keyword, least=1)
        return cls(axes, sides)

    def tiles(self, numbers: Array) -> list[Tile]:
        corners, shapes = [], []
        rest, starts, stride = numbers, np.zeros(len(numbers), np.int64), 1
        for n, (length, side) in enumerate(self._axes):
            rest, place = np.divmod(rest, -(-length // side))
            if n <= self._depth:
                corners.append(place * side)
                shapes.append(np.minimum(side, length - corners[-1]))
            if n >= self._depth:
                starts += place * side * stride
            stride *= length
        shape, corner = np.stack(shapes[::-1], axis=1), np.stack(corners[::-1], axis=1)
        fields = numbers, shape.prod(axis=1), shape, corner, starts
        return list(map(Tile, *(field.tolist() for field in fields)))

    def band_shape(self, tile: Tile) -> tuple[int, ...]:
        return tile.shape[0], *self._across

    def touched(self, numbers: Array, spans: Sequence[range]) -> Array:
        """Which of these tiles have a pixel in the section that takes `spans` along each axis."""
        inside = np.ones(len(numbers), bool)
        for n, (length, side) in zip(self._kept, self._axes, strict=True):
            span = spans[n] if spans[n].step > 0 else spans[n][::-1]
            numbers, place = np.divmod(numbers, -(-length // side))
            low = np.maximum(place * side, span.start)
            first = low + (span.start - low) % span.step
            inside &= (first < (place + 1) * side) & (first <= span[-1])
        return inside
