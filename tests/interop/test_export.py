"""Tables out, as read by pyarrow, polars, pandas, DuckDB and the standard library."""

import csv
import gzip
import io
import json
import os
import pty
import subprocess
import sys

import anyio
import duckdb
import numpy as np
import pandas
import polars
import pyarrow as pa
import pytest
from astropy.io import fits
from pyarrow import parquet

import fitsstream as fs
from fitsstream.interop import TableSink
from fitsstream.interop.text.spreadsheet import made_inert
from fitsstream.stages import select, where
from tests.interop.tables import ROWS, every_kind
from tests.support import cli, corpus_file, extension, peak_memory, primary, ragged
from tests.support.arrays import events, heap_table, saved, table_hdu

FORMATS = ["parquet", "arrow", "csv", "jsonl"]


def exported(source, form, **options):
    fs.read(source).run(TableSink(out := bytearray(), form, **options))
    return bytes(out)


def arrow_table(data, form):
    buffer = pa.BufferReader(data)
    return parquet.read_table(buffer) if form == "parquet" else pa.ipc.open_file(buffer).read_all()


def csv_rows(data):
    return list(csv.reader(io.StringIO(data.decode(), newline="")))


@pytest.mark.parametrize("form", ["parquet", "arrow"])
def test_values_types_units_and_header_survive(form):
    table = arrow_table(exported(ragged(every_kind(), most=50), form), form)
    table.validate(full=True)
    assert table.to_pydict() == ROWS
    assert table.schema.types == [
        *(pa.int16(), pa.uint16(), pa.uint64(), pa.float32(), pa.bool_()),
        *(pa.list_(pa.bool_(), 3), pa.string(), pa.list_(pa.list_(pa.int32(), 3), 2)),
        pa.struct({"real": pa.float32(), "imag": pa.float32()}),
        pa.list_(pa.float64()),
    ]
    assert table.field("FLUX").metadata[b"unit"] == b"erg/s"
    header = fits.Header.fromstring(table.schema.metadata[b"fits.header"].decode())
    assert (header["OBJECT"], header.comments["OBJECT"]) == ("M31", "the target")
    assert not {"NAXIS2", "PCOUNT", "CHECKSUM", "DATASUM"} & set(header)


def test_csv_and_json_lines_hold_every_value():
    assert csv_rows(exported(every_kind(), "csv")) == [
        list(ROWS),
        [
            *("1", "0", "0", "0.1", "true", "[true,false,true]", 'a,"b"'),
            *("[[0,1,2],[3,4,5]]", "[1.0,2.0]", "[1.5,null]"),
        ],
        [
            *("", "40000", str(2**63 + 1), "", "false", "[false,false,false]", ""),
            *("[[6,7,8],[9,10,11]]", "[-0.0,-1.0]", "[]"),
        ],
        [
            *("3", "65535", str(2**64 - 1), "-inf", "true", "[true,true,true]", "'=1+1"),
            *("[[12,13,14],[15,16,17]]", "[0.5,0.0]", "[3.0]"),
        ],
    ]
    lines = exported(every_kind(), "jsonl").splitlines()
    rows = [json.loads(line, parse_constant=pytest.fail) for line in lines]
    changed = {"FLUX": [0.1, None, "-Infinity"], "Z": [[1, 2], [0, -1], [0.5, 0]]}
    assert {name: [row[name] for row in rows] for name in rows[0]} == ROWS | changed


def test_floats_in_text_read_back_exactly():
    bits = np.random.default_rng(0).bytes(8 * 9000)
    doubles, singles = np.frombuffer(bits, "f8"), np.frombuffer(bits, "f4")[:9000]
    data = saved(table_hdu(D=("D", doubles), E=("E", singles)))
    frame = polars.read_csv(exported(data, "csv"))
    rows = [json.loads(line) for line in exported(data, "jsonl").splitlines()]
    for name, values in ("D", doubles), ("E", singles):
        np.testing.assert_array_equal(frame[name].to_numpy().astype(values.dtype), values)
        np.testing.assert_array_equal(np.array([row[name] for row in rows], values.dtype), values)


