"""ASCII tables out, as astropy, fitsio and fitsverify see them."""

import ctypes
import io
from ctypes.util import find_library

import fitsio
import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

import fitsstream as fs
from fitsstream.stages import columns, to_ascii, to_bintable, where
from tests.interop.tables import every_kind
from tests.support import (
    astropy_open,
    cli,
    extension,
    fitsverify,
    piped,
    primary,
    ragged,
    unavailable,
)
from tests.support.arrays import assert_same, events, read_all, saved, table_hdu
from tests.support.backends import on_every_backend, output_on


def built(data, **options):
    fs.build(fs.Table(data, **options)).run(out := bytearray())
    return bytes(out)


def with_cfitsio(path, column, count, null):
    """A column of the first table. fitsio never asks which values are null."""
    library = ctypes.CDLL(find_library("cfitsio") or unavailable("CFITSIO is not installed"))
    file, values = ctypes.c_void_p(), (ctypes.c_double * count)()
    status, found = ctypes.pointer(ctypes.c_int()), ctypes.pointer(ctypes.c_int())
    library.fftopn(ctypes.byref(file), bytes(path), 0, status)
    rows = map(ctypes.c_longlong, (1, 1, count))
    library.ffgcvd(file, column, *rows, ctypes.c_double(null), values, found, status)
    library.ffclos(file, status)
    assert not status[0]
    return list(values)


def numbers():
    rng = np.random.default_rng(0)
    table = {kind: np.frombuffer(rng.bytes(2000 * int(kind[1])), kind) for kind in ("f4", "f8")}
    table = {kind: np.where(np.isfinite(values), values, 1) for kind, values in table.items()}
    table["f8"][:6] = 5e-324, -2.2250738585072014e-308, np.finfo("f8").max, -0.0, 1e16, 1e-5
    table["plain"] = rng.normal(size=2000) * 10.0 ** rng.integers(-30, 30, 2000)
    for kind in "i1", "u1", "i2", "u2", "i4", "u4", "i8":
        limits = np.iinfo(kind)
        table[kind] = rng.integers(limits.min, limits.max, 2000, kind)
        table[kind][:2] = limits.min, limits.max
    return table | {"u8": table["i8"].view("u8") >> 1}


def test_no_digit_is_lost(tmp_path):
    table = numbers()
    out = built(table, ascii=True)
    warnings = []
    assert out == piped(built(table), to_ascii(), on_warning=warnings.append, strict=True)
    assert [(each.code, each.message[:6]) for each in warnings] == [("cfitsio-differs", "i8, u8")]
    assert fitsverify(out, tmp_path) == ([], [])
    ours, astropys = read_all(out)[1], astropy_open(out)[1]
    cfitsios = fitsio.read(tmp_path / "to-verify.fits")
    assert astropys.header["XTENSION"] == "TABLE"
    for name, values in table.items():
        assert ours[name].tolist() == astropys.data[name].tolist() == values.tolist()
        if values.dtype.kind != "f" and values.itemsize < 8:
            assert cfitsios[name].tolist() == values.tolist()
    for name in "f4", "plain", "i8", "u8":  # CFITSIO adds the digits up in floating point
        values = table[name][2:].astype(float)  # and so it wraps the largest integer round
        np.testing.assert_allclose(cfitsios[name][2:], values, rtol=1e-15)


def test_nulls_and_infinities_are_kept(tmp_path):
    table = {
        "B": np.ma.masked_equal(np.array([1, 2, 3], "u1"), 2),
        "K": np.ma.masked_equal([2**62, 2, -7], 2),
        "F": np.array([np.inf, np.nan, -np.inf]),
        "L": np.ma.MaskedArray([True, True, False], [0, 1, 0]),
    }
    out = built(table, ascii=True)
    assert fitsverify(out, tmp_path) == ([], [])
    for batch in read_all(out)[1], read_all(piped(out, to_bintable()))[1]:
        for name in "BKF":
            assert_same(batch[name], table[name])
        assert batch["L"].tolist() == ["T", "", "F"]
    np.testing.assert_array_equal(astropy_open(out)[1].data["F"], table["F"])
    assert fitsio.read(tmp_path / "to-verify.fits")["F"][::2].tolist() == [np.inf, -np.inf]
    out = built(table | {"F": np.array([1.0, np.nan, 0])}, ascii=True)
    (path := tmp_path / "nulls.fits").write_bytes(out)
    expected = [[1, -99, 3], [2**62, -99, -7], [1, -99, 0]]
    assert [with_cfitsio(path, n, 3, null=-99) for n in (1, 2, 3)] == expected


def test_astropy_makes_a_masked_table():
    table = {"F": np.array([1.5, np.nan]), "N": np.ma.MaskedArray([1, 2], False), "T": ["a", ""]}
    read = Table.read(io.BytesIO(built(table, ascii=True)), format="fits")
    assert [read[name].tolist() for name in "FN"] == [[1.5, None], [1, 2]]


