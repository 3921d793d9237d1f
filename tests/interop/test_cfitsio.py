import json

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from tests.support import cli, piped
from tests.support.arrays import assert_same, fitscopy, read_all, saved, table_hdu

rng = np.random.default_rng(0)


def events(version):
    keywords = {"EXTVER": version, "TLMIN2": 1, "TLMAX2": 40, "TLMIN3": 1, "TLMAX3": 30}
    return table_hdu(
        keywords=keywords,
        TIME=("D", np.arange(300.0)),
        X=("I", rng.integers(1, 41, 300)),
        Y=("I", rng.integers(1, 31, 300)),
        ENERGY=("E", rng.uniform(0, 1000, 300)),
        PAIR=("2J", rng.integers(0, 9, (300, 2))),
    )


GTI = table_hdu("GTI", START=("D", [10.0]), STOP=("D", [50.0]))
IMAGES = [fits.ImageHDU(rng.integers(0, 99, (20, 300), "i2"), name="SCI", ver=n) for n in (1, 2)]
DATA = saved(*IMAGES, GTI, events(1), events(2))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "given.fits").write_bytes(DATA)
    (tmp_path / "filter.txt").write_text("// hard\nENERGY > 500 &&\nX < 20\n")
    (tmp_path / "columns.txt").write_text("// two\nTIME;\nY\n")


@pytest.mark.parametrize(
    "form",
    [
        "+1",
        "[EVENTS]",
        "[events][ENERGY > 500]",
        "[EVENTS, 2, b][PAIR[2] == 3]",
        "+5[ENERGY .gt. 500][#row < 50]",
        "[4][@filter.txt]",
        "[4][gtifilter()]",
        "[EVENTS][ENERGY > 500][col ENERGY; TIME; X; Y]",
        "[EVENTS][col Y, T*]",
        "[EVENTS][col @columns.txt]",
        "[EVENTS][col -X; !Y; #NOTE = 'ab']",
        "[EVENTS][col E == ENERGY; X]",
        "[EVENTS][col R = max(X, Y) * 2; -PAIR]",
        "[EVENTS][col *; KEV(1E) = ENERGY / 1000][KEV > 0.5]",
        "[EVENTS][col X = X + 1]",
        "[1][101:200,*]",
        "[101:200, 3:9:2]",
        "[SCI,2][-*,*:3]",
        "[SCI#][1:5,1:5]",
        "[EVENTS][bin (X,Y)=4]",
        "[EVENTS][bin 2][ENERGY < 300]",
        "[EVENTS][bin]",
        "[5][bin X=5:24:2, ENERGY=0:1000:100]",
    ],
)
def test_the_same_data_as_fitscopy(form, tmp_path):
    theirs, ours = read_all(fitscopy(DATA, form, tmp_path)), read_all(piped(f"given.fits{form}"))
    for mine, other in zip(ours, theirs, strict=True):
        assert (mine is None) == (other is None)
        if mine is not None:
            assert_same(mine, other)


@pytest.mark.parametrize("axes", ["(X,Y)=2", "(X,Y)=3", "X=0:8:2,Y=2", "X=:8:2,Y=0::2"])
def test_a_real_at_its_tlmax_is_binned_as_by_fitscopy(axes, tmp_path):
    limits = {"TLMIN1": 0.0, "TLMAX1": 8.0, "TLMIN2": 0.0, "TLMAX2": 8.0}
    data = saved(table_hdu(keywords=limits, X=("E", [0, 1, 7, 8]), Y=("E", [0, 1, 8, 7])))
    (tmp_path / "given.fits").write_bytes(data)
    [theirs] = read_all(fitscopy(data, f"[1][bin {axes}]", tmp_path))
    assert_same(read_all(piped(f"given.fits[1][bin {axes}]"))[0], theirs)


def test_a_filter_may_use_a_column_that_is_not_kept_and_finds_its_table():
    _, _, _, times, first, second = read_all(piped("given.fits[ENERGY > 500][col TIME; X; Y]"))
    before = read_all(DATA)[4]
    assert first.names == ["TIME", "X", "Y"]
    assert_same(first["TIME"], before["TIME"][before["ENERGY"] > 500])
    assert (len(times), len(second)) == (1, 300)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("[ib512,512]", "a raw binary array"),
        ("(copy.fits)[1]", "an output file in round brackets"),
        ("[4][[X > 1]", "never closed"),
        ("[4]x[5]", "expected \\["),
        ("[NONE]", "no HDU matches NONE"),
        ("+9", "no HDU matches 9"),
    ],
)
def test_refusals_name_the_form(form, message):
    with pytest.raises(fs.StageError, match=message):
        piped(f"given.fits{form}")


def test_a_file_that_has_such_a_name_wins(tmp_path):
    for name in ("given.fits[1][1:2,1:2]", "given.fits+9", "[odd].fits"):
        (tmp_path / name).write_bytes(DATA)
        assert piped(name) == DATA
    assert read_all(piped("[odd].fits[1][1:2,1:2]"))[1].shape == (2, 2)


def test_an_exclamation_mark_overwrites(tmp_path):
    (tmp_path / "out.fits").write_bytes(b"old")
    assert cli("pipe", "-[1][1:2,1:2]", "!out.fits", stdin=DATA).returncode == 0
    assert read_all(tmp_path / "out.fits")[1].shape == (2, 2)
    (tmp_path / "!out.fits").write_bytes(b"mine")
    assert cli("pipe", "given.fits", "!out.fits").returncode == 3


def test_a_report_is_of_the_hdu_that_the_name_gives():
    lines = cli(
        "info", "--json", "given.fits[EVENTS,2][#row <= 7]", "given.fits+1"
    ).stdout.splitlines()
    assert [(each["index"], each["rows"]) for each in map(json.loads, lines)] == [(5, 7), (1, None)]
