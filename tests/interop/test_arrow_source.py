"""Arrow and Parquet back in, as read by astropy and judged by fitsverify."""

import datetime
import decimal
import gzip
import os

import duckdb
import numpy as np
import pandas
import polars
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

import fitsstream as fs
from fitsstream.stages import decompress, select
from tests.interop.tables import every_kind
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_file,
    corpus_names,
    fitsverify,
    headers_of,
    is_clean,
    piped,
)
from tests.support.arrays import assert_same, heap_table, read_all, saved, table_hdu

CLEAN = corpus_names(is_clean)
COMPRESSED = corpus_names(lambda row: "ztable" in row["features"])


def as_arrow(data):
    with fs.read(data).hdus() as hdus:
        return next(pa.table(hdu) for hdu in hdus if hdu.index)


def has_tables(row):
    kinds = {"bintable", "a3dtable", "ascii", "groups"}.intersection(row["features"])
    tiled = any(feature.startswith("tile:") for feature in row["features"])
    return kinds and (not tiled or "spectra-5-169" in row["path"])  # which has tables as well


@pytest.mark.parametrize("name", corpus_names(has_tables))
def test_every_corpus_table_reaches_parquet_and_comes_back(name, tmp_path):
    source, path = fs.read(corpus_file(name)), tmp_path / "t.parquet"
    source = source | decompress() if name in COMPRESSED else source
    with source.hdus() as hdus:
        tables = [(hdu.index, hdu.read()) for hdu in hdus if hdu.kind not in ("image", "other")]
    assert tables
    for index, before in tables:
        (source | select(index)).run(path, overwrite=True)
        back = piped(path)
        stored, after = parquet.read_table(path), read_all(back)[1]
        assert after.names == before.names
        for position in range(len(before.names)):
            column = before.column(position)
            if hasattr(column, "mask") and column.dtype.kind == "U":
                assert stored[position].to_pylist() == column.tolist()
                column = column.filled("")  # a binary table's null string is the empty one
            assert_same(after.column(position), column)
        if name in CLEAN:
            inherited = []
            if name in COMPRESSED:  # whose faults fitsverify could not see
                (source | select(index)).run(plain := bytearray())
                inherited = fitsverify(plain, tmp_path)[0]
            assert set(fitsverify(back, tmp_path)[0]) <= set(inherited)


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow", "t.parquet.gz", "t.arrow.gz"])
def test_keywords_and_formats_come_back(name, tmp_path):
    fs.read(every_kind()).run(tmp_path / name)
    back = piped(tmp_path / name)
    assert_valid(back, tmp_path)
    assert_same(read_all(back)[1], read_all(every_kind())[1])
    with astropy_open(back) as ours, astropy_open(every_kind()) as theirs:
        for keyword, value in theirs[1].header.items():
            if keyword.startswith("TFORM"):
                assert ours[1].header[keyword] in (value, f"1{value}")
            elif not keyword.endswith("SUM"):
                assert ours[1].header[keyword] == value
        assert ours[1].header.comments["TTYPE1"] == "what was counted"


def test_keywords_follow_columns_that_were_moved_or_replaced(tmp_path):
    table = as_arrow(every_kind()).select(["NAME", "SHORT", "FLUX"])
    table = table.set_column(0, "NAME", pa.array(["much longer than eight", None, "c"]))
    table = table.set_column(1, "SHORT", pa.array([-99, None, 3], pa.int16()))
    back = piped(table.set_column(2, "FLUX", pa.array(["x", "y", "z"])))
    assert_valid(back, tmp_path)
    header, batch = headers_of(back)[1], read_all(back)[1]
    assert (header["TLMIN2"], header["TUNIT2"], header["OBJECT"]) == (-5, "count", "M31")
    assert not {"TLMIN1", "TDISP3", "TZERO2", "TTYPE4"} & set(header)
    assert batch["NAME"].tolist() == ["much longer than eight", "", "c"]
    assert batch["SHORT"].tolist() == [-99, None, 3]


def test_scaled_values_that_were_changed_are_not_rounded():
    data = saved(table_hdu(keywords={"TSCAL1": 0.5, "TDISP1": "I4"}, A=("I", [1, 2])))
    table = as_arrow(data)
    back = piped(table.set_column(0, table.field(0), pa.array([0.123, 1e9])))
    assert read_all(back)[1]["A"].tolist() == [0.123, 1e9]
    assert "TDISP1" not in headers_of(back)[1]


def test_illegal_text_from_a_fits_file_goes_back_with_a_warning():
    heap = "\té".encode()
    data = heap_table([(3, 0), (0, 0)], heap, tform="PA", TFORM1="4A")
    data = data[:5760] + "a\té".encode() + data[5764:]
    report = fs.read(as_arrow(data)).run(out := bytearray())
    assert out[5760:] == data[5760:5772] + bytes(4) + data[5776:]
    assert [(each.code, "text of N, V" in each.message) for each in report.warnings] == [
        ("illegal-byte", True)
    ]
    with pytest.raises(fs.FormatError, match="illegal-byte"):
        piped(as_arrow(data), strict=True)


