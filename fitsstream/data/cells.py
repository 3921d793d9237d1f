"""Cells with more structure than a Batch gives them: substrings, and TDIM on heap arrays."""

from __future__ import annotations

import math

import numpy as np

from fitsstream.data.batch import Rows
from fitsstream.data.fields import decode_text, field_bytes, ragged_text
from fitsstream.data.ragged import Ragged, gather, offsets_of, runs
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column


def without_fill(arrays: Ragged, axes: tuple[int, ...]) -> Ragged:
    """Elements beyond TDIM are undefined (FITS 3.0 section 7.3.2)."""
    lengths, size = arrays.lengths, math.prod(axes)
    if lengths.max(initial=0) <= size:
        return arrays
    return runs(arrays.values, arrays.offsets[:-1], np.minimum(lengths, size))


def substrings(rows: Rows, column: Column) -> Array | Ragged:
    """The strings in each cell of a column that has `substring`."""
    width = column.substring
    if column.in_heap:
        data, (sizes, starts) = rows.heap, rows.spans[column.number].T
    elif column.delimiter is None:
        count = column.width // width  # what is left over is undefined
        cells = field_bytes(rows.data, column)[:, : count * width]
        return decode_text(cells.reshape(len(rows), count, width))
    else:
        data, sizes = field_bytes(rows.data, column).reshape(-1), np.full(len(rows), column.width)
        starts = offsets_of(sizes)[:-1]
    if column.delimiter is not None:
        return _delimited(gather(data, starts, sizes), offsets_of(sizes), column.delimiter)
    # A writer may leave out the padding of the last string.
    counts = -(-sizes // width)
    offsets = offsets_of(counts)
    before = width * (np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts))
    lengths = np.minimum(width, np.repeat(sizes, counts) - before)
    return Ragged(ragged_text(gather(data, starts, sizes), lengths), offsets)


def _delimited(data: Array, edges: Array, delimiter: int) -> Ragged:
    """A NUL ends the last string of a cell, and a cell that starts with one has none."""
    nuls = np.append(np.flatnonzero(data == 0), len(data))
    starts = edges[:-1]
    sizes = np.minimum(nuls[np.searchsorted(nuls, starts)], edges[1:]) - starts
    data, edges = gather(data, starts, sizes), offsets_of(sizes)
    marks = data == delimiter
    counts = np.diff(offsets_of(marks)[edges]) + (sizes > 0)
    ends = np.sort(np.concatenate([np.flatnonzero(marks), edges[1:][sizes > 0]]))
    lengths = np.diff(offsets_of(~marks)[ends], prepend=0)
    return Ragged(ragged_text(data[~marks], lengths), offsets_of(counts))
