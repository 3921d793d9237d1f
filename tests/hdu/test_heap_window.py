from contextlib import closing

import numpy as np
import pytest

from fitsstream.hdu.tables.heap_window import HeapWindow


@pytest.mark.parametrize("lag", [0, 10, 300, 5000])
def test_all_from_the_floor_on_can_be_read(lag):
    rng, floor = np.random.default_rng(lag), 0
    heap = rng.bytes(20_000)
    with closing(HeapWindow(None)) as window:
        while (at := window.received) < len(heap):
            floor = max(floor, at + int(rng.integers(-lag - 50, 50 - lag)))
            window.receive(memoryview(heap)[at : at + rng.integers(0, 100)], floor)
            if floor < window.received:
                start, stop = sorted(rng.integers(floor, window.received + 1, 2).tolist())
                assert window.read(start, stop - start) == heap[start:stop]
                assert window.read(floor, window.received - floor) == heap[floor : window.received]