def test_types_that_fits_lacks(tmp_path):
    moment = datetime.datetime(2020, 1, 2, 3, 4, 5, 6000, datetime.UTC)
    table = pa.table(
        {
            "KIND": pa.array(["star", None]).dictionary_encode(),
            "WHEN": pa.array([moment, None], pa.timestamp("ms", "Asia/Tokyo")),
            "DAY": [moment.date(), None],
            "PRICE": [decimal.Decimal("1.25"), None],
            "HALF": pa.array(np.array([0.5, 2], "f2")),
            "SMALL": pa.array([-128, 127], pa.int8()),
            "FLAG": [None, True],
            "N" * 68: pa.nulls(2),
            "PAIR": pa.array([None, [1, None]], pa.list_(pa.uint32(), 2)),
            "WORDS": pa.array([["a", "bcd"], ["", "e"]], pa.list_(pa.string(), 2)),
            "LIST": pa.array([None, [None, 4]], pa.large_list(pa.int16())),
            "TENSOR": pa.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2, dtype="f4")),
        }
    )
    back = piped(table.to_batches(1))
    assert_valid(back, tmp_path)
    batch = read_all(back)[1]
    np.testing.assert_array_equal(batch["PRICE"], [1.25, np.nan])
    assert {name: batch[name].tolist() for name in batch if name != "PRICE"} == {
        "KIND": ["star", ""],
        "WHEN": ["2020-01-02T03:04:05.006", ""],
        "DAY": ["2020-01-02", ""],
        "HALF": [0.5, 2],
        "SMALL": [-128, 127],
        "FLAG": [None, True],
        "N" * 68: [None, None],
        "PAIR": [[None, None], [1, None]],
        "WORDS": [["a", "bcd"], ["", "e"]],
        "LIST": [[], [None, 4]],
        "TENSOR": [[1, 0], [0, 1]],
    }


@given(st.data(), st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4"]), st.integers(1, 5))
def test_a_null_never_takes_a_value_that_is_in_use(data, dtype, size):
    limits = np.iinfo(dtype)
    values = data.draw(st.lists(st.sampled_from([None, 1, limits.min, limits.max])))
    table = pa.table({"A": pa.array(values, pa.from_numpy_dtype(limits.dtype))})
    assert read_all(piped(table.to_reader(size)))[1]["A"].tolist() == values


@pytest.mark.anyio
@pytest.mark.parametrize(
    "make",
    [
        lambda table: table.to_reader(700),
        lambda table: table.to_batches(700),
        polars.DataFrame,
        lambda table: pandas.DataFrame(table.to_pydict()),
        lambda table: duckdb.connect().from_arrow(table),
    ],
    ids=["reader", "list", "polars", "pandas", "duckdb"],
)
async def test_other_libraries_tables_are_sources(make):
    names = ["a"] * 4999 + ["the longest of all comes last"]
    table = pa.table({"N": np.arange(5000), "NAME": names})
    await fs.read(make(table)).write(out := bytearray())
    with astropy_open(bytes(out)) as hdus:
        assert hdus[1].columns.formats == ["1K", "29A"]
        assert hdus[1].data["N"].tolist() == list(range(5000))
        assert hdus[1].data["NAME"].tolist() == names


def test_a_stream_that_needs_no_survey_is_not_held_back():
    schema, made = pa.schema({"X": pa.float64()}), []

    def batches():
        for n in range(3):
            made.append(n)
            yield pa.record_batch([[float(n)]], schema=schema)

    with fs.read(pa.RecordBatchReader.from_batches(schema, batches())).hdus() as hdus:
        seen = [len(made) for hdu in hdus for _ in hdu.batches()]
    assert seen == [1, 2, 3]


def test_build_takes_arrow_beside_other_hdus(tmp_path):
    batches = iter(as_arrow(every_kind()).to_batches(2))
    table = fs.Table(batches, name="NEW", header={"OBJECT": "M33"}, units={"U16": "adu"})
    fs.build(fs.Image(np.ones((2, 2))), table).run(out := bytearray())
    assert_valid(out, tmp_path)
    assert_same(read_all(bytes(out))[1], read_all(every_kind())[1])
    with astropy_open(bytes(out)) as hdus:
        header = hdus["NEW"].header
        assert (header["OBJECT"], header["TUNIT1"], header["TUNIT2"]) == ("M33", "count", "adu")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pa.table({"A": [{"x": 1}]}), "A: FITS has no column for struct"),
        (pa.table({"A": [["x"]]}), "A: FITS has no column for list"),
        (pa.table({"A": [[[1]]]}), "A: FITS has no column for list"),
        (pa.table({"A" * 69: [1]}), "longer than the 68 characters"),
        (pa.table({"A": ["café"]}), "A: its text contains 'é'"),
        (pa.table({"A": [-(2**63), None, 2**63 - 1]}), "nothing is left to mark a null"),
        (pa.table({"A": [1]}, metadata={"fits.header": "junk"}), "metadata holds no table's"),
        ([pa.record_batch({"A": [1]}), pa.record_batch({"A": [1.5]})], "later batch differs"),
    ],
)
def test_what_cannot_be_stored_is_refused(source, message, tmp_path):
    with pytest.raises(fs.FitsError, match=f"Arrow data: .*{message}"):
        fs.read(source).run(tmp_path / "t.fits")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_missing_cut_and_damaged_files(suffix, tmp_path):
    path = tmp_path / f"t.{suffix}"
    with pytest.raises(fs.TransportError, match="No such file"):
        piped(path)
    fs.read(saved(table_hdu(A=("D", np.random.default_rng(0).random(5000))))).run(path)
    whole = path.read_bytes()
    flipped = whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]
    for damaged in [b"", whole[:-20], gzip.compress(whole), *[flipped] * (suffix == "parquet")]:
        path.write_bytes(damaged)
        with pytest.raises(fs.FormatError, match=f"t.{suffix}: cannot be read"):
            piped(path)


def test_the_arrow_stream_format_is_read_too(tmp_path):
    table = as_arrow(every_kind())
    with pa.ipc.new_stream(tmp_path / "t.arrow", table.schema) as writer:
        writer.write_table(table, 2)
    assert_same(read_all(tmp_path / "t.arrow")[1], read_all(every_kind())[1])
