"""The right outcome for each kind of input that has once got past the checks."""

import struct
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from fitsstream.data.display import cell_texts
from fitsstream.interop.cfitsio.names import translate
from tests.fuzzing import seeds
from tests.fuzzing.mutations import continued
from tests.support import cli, extension, headers_of, piped, primary
from tests.support.arrays import heap_table, read_all, saved, table_hdu
from tests.support.tiles import with_cards
from tests.support.verification import ascii_table, codes, table

LONG = "9" * 5000
SIGNALLING_NAN = bytes.fromhex("7f800001")


def rowless(tform, width, kind="BINTABLE", count=0):
    cards = {"TFIELDS": 1, "TTYPE1": "V", "TFORM1": tform, "TBCOL1": 1}
    return primary() + extension(kind, axes=(width, count), **cards)


def result(data, *chain):
    return read_all(piped(data, *chain))[-1]


def sky_image(*extra, **keywords):
    return primary(*extra, axes=(12, 8), data=bytes(range(96)), **seeds.WCS | keywords)


@contextmanager
def within(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        lambda: stages.select(LONG),
        lambda: stages.drop(f"SCI:{LONG}"),
        lambda: stages.rows(f"1:{LONG}"),
        lambda: stages.rows("9 " * 5000),
        lambda: stages.cutout(f"1:{LONG}"),
        lambda: stages.cutout(sky=f"10,{LONG[:400]},1"),
        lambda: stages.rebin(LONG),
        lambda: stages.compress(tile=LONG),
        lambda: stages.columns(f"#{LONG}"),
        lambda: translate(f"a.fits[{LONG}]").stage,
        lambda: translate(f"a.fits[EVENTS,{LONG}]").stage,
        lambda: translate(f"a.fits+{LONG}").stage,
    ],
)
def test_an_endless_number_in_an_argument(make):
    with pytest.raises(fs.StageError, match="a number has more than 100 digits"):
        piped(seeds.binary_table(), make())


def test_a_number_of_a_hundred_digits_is_read():
    assert len(result(seeds.binary_table(), stages.rows("2:" + "9" * 100))) == 5


@pytest.mark.parametrize("name", [LONG, "2,(3", "(-1,)i2"], ids=["long", "open", "negative"])
def test_a_type_that_numpy_takes_for_a_list_of_fields(name):
    with pytest.raises(fs.StageError, match="astype: expected one of"):
        stages.astype(name)


def test_a_scale_that_makes_the_zero_infinite():
    with pytest.raises(fs.StageError, match="too large for uint16"):
        stages.astype("uint16", scale=1e308)


def test_endless_numbers_in_continued_strings():
    scaled = table("J", [(7).to_bytes(4)], continued("TSCAL1", "", 6))
    assert read_all(scaled)[1]["V"].tolist() == [7]
    assert "bad-tdisp" in codes(table("J", [bytes(4)], continued("TDISP1", "I", 70)))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("setnull(#row, 2)", [2, None, 2, 2, 2, 2]),
        ("sum(setnull(V - 32768, #row))", [5, 10, 15, 20, 25, 36]),
        ("nvalid(setnull(V - 32768, 1.0))", [5] * 6),
        ("nvalid(setnull(#row, V - 32768))", [5, 5, 5, 5, 5, 6]),
    ],
)
def test_setnull_with_a_marker_of_another_shape(expression, expected):
    assert result(seeds.binary_table(), stages.compute(f"N={expression}"))["N"].tolist() == expected


def test_setnull_with_a_marker_of_varying_length():
    data = heap_table([(2, 0), (1, 2)], bytes([0, 5, 1]))
    assert result(data, stages.compute("M=nvalid(setnull(V, N))"))["M"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("data", "expression", "message"),
    [
        (rowless("J", 10**30), "V > 1", r"rows of more than 2\*\*56 bytes"),
        (rowless(f"I{2**31}", 2**31, "TABLE"), "V > 1", "no text of 2147483648 characters"),
        (rowless(f"{2**29}A", 2**29), "V == 'a'", "no text of 536870912 characters"),
        (rowless(f"{2**28}A", 2**28), "V + V == 'a'", "no text of 536870912 characters"),
    ],
    ids=["row", "number", "text", "joined"],
)
def test_fields_too_wide_for_numpy(data, expression, message):
    with pytest.raises(fs.FitsError, match=message):
        piped(data, stages.where(expression))


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("data", "expression"),
    [(rowless(f"I{2**28}", 2**28, "TABLE"), "V > 1"), (rowless(f"{2**31}X", 2**28), "V == b01")],
    ids=["number", "bits"],
)
def test_a_wide_field_costs_nothing_without_rows(data, expression):
    stage = stages.where(expression)
    with within(30):
        assert headers_of(piped(data, stage))[1]["NAXIS2"] == 0


