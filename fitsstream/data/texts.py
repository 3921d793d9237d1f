"""Many short texts as spans of one array of bytes, cut and joined with no Python step for each.

A text of `n` bytes is moved as one item of numpy's type `Vn`, through a view that has such an item
at every byte. So the cost is that of a few copies for each text, not of an index for each byte.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fitsstream.data.ragged import offsets_of
from fitsstream.data.scaling import Array

SLACK = 64
"""Spare bytes after the last text, with which short ones are read without copying the array."""


def _windows(data: Array, width: int) -> Array:
    return np.ndarray(max(0, len(data) - width + 1), f"V{width}", data.data, strides=(1,))


@dataclass(frozen=True, slots=True, eq=False)
class Texts:
    data: Array
    starts: Array
    lengths: Array

    @classmethod
    def of(cls, texts: Sequence[bytes]) -> Texts:
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        data = np.frombuffer(b"".join([*texts, bytes(SLACK)]), np.uint8)
        return cls(data, offsets_of(lengths)[:-1], lengths)

    @classmethod
    def of_strings(cls, strings: Array) -> Texts:
        """From a flat array of bytes or of str, which becomes UTF-8."""
        if strings.dtype.kind == "T":
            return cls.of(list(map(str.encode, strings.tolist())))
        codes = np.ascontiguousarray(strings).view("u4" if strings.dtype.kind == "U" else "u1")
        if strings.dtype.kind == "U" and codes.max(initial=0) > 127:
            return cls.of(list(map(str.encode, strings.tolist())))
        starts = np.arange(len(strings)) * (strings.itemsize // codes.itemsize)
        return cls(codes.astype(np.uint8, copy=False), starts, np.strings.str_len(strings))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Array | slice) -> Texts:
        return Texts(self.data, self.starts[index], self.lengths[index])

    def tolist(self) -> list[bytes]:
        spans = map(slice, self.starts.tolist(), (self.starts + self.lengths).tolist())
        return list(map(bytes, map(self.data.data.__getitem__, spans)))

    def heads(self, width: int) -> Array:
        """So many bytes from the start of each, whatever follows it, as the rows of an array."""
        data = self.data
        if self.starts.max(initial=0) + width > len(data):
            data = np.concatenate([data, np.zeros(width, np.uint8)])
        return np.asarray(_windows(data, width)[self.starts]).view(np.uint8).reshape(-1, width)

    def padded(self, width: int | None = None) -> Array:
        """A row of bytes for each, cut or filled with zeros; by default as wide as the longest."""
        width = width or max(1, int(self.lengths.max(initial=0)))
        codes, small = self.heads(width), np.min_scalar_type(width)
        codes *= np.arange(width, dtype=small) < self.lengths.clip(0, width).astype(small)[:, None]
        return codes

    def right_justified(self, width: int) -> Array:
        """A row of bytes for each, with blanks before it. None may be longer."""
        field = np.full(len(self) * width, 32, np.uint8)
        _copy_exactly(field, np.arange(1, len(self) + 1) * width - self.lengths, self)
        return field.reshape(-1, width)

    def holding(self, marked: Array) -> Array:
        """Which have a byte that is marked, given a truth for each byte of `data`."""
        places = np.flatnonzero(marked)
        if not len(places):
            return np.zeros(len(self), bool)
        before = np.searchsorted(places, self.starts)
        return np.asarray(np.searchsorted(places, self.starts + self.lengths) > before)

    def replaced(self, index: Array, others: Texts | bytes) -> Texts:
        """With other texts at a mask or at positions: one for each place, or one for all."""
        others = Texts.of([others]) if isinstance(others, bytes) else others
        starts, lengths = self.starts.copy(), self.lengths.copy()
        starts[index], lengths[index] = others.starts + len(self.data), others.lengths
        return Texts(np.concatenate([self.data, others.data]), starts, lengths)


def joined(*pieces: Texts | bytes) -> Texts:
    """For each row, its text from each piece in turn. The results lie end to end from byte 0."""
    count = next(len(piece) for piece in pieces if isinstance(piece, Texts))
    lengths = np.full(count, sum(len(piece) for piece in pieces if isinstance(piece, bytes)))
    for piece in pieces:
        if isinstance(piece, Texts):
            lengths += piece.lengths
    offsets = offsets_of(lengths)
    data, at = np.empty(offsets[-1] + SLACK, np.uint8), offsets[:-1].copy()
    data[-SLACK:] = 0
    for piece in pieces if count else ():
        if isinstance(piece, bytes):
            if piece:
                _windows(data, len(piece))[at] = np.void(piece)
            at += len(piece)
            continue
        width = int(piece.lengths.max())
        if 0 < width <= (offsets[1:] - at).min():  # later pieces overwrite what is too much
            _windows(data, width)[at] = piece.heads(width).view(f"V{width}")[:, 0]
        else:
            _copy_exactly(data, at, piece)
        at += piece.lengths
    return Texts(data, offsets[:-1], lengths)


def _copy_exactly(data: Array, places: Array, texts: Texts) -> None:
    """A text of `width` to twice as many bytes is covered by its first and its last `width`."""
    starts, lengths = texts.starts, texts.lengths
    while len(lengths):
        width = int(lengths.min())
        due = lengths <= 2 * width
        chosen = slice(None) if due.all() else due
        if width:
            source, target = _windows(texts.data, width), _windows(data, width)
            here, there, rest = starts[chosen], places[chosen], lengths[chosen] - width
            target[there] = source[here]
            target[there + rest] = source[here + rest]
        starts, places, lengths = starts[~due], places[~due], lengths[~due]
