"""Each way of collecting pieces of a heap, against plain slicing."""

import numpy as np
import pytest

from fitsstream.data.ragged import fetch, gather


@pytest.mark.parametrize("unit", [1, 4])
@pytest.mark.parametrize("widest_gap", [0, 3, 200, -3], ids=["none", "close", "sparse", "shared"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_pieces_are_those_that_slices_give(shuffled, widest_gap, unit):
    rng = np.random.default_rng(0)
    lengths = rng.integers(0, 9, 300) * unit
    gaps = rng.integers(0, abs(widest_gap) + 1, 300) * np.sign(widest_gap) * unit
    starts = 400 + np.cumsum(lengths + gaps) - lengths
    order = rng.permutation(300) if shuffled else np.arange(300)
    starts, lengths = starts[order], lengths[order]
    source = rng.integers(0, 256, 300_000).astype(np.uint8)
    right = [source[at : at + size].tobytes() for at, size in zip(starts, lengths, strict=True)]

    assert gather(source, starts, lengths).tobytes() == b"".join(right)
    heap, places = fetch(lambda at, size: source[at : at + size], starts, lengths)
    assert [heap[at : at + n].tobytes() for at, n in zip(places, lengths, strict=True)] == right
    assert len(heap) <= lengths.sum()
