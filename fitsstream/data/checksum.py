"""The ones' complement sum of data that arrives in pieces (FITS 4.0 appendix J)."""

from __future__ import annotations

import numpy as np

from fitsstream.core.checksum import fold

_BLOCK = 1 << 16  # words at a time: the swapped copy stays in the processor's cache


class DataSum:
    """The sum of the bytes given so far, which may be cut anywhere."""

    def __init__(self) -> None:
        self.value = 0
        self._size = 0

    def update(self, data: bytes | memoryview) -> None:
        whole, extra = divmod(len(data), 4)
        words = np.frombuffer(data, ">u4", whole)
        total = int.from_bytes(data[4 * whole :]) << 8 * (4 - extra)
        for start in range(0, whole, _BLOCK):
            total += int(words[start : start + _BLOCK].sum(dtype=np.uint64))
        # A piece that starts inside a word has the same sum, rotated by that many bytes.
        self.value = fold(self.value + (total << 8 * (-self._size % 4)))
        self._size += len(data)
