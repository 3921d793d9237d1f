"""The rows of a compressed image as its stored pixels (FITS 4.0 sections 10.1 and 10.2)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.core.header import Header
from fitsstream.core.lookup import integer, number, text
from fitsstream.data.batch import Rows
from fitsstream.data.fields import array_sizes, decode_field
from fitsstream.data.scaling import Array, Scaling
from fitsstream.data.schema import BITPIX_CODES, NUMBER_TYPES, Column, Schema
from fitsstream.data.tiles import quantizing
from fitsstream.data.tiles.codecs import Gzip, codec_named
from fitsstream.data.tiles.geometry import Tile, like_runs
from fitsstream.data.tiles.nulls import BlankSurvey, MaskDecoder
from fitsstream.keywords.tiles import MASK_COLUMNS, codec_parameters, is_quantized, lacks_blank

# A tile is in the first of these that is not empty.
CODED, GZIPPED, PLAIN = "COMPRESSED_DATA", "GZIP_COMPRESSED_DATA", "UNCOMPRESSED_DATA"
LARGE = 1 << 22
"""A tile of more pixels is made from its values in parts."""
_PART = 1 << 19
_METHODS = ("", "NONE", quantizing.UNDITHERED, quantizing.DITHERED, quantizing.ZEROS_KEPT)


def cells(rows: Rows, column: Column) -> list[memoryview]:
    """The heap bytes of each row, whatever scaling the column claims."""
    counts, starts = rows.spans[column.number].T
    ends, heap = starts + array_sizes(counts, column), rows.heap.data
    return [heap[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def _damaged(tile: Tile, reason: str) -> FormatError:
    return FormatError(f"tile {tile.number + 1} is damaged: {reason}")


class _Unpacked(NamedTuple):
    tile: Tile
    values: Array
    nulls: Array | None
    """Those that the values do not show."""
    zblank: int | None
    line: tuple[float, float] | None
    """ZSCALE and ZZERO, if the values are steps that stand for floats."""
    skipped: int = 0
    """The pixels before these, if they are a part of the tile."""

    def parts(self) -> Iterator[_Unpacked]:
        for at in range(0, self.tile.size, _PART):
            values = self.values[at : at + _PART]
            nulls = None if self.nulls is None else self.nulls[at : at + _PART]
            tile = self.tile._replace(size=len(values))
            yield self._replace(tile=tile, values=values, nulls=nulls, skipped=at)

    def kind(self) -> object:
        return self.tile.size, self.zblank, self.line is None


class ImageDecoder:
    """Checks the header once. After that, any number of threads may call `decode`."""

    def __init__(self, stored: Header, schema: Schema, scaling: Scaling, thorough: bool) -> None:
        found = {name: schema.find(name) for name in (CODED, GZIPPED, PLAIN)}
        self.columns = {name: each for name, each in found.items() if each in schema.heap_columns}
        if not self.columns:
            raise FormatError(f"a compressed image needs a variable-length column {CODED}")
        self._dtype = NUMBER_TYPES[BITPIX_CODES[integer(stored, "ZBITPIX") or 8]]
        self._output, self._blank = scaling.stored, scaling.null  # wider, if BLANK needs the room
        self._blank_is_made_up = lacks_blank(stored)
        name, parameters = text(stored, "ZCMPTYPE").upper(), codec_parameters(stored)
        self._codec = codec_named(name, max(4, self._dtype.itemsize), parameters, thorough)
        # Lossy HCOMPRESS can overshoot the range of the type.
        self._clipped = name == "HCOMPRESS_1"
        # PLIO has no negative numbers, so CFITSIO gives it unsigned pixels without their offset.
        unsigned = name == "PLIO_1" and self._dtype == ">i2" and scaling.zero == 1 << 15
        self._offset = 1 << 15 if unsigned else 0

        self._method = text(stored, "ZQUANTIZ").upper()
        self._quantized = is_quantized(stored)
        if self._quantized and self._method not in _METHODS:
            raise FormatError(f"ZQUANTIZ is {self._method!r}, which the standard does not define")
        self._holds_floats = self._dtype.kind == "f" and not self._quantized
        self._holds_floats &= self._method == "NONE" or name.startswith(("GZIP", "NOCOMPRESS"))
        self._seed = 1 if (seed := integer(stored, "ZDITHER0")) is None else seed
        self._keywords = {
            "ZSCALE": 1 if (scale := number(stored, "ZSCALE")) is None else scale,
            "ZZERO": number(stored, "ZZERO") or 0,
            "ZBLANK": integer(stored, "ZBLANK" if "ZBLANK" in stored else "BLANK"),
        }
        self.arrays = [column.number for column in self.columns.values()]
        """The columns whose heap bytes are needed."""
        self.mask_fault = ""
        """Why the null mask is not applied, if there is one and it is not."""
        self._mask: tuple[Column, MaskDecoder] | None = None
        if mask := next(filter(None, map(schema.find, MASK_COLUMNS)), None):
            self._use_mask(mask, text(stored, "ZMASKCMP").upper())

    def _use_mask(self, column: Column, codec: str) -> None:
        if column.problem or not column.in_heap:
            self.mask_fault = "it is not a variable-length column"
            return
        try:
            self._mask = column, MaskDecoder(codec)
        except FormatError:
            self.mask_fault = f"ZMASKCMP is {codec or 'missing'}, which names no algorithm"
        else:
            self.arrays.append(column.number)

    def decode(self, rows: Rows, tiles: Sequence[Tile]) -> Array:
        """The pixels of these tiles, one tile after another."""
        return self._pixels(self._tiles(rows, tiles), sum(tile.size for tile in tiles))

    def pieces(self, rows: Rows, tiles: Sequence[Tile]) -> Iterator[tuple[Tile, Array]]:
        """The same, but each large tile in several pieces."""
        whole = {tile.number: tile for tile in tiles}
        for each in self._tiles(rows, tiles):
            yield whole[each.tile.number], self._pixels([each], each.tile.size)

    def is_constant(self, row: Rows, tile: Tile) -> bool:
        """Whether a large tile is decoded without memory for its values."""
        ((name, data),) = self._sources(row)
        if name != CODED or (self._mask and cells(row, self._mask[0])[0]):
            return False
        return self._codec.constant(data, tile.shape) is not None

    def _pixels(self, unpacked: Iterable[_Unpacked], count: int) -> Array:
        pixels, at = np.empty(count, self._output), 0
        with np.errstate(all="ignore"):
            for run in like_runs(unpacked, _Unpacked.kind, lambda each: 4 * each.tile.size):
                size = len(run) * run[0].tile.size
                block, at = pixels[at : at + size].reshape(len(run), -1), at + size
                if run[0].line:
                    self._restore(run, block)
                else:
                    values = [each.values for each in run]
                    np.concatenate(values, out=block.reshape(-1), casting="unsafe")
                for n, each in enumerate(run):
                    if each.nulls is not None or self._blank_is_made_up:
                        self._mark(block[n], each.nulls, each.tile)
        return pixels

    def survey(self, rows: Rows, tiles: Sequence[Tile], survey: BlankSurvey) -> None:
        for each in self._tiles(rows, tiles):
            survey.add(each.values, each.nulls, each.zblank)

    def _tiles(self, rows: Rows, tiles: Sequence[Tile]) -> Iterator[_Unpacked]:
        has_steps = self._dtype.kind == "f" and not self._holds_floats
        settings = [self._for_each(rows, name) for name in self._keywords]
        masks = cells(rows, self._mask[0]) if self._mask else [None] * len(rows)
        for tile, (name, data), mask, scale, zero, null in zip(
            tiles, self._sources(rows), masks, *settings, strict=True
        ):
            try:
                nulls = self._mask[1].decode(mask, tile) if mask and self._mask else None
                values = self._values(name, data, tile, scale, zero)
                line = (scale, zero) if has_steps and name == CODED else None
                whole = _Unpacked(tile, values, nulls, null, line)
                for each in whole.parts() if tile.size > LARGE else (whole,):
                    if self._dtype.kind == "f":
                        yield each
                        continue
                    mark = None if name == PLAIN else null
                    values, nulls = self._integers(each.values, each.nulls, mark)
                    yield _Unpacked(each.tile, values, nulls, null, None)
            except FormatError as error:
                raise _damaged(tile, error.message) from None

    def _mark(self, pixels: Array, nulls: Array | None, tile: Tile) -> None:
        if self._dtype.kind == "f":
            pixels.view(f"i{pixels.itemsize}")[nulls] = -1  # the NaN that funpack writes
            return
        blank, limits = self._blank, np.iinfo(self._output)
        if self._blank_is_made_up and blank in (pixels if nulls is None else pixels[~nulls]):
            raise FormatError(f"tile {tile.number + 1} has a pixel of {blank}, which marks nulls")
        if nulls is not None and nulls.any():
            if blank is None or not limits.min <= blank <= limits.max:
                raise _damaged(tile, f"it has nulls, and BLANK does not fit {self._output.name}")
            pixels[nulls] = blank

    def _sources(self, rows: Rows) -> list[tuple[str, memoryview]]:
        """The column that each tile is in, and its bytes."""
        sources = [(CODED, memoryview(b""))] * len(rows)
        for name, column in self.columns.items():
            pairs = zip(sources, cells(rows, column), strict=True)
            sources = [source if source[1] else (name, data) for source, data in pairs]
        return sources

    def _for_each(self, rows: Rows, name: str) -> list[Any]:
        """A value for each tile: from the column of this name, or else from the keyword."""
        column = rows.schema.find(name)
        if column is None:
            return [self._keywords[name]] * len(rows)
        if (
            column.require().scaling is None
            or column.shape
            or column.in_heap
            or column.code in "CM"
        ):
            raise FormatError(f"the column {name} must hold one number for each tile")
        return list(decode_field(rows.data, column, raw=True).tolist())

    def _values(self, name: str, data: memoryview, tile: Tile, scale: float, zero: float) -> Array:
        if not data:
            raise FormatError("it has no bytes")
        if name == PLAIN:
            return self._plain(data, tile)
        codec = self._codec if name == CODED else Gzip(self._dtype.itemsize)
        values = codec.constant(data, tile.shape) if tile.size > LARGE else None
        values = codec.decode(data, tile.shape) if values is None else values
        if self._dtype.kind != "f":
            if (scale, zero) != (1, 0) and name == CODED:
                raise FormatError("it has a ZSCALE or ZZERO, though the pixels are integers")
            return values
        if name == CODED and not self._holds_floats:
            if not (math.isfinite(scale) and math.isfinite(zero)):
                raise FormatError(f"its ZSCALE is {scale} and its ZZERO {zero}")
            return values
        if values.itemsize < 4:
            raise FormatError(f"its values of {values.itemsize} bytes are not floating-point")
        return values.view(values.dtype.str.replace("i", "f"))

    def _plain(self, data: memoryview, tile: Tile) -> Array:
        scaling = self.columns[PLAIN].scaling
        if scaling is None or scaling.stored.kind not in ("f" if self._dtype.kind == "f" else "iu"):
            raise FormatError(f"{PLAIN} is not of the image's type")
        values = np.frombuffer(data, scaling.stored)
        if len(values) != tile.size:
            raise FormatError(f"it holds {len(values)} values, not {tile.size}")
        return values

    def _integers(
        self, values: Array, nulls: Array | None, null: int | None
    ) -> tuple[Array, Array | None]:
        if null is not None and (null != self._blank or self._blank_is_made_up):
            nulls = values == null if nulls is None else nulls | (values == null)
        if self._offset:
            values = values.astype(np.int64) - self._offset
        if values.itemsize > self._dtype.itemsize:
            limits = np.iinfo(self._dtype)
            if self._clipped:
                return values.clip(limits.min, limits.max), nulls
            known = values if nulls is None else values[~nulls]
            if known.min(initial=0) < limits.min or known.max(initial=0) > limits.max:
                raise FormatError(f"it has values that do not fit {self._dtype.name}")
        return values, nulls

    def _restore(self, run: list[_Unpacked], pixels: Array) -> None:
        """Fill in the floats that the steps of some like tiles stand for."""
        steps, offsets = np.concatenate([each.values for each in run]).reshape(pixels.shape), None
        if self._quantized and self._method.startswith("SUBTRACTIVE"):
            numbers = [each.tile.number for each in run]
            offsets = quantizing.dither(self._seed, numbers, run[0].tile.size, run[0].skipped)
        scales, zeros = np.array([each.line for each in run], np.float64).T
        pixels[:] = quantizing.restore(steps, scales, zeros, offsets)
        if self._method == quantizing.ZEROS_KEPT:
            pixels[steps == quantizing.EXACT_ZERO] = 0
        null = quantizing.NULL if run[0].zblank is None else run[0].zblank
        if (nulls := steps == null).any():
            self._mark(pixels, nulls, run[0].tile)
