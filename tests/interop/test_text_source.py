"""CSV and TSV as sources: against astropy, as people save them, and from every kind of place."""

import csv
import gzip
import io
import random
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas
import polars
import pyarrow as pa
import pytest
from astropy.io import ascii as astropy_ascii
from pyarrow import feather, parquet

import fitsstream as fs
from fitsstream.interop import TableSink
from fitsstream.interop.text import lines
from fitsstream.interop.text.splitting import split
from tests.support import astropy_open, cli, fitsverify, peak_memory, piped, ragged
from tests.support.arrays import assert_same, events, read_all, saved
from tests.support.backends import on_every_backend, output_on

CLEAN = """\
name,ra,n,code,id
M31,10.684,1,007,4295806720123456789
"NGC 5, A",-0.5,,042,2
Vega,,-3,100,3
"""
VALUES = {
    "name": ["M31", "NGC 5, A", "Vega"],
    "ra": [10.684, -0.5, None],
    "n": [1, None, -3],
    "code": ["007", "042", "100"],
    "id": [4295806720123456789, 2, 3],
}
ROWS = list(csv.reader(io.StringIO(CLEAN)))


def written(rows=ROWS, **options):
    csv.writer(out := io.StringIO(), lineterminator="\n", **options).writerows(rows)
    return out.getvalue()


@pytest.fixture
def load(tmp_path):
    """The FITS that a text gives. Its warnings are in `load.warnings`."""

    def load(text, name="t.csv", **options):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        load.warnings = []
        return piped(tmp_path / name, on_warning=load.warnings.append, **options)

    return load


@contextmanager
def serving(body):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def values(data):
    table = read_all(data)[1]
    return {name: [None if x != x else x for x in table[name].tolist()] for name in table.names}


def test_a_clean_file(load, tmp_path):
    out = load(CLEAN)
    assert (values(out), load.warnings) == (VALUES, [])
    assert [each.format for each in astropy_open(out)[1].columns] == ["8A", "1D", "1K", "3A", "1K"]
    assert fitsverify(out, tmp_path) == ([], [])


SEMICOLONS = written(delimiter=";").replace(".", ",")
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": written(delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Cibles d\u2019été;;;;\n;;;;\n" + SEMICOLONS).encode("cp1252"),
    "returns": CLEAN.replace("\n", "\r"),
    "two returns": CLEAN.replace("\n", "\r\r\n") + "\x1a",
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "bars": written(delimiter="|"),
    "tabs and commas": written(delimiter="\t").replace("10.684", "10,684").replace("0.5", "0,5"),
    "quoted commas": CLEAN.replace("10.684", '"10,684"').replace("-0.5", '"-0,5"'),
    "hint": "sep=;\n" + SEMICOLONS,
    "hint of a blank": "sep= \n"
    + written([[c or "NA" for c in row] for row in ROWS], delimiter=" "),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing in the rows": CLEAN.replace("\n", ",\n").replace("id,", "id"),
    "trailing in the names": CLEAN.replace("id", "id,"),
    "offset": ",,,,,\n" + written([["", *row] for row in ROWS]),
    "blanks": "".join(" " + " , ".join(f'"{c}"' if c else c for c in r) + " \n" for r in ROWS),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n") + ",,,,\n,,,,\n",
    "title": "Targets\n" + CLEAN,
    "title with a comma": '"Targets, June",,,,\n,,,,\n' + CLEAN,
    "comments": '# by "me\n#a, b\n' + CLEAN.replace("Vega", "# it's,\"bright\nVega") + "#end\n",
    "long comments": "# COLUMN pl_name: Planet Name\n" * 30_000 + CLEAN,
    "names in a comment": "# made by numpy\n# " + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "null words": CLEAN.replace("0.5,,", "0.5,NA,").replace("a,,", "a,null,"),
    "exponents": CLEAN.replace("10.684", "1.0684D+01").replace("-0.5", "-5E-1"),
    "forced text": CLEAN.replace("007", '="007"'),
}


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(how, load):
    clean = load(CLEAN)
    assert (load(SAVED[how]), load.warnings) == (clean, [])