def test_a_lone_null_keeps_its_row():
    data = saved(table_hdu(A=("E", [1, np.nan, 2])))
    assert len(pandas.read_csv(io.BytesIO(exported(data, "csv")))) == 3


def test_awkward_names_and_text():
    cards = {"TFIELDS": 3, "TTYPE1": "=5%s", "TTYPE2": "=5%s"}
    cards |= {"TFORM1": "4A", "TFORM2": "3A", "TFORM3": "B"}
    data = primary() + extension("BINTABLE", axes=(8, 1), data="é\r\na\rb\7".encode(), **cards)
    row = {"=5%s": "é\r\n", "#2": "a\rb", "#3": 7}
    assert json.loads(exported(data, "jsonl")) == row
    assert arrow_table(exported(data, "parquet"), "parquet").to_pylist() == [row]
    assert csv_rows(exported(data, "csv")) == [["'=5%s", "#2", "#3"], ["é\r\n", "a\rb", "7"]]


@pytest.mark.parametrize(
    "text",
    ["=1", "@SUM(A1)", "+A1", "-2+3", "-1+cmd|' /C x'!A0", " =1", "\t1", "\r1", "-D1", "-5 +A1"],
)
def test_formulas_are_made_inert(text):
    assert made_inert(text) == "'" + text


@pytest.mark.parametrize(
    "text",
    ["", "a=b", "-5", "+.5", "-1.5E-3", "-inf", "-05:23:28.1", "+41 16 09", "-05d23m28s", "--"],
)
def test_numbers_and_coordinates_are_left_alone(text):
    assert made_inert(text) == text


def test_inert_cells_can_be_declined():
    assert csv_rows(exported(every_kind(), "csv", inert=False))[3][6] == "=1+1"
    data = primary(OBJECT="=HYPERLINK(A1)", DEC="-05:23:28", N=-3)
    chosen = "-k", "OBJECT,DEC,N"
    for options in (), chosen:
        cells = {
            c
            for row in csv_rows(cli("header", "--csv", *options, "-", stdin=data).stdout)
            for c in row
        }
        assert {"'=HYPERLINK(A1)", "-05:23:28", "-3", "-"} <= cells
    assert b",=HYPERLINK" in cli("header", "--csv", "--no-inert", *chosen, "-", stdin=data).stdout


@pytest.mark.anyio
async def test_every_format_at_once_after_a_filter(tmp_path):
    hdu = events(3000)
    expected = hdu.data[hdu.data["ENERGY"] > 500]

    async def arriving():
        for chunk in ragged(saved(fits.ImageHDU(np.ones((3, 3))), hdu)):
            await anyio.lowlevel.checkpoint()
            yield chunk

    paths = [tmp_path / name for name in ("t.parquet", "t.ARROW", "t.csv.gz", "t.jsonl")]
    report = await (fs.read(arriving()) | where("ENERGY > 500")).tee(*paths)
    assert report.bytes == paths[0].stat().st_size
    frames = [
        polars.read_parquet(paths[0]),
        polars.read_ipc(paths[1].read_bytes()),
        polars.read_csv(gzip.decompress(paths[2].read_bytes())),
        polars.read_ndjson(paths[3]),
    ]
    for frame in frames:
        assert frame["TIME"].to_list() == expected["TIME"].tolist()
        assert frame["GRADE"].null_count() == (expected["GRADE"] == 7).sum()
        waves = [json.loads(w) if isinstance(w, str) else w for w in frame["WAVE"].to_list()]
        assert waves == [wave.tolist() for wave in expected["WAVE"]]


def test_text_rows_leave_as_they_arrive():
    data, out, seen = saved(table_hdu(N=("J", [1, 2, 3]))), bytearray(), []

    async def arriving():
        yield data[: 2 * 2880 + 8]
        with anyio.fail_after(20):
            while out.count(b"\n") < 3:
                await anyio.sleep(0.001)
        seen.append(bytes(out))
        yield data[2 * 2880 + 8 :]

    fs.read(arriving()).run(TableSink(out, "csv"))
    assert (seen, out) == ([b"N\n1\n2\n"], b"N\n1\n2\n3\n")


