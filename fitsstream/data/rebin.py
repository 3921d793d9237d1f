"""Summing neighbouring pixels of an array that arrives flat, in pieces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fitsstream.data.scaling import Array

_LONGEST_ROW = 1 << 17  # of which the sums are held at full length


class AxisSums:
    """Adds each `factor` steps along one axis, and drops the steps that are left over.

    The stream is seen as periods of `length` blocks of `inner` values. Only one block of partial
    sums is held, so a chain of these, one for each axis, holds one row or plane of the result.
    `add` may be any operation of which 0 is the identity, such as the OR of quality bits.
    The sums are of type `dtype`, or else of that of the values.
    """

    def __init__(
        self,
        length: int,
        inner: int,
        factor: int,
        add: np.ufunc = np.add,
        dtype: type | None = None,
    ) -> None:
        self._add, self._dtype = add, dtype
        self._inner = inner
        self._factor = factor
        self._group = inner * factor
        self._used = length // factor * self._group
        self._period = length * inner
        self._at = 0  # in the period
        self._partial: Array | None = None

    def feed(self, values: Array) -> Iterator[Array]:
        while len(values):
            taken, sums = self._next(values)
            values, self._at = values[taken:], (self._at + taken) % self._period
            if sums is not None:
                yield sums

    def _next(self, values: Array) -> tuple[int, Array | None]:
        """Take the largest whole unit that starts here: periods, groups, blocks or less."""
        at, inner = self._at, self._inner
        if at == 0 and (periods := len(values) // self._period):
            taken = periods * self._period
            return taken, self._sums(values[:taken].reshape(periods, -1)[:, : self._used])
        if at >= self._used:
            return min(len(values), self._period - at), None
        in_group, in_block = at % self._group, at % inner
        if in_group == 0 and (groups := min(len(values), self._used - at) // self._group):
            return groups * self._group, self._sums(values[None, : groups * self._group])

        self._partial = self._partial_up_to(min(inner, in_block + len(values)), values)
        if in_block == 0 and (blocks := min(len(values), self._group - in_group) // inner):
            taken = blocks * inner
            part = self._partial
            more = self._add.reduce(values[:taken].reshape(blocks, inner), 0, part.dtype)
        else:
            taken = min(len(values), inner - in_block)
            part, more = self._partial[in_block : in_block + taken], values[:taken]
        self._add(part, more, out=part)
        if in_group + taken < self._group:
            return taken, None
        sums, self._partial = self._partial, None
        return taken, sums

    def _partial_up_to(self, size: int, values: Array) -> Array:
        """A block is as long as a header says, so the sums grow only as their values come."""
        old = values[:0] if self._partial is None else self._partial
        if len(old) >= size:
            return old
        new = np.zeros(min(self._inner, 8 * size), self._dtype or values.dtype)
        new[: len(old)] = old
        return new

    def _sums(self, runs: Array) -> Array:
        groups = runs.reshape(len(runs), -1, self._factor, self._inner)
        dtype = self._dtype or runs.dtype
        if self._inner > 1 or not 1 < self._factor <= 8:
            return np.asarray(self._add.reduce(groups, 2, dtype)).reshape(-1)
        # numpy is slow to reduce a short last axis.
        sums: Array = self._add(groups[:, :, 0], groups[:, :, 1], dtype=dtype)
        for step in range(2, self._factor):
            self._add(sums, groups[:, :, step], out=sums)
        return sums.reshape(-1)


class BlockSums:
    """Sums along every axis. Both `axes` and `factors` have NAXIS1 first."""

    def __init__(
        self, axes: Sequence[int], factors: Sequence[int], add: np.ufunc, dtype: type | None = None
    ) -> None:
        steps, inner = [], 1
        for size, factor in zip(axes, factors, strict=True):
            steps.append((size, inner, factor))
            inner *= size // factor
        if len(axes) > 1 and 16 <= axes[0] <= _LONGEST_ROW:
            # Whole rows are added fastest, and that leaves fewer neighbours to add.
            steps[:2] = (axes[1], axes[0], factors[1]), steps[0]
        self._chain = [AxisSums(*step, add, dtype) for step in steps if step[2] > 1]
        self._dtype = dtype

    def feed(self, values: Array) -> list[Array]:
        pieces = [values if self._chain else values.astype(self._dtype or values.dtype, copy=False)]
        for link in self._chain:
            pieces = [sums for piece in pieces for sums in link.feed(piece)]
        return pieces

    @property
    def is_clear(self) -> bool:
        """Whether all its unfinished sums are known to be 0."""
        return all(link._partial is None for link in self._chain)

    def catch_up(self, other: BlockSums) -> None:
        """While clear, go to where the other is, as if fed with zeros."""
        for mine, theirs in zip(self._chain, other._chain, strict=True):
            mine._at = theirs._at
