import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.stages import columns, rows, where
from tests.support import (
    assert_valid,
    astropy_open,
    headers_of,
    noise,
    peak_memory,
    piped,
    ragged,
)
from tests.support.arrays import assert_same, heap_table, read_all


def arrays(data, **options):
    return [bytes(row) for row in read_all(ragged(data, **options))[1]["V"]]


spans_in_200_bytes = st.lists(st.tuples(st.integers(0, 50), st.integers(0, 150)), max_size=30)


@given(spans_in_200_bytes, st.integers(0, 3000), st.sampled_from(["PB", "QB"]))
def test_any_order_gaps_and_aliasing(spans, gap, tform):
    heap = noise(200)
    data = heap_table(spans, heap, gap, tform)
    expected = [heap[start : start + count] for count, start in spans]
    assert arrays(data) == expected
    out = piped(ragged(data), where("N % 2 == 0"))
    assert arrays(out) == expected[::2]
    covered = {at for count, start in spans[::2] for at in range(start, start + count)}
    assert headers_of(out)[1]["PCOUNT"] == len(covered)


def test_unaligned_scaled_values_with_nulls():
    heap = b"." + np.array([-32768, 5, 7], ">i2").tobytes()
    data = heap_table([(2, 3), (0, 999), (3, 1)], heap, tform="PI", TZERO2=32768, TNULL2=7)
    column = read_all(data)[1]["V"]
    assert column.tolist() == [[32773, None], [], [0, 32773, None]]
    assert (column.values.dtype, column.offsets.tolist()) == (np.uint16, [0, 2, 2, 5])
    assert column[::-1].tolist() == column.tolist()[::-1]
    assert read_all(data, raw=True)[1]["V"][-1].tolist() == [-32768, 5, 7]


def test_text_bits_and_logicals():
    def read(tform, spans, heap):
        return read_all(heap_table(spans, heap, tform=tform))[1]["V"].tolist()

    assert read("PA", [(4, 0), (0, 0), (4, 4)], b" ab c\0de") == [" ab", "", "c"]
    assert read("PX", [(3, 0), (9, 1)], b"\xa0\x00\x80") == [[1, 0, 1], [0] * 8 + [1]]
    assert read("PL", [(3, 0)], b"TF\0") == [[True, False, None]]


@pytest.mark.parametrize("span", [(3, 8), (11, 0), (1, -1), (-1, 0), (2**62, 0)])
def test_a_descriptor_outside_the_heap_names_row_and_column(span):
    data = heap_table([(10, 0), span], bytes(10), gap=7, tform="QB")
    for attempt in (read_all, lambda data: piped(data, rows("2:"))):
        with pytest.raises(
            fs.FormatError, match=r"HDU 1: row 2 of V has .* outside the heap of 10"
        ):
            attempt(data)
    assert read_all(piped(data, columns("N")))[1]["N"].tolist() == [0, 1]


ORDERS = {
    "rising": lambda n: np.arange(n),
    "falling": lambda n: np.arange(n)[::-1],
    "random": np.random.default_rng(0).permutation,
    "two runs": lambda n: np.arange(n).reshape(2, -1).T.ravel(),
}


@pytest.mark.parametrize("order", ORDERS)
def test_a_heap_of_many_batches(order):
    heap, slots = noise(80_000 * 150), ORDERS[order](80_000)
    data = heap_table(np.column_stack([slots % 150, slots * 150]), heap)
    expected = [heap[slot * 150 : slot * 150 + slot % 150] for slot in slots.tolist()]
    assert arrays(data, most=3 << 20) == expected
    out = piped(ragged(data, most=3 << 20), where("N % 3 == 1"))
    assert arrays(out, most=3 << 20) == expected[1::3]
    assert out == piped(data, where("N % 3 == 1"))


def test_a_heap_in_row_order_is_not_spooled_and_rows_come_before_it_ends():
    count, fed = 3000, []
    data = heap_table([(4000, 4000 * n) for n in range(count)], bytes(4000 * count))

    def source():
        for at in range(0, len(data), 1 << 18):
            fed.append(at)
            yield data[at : at + (1 << 18)]

    with fs.read(source(), limits=fs.Limits(spool=5 << 20)).hdus() as hdus:
        batches = next(itertools.islice(hdus, 1, None)).batches()
        first = next(batches)
        assert fed[-1] < len(data) / 3
        assert len(first) + sum(map(len, batches)) == count


def test_shared_arrays_stay_shared():
    out = piped(heap_table([(100_000, 0)] * 1000, noise(100_000)), where("N >= 500"))
    assert headers_of(out)[1]["PCOUNT"] == 100_000


def test_a_wrong_maximum_is_a_warning_and_is_put_right(tmp_path):
    data, out = heap_table([(5, 0)], b"abcde", tform="PB(2)"), bytearray()
    report = (fs.read(data) | rows(1)).run(out)
    assert [each.code for each in report.warnings] == ["array-maximum"]
    assert headers_of(out)[1]["TFORM2"] == "1PB(5)"
    assert_valid(out, tmp_path)


def test_offsets_that_wrapped_past_2_gib():
    size = 2**31 + 2880 * 5 - 2**31 % 2880 - 12
    opening = heap_table([(3, -(2**31) + 1)], b"", PCOUNT=size)[: 5760 + 12]
    zeros = bytes(1 << 24)
    source = [opening, *[zeros] * 128, b".abc".ljust(size - 2**31, b"\0")]
    with fs.read(source).hdus() as hdus:
        assert bytes([hdu.read() for hdu in hdus][1]["V"][0]) == b"abc"
        assert [each.code for each in hdus.warnings] == ["wrapped-offset"]


def test_q_descriptors_when_the_heap_needs_them(monkeypatch, tmp_path):
    monkeypatch.setattr("fitsstream.hdu.tables.writer._P_LIMIT", 10)
    batch = {"A": [np.arange(3), np.arange(2)], "B": np.array([1.5, 2.5]), "C": [[True], []]}
    fs.build(fs.Table(batch)).run(out := bytearray())
    with astropy_open(out) as hdus:
        assert hdus[1].columns.formats == ["1QK(3)", "1D", "1QL(1)"]
        assert_same(fs.Ragged.from_arrays(batch["A"]), hdus[1].data["A"])
        assert hdus[1].data["B"].tolist() == [1.5, 2.5]
    assert_valid(out, tmp_path)


def test_a_heap_larger_than_memory_in_the_worst_order(tmp_path):
    count, size = 28_800, 10_000
    spans = np.column_stack([np.full(count, size), np.arange(count)[::-1] * size])
    (tmp_path / "head").write_bytes(heap_table(spans, b"", PCOUNT=count * size))
    source = f"(cat {tmp_path}/head; head -c {count * size} /dev/zero)"
    assert peak_memory(f"{source} | fitsstream pipe - - where 'N % 4 > 0 && sum(V) == 0'") < 128
