import csv
import io
import json

import pytest

from tests.support import cli, corpus_file, primary, sample_file


@pytest.fixture
def run(tmp_path):
    (tmp_path / "a.fits").write_bytes(sample_file())
    odd = primary(
        "NOTE    = 'red \x1b[31m, bold'", "Z       = (1, 2)", "N       = NAN", OBJECT="M33"
    )
    (tmp_path / "b.fits").write_bytes(odd)
    return lambda words: cli(*words.split(), cwd=tmp_path, text=True, stdin="")


def objects(done):
    return [json.loads(line, parse_constant=pytest.fail) for line in done.stdout.splitlines()]


def test_info(run):
    assert run("info a.fits").stdout.splitlines() == [
        "HDU  NAME     KIND      SHAPE               TYPE      BYTES",
        "  0  PRIMARY  image     10 x 7              int16       140",
        "  1  SCI:1    image     3001                uint8      3001",
        "  2  SCI:2    image     5 x 2               uint8        10",
        "  3  EVENTS   bintable  3 rows x 2 columns  BINTABLE     47",
    ]
    assert objects(run("info --json --hdu 2 a.fits")) == [
        {
            "file": "a.fits",
            "index": 2,
            "name": "SCI",
            "version": 2,
            "kind": "image",
            "shape": [5, 2],
            "rows": None,
            "columns": None,
            "type": "uint8",
            "bytes": 10,
            "offset": 14400,
            "compression": None,
        }
    ]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("astropy/random_groups.fits", "3 groups of 3 x 1 x 128 x 1 x 1, 5 parameters"),
        ("astropy/sip-wcs.fits", "uint16"),
        ("fits-well/UITfuv2582gc.fits", "scaled int16"),
        ("sunpy/HinodeSOT.fits", "DUMP"),
    ],
)
def test_info_on_real_files(name, words):
    assert words in cli("info", corpus_file(name)).stdout.decode()


def test_stats_of_chosen_columns(run):
    assert [each["column"] for each in objects(run("stats --json --columns v a.fits"))] == ["V"]
    assert "no column W" in run("stats --columns W a.fits").stderr


def test_a_bad_file_does_not_stop_the_others(run):
    done = run("info --json missing.fits b.fits")
    assert (done.returncode, len(objects(done))) == (3, 1)
    assert "missing.fits: cannot open" in done.stderr


def test_header_prints_every_hdu_unless_one_is_chosen(run):
    assert run("header a.fits").stdout.count("\nEND\n") == 4
    lines = run("header --hdu sci:2 a.fits").stdout.splitlines()
    assert lines[:2] == ["# a.fits, HDU 2 SCI:2", "XTENSION= 'IMAGE   '"]
    done = run("header --hdu NONE a.fits")
    assert done.returncode == 1
    assert "a.fits: no HDU matches NONE" in done.stderr


@pytest.mark.parametrize("options", ["", "--csv", "-k NOTE", "--json"])
def test_control_characters_are_escaped(run, options):
    out = run(f"header {options} b.fits").stdout
    assert "[31m" in out
    assert "\x1b" not in out


def test_keyword_tables(run):
    assert run("header --hdu 0 -k object -k NAXIS1 a.fits b.fits").stdout.splitlines() == [
        "FILE    HDU  OBJECT  NAXIS1",
        "a.fits    0  M31     10",
        "b.fits    0  M33",
    ]
    sheet = run("header --csv --hdu 0 -k NAXIS* b.fits a.fits").stdout
    assert list(csv.reader(io.StringIO(sheet))) == [
        ["FILE", "HDU", "NAXIS", "NAXIS1", "NAXIS2"],
        ["b.fits", "0", "0", "", ""],
        ["a.fits", "0", "2", "10", "7"],
    ]


def test_header_as_json(run):
    assert objects(run("header --json -k Z -k N -k NONE b.fits")) == [
        {"file": "b.fits", "index": 0, "Z": [1, 2], "N": None, "NONE": None}
    ]
    (found,) = objects(run("header --json b.fits"))
    assert found["cards"][0] == {"keyword": "SIMPLE", "value": True, "comment": ""}
