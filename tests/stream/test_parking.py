"""Parked events come back as the same file, with their data in whole rows."""

import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stream.parking import Parking
from tests.support import ragged
from tests.support.arrays import objects, saved, table_hdu


def replayed(events):
    with Parking() as parking:
        for event in events:
            parking.park(event)
        return list(parking.events())


@pytest.mark.parametrize("rows", [3, 400_000])
def test_a_table_that_came_in_scraps_goes_on_in_large_pieces(rows):
    wide = table_hdu(A=("D", np.arange(rows)), B=("J", np.arange(rows)), C=("B", np.ones(rows)))
    data = saved(wide, table_hdu(V=("PJ()", objects([np.arange(n) for n in range(99)]))))
    events = replayed(fs.parse(ragged(data, most=9000)))
    assert b"".join(map(fs.Serializer().feed, events)) == data
    *sizes, _ = (len(each.data) for each in events if isinstance(each, fs.DataEvent))
    assert all(size % 13 == 0 for size in sizes)
    assert (sum(sizes), len(sizes)) == (13 * rows, 1 if rows == 3 else 5)


def test_data_is_not_joined_across_a_skip():
    given = [(b"ab", 0), (b"c", 2), (b"", 3), (b"z", 9)]
    events = replayed(fs.DataEvent(memoryview(data), offset) for data, offset in given)
    assert [(bytes(each.data), each.offset) for each in events] == [(b"abc", 0), *given[2:]]
