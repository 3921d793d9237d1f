"""Sums at the places of a flat array, which takes memory only as points come.

Its size may be a header's word, with a few rows behind it. So until a large one has had enough
points to be worth its memory, it is just a list of them. Either way they are added in their order.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fitsstream.data.scaling import Array, DType

_SMALL = 16 << 20  # bytes
_BYTES_FOR_A_POINT = 512
"""Of the array. A point may touch a page of 2 MiB, so untouched zeros cannot be relied on."""
_PIECE = 1 << 15
# Points wait for each other, as the rows that come between them push the array out of the cache.
_WAITING_POINTS, _WAITING_ARRAYS = 1 << 18, 16


class Sums:
    def __init__(self, size: int, dtype: DType) -> None:
        self.size, self.dtype = size, dtype
        self._count = 0
        self._whole: Array | None = None
        self._points: list[tuple[Array, Array]] = []

    def add(self, places: Array, amounts: Array | float | None = None) -> None:
        """Without amounts, each point counts 1."""
        self._count += len(places)
        if self._count >= 2**31 and self.dtype == np.int32:
            self.dtype = np.dtype(np.int64)
            self._whole = None if self._whole is None else self._whole.astype(np.int64)
        with np.errstate(all="ignore"):  # an amount or a sum may be infinite
            if len(places):
                self._points.append(
                    (places, np.asarray(1 if amounts is None else amounts, self.dtype))
                )
            backed = max(_SMALL, self._count * _BYTES_FOR_A_POINT)
            if self._whole is None and self.size * self.dtype.itemsize <= backed:
                self._whole = np.zeros(self.size, self.dtype)
        if self._whole is not None and (
            len(self._points) >= _WAITING_ARRAYS
            or sum(len(each) for each, _ in self._points) >= _WAITING_POINTS
        ):
            self._settle(self._whole)

    def _settle(self, whole: Array) -> None:
        with np.errstate(all="ignore"):
            for each in self._points:
                np.add.at(whole, *each)  # np.bincount would make an array each time
        self._points.clear()

    def pieces(self) -> Iterator[Array]:
        """The array from its start, cut at places that depend on nothing else."""
        starts = range(0, self.size, _PIECE)
        if self._whole is not None:
            self._settle(self._whole)
            yield from (self._whole[at : at + _PIECE] for at in starts)
            return
        points = [(np.zeros(0, np.intp), np.zeros(0, self.dtype)), *self._points]
        places = np.concatenate([each for each, _ in points])
        amounts = np.concatenate([np.broadcast_to(each, at.shape) for at, each in points])
        order = np.argsort(places, kind="stable")
        places, amounts = places[order], amounts[order]
        for at in starts:
            piece = np.zeros(min(_PIECE, self.size - at), self.dtype)
            inside = slice(*np.searchsorted(places, [at, at + _PIECE]))
            with np.errstate(all="ignore"):
                np.add.at(piece, places[inside] - at, amounts[inside])
            yield piece