@pytest.mark.parametrize("how", ["utf-16", "cp1252", "two returns", "comments", "hint", "mark"])
def test_the_same_with_no_name_a_byte_at_a_time(how, load):
    data = SAVED[how] if isinstance(SAVED[how], bytes) else SAVED[how].encode()
    assert piped(data[at : at + 1] for at in range(len(data))) == load(CLEAN)


@pytest.mark.parametrize(
    ("text", "expected", "said"),
    [
        ('a,b\n1,"x\r\ny"\n', {"a": [1], "b": ["x y"]}, "line 2, column 2 (b)"),
        ("a,b\n\u22121.5,M\xa031\n", {"a": [-1.5], "b": ["M 31"]}, "line 2, column 1 (a)"),
        ("a\n1\n2\nabout 3\n", {"a": ["1", "2", "about 3"]}, "line 4, column 1 (a): 'about 3'"),
        ('a,b\n1,"1,234"\n', {"a": [1], "b": ["1,234"]}, "line 2, column 2 (b): '1,234'"),
        ("a;b\n1,5;1.234\n", {"a": [1.5], "b": ["1.234"]}, "line 2, column 2 (b): '1.234'"),
        ("a;b\nx;1,5\ny;2.5\n", {"a": ["x", "y"], "b": ["1,5", "2.5"]}, "line 2, column 2"),
        ("a;b\n1;1.234,5\n", {"a": [1], "b": ["1.234,5"]}, "line 2, column 2"),
        (f"a\n0.5\n{2**53 + 1}\n", {"a": ["0.5", str(2**53 + 1)]}, "line 3, column 1"),
        (f"a\n1.0\n{2**60 + 1}.0\n", {"a": ["1.0", f"{2**60 + 1}.0"]}, "line 3, column 1"),
        ("a,b\n-,jy\n1,2\n3,4\n", {"a": [1, 3], "b": [2, 4]}, "line 2 is taken to give the u"),
        (f"a\n1\n{2**64}\n", {"a": ["1", str(2**64)]}, "line 3, column 1"),
        (f"a\n-1\n{2**63}\n", {"a": ["-1", str(2**63)]}, "line 3, column 1"),
        ("a\n1E2259\n1e-999\n", {"a": ["1E2259", "1e-999"]}, "line 2, column 1"),
        ("a,a,a_1\n1,2,3\n", {"a": [1], "a_2": [2], "a_1": [3]}, "line 1, column 2"),
        ("M31,1.5\nM32,2.5\n", {"col1": ["M31", "M32"], "col2": [1.5, 2.5]}, "line 1 has numbers"),
        ("a,b\n1,2\n3\n4,5\n", {"a": [1, 3, 4], "b": [2, None, 5]}, "line 3 has too few"),
        ("a,b\n1,2\n,\n4,5\n", {"a": [1, 4], "b": [2, 5]}, "line 3 has only empty"),
        ("a,b\nx,2\n#y,3\n", {"a": ["x", "#y"], "b": [2, 3]}, "line 3 starts with #"),
        ("a,b\nx,2\n# y,3\n", {"a": ["x"], "b": [2]}, "line 3 starts with #"),
        ("a,b\nx,2\nTotal,2\n", {"a": ["x", "Total"], "b": [2, 2]}, "line 3, column 1"),
        ("By,me\na,b,c\n1,2,3\n", {"a": [1], "b": [2], "c": [3]}, "line 1 is passed over"),
        ('"a","b"\n"r",1,2\n', {"col0": ["r"], "a": [1], "b": [2]}, "line 1 is one name short"),
        ("a,b\n,deg\nx,1\ny,2\n", {"a": ["x", "y"], "b": [1, 2]}, "line 2 is taken to give the u"),
        ("#a,b\nx,y\n", {"a": ["x"], "b": ["y"]}, "line 1 starts with #"),
        ("a b\n1.5 2.5\n", {"a b": ["1.5 2.5"]}, "sep= "),
    ],
)
def test_what_is_doubtful_gets_a_warning_with_its_place(text, expected, said, load):
    assert values(load(text)) == expected
    assert said in load.warnings[0].message and load.warnings[0].source.endswith("t.csv")
    with pytest.raises(fs.FormatError, match="line"):
        load(text, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",a\n0,1.5\n1,2\n", {"col0": [0, 1], "a": [1.5, 2]}),
        ("0,1,2\n5,6,7\n", {"0": [5], "1": [6], "2": [7]}),
        ("id,3.6,w\n1,2.5,3\n", {"id": [1], "3.6": [2.5], "w": [3]}),
        ('"a","b"\n"x",NA\nNA,1\n"NA",2\n', {"a": ["x", "", "NA"], "b": [None, 1, 2]}),
        ("a,b\nNA,None\nx,None\n", {"a": ["NA", "x"], "b": ["None", "None"]}),
        ("a,b\nTRUE,T\n,F\nfalse,F\n", {"a": [True, None, False], "b": ["T", "F", "F"]}),
        ('a,b\n41d16\'09",1\n5",2\n', {"a": ["41d16'09\"", '5"'], "b": [1, 2]}),
        ("a;b\n12,345;x\n", {"a": [12.345], "b": ["x"]}),
        ("a,b\n-00,010.5\n+05,-inf\n", {"a": ["-00", "+05"], "b": [10.5, -np.inf]}),
        (
            f"a,b\n{2**64 - 1},{-(2**63)}\n,1\n1,\n",
            {"a": [2**64 - 1, None, 1], "b": [-(2**63), 1, None]},
        ),
        ("a\nx;y\nz\nw\n", {"a": ["x;y", "z", "w"]}),
        ("X\tY\n1\t2\n", {"X": [1], "Y": [2]}),  # which starts as zlib does
        ("Targets\n\na,b\nx,y\n", {"a": ["x"], "b": ["y"]}),
        (f"a\n0.5\n{2**60}\n", {"a": [0.5, 2**60]}),
        ("PAR1,PAR2\n1,2\n", {"PAR1": [1], "PAR2": [2]}),
        ("a,b\n", {"a": [], "b": []}),
        ("a,b\n1,\n", {"a": [1], "b": [None]}),
    ],
)
def test_what_is_clear_gets_none(text, expected, load):
    assert (values(load(text)), load.warnings) == (expected, [])