def test_masks_shorter_and_longer_than_their_bits():
    data = table("4X", [b"\x10", b"\x90", b"\x30"])
    masks = {"b1": 1, "bx1": 2, "b00x0x1": 3, "b10001": 0}
    assert {mask: len(result(data, stages.where(f"V == {mask}"))) for mask in masks} == masks


def test_an_ascii_integer_after_thousands_of_zeros():
    fields = [b"-" + b"12".zfill(4999), b"0" * 5000, b"7".rjust(5000), b"9" * 5000]
    assert read_all(ascii_table("I5000", fields))[1]["V"].tolist() == [-12, 0, 7, None]


def test_rows_of_no_width_come_in_batches():
    data = primary() + extension("BINTABLE", axes=(0, 10**7), TFIELDS=0)
    stage = stages.where("#row > 9999998")
    with within(30):
        assert headers_of(piped(data, stage))[1]["NAXIS2"] == 2


def test_a_computed_row_is_under_the_row_limit():
    data, stage = table("B", [b"a"]), stages.compute("N='a'", format="99A")
    assert headers_of(piped(data, stage, limits=fs.Limits(row=100)))[1]["NAXIS1"] == 100
    with pytest.raises(fs.LimitError, match="a row of the result takes 100 bytes"):
        piped(data, stage, limits=fs.Limits(row=99))


def test_narrow_rows_that_become_wide_are_built_a_few_at_a_time(monkeypatch):
    data = heap_table([(1, n) for n in range(9)], bytes(range(9)))
    monkeypatch.setattr("fitsstream.data.batch._MOST_BUILT", 50)
    batch = result(data, stages.compute("M=#row + sum(V)"))
    assert batch["M"].tolist() == list(range(1, 18, 2))
    assert (batch["V"].tolist(), batch["N"].tolist()) == ([[n] for n in range(9)], list(range(9)))
    data = table("B", [b"a"] * 9)
    with (fs.read(data) | stages.compute("M=#row")).events() as events:
        assert [len(each.data) for each in events if isinstance(each, fs.DataEvent)] == [45, 36]
    with (fs.read(ascii_table("I1", [b"7"] * 20)) | stages.to_bintable()).events() as events:
        assert [len(each.data) for each in events if isinstance(each, fs.DataEvent)] == [48, 32]


def test_binning_values_that_overflow():
    data = table("D", [struct.pack(">d", value) for value in (1.7e308, 1.7e308, 0.75)])
    assert result(data, stages.bin("V=0:1:0.5")).tolist() == [0, 1]
    assert result(data, stages.bin("V=1e308:1.75e308:1e308", weight="V")).tolist() == [np.inf]


def test_a_signalling_nan_is_a_null():
    data = table("E", [SIGNALLING_NAN, struct.pack(">f", 1.5)])
    assert result(data, stages.bin("V=0:2")).tolist() == [0, 1]
    assert result(data, stages.gti(seeds.good_times(), column="V"))["V"].tolist() == [1.5]


def test_zeros_of_time_that_are_too_far_apart():
    data = table("D", [bytes(8)], TIMEZERI=1e308, TIMEZERF=1e308)
    with pytest.raises(fs.FormatError, match="TIMEZERO of the table is too far"):
        piped(data, stages.gti(seeds.good_times(), column="V"))


@pytest.mark.timeout(20)
def test_sip_terms_of_absurd_order_are_left_alone():
    data = sky_image("HIERARCH A_99999999999_1 = 1.0", A_999_1=1.0, A_2_1=1.0)
    header = headers_of(piped(data, stages.rebin(4)))[0]
    assert (header["A_99999999999_1"], header["A_999_1"], header["A_2_1"]) == (1, 1, 16)


PLATE = {"AMDX1": 67.0, "AMDY1": 67.0, "PPO3": 1e5, "PPO6": 1e5}


@pytest.mark.parametrize(
    ("keyword", "value"),
    [("CTYPE1", 1.5), ("A_ORDER", 10**6), ("WCSAXES", 2**31), ("CNPIX1", "a"), ("PLTDECSN", 5)],
)
def test_keywords_that_wcslib_would_trust(keyword, value):
    with pytest.raises(fs.StageError, match=f"its {keyword} is {value!r}, expected"):
        piped(sky_image(**PLATE, **{keyword: value}), stages.cutout(sky="10,20,0.02"))