@pytest.mark.parametrize("form", FORMATS)
def test_tables_without_rows_or_columns(form):
    empty = exported(saved(table_hdu(A=("J", []), B=("PE()", []))), form)
    bare = exported(primary() + extension("BINTABLE", axes=(0, 5), TFIELDS=0), form)
    if form in ("csv", "jsonl"):
        assert (empty, bare.strip()) == (b"A,B\n" * (form == "csv"), b"")
    else:
        assert (arrow_table(empty, form).shape, arrow_table(bare, form).shape) == ((0, 2), (0, 0))


def test_several_tables_are_listed_and_select_chooses(tmp_path):
    data = saved(events(5), table_hdu("GTI", START=("D", [0.5])), table_hdu("BAD", N=("J", [1])))
    done = cli("pipe", "-", tmp_path / "t.parquet", stdin=data)
    assert done.returncode == 1
    assert b"there are 3: 1 EVENTS, 2 GTI, 3 BAD; choose with select" in done.stderr
    assert os.listdir(tmp_path) == []
    assert cli("pipe", "-", tmp_path / "t.csv", "select", "GTI", stdin=data).returncode == 0
    assert (tmp_path / "t.csv").read_text() == "START\n0.5\n"


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (primary(), "no table to export"),
        (saved(events())[:-4000], "HDU 1"),
        (heap_table([(2, 0), (9, 0)], b"abc"), "HDU 1: row 2 of V has 9 elements"),
        (heap_table([(1, 0)], b"a", TFORM1="?"), "HDU 1: N cannot be decoded.*columns stage"),
        (saved(events(2)) * 2, "1 EVENTS, 1 EVENTS of file 2.*concat"),
    ],
    ids=["none", "cut", "descriptor", "column", "files"],
)
def test_a_failure_leaves_no_file(data, message, form, tmp_path):
    with pytest.raises(fs.FitsError, match=message):
        fs.read(ragged(data)).run(tmp_path / f"t.{form}")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("form", ["parquet", "arrow"])
def test_cut_output_on_a_stream_has_no_footer(form):
    out = io.BytesIO()
    with pytest.raises(fs.StageError):
        fs.read(saved(events(), events())).run(TableSink(out, form))
    with pytest.raises(pa.ArrowInvalid):
        arrow_table(out.getvalue(), form)


@pytest.mark.parametrize("name", ["astropy/m13_rice.fits", "fits-well/comp_table_cfitsio.fits"])
def test_tiles_are_not_a_table(name):
    with pytest.raises(fs.StageError, match=r"HDU 1: a tile-compressed .* decompress"):
        exported(corpus_file(name), "csv")


def test_a_compressed_image_is_passed_over_like_any_other():
    data = saved(fits.CompImageHDU(np.ones((4, 4), "i2")), table_hdu(N=("J", [1])))
    assert exported(data, "csv") == b"N\n1\n"


def test_warnings_about_the_data_are_reported():
    data = heap_table([(3, 0)], b"abc", tform="PB(2)")
    report = fs.read(data).run(TableSink(bytearray(), "jsonl"))
    assert [(each.code, each.hdu) for each in report.warnings] == [("array-maximum", 1)]


def test_parquet_leaves_on_a_pipe():
    done = cli("pipe", "--format", "parquet", "-", "-", stdin=every_kind())
    assert arrow_table(done.stdout, "parquet").to_pydict() == ROWS


def test_a_format_is_needed():
    for arguments in ("-",), ("t.fits",), ("t.csv", "xlsx"):
        with pytest.raises(fs.StageError, match="the formats are parquet, arrow, csv, jsonl"):
            TableSink(*arguments)