def test_an_export_of_vizier(load):
    out = load(
        "#\n#Name: I/239\n\nHIP\tRA\tV\n \tdeg\tmag\n---\t----\t--\n  1\t 0.5\t9.1\n", "t.tsv"
    )
    assert (values(out), load.warnings) == ({"HIP": [1], "RA": [0.5], "V": [9.1]}, [])
    assert astropy_open(out)[1].columns.units == ["", "deg", "mag"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n"x\ny",1\nz,Barnard\u2605\n', r"line 4, column 2 \(b\).*U\+2605"),
        ("a;b\n1;café\n".encode("cp1252"), r"line 2, column 2 \(b\): 'café'"),
        ("a,b\n1,x\x1by\n", r"line 2, column 2 \(b\).*U\+001B"),
        ("# c\na,\u0394m\n1,2\n", "line 2, column 2: the name"),
        (f"a,{'b' * 69}\n1,2\n", "line 1, column 2: the name .* 68"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3, column 3: the row has 3 cells"),
        ("mag\n1,5\n2,5\n", "line 2, column 2: the row has 2 cells"),
        ('a,b\n1,2\n3,"x\n4,5\n', "line 3, column 2: a quote is never closed"),
        ('a,b\n1,"x\n2,"y"\n', r"line 2, column 2 \(b\): a cell goes on"),
        ("a,b,c\n1,2,3\n4,5", "line 3 ends after 2 of its 3"),
        ("a,b\n1,2\n".encode("utf-16") + b"\0\xdc", "line 3 is damaged"),
        ("", "there is no table"),
        (b"PK\3\4" + bytes(50), "zip archive; save a workbook as CSV"),
        ("<!DOCTYPE html>\n<p>a,b\n", "HTML page"),
        (",".join(f"c{n}" for n in range(1200)), "999 columns"),
    ],
    ids=range(15),
)
def test_what_cannot_be_read_is_refused_with_its_place(text, message, load):
    with pytest.raises(fs.FormatError, match=f"t.csv.*{message}"):
        load(text)


