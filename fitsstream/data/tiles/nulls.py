"""Null pixels that are marked tile by tile, where a plain image has one BLANK for all."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.data.scaling import Array, DType
from fitsstream.data.tiles.codecs import Codec, codec_named
from fitsstream.data.tiles.geometry import Tile

_CANDIDATES = 1 << 16


class MaskDecoder:
    """For NULL_PIXEL_MASK, whose integers are 1 at null pixels (FITS 4.0 section 10.2.2)."""

    def __init__(self, name: str) -> None:
        # BYTEPIX is of the pixels, and no keyword gives the width of a mask's Rice code.
        widths = (4, 1, 2) if name.startswith("RICE") else (8,)
        self._codecs: list[Codec] = [codec_named(name, n, {"BYTEPIX": n}) for n in widths]

    def decode(self, data: memoryview, tile: Tile) -> Array:
        readings = []
        for codec in self._codecs:
            with suppress(FormatError):
                readings.append((codec, codec.decode(data, tile.shape)))
        if not readings:
            raise FormatError(f"its null mask is not the code of {tile.size} values")
        if len(readings) > 1:  # a sparse mask is mostly zero bits, which suit any width
            readings.sort(key=lambda each: (each[0].encode(each[1]) != data, (each[1] >> 1).any()))
        return np.asarray(readings[0][1] != 0)


class BlankSurvey:
    """Shown every tile of an integer image, it finds a value that only the nulls will have."""

    def __init__(self, dtype: DType) -> None:
        self.has_nulls = False
        self._limits = np.iinfo(dtype)
        self._used = np.zeros(min(_CANDIDATES, 1 << self._limits.bits), bool)  # from the lowest
        self._stated: list[int] | None = None  # the first ZBLANK, for as long as it would do

    def add(self, values: Array, nulls: Array | None, zblank: int | None) -> None:
        low, high = self._limits.min, self._limits.max
        if nulls is not None and nulls.any():
            self.has_nulls, values = True, values[~nulls]
        if self._stated is None:
            self._stated = [int(zblank)] if zblank is not None and low <= zblank <= high else []
        self._stated = [each for each in self._stated if not (values == each).any()]
        near = values[(values >= low) & (values < low + len(self._used))]
        self._used[near.astype(np.int64) - low] = True

    @property
    def blank(self) -> int | None:
        """None if the pixels leave no value free."""
        if self._stated:
            return self._stated[0]
        return None if self._used.all() else self._limits.min + int(self._used.argmin())