def test_text_goes_to_a_terminal_with_its_controls_escaped():
    data = primary() + extension(
        "BINTABLE", axes=(4, 1), data=b"\x1b[2J", TFIELDS=1, TTYPE1="A", TFORM1="4A"
    )
    script = (
        "import fitsstream as f, fitsstream.interop as i; f.read('-').run(i.TableSink('-', 'csv'))"
    )
    ours, theirs = pty.openpty()
    try:
        subprocess.run([sys.executable, "-c", script], input=data, stdout=theirs, check=True)
        assert os.read(ours, 100) == b"A\r\n\\x1b[2J\r\n"
    finally:
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize(
    "take",
    [
        lambda hdu: hdu.to_arrow().read_all().to_pydict(),
        lambda hdu: pa.table(hdu).to_pydict(),
        lambda hdu: polars.DataFrame(hdu).to_dict(as_series=False),
        lambda hdu: pa.table(duckdb.connect().from_arrow(hdu)).to_pydict(),
    ],
    ids=["reader", "pyarrow", "polars", "duckdb"],
)
def test_libraries_take_an_hdu(take):
    with (fs.read(ragged(every_kind(), most=50)) | select(1)).hdus() as hdus:
        assert [take(hdu) for hdu in hdus if hdu.index] == [ROWS]


def test_pandas_takes_an_hdu_once_and_only_a_table():
    with fs.read(every_kind()).hdus() as hdus:
        with pytest.raises(fs.StageError, match="HDU 0: only a table can be exported"):
            next(hdus).to_arrow()
        hdu = next(hdus)
        assert pandas.DataFrame.from_arrow(hdu)["U64"].tolist() == ROWS["U64"]
        with pytest.raises(fs.StageError, match="read only once"):
            hdu.to_arrow().read_all()


def test_a_cut_table_is_an_error_in_duckdb_too():
    with fs.read(ragged(saved(table_hdu(N=("J", np.arange(9000))))[:-9000])).hdus() as hdus:
        _, hdu = next(hdus), next(hdus)
        with pytest.raises(duckdb.Error, match="HDU 1"):
            duckdb.connect().from_arrow(hdu).sum("N").fetchall()


QUERIES = """
import duckdb, fitsstream as fs
queries = ["", "select count(*), sum(N) from hdu where N % 2 = 1",
           "select N from hdu where N > 4 limit 1", "select max(N) from hdu"]
with fs.read("-").hdus() as hdus:
    for hdu, query in zip(hdus, queries):
        if query:
            print(*duckdb.sql(query).fetchall()[0])
"""


def test_duckdb_queries_tables_that_arrive_on_a_pipe():
    data = saved(*(table_hdu(N=("K", np.arange(600_000))) for _ in range(3)))
    done = subprocess.run([sys.executable, "-c", QUERIES], input=data, capture_output=True)
    assert (done.stderr, done.stdout) == (b"", b"300000 90000000000\n5\n599999\n")


def test_memory_is_bounded_both_ways(tmp_path):
    rows, path = 10_000_000, tmp_path / "t.parquet"
    cards = {f"TFORM{n}": form for n, form in enumerate("DDDJJ", 1)}
    (tmp_path / "head").write_bytes(
        primary() + extension("BINTABLE", axes=(32, rows), TFIELDS=5, **cards)
    )
    table = f"(cat {tmp_path}/head; head -c {32 * rows} /dev/zero)"
    script = f"{table} | fitsstream pipe -q - {path} && fitsstream pipe {path} - | wc -c"
    assert peak_memory(script) < 256 < 32 * rows >> 20
    assert parquet.read_metadata(path).num_rows == rows


WITHOUT_EXTRAS = """
import sys
for name in "pyarrow", "astropy", "matplotlib", "PIL":
    sys.modules[name] = None
from fitsstream.cli.main import main
main()
"""


@pytest.mark.parametrize(
    ("arguments", "extra"),
    [
        ("pipe - t.csv", None),
        ("pipe - t.parquet", "arrow"),
        ("pipe t.arrow t.fits", "arrow"),
        ("pipe - t.fits cutout --sky 1,2,3", "astropy"),
        ("preview - t.png", "plot"),
    ],
)
def test_a_missing_extra_is_one_line(arguments, extra, tmp_path):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, *arguments.split()]
    done = subprocess.run(command, input=every_kind(), capture_output=True, cwd=tmp_path)
    if extra is None:
        assert (done.returncode, os.listdir(tmp_path)) == (0, ["t.csv"])
    else:
        assert (done.returncode, os.listdir(tmp_path)) == (2, [])
        (line,) = done.stderr.decode().splitlines()
        assert line.endswith(f"pip install 'fitsstream[{extra}]'")