def test_cells_are_split_as_the_csv_module_does():
    rng = random.Random(0)
    for _ in range(300):
        cells = ["".join(rng.choices('ab,"\n;', k=rng.randrange(4))) for _ in range(12)]
        rows = [cells[:3], cells[3:5], cells[5:]]
        records = split(written(rows).encode(), b",")
        assert [cell.decode() for cell in records.cells.tolist()] == cells
        assert records.edges.tolist() == [0, 3, 5, 12]


@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_values_are_those_that_astropy_reads(writer, load, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 3000)
    rng, count = np.random.default_rng(0), 1500
    bits = np.frombuffer(rng.bytes(8 * count), "f8")
    frame = polars.DataFrame(
        {
            "bits": np.where(np.isfinite(bits), bits, 0),
            "id": rng.integers(-(2**63), 2**63, count),
            "gaps": [None if n % 7 == 0 else n for n in range(count)],
            "text": rng.choice(["a b", 'say "x"', "p,q", "NGC 1"], count),
            "late_float": [*map(str, range(count - 1)), "0.5"],
            "late_text": [*(f"{n}.50" for n in range(count - 1)), "a much longer word"],
        }
    )
    text = frame.write_csv() if writer == "polars" else frame.to_pandas().to_csv()
    ours = read_all(load(text))[1]
    theirs = astropy_ascii.read(text, format="csv", fast_reader=False)
    assert ours.names == theirs.colnames
    for name in ours.names:
        assert ours[name].dtype.kind == theirs[name].dtype.kind
        assert [None if x != x else x for x in ours[name].tolist()] == theirs[name].tolist()
    assert [f"line {count + 1}," in each.message for each in load.warnings] == [True]


def test_decimals_are_rounded_as_python_does(load):
    rng = random.Random(1)
    words = [
        f"{rng.randrange(10**25)}.{rng.randrange(1, 99)}e{rng.randint(-330, 270)}"
        for _ in range(3000)
    ]
    words += ["-0", "-0.0", "9007199254740993e0", "2.4703282292062328e-324"]
    for more in [], ["+.5"]:  # which is no JSON
        ours = read_all(load("\n".join(["x", *words, *more])))[1]["x"]
        assert ours.tobytes() == np.array(list(map(float, words + more))).tobytes()


def test_quoted_line_ends_across_blocks(load, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 50)
    rows = [["n", "t"], *([n, "a\n" * (n % 40) + "b"] for n in range(200))]
    assert values(load(written(rows)))["t"] == [row[1].replace("\n", " ") for row in rows[1:]]
    text = written(rows) + "1,é\n"
    with pytest.raises(fs.FormatError, match=f"line {text.count(chr(10))}, column 2"):
        load(text)


def test_our_own_output_comes_back(load):
    table = {
        "=N": np.ma.masked_equal([1, 2, 3, 4], 2),
        "T": np.array(["=1+1", "'tis", "-05:23:28", '@a,"b"']),
        "X": np.array([0.1, np.nan, np.inf, 5e-324]),
        "L": np.array([True, False, True, True]),
    }
    for columns in table, {"X": table["X"]}:
        fs.build(fs.Table(columns)).run(TableSink(text := bytearray(), "csv"))
        back = read_all(load(bytes(text)))[1]
        assert (back.names, load.warnings) == (list(columns), [])
        for name, column in columns.items():
            assert_same(back[name], column)
    assert values(load("#1,b,#3\nx,y,z\n")) == {"col0": ["x"], "b": ["y"], "col2": ["z"]}


