"""An array that is filled in pieces, without holding the pieces as well."""

from __future__ import annotations

import numpy as np

from fitsstream.data.scaling import Array, DType

_TRUST = 32  # room is made for at most so many times what has come


class Growing:
    """`expected` is a header's word for the length, and reserves little until data backs it."""

    def __init__(self, dtype: DType, cell: tuple[int, ...], expected: int) -> None:
        self._array = np.empty((0, *cell), dtype)
        self._length, self._expected = 0, expected

    def extend(self, values: Array) -> None:
        start, self._length = self._length, self._length + len(values)
        if self._length > len(old := self._array):
            room = self._expected if self._expected >= self._length else 2 * self._length
            while room // _TRUST >= self._length:  # so that the last move is a small one
                room //= _TRUST
            self._array = np.empty((room, *old.shape[1:]), old.dtype)
            self._array[:start] = old[:start]
        self._array[start : self._length] = values

    @property
    def filled(self) -> Array:
        return self._array[: self._length]
