import gzip
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.interop import read_aips
from fitsstream.stages import checksum
from tests.interop.aips_files import DOUBLE, INTEGER, LOGICAL, LONG, SINGLE, aips_file
from tests.support import astropy_open, cli, fitsverify, peak_memory, ragged

COLUMNS = [
    ("ANTENNA", "", INTEGER),
    ("FLAGS", "", 197),
    ("SOURCE", "", 63),
    ("FLUX", "JY", SINGLE),
    ("GOOD", "", LOGICAL),
    ("TIME", "DAYS", DOUBLE),
    ("COUNT", "", LONG),
    ("DELTA X", "DEGREES", SINGLE),
]
ROWS = [
    (n - 20, f"{n * 9973:019b}", f"3C{n}", n / 4, n % 3 == 0, 2445903.5 + n / 7, -70001 * n, -n)
    for n in range(40)
]
NAMES = ["ANTENNA", "FLAGS", "SOURCE", "FLUX", "GOOD", "TIME", "COUNT", "DELTA_X"]
MACHINES = pytest.mark.parametrize(
    ("order", "floats", "options"),
    [(">", "ieee", {}), ("<", "ieee", {"byte_order": "little"}), ("<", "vax", {"floats": "vax"})],
)


def converted(source, codes=(), **options):
    report = read_aips(source, **options).run(out := bytearray())
    assert [warning.code for warning in report.warnings] == list(codes)
    return bytes(out)


def table(data):
    """By astropy: the header, and the rows in the form of ROWS."""

    def plain(cell):
        return "".join("01"[int(bit)] for bit in cell) if isinstance(cell, np.ndarray) else cell

    with astropy_open(data) as hdus:
        return hdus[1].header, [tuple(map(plain, row)) for row in hdus[1].data]


@MACHINES
def test_all_seven_types_in_logical_order(order, floats, options, tmp_path):
    data = converted(ragged(aips_file(COLUMNS, ROWS, order=order, floats=floats)), **options)
    header, rows = table(data)
    assert rows == ROWS
    assert list(header["TTYPE*"].values()) == NAMES
    assert list(header["TFORM*"].values()) == ["1I", "19X", "6A", "1E", "1L", "1D", "1J", "1E"]
    assert dict(header["TUNIT*"]) == {"TUNIT4": "JY", "TUNIT6": "DAYS", "TUNIT8": "DEGREES"}
    assert header.comments["TTYPE8"] == "DELTA X"
    assert fitsverify(data, tmp_path) == ([], [])


@MACHINES
def test_what_the_file_says_of_its_rows(order, floats, options, tmp_path):
    keywords = [
        ("DFREQ", 1.4200137688935051e9),
        ("FGAIN", 0.1),
        ("CARRAY", "VLA"),
        ("JNITER", -100000),
        ("LDONE", True),
        ("LOPEN", False),
        ("IVERS", -3),
        *((f"I{n}", n) for n in range(30)),
    ]
    selections = ["FLUX > 0.5", "X" * 600, "TIME < 3"]
    about = {"keywords": keywords, "sort": (6, -8), "selections": selections, "title": "Clean"}
    source = aips_file(COLUMNS, ROWS, order=order, floats=floats, **about)
    data = converted(source, name="AIPS CC", **options)
    header, _ = table(data)
    found = [(name, header[name]) for name, _ in keywords]
    assert found == [*keywords[:1], ("FGAIN", pytest.approx(0.1, 1e-6)), *keywords[2:]]
    assert [type(value) for _, value in found] == [type(value) for _, value in keywords]
    assert list(header["SELECT*"].values()) == selections
    assert (header["EXTNAME"], header["TITLE"]) == ("AIPS CC", "Clean")
    assert header["TSORTKEY"] == "TIME,-DELTA_X"
    assert list(header["HISTORY"]) == ["AIPS table created 84-07-22 09:30:05 by TACLN"]
    assert fitsverify(data, tmp_path) == ([], [])


@pytest.mark.anyio
async def test_deselected_rows_are_left_out_or_flagged(tmp_path):
    source = gzip.compress(aips_file(COLUMNS, ROWS, deselected={0, 13, 39}))
    await (read_aips(ragged(source)) | checksum()).write(tmp_path / "x.fits")
    data = (tmp_path / "x.fits").read_bytes()
    assert table(data)[1] == ROWS[1:13] + ROWS[14:39]
    assert fitsverify(data, tmp_path) == ([], [])
    await read_aips(source, keep_deselected=True).write(out := bytearray())
    header, rows = table(bytes(out))
    assert header["TTYPE9"] == "SELECTED"
    assert rows == [(*row, n not in (0, 13, 39)) for n, row in enumerate(ROWS)]


@pytest.mark.parametrize(("rows", "deselected"), [([], ()), (ROWS[:2], (0, 1))])
def test_no_rows(rows, deselected, tmp_path):
    data = converted(aips_file(COLUMNS, rows, deselected=deselected))
    assert table(data)[1] == []
    assert fitsverify(data, tmp_path) == ([], [])


@pytest.mark.parametrize("count", [1, 21, 22, 63, 64, 65, 128])
def test_rows_in_a_record_and_records_in_a_row(count):
    columns = [(f"C{n}", f"U{n}", DOUBLE if n else INTEGER) for n in range(count)]
    rows = [tuple(range(n, n + count)) for n in range(7)]
    header, found = table(converted(aips_file(columns, rows, deselected={3})))
    assert found == rows[:3] + rows[4:]
    assert list(header["TTYPE*"].values()) == [title for title, _, _ in columns]
    assert list(header["TUNIT*"].values()) == [unit for _, unit, _ in columns]