def test_a_plate_solution_with_a_nan():
    with pytest.raises(fs.StageError, match=r"its PLTDECD is .*, expected a number"):
        piped(sky_image("PLTDECD = NaN", **PLATE), stages.cutout(sky="10,20,0.02"))


def test_a_stray_continue_does_not_move_the_sky():
    stage = stages.cutout(sky="10,20,0.03")
    assert result(sky_image(CONTINUE=7), stage).tolist() == result(sky_image(), stage).tolist()


def test_sip_without_its_suffix_puts_no_remark_among_the_data():
    data = sky_image(A_ORDER=2, B_ORDER=2)
    done = cli("pipe", "-", "-", "cutout", "--sky", "10,20,0.03", stdin=data)
    assert read_all(done.stdout)[0].tolist() == [[1, 2, 3], [13, 14, 15], [25, 26, 27]]
    assert (len(done.stdout), headers_of(done.stdout)[0]["CTYPE1"]) == (5760, "RA---TAN")


def test_repair_leaves_the_quotes_on_a_number_too_long_for_a_card():
    data = table("J", [bytes(4)], continued("TCRPX1", "", 70))
    assert headers_of(piped(data, stages.repair()))[1]["TCRPX1"] == "9" * 4551


def test_cells_of_no_width_are_not_decoded_on_the_word_of_the_header():
    assert len(read_all(rowless("0PD", 0, count=1000))[1]["V"]) == 1000
    with pytest.raises(fs.LimitError, match="numbering the empty rows"):
        read_all(rowless("0PD", 0, count=10**8))


def test_an_axis_of_no_length_does_not_excuse_the_others():
    data = primary(axes=(0, 5, 10**30, 0), data=b"ab", GROUPS=True, PCOUNT=1, GCOUNT=2)
    assert read_all(data)[0]["DATA"].shape == (2, 0)
    data = table("9B", [bytes(9)], TDIM1="(0,9,9,9,9,9,9,9,9,9,9)")
    assert read_all(data)[1]["V"].shape == (1, 9)


def test_showing_no_rows_of_wide_text():
    with within(30):
        assert cell_texts(np.zeros(0, f"U{2**28}"), "") == []


def test_tile_keywords_beyond_64_bits():
    packed = piped(primary(axes=(4, 4), bitpix=16, data=b"\0\1" * 16), stages.compress())
    unused = with_cards(packed, ZBLANK=7, BLANK=2**64)
    assert result(unused, stages.decompress()).tolist() == [[1] * 4] * 4
    with pytest.raises(fs.FormatError, match="it has nulls, and BLANK does not fit int16"):
        piped(with_cards(packed, ZBLANK=1, BLANK=2**64), stages.decompress())
    scaled = with_cards(packed, ZBITPIX=-64, ZSCALE=2**64)
    assert result(scaled, stages.decompress()).tolist() == [[2.0**64] * 4] * 4


def test_a_nul_in_an_extended_name():
    with pytest.raises(fs.StageError, match="cannot hold a NUL"):
        translate("a\0.fits[1][gtifilter()]")


def test_short_text_in_a_very_wide_field():
    data, stage = seeds.heap_table(), stages.compute("N=S", format="1000000A")
    with within(60):
        out = piped(data, stage)
    assert out.count(b"text" + bytes(999_996)) == 4


@pytest.mark.parametrize("dim", ["(4)", "(2,2)"])
@pytest.mark.parametrize(
    ("index", "null"), [("setnull(5,2)", False), ("setnull(2,2)", True), ("#NULL", True)]
)
def test_a_constant_index_that_may_be_null(dim, index, null):
    cells = np.arange(12).reshape(3, *(2, 2) if "," in dim else (4,))
    data = saved(table_hdu(V=("4J", cells, {"dim": dim})))
    picked = result(data, stages.compute(f"N=V[{index}]"))["N"]
    assert picked.tolist() == np.ma.array(cells[:, 1], mask=null).tolist()


@pytest.mark.parametrize("stage", [stages.columns("V"), stages.compute("N=1")])
def test_a_tform_that_reads_as_a_number(stage):
    cards = {"TFIELDS": 1, "TTYPE1": "V", "TFORM1": 1e-9}
    data = primary() + extension("BINTABLE", axes=(4, 1), data=struct.pack(">f", 2.5), **cards)
    data = data.replace(b"1.0E-09", b"   1E-9")
    assert result(data, stage)["V"].tolist() == result(data)["V"].tolist() == [2.5]


