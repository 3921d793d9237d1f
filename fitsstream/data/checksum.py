"""The ones' complement sum of data that arrives in pieces (FITS 4.0 appendix J)."""

from __future__ import annotations

import numpy as np

from fitsstream.core.checksum import fold

_LINE = 8192  # bytes
_BLOCK = 256 * _LINE  # the bytes in one place of so many lines sum to less than 2**16
_WORTH_LINES = 16 * _LINE  # less is summed sooner word by word
_WORD = np.dtype(">u4")


class DataSum:
    """The sum of the bytes given so far, which may be cut anywhere."""

    def __init__(self) -> None:
        self.value = 0
        self._size = 0

    def update(self, data: bytes | memoryview) -> None:
        if not (view := memoryview(data)):
            return
        lines = len(view) // _LINE * _LINE if len(view) >= _WORTH_LINES else 0
        words = len(view) // 4 * 4
        total = sum_of(view[lines:words]) + int.from_bytes(bytes(view[words:]).ljust(4, b"\0"))
        for at in range(0, lines, _BLOCK):
            total += _sum_lines(view[at : min(at + _BLOCK, lines)])
        # A piece that starts inside a word has the same sum, rotated by that many bytes.
        self.value = fold(self.value + (total << 8 * (-self._size % 4)))
        self._size += len(view)


def sum_of(words: bytes | memoryview) -> int:
    """The plain sum of a few whole words."""
    return int(np.add.reduce(np.frombuffer(words, _WORD), dtype=np.uint64))


def _sum_lines(block: memoryview) -> int:
    """The plain sum of big-endian words, found by adding the lines place by place.

    Nothing is swapped or widened on the way, which would take most of the time.
    """
    pairs = np.frombuffer(block, "<u2").reshape(-1, _LINE // 2)
    seconds = np.add.reduce(pairs >> 8, axis=0, dtype=np.uint16)
    # The sum of the pairs wraps round, but what is left of it without the second bytes is exact.
    firsts = np.add.reduce(pairs, axis=0, dtype=np.uint16) - (seconds << 8)
    places = firsts[::2], seconds[::2], firsts[1::2], seconds[1::2]
    return sum(int(place.sum()) << 8 * (3 - n) for n, place in enumerate(places))
