"""The tiles of an image as the rows of a compressed table (FITS 4.0 sections 10.1 and 10.2)."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fitsstream.core.card import Card
from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.core.lookup import integer, number
from fitsstream.core.tform import ELEMENT_SIZES
from fitsstream.data.batch import Rows
from fitsstream.data.encode import finish_header
from fitsstream.data.fields import field_bytes
from fitsstream.data.ragged import offsets_of
from fitsstream.data.scaling import Array
from fitsstream.data.schema import BITPIX_CODES
from fitsstream.data.tiles import quantizing
from fitsstream.data.tiles.codecs import RICE_BLOCK, Gzip, Hcompress, Rice, codec_named
from fitsstream.data.tiles.decoding import CODED, GZIPPED, PLAIN
from fitsstream.data.tiles.geometry import Grid, like_runs
from fitsstream.keywords.tiles import tiles_header

LONGEST_ROW = 1 << 20  # pixels in a tile that nobody chose
_NARROW_TILE = 1 << 12  # pixels in a tile of rows that are shorter than a Rice block
_CFITSIO_AXES = 6
_LARGEST_SCALE = 2**31 - 1


class Loss(NamedTuple):
    """What may be given up for a smaller file; by default, nothing."""

    level: float | None = None
    """For floats, the steps to which the noise is quantized; if negative, the size of one."""
    method: str = quantizing.DITHERED
    scale: float = 0
    """For HCOMPRESS, the detail to drop, in units of the noise; if negative, in stored units."""
    smooth: bool = False
    """Whether a reader should smooth over what `scale` dropped."""


def default_codec(bitpix: int, lossy: bool) -> str:
    return "RICE_1" if lossy or 0 < bitpix <= 32 else "GZIP_2"


def default_sides(axes: Sequence[int], codec: str) -> list[int]:
    """A row, as fpack has it, unless rows are extreme or the codec needs two dimensions."""
    if codec == "HCOMPRESS_1" and len(axes) > 1:
        fitting = (n for n in range(16, 64) if not 0 < axes[1] % n < Hcompress.SHORTEST_SIDE)
        return [axes[0], next(fitting, 16)]
    if axes[0] < RICE_BLOCK:
        return [axes[0], _NARROW_TILE // axes[0]]
    return [min(axes[0], LONGEST_ROW)]


def beyond_funpack(layout: Layout) -> str:
    """What CFITSIO 4.2 cannot unpack about the image with any codec, if anything."""
    if layout.bitpix == 64:
        return "64-bit integers"
    return f"more than {_CFITSIO_AXES} axes" if len(layout.axes) > _CFITSIO_AXES else ""


def objection(codec: str, image: Header, grid: Grid, lossy: bool) -> str:
    """Why this codec cannot store the image, if it cannot."""
    layout = Layout.of(image)
    if codec in ("GZIP_1", "GZIP_2", "NOCOMPRESS"):
        return ""
    if default_codec(layout.bitpix, lossy) != "RICE_1":
        return "it stores only integers of up to 32 bits without loss"
    if codec == "PLIO_1" and (lossy or (number(image, "BZERO") or 0) >= 1 << 15):
        return "it has no negative numbers, which quantized and unsigned pixels are stored as"
    if codec == "HCOMPRESS_1":
        pairs = zip(layout.axes, grid.sides, strict=True)
        edges = [length % side or side for length, side in pairs]
        if (
            len(edges) < 2
            or min(edges[:2]) < Hcompress.SHORTEST_SIDE
            or max(grid.sides[2:] or [1]) > 1
        ):
            return "its tiles have two dimensions, and at least 4 pixels along each"
    return ""


class ImageEncoder:
    """Any number of threads may call `encode`."""

    def __init__(self, image: Header, grid: Grid, codec: str, loss: Loss) -> None:
        bitpix, level = Layout.of(image).bitpix, loss.level
        width = 4 if level else abs(bitpix) // 8
        parameters: dict[str, float] = {}
        if codec == "RICE_1":
            parameters = {"BLOCKSIZE": RICE_BLOCK, "BYTEPIX": width}
        elif codec == "HCOMPRESS_1":
            parameters = {"SCALE": loss.scale, "SMOOTH": int(loss.smooth)}
        self._codec = codec_named(codec, width, parameters, thorough=False)
        self._loss, self._level = loss, level
        self._marks = _marks(image, loss)
        # Images that will be stacked should not share their offsets, yet a run should repeat.
        self._seed = zlib.crc32(image.to_bytes()) % quantizing.SEEDS + 1

        cards = [Card(f"ZTILE{n}", side) for n, side in enumerate(grid.sides, 1)]
        cards.append(Card("ZCMPTYPE", codec, "compression algorithm"))
        for n, (name, value) in enumerate(parameters.items(), 1):
            cards += [Card(f"ZNAME{n}", name), Card(f"ZVAL{n}", value)]
        forms = {CODED: "1PI" if codec == "PLIO_1" else "1PB"}
        if level:
            forms |= {GZIPPED: "1PB", "ZSCALE": "1D", "ZZERO": "1D"}
            cards.append(Card("ZQUANTIZ", loss.method, f"lossy, at level {level:g}"))
            if loss.method != quantizing.UNDITHERED:
                cards.append(Card("ZDITHER0", self._seed, "seed of the dithering"))
            cards.append(Card("ZBLANK", quantizing.NULL, "stands for NaN"))
        elif bitpix < 0:
            cards.append(Card("ZQUANTIZ", "NONE", "lossless"))
        if codec == "NOCOMPRESS":  # funpack looks for such tiles only here
            forms[PLAIN] = f"1P{BITPIX_CODES[bitpix]}"
        self.misread: set[str] = set()
        """What CFITSIO will do wrong with the tiles so far."""
        # It takes floats bit for bit only from gzip tiles that were not quantized.
        self._screened = bitpix < 0 and (bool(level) or codec == "NOCOMPRESS")
        self._has_runs = grid.has_runs
        self._column = PLAIN if PLAIN in forms else CODED
        self.header = tiles_header(image, forms, cards)
        self._schema = finish_header(self.header, len(forms))

    def encode(self, first: int, tiles: Sequence[Array]) -> Rows:
        """The rows for successive tiles, of which `first` came before."""
        coded: list[tuple[str, bytes, float, float]] = []
        for run in like_runs(tiles, lambda tile: tile.shape, lambda tile: tile.nbytes):
            coded += self._coded(first + len(coded), run)
        homes, pieces, scales, zeros = zip(*coded, strict=True)
        sizes = np.fromiter(map(len, pieces), np.int64, len(pieces))
        starts, spans = offsets_of(sizes)[:-1], {}
        for column in self._schema.heap_columns:
            counts = sizes // ELEMENT_SIZES[column.code] * (np.array(homes) == column.name)
            spans[column.number] = np.stack([counts, starts], axis=1)
        data = np.zeros((len(tiles), self._schema.width), np.uint8)
        for name, values in (("ZSCALE", scales), ("ZZERO", zeros)) if self._level else ():
            field_bytes(data, self._schema[name]).view(">f8")[:, 0] = values
        return Rows(self._schema, data, spans, np.frombuffer(b"".join(pieces), np.uint8), first)

    def _screen(self, tiles: Array) -> None:
        if not np.isfinite(tiles).all():
            if np.isinf(tiles).any():
                self.misread.add("will read the infinities as NaN")
            if not self._has_runs:
                self.misread.add("will misplace the pixels of tiles with NaN; use tiles of rows")
        if not self._level and tiles[np.abs(tiles) < np.finfo(tiles.dtype).tiny].any():
            self.misread.add("will read the denormal numbers as 0")

    def _coded(self, first: int, run: list[Array]) -> Iterator[tuple[str, bytes, float, float]]:
        """The column, bytes, ZSCALE and ZZERO of each of some like tiles."""
        count, dtype = len(run), run[0].dtype
        dtype = dtype.newbyteorder("=") if self._level or isinstance(self._codec, Rice) else dtype
        tiles = np.concatenate(run, dtype=dtype) if count > 1 else np.asarray(run[0], dtype)
        tiles = tiles.reshape(count, *run[0].shape)
        scales, zeros, fit = np.ones(count), np.zeros(count), np.ones(count, bool)
        if self._screened:
            self._screen(tiles)
        if self._level:
            tiles, scales, zeros, fit = self._quantized(first, tiles, self._level)
        for n, code in enumerate(self._codec.encode_usual(tiles)):
            if not fit[n]:
                yield GZIPPED, Gzip().encode(run[n]), 1.0, 0.0
                continue
            try:
                code = code or self._blurred(tiles[n]) or self._codec.encode(tiles[n])
            except StageError as error:
                raise StageError(f"tile {first + n + 1}: {error.message}") from None
            yield self._column, code, scales[n], zeros[n]

    def _quantized(self, first: int, tiles: Array, level: float) -> quantizing.Quantized:
        method, offsets = self._loss.method, None
        if method != quantizing.UNDITHERED:
            offsets = quantizing.dither(self._seed, range(first, first + len(tiles)), tiles[0].size)
        with np.errstate(all="ignore"):
            return quantizing.quantize(tiles, level, offsets, method == quantizing.ZEROS_KEPT)

    def _blurred(self, tile: Array) -> bytes | None:
        """The tile in lossy HCOMPRESS, if that is wanted and neither makes nor spoils a mark."""
        codec, scale = self._codec, self._loss.scale
        if not (scale and isinstance(codec, Hcompress)) or np.isin(tile, self._marks).any():
            return None
        size = -scale if scale < 0 else scale * float(quantizing.noise(tile[None].astype(float))[0])
        code = codec.encode(tile, int(min(size + 0.5, _LARGEST_SCALE)))
        limits, values = np.iinfo(tile.dtype), codec.decode(memoryview(code), tile.shape)
        if np.isin(values.clip(limits.min, limits.max), self._marks).any():
            return None
        # Near the ends of 32 bits, a value that overshoots comes back from the other end.
        has_wrapped = (abs(values - tile.reshape(-1).astype(np.int64)) > limits.max).any()
        return None if tile.itemsize == 4 and has_wrapped else code


def _marks(image: Header, loss: Loss) -> list[int]:
    """The stored values that stand for something else."""
    if loss.level:
        return [quantizing.NULL, quantizing.EXACT_ZERO]
    return [] if (blank := integer(image, "BLANK")) is None else [blank]
