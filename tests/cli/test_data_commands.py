import json

import numpy as np
import pytest
from astropy.io import fits

from fitsstream.data.display import cell_texts
from fitsstream.data.statistics import Statistics
from tests.support import cli, corpus_file, corpus_names, extension, peak_memory, primary
from tests.support.arrays import objects, saved, table_hdu

SMALL = saved(
    fits.PrimaryHDU(np.array([[1, 2], [np.nan, 6]])),
    table_hdu(
        E=("E", [0.1, np.nan, np.inf], {"unit": "eV", "disp": "F6.2"}),
        N=("J", [255, -1, 3], {"null": -1, "disp": "Z4.4"}),
        S=("3A", ["a\x1b", "b", ""]),
        V=("PI()", objects([np.arange(10), np.arange(0), np.arange(2)])),
    ),
)


def lines(*words, stdin=SMALL):
    done = cli(*words, "-", stdin=stdin)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().splitlines()


def test_show():
    assert lines("show") == [
        "# -, HDU 1 EVENTS",
        "ROW     E     N  S      V",
        "       eV",
        "  1  0.10  00FF  a\\x1b  [0 1 2 3 4 5 6 7 ...]",
        "  2              b      []",
        "  3   inf  0003         [0 1]",
    ]
    assert list(
        map(json.loads, lines("show", "--json", "--rows", "1:3:2", "--columns", "V,X=E"))
    ) == [
        {"V": list(range(10)), "X": 0.1},
        {"V": [0, 1], "X": "Infinity"},
    ]
    done = cli("show", "-", stdin=primary())
    assert (done.returncode, b"no table" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("value", "tdisp", "text"),
    [
        (-5, "I6.3", "-005"),
        (5, "B8.4", "0101"),
        (np.int16(-1), "O6", "177777"),
        (2.6, "I3", "3"),
        (12345.678, "ES10.2", "1.23E+04"),
        (12345.678, "EN10.2", "12.35E+03"),
        (0.5, "G10.3", "0.5"),
        (0.5, "G10.3E3", "0.5"),
        (1234567, "G10.3", "1234567"),
        (-1.5e-7, "G10.2E3", "-1.5E-007"),
        (1.0, "E10.1E1", "1.0E+0"),
        (2e10, "E10.1E1", "2.0E+10"),
        (3e-200, "D12.1E4", "3.0E-0200"),
        (3e-200, "E12.1E2", "3.0E-200"),
        (-np.inf, "E12.1E3", "-INF"),
        (1 + 20j, "E9.1E3", "(1.0E+000, 2.0E+001)"),
        (1 + 2j, "F4.1", "(1.0, 2.0)"),
        ("abcdef", "A3", "abc"),
        (1.5, "nonsense", "1.5"),
    ],
)
def test_tdisp(value, tdisp, text):
    assert cell_texts(np.array([value]), tdisp) == [text]


def test_stats():
    image, *columns = map(json.loads, lines("stats", "--json"))
    figures = ["column", "count", "nulls", "minimum", "maximum", "mean", "deviation"]
    assert [image[key] for key in figures] == [None, 3, 1, 1, 6, 3, np.std([1, 2, 6])]
    assert [columns[1][key] for key in figures] == ["N", 2, 1, 3, 255, 129, 126]
    assert [each["count"] for each in columns] == [2, 2, 3, 12]
    assert " ".join(lines("stats")[3].split()) == "1 EVENTS N 2 1 3 255 129 126"


def test_statistics_lose_nothing_to_a_large_mean():
    values, figures = 1e9 + np.random.default_rng(0).normal(size=1000), Statistics()
    for piece in np.split(values, [1, 1, 400]):
        figures.update(piece)
    assert (figures.mean, figures.deviation) == pytest.approx((values.mean(), values.std()), 1e-7)


@pytest.mark.parametrize("words", ["stats", "show --rows 1:30", "show --json --rows 1:3"])
def test_the_whole_corpus_can_be_described(words):
    names = corpus_names(lambda row: {"bintable", "ascii", "groups"} & set(row["features"]))
    plain = [
        name
        for name in names
        if not name.endswith(".fz")
        and "comp" not in name
        and "m13" not in name
        and "double_ext" not in name
    ]
    done = cli(*words.split(), "-q", *map(corpus_file, plain))
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_mistake_in_an_expression_is_pointed_at():
    done = cli("pipe", "-", "-", "where", "-N > 1 && VV[1] > 0", stdin=SMALL)
    assert done.returncode == 1
    assert done.stderr.decode().splitlines()[1:] == ["  -N > 1 && VV[1] > 0", "            ^"]
    assert cli("pipe", "-", "-", "where", "N >", stdin=SMALL).returncode == 2


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("table", "pipe - - where 'A == 0' compute B=A+1 columns B rows 2: segment 1000000 concat"),
        ("table", "stats -"),
        ("image", "pipe - - cutout '-*,-*' rebin 1,2 pixels X+0.5 astype int16"),
    ],
)
def test_memory_is_bounded(kind, words, tmp_path):
    table = extension("BINTABLE", axes=(16, 9_000_000), TFIELDS=1, TTYPE1="A", TFORM1="D")
    head = primary() + table if kind == "table" else primary(axes=(4000, 9000), bitpix=32)
    (tmp_path / "head").write_bytes(head)
    source = f"(cat {tmp_path}/head; head -c 144000000 /dev/zero)"
    assert peak_memory(f"{source} | fitsstream {words}") < 80
