"""Images to tiles and back, a band at a time."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fitsstream.core.errors import FormatError, StageError
from fitsstream.core.events import DataEvent, HeaderEvent
from fitsstream.data.batch import Rows
from fitsstream.data.images import image_scaling
from fitsstream.data.scaling import Array, DType
from fitsstream.data.schema import Schema
from fitsstream.data.tiles.decoding import LARGE, ImageDecoder
from fitsstream.data.tiles.encoding import ImageEncoder
from fitsstream.data.tiles.geometry import Grid, Tile
from fitsstream.data.tiles.nulls import BlankSurvey
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.tables.writer import TableWriter
from fitsstream.hdu.tiles import large
from fitsstream.hdu.tiles.backing import Backing
from fitsstream.hdu.tiles.work import Work, batch_length, results
from fitsstream.stream.event_stream import Events

_Decoded: TypeAlias = tuple[list[Tile], Array]


def placed(array: Array, offset: int) -> Iterator[DataEvent]:
    """The array's bytes, as those from `offset` on in an HDU's data."""
    for event in data_events(array):
        yield replace(event, offset=offset)
        offset += len(event.data)


def _require_room(hdu: HDUInput, grid: Grid, dtype: DType) -> None:
    hdu.require_room(grid.tile_size * dtype.itemsize, "a decoded tile")
    hdu.require_room(grid.band_size * dtype.itemsize, "a band of decoded tiles")


def _opened(
    stored: HDUInput, held: HeaderEvent, thorough: bool
) -> tuple[Schema, Grid, ImageDecoder]:
    layout, schema = held.layout, Schema.of(stored.header, stored.layout)
    grid, scaling = Grid.of(stored.header, layout.axes), image_scaling(held.header, layout.bitpix)
    if grid.count != stored.layout.axes[1]:
        rows = stored.layout.axes[1]
        raise FormatError(f"ZNAXISn and ZTILEn make {grid.count} tiles, but NAXIS2 is {rows}")
    _require_room(stored, grid, scaling.stored)
    return schema, grid, ImageDecoder(stored.header, schema, scaling, thorough)


async def surveyed(stored: HDUInput, held: HeaderEvent) -> BlankSurvey:
    """Decode every tile of an integer image, to learn which values it uses."""
    schema, grid, decoder = _opened(stored, held, thorough=False)
    survey = BlankSurvey(image_scaling(held.header, held.layout.bitpix).stored)
    async for rows, numbers in stored.own(_wanted_rows(stored, schema, decoder, grid, None)):
        await stored.runtime.offload(decoder.survey, rows, grid.tiles(numbers), survey)
    return survey


async def image_events(
    stored: HDUInput, held: HeaderEvent, section: Sequence[range] | None, thorough: bool
) -> AsyncGenerator[DataEvent, None]:
    """The pixels of a compressed image.

    Only tiles that touch the `section` are decoded. Bands without any are left out, and the other
    tiles of a band are zeros.
    """
    layout = held.layout
    if not layout.size:
        return
    schema, grid, decoder = _opened(stored, held, thorough)
    if fault := decoder.mask_fault:
        stored.warn("null-mask", f"NULL_PIXEL_MASK is not applied, so nulls have values: {fault}")
    width = abs(layout.bitpix) // 8
    wanted = stored.own(_wanted_rows(stored, schema, decoder, grid, section))

    def decode(rows: Rows, numbers: Array) -> _Decoded:
        tiles = grid.tiles(numbers)
        return tiles, decoder.decode(rows, tiles)

    async def works() -> AsyncGenerator[Work[_Decoded], None]:
        most = batch_length(grid.tile_size * width)
        async for rows, numbers in wanted:
            parts = -(-len(rows) // most)
            for some in np.array_split(np.arange(len(rows)), parts):
                work = partial(decode, rows.take(some), numbers[some])
                yield work, len(some) * grid.tile_size * width

    decoded = stored.own(results(stored, stored.own(works()), layout.size))
    if not large.is_large(grid, width):
        runs = _bands(decoded, grid)
    elif grid.tile_size > LARGE:
        pieces = stored.own(large.tile_pieces(stored, decoder, grid, wanted))
        runs = large.in_image_order(stored, pieces, grid)
    else:
        runs = large.in_image_order(stored, stored.own(_each_tile(decoded)), grid)
    async for start, pixels in stored.own(runs):
        for event in placed(pixels, start * width):
            yield event


async def _wanted_rows(
    hdu: HDUInput,
    schema: Schema,
    decoder: ImageDecoder,
    grid: Grid,
    section: Sequence[range] | None,
) -> AsyncGenerator[tuple[Rows, Array], None]:
    """The rows of the tiles that touch the section, with their bytes and their numbers."""
    numbers, backing = hdu.spool(shares=16), Backing(hdu)

    def keep(rows: Rows) -> Array:
        kept = np.arange(len(rows), dtype=np.int64)
        if section is not None:
            kept = kept[grid.touched(rows.start + kept, section)]
        numbers.append((rows.start + kept).tobytes())
        return kept

    reading = read_rows(hdu, schema, keep=keep, arrays=decoder.arrays, seek=section is not None)
    async for rows in hdu.own(reading):
        found = np.frombuffer(numbers.read(8 * rows.start, 8 * len(rows)), np.int64)
        if grid.tile_size > LARGE:
            large.require_backing(backing, decoder, rows, grid.tiles(found))
        yield rows, found


async def _each_tile(decoded: AsyncGenerator[_Decoded, None]) -> AsyncGenerator[large.Piece, None]:
    async for tiles, pixels in decoded:
        for tile in tiles:
            yield tile, pixels[: tile.size]
            pixels = pixels[tile.size :]


async def _bands(
    decoded: AsyncGenerator[_Decoded, None], grid: Grid
) -> AsyncGenerator[tuple[int, Array], None]:
    """Runs of pixels in the order of the image, each with the number of pixels before it."""
    start, band = 0, None
    async for tiles, pixels in decoded:
        successive = tiles[-1].number - tiles[0].number < len(tiles)
        if successive and grid.tile_size == grid.band_size:  # the tiles are bands already
            if band is not None:
                yield start, band
                band = None
            yield tiles[0].band_start, pixels
            continue
        for tile in tiles:
            if band is not None and tile.band_start != start:
                yield start, band
                band = None
            if band is None:
                start, band = tile.band_start, np.zeros(grid.band_shape(tile), pixels.dtype)
            band[tile.box], pixels = pixels[: tile.size].reshape(tile.shape), pixels[tile.size :]
    if band is not None:
        yield start, band


async def compressed_events(hdu: HDUInput, grid: Grid, encoder: ImageEncoder) -> Events:
    """The table for an image. Its rows come before its heap, so the tiles wait in the spool."""
    dtype = image_scaling(hdu.header, hdu.layout.bitpix).stored
    _require_room(hdu, grid, dtype)

    async def works() -> AsyncGenerator[Work[Rows], None]:
        most, pixels = batch_length(grid.tile_size * dtype.itemsize), _Pixels(hdu, dtype)
        start, band = -1, np.zeros(0, dtype)
        for first in range(0, grid.count, most):
            arrays = []
            for tile in grid.tiles(np.arange(first, min(first + most, grid.count))):
                if tile.band_start != start:
                    start, band = tile.band_start, await pixels.take(grid.band_shape(tile))
                arrays.append(band if tile.size == band.size else band[tile.box])
            yield partial(encoder.encode, first, arrays), sum(each.nbytes for each in arrays)

    writer = hdu.enter(closing(TableWriter(encoder.header, hdu.limits, summed=True)))
    async for rows in hdu.own(results(hdu, hdu.own(works()), hdu.layout.size)):
        writer.add(rows)
    if encoder.misread:
        hdu.warn("funpack-limit", f"funpack and CFITSIO {', and '.join(sorted(encoder.misread))}")
    for event in writer.finish():
        yield event


class _Pixels:
    """The stored pixels of an image, in pieces of any size."""

    def __init__(self, hdu: HDUInput, dtype: DType) -> None:
        self._records = hdu.own(hdu.records(dtype.itemsize))
        self._rest = np.zeros(0, dtype)

    async def take(self, shape: tuple[int, ...]) -> Array:
        pieces, lacking, dtype = [], math.prod(shape), self._rest.dtype
        while len(self._rest) < lacking:
            pieces.append(self._rest)
            lacking -= len(self._rest)
            if (more := await anext(self._records, None)) is None:
                raise StageError("the pixels end before the image does")
            self._rest = more[1].reshape(-1).view(dtype)
        last, self._rest = self._rest[:lacking], self._rest[lacking:]
        return (np.concatenate([*pieces, last], dtype=dtype) if pieces else last).reshape(shape)
