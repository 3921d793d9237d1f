"""ECSV that astropy wrote, against what astropy reads."""

import io

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time

import fitsstream as fs
from tests.support import astropy_open, fitsverify, piped, ragged
from tests.support.arrays import assert_same, objects, read_all
from tests.support.backends import on_every_backend, output_on


def ecsv(table, **options):
    table.write(out := io.StringIO(), format="ascii.ecsv", **options)
    return out.getvalue().encode()


def sample():
    table = Table(meta={"OBSERVER": "Leavitt", "NIGHTS": 3})
    table["name"] = ["M 31", 'a "b", c', "007"]
    table["digits"] = ["1", "2", "'=3"]
    table["flux"] = Column([0.1, np.nan, -np.inf], dtype="f4", unit="mJy", description="at peak")
    table["ok"] = MaskedColumn([True, False, False], mask=[0, 1, 0])
    for kind in "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8":
        table[kind] = MaskedColumn(np.array([np.iinfo(kind).max, 1, 5], kind), mask=[0, 0, 1])
    table["z"] = np.array([1 + 2j, -0.5j, 3])
    table["cell"] = MaskedColumn(np.arange(18).reshape(3, 2, 3), mask=np.arange(18) == 4)
    table["pair"] = np.array([[1.5, np.nan], [2, 3], [4, 5]])
    table["wave"] = objects([np.array([1.5, 2]), np.array([3.0]), np.array([4.0, 5, 6])])
    return table


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"serialize_method": "data_mask"}])
def test_types_units_masks_and_keywords(options, tmp_path):
    (path := tmp_path / "t.ecsv").write_bytes(ecsv(sample(), **options))
    out, theirs = piped(path, strict=True), Table.read(path)
    ours, header = read_all(out)[1], astropy_open(out)[1].header
    assert ours.names == theirs.colnames
    for name in ours.names:
        assert_same(ours[name], theirs[name].data)
        assert name == "wave" or ours[name].dtype == theirs[name].dtype
    said = [header[key] for key in ("TUNIT3", "TCOMM3", "OBSERVER", "NIGHTS")]
    assert said == ["mJy", "at peak", "Leavitt", 3]
    assert fitsverify(out, tmp_path) == ([], [])


@on_every_backend
def test_objects_come_back_from_a_stream(backend):
    table = QTable({"at": SkyCoord([1, 2], [3, 4], unit="deg"), "v": [1, 2] * u.km / u.s})
    table["when"] = Time([58000.5, 58001.5], format="mjd")
    text = ecsv(table).replace(b"\n", b"\r\n").decode().encode("utf-16")
    back = QTable.read(io.BytesIO(output_on(backend, ragged(text, most=50))), format="fits")
    assert (back["at"].dec.deg.tolist(), back["v"].unit) == ([3, 4], u.km / u.s)
    assert back["when"].mjd.tolist() == [58000.5, 58001.5]


def test_rows_of_nulls_and_no_rows():
    table = Table({name: MaskedColumn([1, 2, 3], mask=[0, 1, 1]) for name in "ab"})
    for delimiter in " ,":
        for each in table, table[["a"]], table[:0]:
            assert read_all(ecsv(each, delimiter=delimiter))[1]["a"].tolist() == each["a"].tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"127 ", b"128 ", r"line 8, column 1 \(n\): '128' is not int8"),
        (b" 1.5", b" 1e99", r"line 8, column 2 \(x\): '1e99' is not float32"),
        (b"[3,4]", b"[3]", r"line 9, column 3 \(v\): '\[3\]' is not an array of int64"),
        (b"[3,4]", b"[3,4.5]", r"line 9, column 3 \(v\)"),
        (b" [3,4]", b"", "line 9, column 3 .* has 2 cells"),
        (b"\nn x", b"\nm x", "line 7 has the names"),
        (b"int8}", b"int8", "YAML of the header is damaged near line"),
        (b"int8", b"int7", "datatype 'int7'"),
    ],
)
def test_what_the_header_does_not_allow_is_refused(old, new, message):
    columns = {"n": np.array([127, 1], "i1"), "x": np.array([1.5, 2], "f4"), "v": [[1, 2], [3, 4]]}
    text = ecsv(Table(columns)).replace(b"# schema: astropy-2.0\n", b"")
    with pytest.raises(fs.FormatError, match=message):
        piped(text.replace(old, new))
