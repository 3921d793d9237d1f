"""Cells that TDIM or TFORM gives a structure, in expressions."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.stages import compute, where
from tests.support import assert_valid, astropy_open, extension, piped, primary, ragged
from tests.support.arrays import fitscopy, heap_table, read_all, saved, table_hdu

SINGLES = saved(
    table_hdu(
        N=("J", np.arange(4)),
        A=("1J", np.array([[1], [2], [9], [3]]), {"dim": "(1)", "null": 9}),
        B=("1D", np.arange(4.0).reshape(4, 1, 1), {"dim": "(1,1)"}),
        V=("3I", np.arange(12).reshape(4, 3)),
        OK=("1L", np.array([[True], [False], [True], [True]]), {"dim": "(1)"}),
        S=("2A", np.array([["a"], ["bb"], ["a"], ["c"]]), {"dim": "(2,1)"}),
    )
)


def kept(data, expression):
    return read_all(piped(ragged(data), where(expression)))[1]["N"].tolist()


def computed(data, expression):
    return read_all(piped(ragged(data), compute(f"NEW={expression}")))[1]["NEW"].tolist()


def in_the_row(cells, tform):
    """Text as it is, beside a row number."""
    rows = b"".join(n.to_bytes(4) + cell for n, cell in enumerate(cells))
    cards = {"TFIELDS": 2, "TTYPE1": "N", "TFORM1": "J", "TTYPE2": "V", "TFORM2": tform}
    axes = 4 + len(cells[0]), len(cells)
    return primary() + extension("BINTABLE", axes=axes, data=rows, **cards)


def in_the_heap(cells, tform, size=1, **cards):
    starts = np.cumsum([0, *map(len, cells)])[:-1]
    spans = [(len(cell) // size, start) for cell, start in zip(cells, starts, strict=True)]
    return heap_table(spans, b"".join(cells), tform=tform, **cards)


@pytest.mark.parametrize("test", ["A > 1", "OK && A < 3", "B + A > 2", "isnull(A)"])
def test_one_element_is_a_number_as_to_cfitsio(test, tmp_path):
    theirs = read_all(fitscopy(SINGLES, f"[1][{test}]", tmp_path))[1]["N"].tolist()
    assert kept(SINGLES, test) == theirs != []


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("A + N", [1, 3, None, 6]),
        ("A[1] + (int) (B[1,1] + B[1])", [1, 4, None, 9]),
        ("(A * 2)[1]", [2, 4, None, 6]),
        ("V[A]", [0, 4, None, 11]),
        ("sum(V * B)", [0, 12, 42, 90]),
        ("sum(A) + nelem(B)", [2, 3, None, 4]),
        ("S == 'a' && S[1] == 'a'", [True, False, True, False]),
    ],
)
def test_one_element_goes_with_anything(expression, values):
    assert computed(SINGLES, expression) == values


def test_an_index_beyond_the_one_element_is_refused():
    with pytest.raises(fs.StageError, match="index 2 is outside 1 to 1"):
        kept(SINGLES, "A[2] > 0")


TEXTS = [b"ab\0cd efg", b"cd \0\0\0ab\0", b"\0xyab cd\0"]


@pytest.mark.parametrize(
    "data",
    [
        in_the_row(TEXTS, "9A3"),
        in_the_row(TEXTS, "9A:SSTR3"),
        in_the_row([text + b"?" for text in TEXTS], "10A3"),
        in_the_heap(TEXTS, "PA(9):SSTR3"),
        in_the_heap([text.rstrip(b"\0") for text in TEXTS], "1PA3(9)"),
        in_the_heap(TEXTS, "PA(9)", TDIM2="(3,3)"),
        in_the_row([b"ab,cd,efg\0", b"cd,,ab\0,,x", b",ab,cd    "], "10A:SSTR3/044"),
        in_the_heap([b"ab cd efg", b"cd  ab\0", b" ab cd"], "PA(9):SSTR3/032"),
    ],
    ids=lambda data: fits.Header.fromstring(data[2880:5760])["TFORM2"],
)
def test_substrings_are_a_vector(data):
    pieces = [computed(data, f"V[{n}]") for n in (1, 2, 3)]
    assert pieces == [["ab", "cd", ""], ["cd", "", "ab"], ["efg", "ab", "cd"]]
    assert kept(data, "V[N + 1] == 'cd'") == [2]
    assert kept(data, "sum(V == 'efg') == 1") == [0]
    assert computed(data, "nelem(V)") == [3, 3, 3]


def test_computed_substrings_are_plain_to_astropy(tmp_path):
    data = in_the_row([b"abcdefghi", b"de fg abc"], "9A3")
    out = piped(data, compute("ALL=V", "LAST=V[3]"))
    assert_valid(out, tmp_path)
    with astropy_open(out) as hdus:
        assert np.strings.rstrip(hdus[1].data["ALL"]).tolist() == [
            ["abc", "def", "ghi"],
            ["de", "fg", "abc"],
        ]
        assert list(hdus[1].data["LAST"]) == ["ghi", "abc"]


def test_a_batch_has_all_the_substrings_in_one_string():
    for data in (in_the_row(TEXTS, "9A3"), in_the_heap(TEXTS, "PA(9)", TDIM2="(3,3)")):
        assert read_all(data)[1]["V"].tolist() == ["ab cd efg", "cd    ab", "   ab cd"]


@pytest.mark.parametrize("tform", ["4A4", "4A9", "4A0", "4A:OTHER"])
def test_text_that_has_no_parts_is_one_string(tform):
    assert kept(in_the_row([b"abcd", b"ab\0d"], tform), "V == 'ab'") == [1]


@given(st.lists(st.text("ab,\0", max_size=6), min_size=1, max_size=6), st.integers(1, 4))
def test_any_delimited_text(cells, index):
    parts = [text.split(",") if (text := cell.partition("\0")[0]) else [] for cell in cells]
    expected = [each[index - 1] if index <= len(each) else "none" for each in parts]
    fixed = in_the_row([cell.encode().ljust(6, b"\0") for cell in cells], "6A:SSTR6/044")
    for data in (fixed, in_the_heap([cell.encode() for cell in cells], "PA:SSTR6/044")):
        assert computed(data, f"defnull(V[{index}], 'none')") == expected
        assert computed(data, "nelem(V)") == list(map(len, parts))


def test_a_varying_number_of_strings_is_not_a_column():
    with pytest.raises(fs.StageError, match="index them"):
        computed(in_the_row([b"a,b"], "3A:SSTR1/044"), "V")


def planes(tdim, *lengths):
    cells = [(np.arange(count) + 10 * n).astype(">i2").tobytes() for n, count in enumerate(lengths)]
    return in_the_heap(cells, "PI", size=2, TDIM2=tdim, TNULL2=21)


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("V[1,2]", [3, None, 23, 33]),
        ("V[2,1]", [1, None, None, 31]),
        ("V[3,2]", [5, None, 25, None]),
        ("V[N + 1, 1]", [0, None, 22, None]),
        ("(V * 2 + N)[1,2]", [6, None, 48, 69]),
        ("V[2]", [[3, 4, 5], [], [23, 24, 25], [33]]),
        ("V[1][3]", [2, None, 22, 32]),
        ("nelem(V)", [6, 0, 6, 4]),
        ("max(V)", [5, None, 25, 33]),
    ],
)
def test_tdim_shapes_whole_empty_long_and_short_arrays(expression, values):
    assert computed(planes("(3,2)", 6, 0, 8, 4), expression) == values


def test_heap_axes_are_in_the_order_of_astropy():
    data = planes("(2,3,2)", 12, 12)
    with astropy_open(data) as hdus:
        assert computed(data, "V[2,3,1]") == [cell[0, 2, 1] for cell in hdus[1].data["V"]]
    with pytest.raises(fs.StageError, match="index 3 is outside 1 to 2"):
        computed(data, "V[3,1,1]")


def test_a_heap_array_of_one_element_is_a_number():
    assert kept(planes("(1)", 1, 0, 1, 1), "V >= 0 && V[1] < 30") == [0, 2]


def test_substrings_come_back_from_parquet(tmp_path):
    fs.read(in_the_row(TEXTS, "9A3")).run(path := tmp_path / "texts.parquet")
    assert computed(piped(path), "V[3]") == ["efg", "ab", "cd"]
