import struct

import pytest

from fitsstream.data.checksum import DataSum
from tests.support import noise, ragged


def plain_sum(data):
    total = sum(struct.unpack(f">{len(data) // 4}I", data))
    while total >> 32:
        total = (total >> 32) + (total & 0xFFFFFFFF)
    return total


@pytest.mark.parametrize("unit", [noise(4096), b"\xff", b"\xff\0", b"\0\xff", b"\0"], ids=len)
def test_long_pieces_at_any_alignment_and_with_every_carry(unit):
    data = (unit * (4_400_000 // len(unit)))[: 4 << 20] + bytes([0, 0, 0, any(unit)])
    expected = plain_sum(data)
    for pieces in ([data], [data[:1], memoryview(data)[1:]], ragged(data, most=300_000)):
        total = DataSum()
        for piece in pieces:
            total.update(piece)
        assert total.value == expected