def test_a_nul_after_a_tilde_in_a_list(tmp_path):
    (listed := tmp_path / "list").write_bytes(b"# one\n# two\n~me\0/a.fits\n")
    with pytest.raises(fs.TransportError, match="line 3: a name cannot hold a NUL"):
        piped(f"@{listed}")


def test_coordinates_that_wcslib_cannot_copy():
    cube = primary(axes=(6, 4, 2), data=bytes(48), **seeds.WCS, PV2_8=2**63)
    with pytest.raises(fs.FitsError, match="its coordinates cannot place an RA and Dec"):
        piped(cube, stages.cutout(sky="10,20,0.02"))


def test_parquet_whose_footer_disagrees_with_itself():
    """In a process of its own, since pyarrow would abort it."""
    sound = seeds.arrow_files()[6]
    optional, required = (b"%%%c\x18\x07element" % code for code in (2, 0))
    done = cli("pipe", "-", "-", stdin=sound.replace(optional, required, 1))
    assert done.returncode == 1 and b"cannot be read" in done.stderr


@pytest.mark.parametrize("number", [2, 3])
def test_a_name_in_parquet_or_arrow_that_is_not_text(number):
    with pytest.raises(fs.FormatError, match="cannot be read"):
        piped(seeds.arrow_files()[number].replace(b"TIME", b"T\xbaME"))


def test_an_image_whose_gcount_leaves_it_no_pixels(tmp_path):
    sound = primary() + extension("IMAGE", axes=(6, 4), data=bytes(24))
    empty = primary() + extension("IMAGE", axes=(6, 4), GCOUNT=0)
    with pytest.raises(fs.FitsError):
        piped(sound + empty, stages.stack())
    (tmp_path / "a.fits").write_bytes(sound)
    done = cli("diff", tmp_path / "a.fits", "-", stdin=empty)
    assert done.returncode == 1 and b"[6, 4] | []" in done.stdout


def test_rows_of_no_width_are_in_order():
    assert headers_of(piped(rowless("E0", 0, "TABLE", 3), stages.sort("V")))[-1]["NAXIS2"] == 3


def test_an_endless_size_in_an_option():
    done = cli("pipe", "--limit", f"row={LONG}", "-", "-")
    assert done.returncode == 2 and b"is not a size" in done.stderr


def test_a_nul_in_a_chain(tmp_path):
    (chain := tmp_path / "chain").write_bytes(b"checksum\nverify @more\0\n")
    done = cli("pipe", "-", "-", f"@{chain}")
    assert done.returncode == 2 and b"line 2: a word cannot hold a NUL" in done.stderr


@pytest.mark.parametrize("code", "XLAJEC")
@pytest.mark.parametrize("tdim", ["(0,5)", "(5,0)", "(0)"])
def test_cells_with_no_elements_in_an_ascii_table(code, tdim):
    width = {"X": 1, "L": 5, "A": 5, "J": 20, "E": 20, "C": 40}[code]
    columns = {"TFORM1": f"5{code}", "TDIM1": tdim, "TFORM2": "B", "TTYPE2": "N"}
    rows = b"".join(bytes(width) + bytes([n]) for n in (7, 8))
    table = extension("BINTABLE", axes=(width + 1, 2), data=rows, TFIELDS=2, **columns)
    with fs.read(piped(primary() + table, stages.to_ascii())).hdus() as hdus:
        assert [hdu.read()["N"].tolist() for hdu in hdus if hdu.index] == [[7, 8]]


def with_keyword_renamed(tmp_path, old, new):
    cards = "SHORT   = 7 / kept", "HIERARCH RATHER_LONG = 7 / kept"
    (tmp_path / "a.fits").write_bytes(primary(*cards))
    return piped(f"{tmp_path}/a.fits[0][col {new}=={old}]")


@pytest.mark.parametrize("old", ["SHORT", "RATHER_LONG"])
@pytest.mark.parametrize("new", ["BRIEF", "LONGER_NAME", "SIXTEEN_LETTERS_", "A.B"])
def test_a_keyword_renamed_from_or_to_a_long_one(tmp_path, old, new):
    header = fits.Header.fromstring(bytes(with_keyword_renamed(tmp_path, old, new)))
    assert (header[new], header.comments[new]) == (7, "kept") and old not in header


@pytest.mark.parametrize(("new", "reason"), [("É", "printable ASCII"), ("HISTORY", "only text")])
def test_a_keyword_renamed_to_what_cannot_hold_its_value(tmp_path, new, reason):
    with pytest.raises(fs.FitsError, match=reason):
        with_keyword_renamed(tmp_path, "SHORT", new)
