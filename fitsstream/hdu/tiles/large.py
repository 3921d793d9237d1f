"""Images whose tiles or bands are too large to be held as pixels. They come out in pieces."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from fitsstream.data.batch import Rows
from fitsstream.data.scaling import Array
from fitsstream.data.tiles.decoding import LARGE, ImageDecoder
from fitsstream.data.tiles.geometry import Grid, Tile
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tiles.backing import Backing
from fitsstream.stream.spool import Spool

Piece: TypeAlias = tuple[Tile, Array]
"""The next pixels of a tile."""

_HELD_BAND = 64 << 20  # bytes
_SLAB = 8 << 20  # bytes that are put together at once from a band in the spool


def is_large(grid: Grid, width: int) -> bool:
    return grid.tile_size > LARGE or grid.band_size * width > _HELD_BAND


def require_backing(
    backing: Backing, decoder: ImageDecoder, rows: Rows, tiles: Sequence[Tile]
) -> None:
    for n, tile in enumerate(tiles):
        size = 4 * tile.size  # as most codecs give it
        if not (backing.allows(size) or decoder.is_constant(rows.take(slice(n, n + 1)), tile)):
            raise backing.refusal(size, f"tile {tile.number + 1}")


async def tile_pieces(
    hdu: HDUInput, decoder: ImageDecoder, grid: Grid, wanted: AsyncIterator[tuple[Rows, Array]]
) -> AsyncGenerator[Piece, None]:
    async for rows, numbers in wanted:
        pieces = decoder.pieces(rows, grid.tiles(numbers))
        while piece := await hdu.runtime.offload(partial(next, pieces, None)):
            yield piece


async def in_image_order(
    hdu: HDUInput, pieces: AsyncIterator[Piece], grid: Grid
) -> AsyncGenerator[tuple[int, Array], None]:
    """Runs of pixels, each with the number of pixels before it."""
    if grid.tile_size == grid.band_size:
        last, done = None, 0
        async for tile, pixels in pieces:
            done = done if tile == last else 0
            yield tile.band_start + done, pixels
            last, done = tile, done + len(pixels)
        return
    following = await anext(pieces, None)
    while following:
        with Spool(hdu.limits.spool) as spool:
            band = _Band(spool, grid, *following)
            while (following := await anext(pieces, None)) and band.holds(following[0]):
                band.add(*following)
            for run in band.runs():
                yield run


class _Band:
    """The tiles of one band, one after another in a spool. Any that are left out are zeros."""

    def __init__(self, spool: Spool, grid: Grid, tile: Tile, pixels: Array) -> None:
        self._spool, self._dtype = spool, pixels.dtype
        self._start, self._shape = tile.band_start, grid.band_shape(tile)
        self._tiles: list[tuple[Tile, int]] = []
        self.add(tile, pixels)

    def holds(self, tile: Tile) -> bool:
        return tile.band_start == self._start

    def add(self, tile: Tile, pixels: Array) -> None:
        if not self._tiles or self._tiles[-1][0] != tile:
            self._tiles.append((tile, self._spool.size))
        self._spool.append(pixels.view(np.uint8).data)

    def runs(self) -> Iterator[tuple[int, Array]]:
        shape, most, done = self._shape, _SLAB // self._dtype.itemsize, self._start
        axis = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= most)
        step = most // math.prod(shape[axis + 1 :])
        for index in np.ndindex(*shape[:axis]):
            for low in range(0, shape[axis], step):
                sides = *[1] * axis, min(step, shape[axis] - low), *shape[axis + 1 :]
                slab = self._slab([*index, low, *[0] * len(shape[axis + 1 :])], sides)
                yield done, slab
                done += slab.size

    def _slab(self, corner: list[int], sides: tuple[int, ...]) -> Array:
        """It is whole along the faster axes, so what it has of each tile lies together."""
        slab, width = np.zeros(sides, self._dtype), self._dtype.itemsize
        for tile, offset in self._tiles:
            place = np.array([0, *tile.corner[1:]]) - corner
            lows, highs = np.maximum(place, 0), np.minimum(place + tile.shape, sides)
            if (lows < highs).all():
                part = slab[tuple(map(slice, lows, highs))]
                first = int(np.ravel_multi_index(tuple(lows - place), tuple(tile.shape)))
                data = self._spool.read(offset + first * width, part.nbytes)
                part[...] = np.frombuffer(data, self._dtype).reshape(part.shape)
        return slab