def test_vax_floats_from_their_bytes():
    cases = [
        ("8040 0000", 1.0),
        ("20c1 0000", -2.5),
        ("4941 db0f", np.float32(math.pi)),
        ("ff7f ffff", (1 - 2**-24) * 2**127),
        ("8000 0000", 2**-128),
        ("7f00 3412", 0.0),
        ("0080 0000", math.nan),
    ]
    rows = [(bytes.fromhex(text), bytes.fromhex(text) + bytes(4)) for text, _ in cases]
    rows.append((0.0, bytes.fromhex("4941 da0f 21a2 c268")))  # pi, with three bits more than IEEE
    source = aips_file([("F", "", SINGLE), ("D", "", DOUBLE)], rows, order="<", floats="vax")
    expected = [(value, value) for _, value in cases] + [(0, math.pi)]
    np.testing.assert_array_equal(table(converted(source, floats="vax"))[1], expected)


def test_a_count_of_records_that_looks_like_zlib():
    rows = [(n,) for n in range(128 * 368)]
    source = aips_file([("N", "", INTEGER)], [(n % 30000,) for (n,) in rows], order="<")
    assert source[:4] == b"\x78\x01\0\0"
    with astropy_open(converted(source, byte_order="little")) as hdus:
        np.testing.assert_array_equal(hdus[1].data["N"], np.arange(len(rows)) % 30000)


def test_what_fits_cannot_say_as_it_stands(tmp_path):
    columns = [("", "", 43), ("X", "", INTEGER), ("x", "", INTEGER), ("Selected", "", INTEGER)]
    keywords = [
        ("DATE", 84.5),
        ("CONTINUE", "yes"),
        ("I.1", 1),
        ("IN", 1),
        ("IN", 2),
        ("FBAD", math.nan),
        ("ZOO", b"\1\2"),
    ]
    source = aips_file(columns, [("a\xe9\0\xff", 1, 2, 3)], keywords=keywords)
    data = converted(source, ["aips-keyword"] * 2 + ["aips-text"], keep_deselected=True)
    header, rows = table(data)
    assert rows == [("a?", 1, 2, 3, True)]
    assert list(header["TTYPE*"].values()) == ["COL1", "X", "x_3", "Selected", "SELECTED_5"]
    spellings = ["AIPS DATE", "AIPS CONTINUE", "AIPS I.1", "IN", "AIPS IN"]
    assert [header[each] for each in spellings] == [84.5, "yes", 1, 1, 2]
    assert header["HISTORY"][1] == "AIPS keyword 'ZOO' has the bytes 0102eeeeeeeeeeee"
    assert fitsverify(data, tmp_path)[0] == []


SAMPLE = aips_file(COLUMNS, ROWS, keywords=[("IN", 1)], selections=["A"])


def with_word(number, value):
    return SAMPLE[: 2 * number - 2] + struct.pack(">h", value) + SAMPLE[2 * number :]


@pytest.mark.parametrize(
    ("source", "offset", "message"),
    [
        (b"", 0, "ends within its control record"),
        (SAMPLE[:2000], 2000, "ends within the 3584 bytes that precede its rows"),
        (SAMPLE[:4200], 4200, "ends within the record of row 14, of 40"),
        (aips_file(COLUMNS, ROWS, order="<"), 18, "the byte order is little"),
        (bytes(512), 14, "control word 8, the words in a row, is 0.*not an AIPS table"),
        (with_word(9, 14), 16, "the rows in a record, is 14; expected 1 to 13"),
        (with_word(47, 8), 92, "the first record of titles"),
        (with_word(129, 9), 256, "the place of column 1"),
        (with_word(257, 99), 512, "column 1 is said to be at bytes 197-198"),
        (with_word(385, 8), 768, "column 1 has the type code 8"),
        (b"SIMPLE  =" + bytes(600), None, "found FITS"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_files(source, offset, message, tmp_path):
    with pytest.raises(fs.FormatError, match=message) as caught:
        read_aips(source).run(tmp_path / "x.fits")
    assert (caught.value.source, caught.value.offset) == ("<bytes>", offset)
    assert list(tmp_path.iterdir()) == []


@given(
    st.integers(1, 70) | st.integers(129, 400), st.integers(-40, 40) | st.integers(-32768, 32767)
)
def test_a_spoilt_word_gives_fits_or_a_format_error(number, value):
    try:
        read_aips(with_word(number, value)).run(out := bytearray())
    except fs.FormatError as error:
        assert error.offset is not None
    else:
        assert len(list(fs.parse(bytes(out), strict=True))) >= 6


@pytest.mark.parametrize("options", [{"floats": "ibm"}, {"byte_order": "pdp"}, {"name": "é"}])
def test_bad_arguments(options):
    with pytest.raises(fs.StageError):
        read_aips(SAMPLE, **options)


def test_from_the_command_line():
    source = aips_file(COLUMNS, ROWS, order="<", floats="vax", deselected={1})
    done = cli(
        "tape", "aips", "--floats", "vax", "-", "-", "--name", "AIPS CC", "checksum", stdin=source
    )
    assert (done.returncode, done.stderr) == (0, b"")
    header, rows = table(done.stdout)
    assert (header["EXTNAME"], "CHECKSUM" in header, rows) == ("AIPS CC", True, ROWS[:1] + ROWS[2:])


def test_memory_does_not_grow_with_the_table(tmp_path):
    one = aips_file([("X", "", 5083)], [("x",)])
    head = one[:8] + (300_000).to_bytes(4) + one[12:-1024]
    (tmp_path / "head").write_bytes(head)
    rows = "tr '\\0' x < /dev/zero | head -c 153600000"
    script = f"(cat {tmp_path}/head; {rows}; true) | fitsstream tape aips - - --keep-deselected"
    assert peak_memory(script) < 70