@on_every_backend
def test_from_a_stream(backend, load):
    text = CLEAN + CLEAN.partition("\n")[2] * 200
    assert output_on(backend, ragged(gzip.compress(text.encode()), most=40)) == load(text)


def test_the_shell_from_a_pipe(load):
    assert cli("pipe", "-", "-", stdin=CLEAN.encode()).stdout == load(CLEAN)
    words = b"name\nM31\n"  # nothing says that this is a table
    assert b"expected a FITS file" in cli("pipe", "-", "-", stdin=words).stderr
    assert values(cli("pipe", "stdin.csv", "-", stdin=words).stdout) == {"name": ["M31"]}
    assert cli("verify", "-", stdin=CLEAN.encode()).returncode == 1


@pytest.mark.parametrize("name", ["t.csv.gz", "query?format=csv"])
def test_from_a_url(name, load):
    with serving(gzip.compress(CLEAN.encode())) as url:
        assert piped(f"{url}/{name}") == load(CLEAN)


def test_brackets_after_the_name(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN)
    assert values(piped(f"{tmp_path}/t.csv[1][ra > 0][col name]")) == {"name": ["M31"]}


def test_fits_under_such_a_name_is_fits(load):
    assert load(data := saved(events(3)), "t.tsv") == data


def test_a_batch_of_them(tmp_path, load):
    (given := tmp_path / "in").mkdir()
    (given / "a.csv").write_text(CLEAN)
    (given / "b.tsv.gz").write_bytes(gzip.compress(SAVED["utf-16"]))
    assert cli("batch", "--name", "{name}.fits", given, tmp_path / "named").returncode == 0
    assert [(tmp_path / "named" / f"{n}.fits").read_bytes() for n in "ab"] == [load(CLEAN)] * 2
    assert cli("batch", "--watch", "--idle", 1, given / "*", tmp_path / "watched").returncode == 0
    assert cli("batch", given, tmp_path / "same").returncode == 0
    for out in tmp_path / "same", tmp_path / "watched":
        assert (out / "a.csv").read_text() == CLEAN
        assert gzip.decompress((out / "b.fits.gz").read_bytes()) == load(CLEAN)


@pytest.mark.parametrize("form", ["parquet", "file", "stream"])
def test_arrow_and_parquet_from_a_pipe(form):
    table, sink = pa.table(VALUES), io.BytesIO()
    if form == "stream":
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
    else:
        (parquet.write_table if form == "parquet" else feather.write_feather)(table, sink)
    assert values(cli("pipe", "-", "-", stdin=sink.getvalue()).stdout) == VALUES
    assert values(output_on("trio", ragged(gzip.compress(sink.getvalue()), most=9))) == VALUES
    with pytest.raises(fs.FormatError, match="cannot be read"):
        piped(sink.getvalue()[:-30])


def test_keywords_of_a_column_that_arrow_lost_are_named():
    hdu = events(3)
    hdu.header.update(TGAIN2=1.5, TGAIN3=2.5, TLMAX4=1)
    fs.read(saved(hdu)).run(TableSink(out := io.BytesIO(), "parquet"))
    table, warnings = parquet.read_table(out).drop_columns("ENERGY"), []
    header = astropy_open(piped(table, on_warning=warnings.append))[1].header
    assert header["TGAIN2"] == 2.5
    assert [(each.code, "TGAIN2" in each.message) for each in warnings] == [
        ("keyword-removed", True)
    ]


@pytest.mark.large
def test_memory_does_not_grow(tmp_path):
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame({"x": rng.random(100_000), "n": range(100_000), "t": "NGC 1"})
    frame.to_csv(rows := tmp_path / "rows", header=False, index=False)
    feed = "(echo x,n,t; for n in $(seq {}); do cat {}; done) | fitsstream pipe - - to-ascii"
    small, large = (peak_memory(feed.format(times, rows)) for times in (20, 200))
    assert large < min(1.1 * small, 96)