def test_cells_become_columns(tmp_path):
    warnings = []
    out = piped(every_kind(), columns("-WAVE"), to_ascii(), on_warning=warnings.append)
    assert fitsverify(out, tmp_path) == ([], [])
    hdu = astropy_open(out)[1]
    grid = [f"GRID_{i}_{j}" for j in (1, 2) for i in (1, 2, 3)]
    assert hdu.data.names == [
        "SHORT",
        "U16",
        "U64",
        "FLUX",
        "OK",
        "BITS",
        "NAME",
        *grid,
        "Z_RE",
        "Z_IM",
    ]
    assert [str(each).strip() for each in hdu.data[2]] == [
        *("3", "65535", str(2**64 - 1), "-inf", "T", "111", "=1+1"),
        *("12", "13", "14", "15", "16", "17", "0.5", "0.0"),
    ]
    assert [(each.code, each.message[:3]) for each in warnings] == [("ascii-form", "U64")]
    kept = {key: hdu.header[key] for key in ("OBJECT", "TLMIN1", "TUNIT4", "TDISP4")}
    assert kept == {"OBJECT": "M31", "TLMIN1": -5, "TUNIT4": "erg/s", "TDISP4": "F8.2"}
    assert not [key for key in hdu.header if key.startswith(("TDIM", "TZERO", "CHECKSUM"))]


def test_keywords_follow_their_columns(tmp_path):
    hdu = table_hdu(
        keywords={"1CTYP1": "WAVE", "TLMAX2": 9, "TSCAL3": 0.5, "TDISP3": "I5"},
        V=("2E", [[1, 2]], {"unit": "Jy"}),
        V_1=("J", [4]),
        S=("I", [3]),
        OK=("L", [True], {"disp": "L3"}),
    )
    warnings = []
    out = piped(data := saved(hdu), to_ascii(), on_warning=warnings.append)
    assert fitsverify(out, tmp_path) == ([], [])
    new = astropy_open(out)[1]
    assert new.data.names == ["V_1_", "V_2", "V_1", "S", "OK"]
    assert [new.header[key] for key in ("TUNIT1", "TUNIT2", "TLMAX3")] == ["Jy", "Jy", 9]
    assert new.data["S"].tolist() == astropy_open(data)[1].data["S"].tolist()
    assert ["1CTYP1" in each.message for each in warnings] == [True]
    assert not {"1CTYP1", "TSCAL4", "TDISP4", "TDISP5"} & set(new.header)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (saved(events(3)), "WAVE has arrays that vary in length"),
        (built({"V": np.zeros((1, 1000))}), "would have 1000: V takes 1000"),
        (
            primary()
            + extension("BINTABLE", axes=(2, 2), data=b"aba\t", TFIELDS=1, TFORM1="2A", TTYPE1="T"),
            r"row 2 of T: 'a\\t' is not printable",
        ),
    ],
    ids=["ragged", "wide", "control"],
)
def test_what_cannot_be_held_is_refused_by_name(data, message):
    with pytest.raises(fs.StageError, match=message):
        piped(data, to_ascii())


@on_every_backend
def test_from_a_stream_after_a_filter(backend, tmp_path):
    texts = np.array(["a" * (n % 7) for n in range(900)], "T")
    data = built({"N": np.arange(900), "T": texts})
    out = output_on(backend, ragged(data), where("N > 4"), to_ascii(), to_ascii())
    assert fitsverify(out, tmp_path) == ([], [])
    assert fitsio.read(tmp_path / "to-verify.fits")["N"].tolist() == list(range(5, 900))
    assert read_all(out)[1]["T"].tolist() == texts[5:].tolist()


def test_through_the_shell():
    data = built({"X": np.arange(5) / 3})
    done = cli("pipe", "-", "-", "to-ascii", stdin=data)
    assert astropy_open(done.stdout)[1].data["X"].tolist() == (np.arange(5) / 3).tolist()


@pytest.mark.parametrize("make", [dict, pa.table])
def test_formats_units_and_batches(make, tmp_path):
    batches = [
        make({"X": [1.25], "N": [7], "T": ["a"]}),
        make({"X": [2.5], "N": [8], "T": ["bcd"]}),
    ]
    formats = {"X": "F6.2", "N": "I2", "T": "A4"}
    out = built(batches, ascii=True, formats=formats, units={"X": "m"}, name="LOG")
    assert fitsverify(out, tmp_path) == ([], [])
    assert out[-2880:].rstrip() == b"  1.25  7 a     2.50  8 bcd"
    assert astropy_open(out)["LOG"].header["TUNIT1"] == "m"
    with pytest.raises(fs.StageError, match="N: the value 700 does not fit 2"):
        built(make({"N": [700]}), ascii=True, formats={"N": "I2"})


def test_no_rows_and_no_columns(tmp_path):
    for table in {"X": np.zeros(0), "V": np.zeros((0, 2), "u8")}, {}:
        assert fitsverify(built(table, ascii=True), tmp_path) == ([], [])
