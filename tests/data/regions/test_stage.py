"""`region` and `regfilter` among other HDUs, stages and expressions."""

import io
import subprocess

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import compute, pixels, region, where
from tests.data.regions.events import by_fitscopy, by_regfilter, events, kept, scattered, sky, table
from tests.support import cli, piped, ragged, tool
from tests.support.arrays import saved, table_hdu

X, Y = scattered(500)
INSIDE = np.hypot(X - 30, Y - 31) <= 20
OWN_REGION = table(
    "REGION", {"SHAPE": ["CIRCLE", "POINT"], "X": [30, 99], "Y": [31, 99], "R": [20, 0]}
)


@pytest.fixture(autouse=True)
def circle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.reg").write_text("circle(30,31,20)\n")


def data_of(file, hdu=1):
    return fits.getdata(io.BytesIO(file), hdu)


@pytest.mark.parametrize("seed", range(3))
def test_the_stage_gives_the_bytes_that_where_does_in_any_chunks(seed):
    waves = [np.arange(n % 5, dtype="i2") for n in range(len(X))]
    data = saved(table_hdu("EVENTS", X=("D", X), Y=("D", Y), WAVE=("PI()", waves)), checksum=True)
    ours = piped(ragged(data, seed), region("a.reg"))
    assert ours == piped(data, where("regfilter('a.reg')"))
    assert [len(each) for each in data_of(ours)["WAVE"]] == list(np.flatnonzero(INSIDE) % 5)


def test_a_name_with_good_times_and_binning_through_pipes():
    data = saved(
        table_hdu("EVENTS", X=("D", X), Y=("D", Y), TIME=("D", np.arange(500.0))),
        table_hdu("GTI", START=("D", [20, 300]), STOP=("D", [200, 450])),
    )
    name = "-[EVENTS][gtifilter() && regfilter('a.reg')][bin (X,Y)=1:64:4]"
    theirs = subprocess.run([tool("fitscopy"), name, "-"], input=data, capture_output=True)
    ours = data_of(cli("pipe", name, "-", stdin=data).stdout, 0)
    assert ours.any() and np.array_equal(ours, data_of(theirs.stdout, 0))


def test_the_region_may_come_through_a_pipe(tmp_path):
    (tmp_path / "in.fits").write_bytes(events(X, Y))
    for name, given in [("/dev/stdin", b"circle(30,31,20)"), ("-", OWN_REGION)]:
        done = cli("pipe", "in.fits", "-", "region", name, stdin=given)
        assert np.array_equal(data_of(done.stdout)["X"], X[INSIDE])


def test_a_region_table_in_the_stream_passes_unless_it_is_named():
    data = events(X, Y) + OWN_REGION[2880:]
    out = piped(data, region(OWN_REGION))
    assert np.array_equal(data_of(out)["X"], X[INSIDE]) and out.endswith(OWN_REGION[2880:])
    assert len(data_of(piped(data, region("a.reg", hdu="REGION")), 2)) == 1


def test_null_positions_are_neither_in_nor_out(tmp_path):
    data = events([30, -1, 30, 60], [31, 31, np.nan, 31], {"TNULL1": -1})
    (path := tmp_path / "out.reg").write_text("-circle(30,31,20)\n")
    assert kept(data, region(path))[0] == by_regfilter(data, path)[0] == [3]
    assert by_fitscopy(data, path) == [3]
    assert kept(data, where("isnull(regfilter('a.reg'))"))[0] == [1, 2]


def test_scaled_columns_and_ascii_tables():
    data = events(np.arange(200), np.full(200, 31), {"TSCAL1": 0.5, "TZERO1": -10})
    assert kept(data, region("a.reg"))[0] == by_fitscopy(data, "a.reg") == list(range(40, 121))
    columns = [fits.Column(name, "I4", array=np.arange(64)) for name in "XYN"]
    text = saved(fits.TableHDU.from_columns(columns, name="EVENTS"))
    assert kept(text, region("a.reg"))[0] == by_fitscopy(text, "a.reg") == list(range(17, 45))


def test_regfilter_in_compute_of_vectors_and_constants():
    data = events(X.reshape(-1, 5), Y.reshape(-1, 5))
    out = data_of(piped(data, compute("A=regfilter('a.reg')", "B=regfilter('a.reg', 30, 31)")))
    assert np.array_equal(out["A"].ravel(), INSIDE) and out["B"].all()


def test_regfilter_in_pixels():
    image = saved(fits.PrimaryHDU(np.arange(64, dtype="i2")))
    out = data_of(piped(image, pixels("regfilter('a.reg', X, 31) ? 1 : 0")), 0)
    assert np.flatnonzero(out).tolist() == list(range(10, 51))


def test_each_table_has_its_own_wcs(tmp_path):
    (path := tmp_path / "sky.reg").write_text('fk5;circle(83.63,22.015,50")\n')
    files = [events(X, Y, sky()), events(X, Y, sky(83.64, step=0.002))]
    out = piped(files[0] + files[1][2880:], region(path))
    assert [data_of(out, n)["N"].tolist() for n in (1, 2)] == [by_fitscopy(f, path) for f in files]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: region("absent.reg"), "absent.reg"),
        (lambda: region("a.reg", columns="X"), "expected two columns"),
        (lambda: region("a.reg", columns="X,Z"), "column Z"),
        (lambda: where("regfilter('absent.reg')"), "absent.reg"),
        (lambda: where("regfilter('')"), "needs the name of a region file"),
        (lambda: where("regfilter('a.reg', X)"), "regfilter takes"),
        (lambda: where("regfilter('a.reg', X, 'Y')"), "text"),
    ],
)
def test_wrong_arguments(make, message):
    with pytest.raises(fs.FitsError, match=message):
        piped(events(X, Y), make())
