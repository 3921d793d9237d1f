"""Arrays of many lengths, and moving them about without a Python step for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fitsstream.core.errors import UsageError
from fitsstream.data.scaling import Array, concatenate, split_nulls, with_nulls

_LONG = 128  # elements; from this mean length on, slicing beats an index for every element
_SPARSE = 8  # elements for each wanted one, beyond which a mask is slower than an index
_DENSE = 8 << 20  # bytes; pieces that lie within this much are fetched by one read


def elements(values: Array | Ragged) -> Array:
    """The one array that holds a column's values, whether or not its cells vary in length."""
    return values.values if isinstance(values, Ragged) else values


def offsets_of(lengths: Array) -> Array:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def gather(source: Array, starts: Array, lengths: Array) -> Array:
    """`source[start : start + length]` for each pair, joined. It may be a view of `source`."""
    if not (filled := lengths > 0).all():
        starts, lengths = starts[filled], lengths[filled]
    if not len(starts):
        return source[:0]
    ends = starts + lengths
    if (starts[1:] == ends[:-1]).all():
        return source[starts[0] : ends[-1]]
    if source.dtype == np.uint8:  # whole words move several times faster than their bytes
        word = int(np.bitwise_or.reduce(starts | lengths)) | 8
        if (word := word & -word) > 1:
            words = source[: len(source) // word * word].view(f"u{word}")
            return gather(words, starts // word, lengths // word).view(np.uint8)
    offsets = offsets_of(lengths)
    if offsets[-1] >= _LONG * len(starts):
        slices = map(slice, starts.tolist(), ends.tolist())
        return np.concatenate(list(map(source.__getitem__, slices)))
    if ends[-1] - starts[0] <= _SPARSE * offsets[-1] and (starts[1:] >= ends[:-1]).all():
        runs = np.diff(np.stack([starts, ends], axis=1).ravel())  # wanted and unwanted, in turn
        wanted = np.repeat(np.arange(len(runs)) % 2 == 0, runs)
        chosen: Array = source[starts[0] : ends[-1]][wanted]
        return chosen
    index = np.repeat(starts - offsets[:-1], lengths)
    index += np.arange(len(index))
    return source.take(index)


def fetch(
    read: Callable[[int, int], bytes | Array], starts: Array, lengths: Array
) -> tuple[Array, Array]:
    """The bytes that these pieces cover, each byte once, and where each piece starts in them.

    `read(offset, size)` is called once if the pieces lie close, else once for each run of them.
    """
    filled = lengths > 0
    if not filled.any():
        return np.zeros(0, np.uint8), np.zeros(len(starts), np.int64)
    offsets, low = offsets_of(lengths), int(starts[filled.argmax()])
    places = offsets[:-1] * filled
    if not ((starts - places != low) & filled).any():  # as nearly every writer leaves them
        return np.frombuffer(read(low, int(offsets[-1])), np.uint8), places
    order = np.flatnonzero(filled)
    firsts, sizes = starts[order], lengths[order]
    span = int(firsts[-1] + sizes[-1]) - low
    if span <= _DENSE and (firsts[1:] >= firsts[:-1] + sizes[:-1]).all():  # as a filter does
        return gather(np.frombuffer(read(low, span), np.uint8), firsts - low, sizes), places
    order = order[np.argsort(firsts, kind="stable")]
    starts = starts[order]
    reach = np.maximum.accumulate(starts + lengths[order])
    opens = np.concatenate([[True], starts[1:] > reach[:-1]])
    run_starts = starts[opens]
    run_lengths = reach[np.append(opens[1:], True)] - run_starts
    run = np.cumsum(opens) - 1
    places[order] = offsets_of(run_lengths)[run] + starts - run_starts[run]
    low, span = int(starts[0]), int(reach[-1] - starts[0])
    if span <= _DENSE or len(run_starts) == 1:
        near = np.frombuffer(read(low, span), np.uint8)
        return gather(near, run_starts - low, run_lengths), places
    runs: Iterable[Any] = map(read, run_starts.tolist(), run_lengths.tolist())
    return np.frombuffer(b"".join(runs), np.uint8), places


class Ragged(Sequence[Any]):
    """A variable-length column: row `i` is `values[offsets[i] : offsets[i + 1]]`.

    Indexing with an integer gives that row; with a slice, a mask or indexes, another Ragged.
    """

    __slots__ = ("__weakref__", "offsets", "values")

    def __init__(self, values: Array, offsets: Array) -> None:
        self.values: Array = np.asanyarray(values)
        self.offsets: Array = np.asarray(offsets, np.int64)
        edges = self.offsets
        if self.values.ndim != 1 or edges.ndim != 1 or not len(edges):
            raise UsageError("a Ragged takes flat values, and one more offset than it has rows")
        if edges[0] != 0 or edges[-1] != len(self.values) or (self.lengths < 0).any():
            raise UsageError("the offsets of a Ragged must rise from 0 to the number of values")

    @classmethod
    def from_arrays(cls, arrays: Iterable[Any]) -> Ragged:
        rows = list(map(np.ravel, arrays))
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        # An empty list is an array of floats to numpy, and must not decide the type.
        return cls(
            concatenate(list(filter(len, rows)) or rows or [np.zeros(0)]), offsets_of(lengths)
        )

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            row = range(len(self))[index]
            return self.values[self.offsets[row] : self.offsets[row + 1]]
        return runs(self.values, self.offsets[:-1][index], self.lengths[index])

    def __iter__(self) -> Iterator[Array]:
        edges = self.offsets.tolist()
        return map(self.values.__getitem__, map(slice, edges, edges[1:]))

    def tolist(self) -> list[list[Any]]:
        flat, edges = self.values.tolist(), self.offsets.tolist()
        return list(map(flat.__getitem__, map(slice, edges, edges[1:])))

    def __repr__(self) -> str:
        return f"<Ragged of {len(self)} rows, {len(self.values)} {self.values.dtype} values>"


def runs(values: Array, starts: Array, lengths: Array) -> Ragged:
    """These runs of flat values, one to a row."""
    plain, nulls = split_nulls(values)
    nulls = None if nulls is None else gather(nulls, starts, lengths)
    picked = gather(np.ascontiguousarray(plain), starts, lengths)
    return Ragged(with_nulls(picked, nulls), offsets_of(lengths))
