"""The compression algorithms (FITS 4.0 section 10.4), for one tile or a run of them.

Each releases the GIL. A decoder gives flat integers in the width that the tile was stored with,
and raises FormatError for bytes that cannot be a tile of that shape.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from fitsstream.core.errors import FormatError, StageError, UsageError, needs_extra
from fitsstream.data.scaling import Array

RICE_BLOCK = 32
_LONGEST_RICE_BLOCK = 1 << 16
_LONGEST_STRIP = 1 << 20
_PLIO_HEADER = 7  # words
_PLIO_VALUES = 1 << 24
_EMPTY_LIST = bytes.fromhex("0007 ff9c 0007 0000")  # its start, the form's mark, and its end

_zlib = import_module("isal.isal_zlib" if find_spec("isal") else "zlib")


def _library(codec: str, prefix: str) -> tuple[Any, Any]:
    """The encoder and the decoder from imagecodecs."""
    with needs_extra("tiles", codec):
        imagecodecs = import_module("imagecodecs")
    if not getattr(getattr(imagecodecs, prefix.upper(), None), "available", False):
        raise UsageError(
            f"{codec} needs a newer imagecodecs than {imagecodecs.__version__}: "
            "those are made only for Python 3.12 and later; there, "
            "pip install --upgrade 'fitsstream[tiles]' imagecodecs"
        )
    return getattr(imagecodecs, f"{prefix}_encode"), getattr(imagecodecs, f"{prefix}_decode")


def _integers(width: int) -> str:
    """Single bytes are unsigned in FITS."""
    return "u1" if width == 1 else f"i{width}"


class Codec:
    """NOCOMPRESS, which leaves the bytes as they are. `width` is the most that a value can take."""

    def __init__(self, width: int = 8) -> None:
        self._width = width

    def encode(self, values: Array) -> bytes:
        return values.astype(values.dtype.newbyteorder(">"), copy=False).tobytes()

    def encode_usual(self, tiles: Array) -> list[bytes | None]:
        """The code of those in a run of like tiles that are done faster together."""
        return [None] * len(tiles)

    def decode(self, data: memoryview, shape: Sequence[int]) -> Array:
        return np.frombuffer(data, ">" + _integers(self._width_of(len(data), shape)))

    def constant(self, data: memoryview, shape: Sequence[int]) -> Array | None:
        """A tile that takes no memory, if this is code that gives one value to any number."""
        return None

    def _width_of(self, size: int, shape: Sequence[int]) -> int:
        width, extra = divmod(size, count := math.prod(shape))
        if extra or width not in (1, 2, 4, 8) or width > self._width:
            raise FormatError(f"it holds {size} bytes, which are not {count} values")
        return width


class Gzip(Codec):
    """GZIP_2 is `shuffled`: the first byte of every value, then the second, and so on."""

    def __init__(self, width: int = 8, shuffled: bool = False) -> None:
        super().__init__(width)
        self._shuffled = shuffled

    def encode(self, values: Array) -> bytes:
        plain = super().encode(values)
        if self._shuffled:
            plain = np.frombuffer(plain, np.uint8).reshape(-1, values.itemsize).T.tobytes()
        packed: bytes = _zlib.compress(plain, wbits=31)
        return packed

    def decode(self, data: memoryview, shape: Sequence[int]) -> Array:
        most = self._width * math.prod(shape)
        stream = _zlib.decompressobj(31 if data[:2].tobytes() == b"\x1f\x8b" else 15)
        try:
            plain = stream.decompress(data, most + 1)
        except _zlib.error as error:
            raise FormatError(f"gzip cannot unpack it ({error})") from None
        if not stream.eof or len(plain) > most:
            fault = f"holds more than {most} bytes" if len(plain) > most else "is cut short"
            raise FormatError(f"its gzip stream {fault}")
        width = self._width_of(len(plain), shape)
        if self._shuffled and width > 1:
            plain = np.stack(list(np.frombuffer(plain, np.uint8).reshape(width, -1)), axis=1)
        return np.frombuffer(plain, ">" + _integers(width))


class Rice(Codec):
    """A `thorough` one also finds bytes that the decoder left over, at twice the cost."""

    def __init__(self, width: float = 4, block: float = RICE_BLOCK, thorough: bool = True) -> None:
        if width not in (1, 2, 4):
            raise FormatError(f"BYTEPIX is {width}, but RICE_1 is read only for 1, 2 and 4")
        if block not in range(1, _LONGEST_RICE_BLOCK + 1):
            raise FormatError(f"BLOCKSIZE is {block}, expected 16 or 32")
        self._encode, self._decode = _library("RICE_1", "rcomp")
        self._dtype, self._block = np.dtype(_integers(int(width))), int(block)
        self._thorough = thorough
        # The decoder sees that it has passed the end only after a block, and a run of zeros keeps
        # it going. So it is given ones to run into.
        self._guard = b"\xff" * (8 * self._block + 8)

    def encode(self, values: Array) -> bytes:
        packed: bytes = self._encode(values.astype(self._dtype).reshape(-1), nblock=self._block)
        return packed

    def encode_usual(self, tiles: Array) -> list[bytes | None]:
        from fitsstream.data.tiles.rice import BLOCK, rice_codes, suits

        flat = tiles.reshape(len(tiles), -1)
        if self._block != BLOCK or not suits(flat):
            return super().encode_usual(tiles)
        return rice_codes(flat.astype(self._dtype, copy=False))

    def decode(self, data: memoryview, shape: Sequence[int]) -> Array:
        guarded, count = memoryview(b"".join((data, self._guard))), math.prod(shape)
        values = self._attempt(guarded[: len(data)], count)
        if values is None:
            raise FormatError(f"its {len(data)} bytes of Rice code end before its {count} values")
        if self._thorough:
            used = len(data.tobytes().rstrip(b"\0"))  # zeros may be padding
            if self._attempt(guarded[: max(used - 1, 0)], count) is not None:
                raise FormatError(f"its Rice code goes on after its {count} values")
        return values

    def _attempt(self, data: memoryview, count: int) -> Array | None:
        # The first value is stored whole, and no block takes under 3 bits.
        if 8 * (len(data) - self._dtype.itemsize) * self._block < 3 * count:
            return None
        try:
            values: Array = self._decode(data, (count,), self._dtype, nblock=self._block)
        except (RuntimeError, ValueError):
            return None
        return values


def _sides(hcompressed: memoryview) -> tuple[int, int]:
    return int.from_bytes(hcompressed[2:6]), int.from_bytes(hcompressed[6:10])


class Hcompress(Codec):
    """A `thorough` one also finds code that ends early, at twice the cost."""

    SHORTEST_SIDE = 4

    def __init__(self, smooth: bool = False, thorough: bool = True) -> None:
        self._encode, self._decode = _library("HCOMPRESS_1", "hcomp")
        self._smooth, self._thorough = int(smooth), thorough

    def encode(self, values: Array, scale: int = 0) -> bytes:
        """A `scale` above 1 loses detail. The code itself says which it has."""
        plane = values.astype(values.dtype.newbyteorder("=")).squeeze()
        packed: bytes = self._encode(plane, scale, out=8 * plane.size + 1024)
        return packed

    def decode(self, data: memoryview, shape: Sequence[int]) -> Array:
        # The decoder would reserve memory for whatever size the tile claims.
        if not self._has_shape(data, shape):
            rows, columns = _sides(data)
            raise FormatError(f"it claims to be {columns} x {rows} pixels")
        # Past the end, the decoder reads zeros. Whole code is the same whatever follows it.
        other = _zlib.crc32(self._values(bytes(data) + b"\xff" * 8)) if self._thorough else None
        values = self._values(data)
        if other is not None and other != _zlib.crc32(values):
            raise FormatError(f"its {len(data)} bytes of HCOMPRESS code end early")
        return values

    def constant(self, data: memoryview, shape: Sequence[int]) -> Array | None:
        """Such code has a sum and no bit planes. Its value depends on the longer side alone."""
        if data[22:] != bytes(4) or not self._has_shape(data, shape):
            return None
        if (longer := max(_sides(data))) > _LONGEST_STRIP:
            return None
        sides = self.SHORTEST_SIDE.to_bytes(4) + longer.to_bytes(4)
        strip = self._values(b"".join((data[:2], sides, data[10:])))
        return np.broadcast_to(strip[0], math.prod(shape)) if (strip == strip[0]).all() else None

    def _has_shape(self, data: memoryview, shape: Sequence[int]) -> bool:
        return [side for side in _sides(data) if side != 1] == [side for side in shape if side != 1]

    def _values(self, data: bytes | memoryview) -> Array:
        try:
            values: Array = self._decode(data, smooth=self._smooth)
        except (RuntimeError, ValueError) as error:
            raise FormatError(f"it is not HCOMPRESS code ({error})") from None
        return values.reshape(-1)


class Plio(Codec):
    def __init__(self) -> None:
        self._encode, self._decode = _library("PLIO_1", "plio")

    def encode(self, values: Array) -> bytes:
        if (outside := values[(values < 0) | (values >= _PLIO_VALUES)]).size:
            raise StageError(f"PLIO_1 stores 0 to {_PLIO_VALUES - 1}, not {outside[0]}")
        room = 2 * (_PLIO_HEADER + 4 * values.size)
        packed = self._encode(values.astype(np.int32).reshape(-1), out=room)
        return _whole_list(np.frombuffer(packed, np.int16), values.size).astype(">i2").tobytes()

    def decode(self, data: memoryview, shape: Sequence[int]) -> Array:
        words = np.frombuffer(data, ">i2", len(data) // 2).astype(np.int16)
        if len(words) >= _PLIO_HEADER and words[2] < 0:  # the first form had another header
            words = _whole_list(words, math.prod(shape))
        try:
            values: Array = self._decode(words.view(np.uint8), math.prod(shape))
        except (RuntimeError, ValueError) as error:
            raise FormatError(f"it is not a PLIO line list ({error})") from None
        return values

    def constant(self, data: memoryview, shape: Sequence[int]) -> Array | None:
        """An empty list stands for zeros."""
        if len(data) != 2 * _PLIO_HEADER or data[2:10] != _EMPTY_LIST:
            return None
        return np.broadcast_to(np.int32(0), math.prod(shape))


def _whole_list(words: Array, count: int) -> Array:
    """A line list, checked to have `count` values, as the decoder makes up any that are lacking."""
    start, stop = int(words[1]), int(words[3]) + (int(words[4]) << 15)
    if not _PLIO_HEADER <= start <= stop <= len(words):
        raise FormatError(f"its line list claims {stop} words, but has {len(words)}")
    body = words[start:stop].copy()
    if (found := _pixels_listed(body)) == count or not len(body):
        return words
    # For 4095 zeros and a lone value, the encoders overflow into a word that drops the zeros.
    slips = np.flatnonzero(body == 0x6000)
    if found + 4095 * len(slips) != count:
        raise FormatError(f"its line list has {found} values, not {count}")
    body[slips] = 0x4001
    words = np.concatenate([words[:start], np.insert(body, slips, 4095)])
    words[4], words[3] = divmod(len(words), 1 << 15)
    return words


def _pixels_listed(words: Array) -> int:
    """Each word is an operation and a 12-bit number; operation 1 takes the next word as well."""
    operations, places = words >> 12, np.arange(len(words))
    last_other = np.maximum.accumulate(np.where(operations == 1, -1, places))
    operations[1:][(places - last_other)[:-1] % 2 == 1] = 1
    runs = (operations == 0) | (operations == 4) | (operations == 5)
    return int((words[runs] & 0xFFF).sum()) + int(np.count_nonzero(operations >= 6))


def codec_named(
    name: str, width: int, parameters: Mapping[str, float], thorough: bool = True
) -> Codec:
    """The algorithm for a ZCMPTYPE or ZCTYPn, and values of at most `width` bytes."""
    match name:
        case "RICE_1" | "RICE_ONE":
            block = parameters.get("BLOCKSIZE", RICE_BLOCK)
            return Rice(parameters.get("BYTEPIX", 4), block, thorough)
        case "GZIP_1" | "GZIP_2":
            return Gzip(width, shuffled=name == "GZIP_2")
        case "HCOMPRESS_1":
            return Hcompress(bool(parameters.get("SMOOTH")), thorough)
        case "PLIO_1":
            return Plio()
        case "NOCOMPRESS":
            return Codec(width)
    raise FormatError(f"{name!r} is not a compression algorithm of the standard")
