"""Spectra against numpy, and light curves against exposures worked out by hand."""

import gzip
import io
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from pytest import approx

import fitsstream as fs
from fitsstream.stages import bin, gti, histogram, select, where
from tests.support import assert_valid, cli, corpus_bytes, headers_of, piped, ragged, tool
from tests.support.arrays import events, saved, table_hdu
from tests.support.backends import on_every_backend, output_on
from tests.support.timed import first_hdu, good, photons, run, values

NAN = np.nan
CARDS = {"TSTART": 0.0, "TSTOP": 50.0, "ONTIME": 28.0, "LIVETIME": 14.0, "EXPOSURE": 14.0}
GOOD = [(37, 50), (0, 14), (12, 15)]
TIMES = [0, 1, 9.5, 10, 15, 38, 40, 41, 45, 50, NAN]


def column(data, name, hdu="EVENTS"):
    return approx(values(data, hdu, name), nan_ok=True)


@on_every_backend
def test_a_spectrum_is_numpys(backend, tmp_path):
    table = events(3000)
    table.header.update(HDUCLAS1="EVENTS", HDUCLAS2="ALL", TSORTKEY="TIME", EXPOSURE=9.0)
    table.header.update(TLMIN3=0, TCTYP2="ENER", TDMAX2=999.0)
    source = ragged(gzip.compress(saved(table, checksum=True)))
    out = output_on(backend, source, where("GRADE < 4"), histogram("energy=100:900:12.5"))
    counts, edges = np.histogram(table.data["ENERGY"][table.data["GRADE"] < 4], 64, (100, 900))
    assert values(out, 1, "COUNTS") == counts.tolist()
    assert values(out, 1, "ENERGY") == (edges[1:] - 6.25).tolist()
    header = headers_of(out)[1]
    right = {"TFIELDS": 2, "TUNIT1": "eV", "TUNIT2": "count", "TCTYP1": "ENER", "EXPOSURE": 9}
    right |= {"HDUCLAS1": "SPECTRUM", "HDUCLAS2": "TOTAL", "TSORTKEY": "ENERGY", "TDBIN1": 12.5}
    right |= dict.fromkeys(["TLMIN3", "TCTYP2", "TDMAX1", "TDMAX2", "TDISP1", "TIMEDEL"])
    assert {key: header.get(key) for key in right} == right
    assert_valid(out, tmp_path)


@pytest.mark.parametrize("axis", ["GRADE", "GRADE=1:5:2", "ENERGY=::70", "ENERGY=5::0.5"])
def test_the_bins_are_those_of_bin(axis):
    out, image = (piped(saved(events()), each(axis)) for each in (histogram, bin))
    with fs.read(image).hdus() as hdus:
        assert values(out, 1, "COUNTS") == [hdu.read() for hdu in hdus][1].tolist()


def test_channels_keep_their_numbers_and_strays_are_told_of():
    table = table_hdu("EVENTS", {"TLMIN1": 1, "TLMAX1": 3}, PI=("I", [1, 3, 3, 4, 2], {"null": 2}))
    out, said = run(saved(table), histogram("PI"))
    assert (values(out, 1, "PI"), values(out, 1, "COUNTS")) == ([1, 2, 3], [1, 0, 2])
    assert said["outside-range"].startswith("1 rows have PI outside TLMIN to TLMAX")


def test_rounding_adds_no_bin():
    assert len(values(piped(saved(events()), histogram("ENERGY=0:2.1:0.3")), 1, "COUNTS")) == 7


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("way", ["pipe", "file", "after where", "after gti"])
def test_partly_covered_bins(order, way, tmp_path):
    tables = photons(TIMES, **CARDS, TIMEDEL=0.1, TIMEPIXR=0.0), good(GOOD)
    data, before = saved(*(tables[n] for n in order)), {"after where": where("true")}
    if way == "file":
        (tmp_path / "in.fits").write_bytes(data)
        out, said = piped(tmp_path / "in.fits", histogram("TIME", step=10), strict=True), {}
    else:
        before = (before | {"after gti": gti()}).get(way, fs.Stage())
        out, said = run(data, before, histogram("TIME", step=10))
    assert column(out, "TIME") == [5, 15, 25, 35, 45]
    assert column(out, "COUNTS") == [3, 2, 0, 1, 4]
    assert column(out, "EXPOSURE") == [5, 2.5, 0, 1.5, 5]
    assert column(out, "RATE") == [0.6, 0.8, NAN, 1 / 1.5, 0.8]
    assert column(out, "ERROR") == [3**0.5 / 5, 2**0.5 / 2.5, NAN, 1 / 1.5, 0.4]
    header = headers_of(out)[1 + order[0]]
    right = CARDS | {"TIMEDEL": 10, "TIMEPIXR": 0.5, "DEADAPP": True, "HDUCLAS1": "LIGHTCURVE"}
    right |= {"TUNIT3": "s", "TUNIT4": "count/s", "TUNIT5": "count/s"}
    assert ({key: header[key] for key in right}, said) == (right, {})
    assert_valid(out, tmp_path)


def test_a_part_of_the_time_from_a_shell_for_each_file():
    first, second = (saved(photons([12, 22, 39], **CARDS), good(g)) for g in (GOOD, [(11, 39)]))
    done = cli("pipe", "-", "-", "histogram", "TIME=10:40:15", stdin=first + second)
    one, two = done.stdout[: len(done.stdout) // 2], done.stdout[len(done.stdout) // 2 :]
    assert (column(one, "COUNTS"), column(one, "EXPOSURE")) == ([1, 1], [2.5, 1.5])
    assert (column(two, "COUNTS"), column(two, "EXPOSURE")) == ([2, 1], [7, 7])
    assert [headers_of(one)[1][key] for key in CARDS] == [10, 40, 8, 4, 4]
    assert done.stderr.count(b"[outside-good-times]") == 1


def test_the_clocks_of_rows_and_good_times_may_differ():
    cards = {"TIMEUNIT": "d", "MJDREF": 50000.0, "TIMEZERO": 1.0, "DEADC": 0.5}
    intervals = good([(86400, 86400 * 2.5)], TIMEUNIT="s", MJDREF=50000.0)
    out, said = run(saved(photons([0.2, 1.2], **cards), intervals), histogram("TIME", step=1))
    assert (column(out, "TIME"), column(out, "EXPOSURE")) == ([0.5, 1.5], [43200, 21600])
    assert [headers_of(out)[1][key] for key in ("TIMEDEL", "TUNIT3")] + [said] == [1, "s", {}]


def test_dead_time_that_is_inherited_and_times_that_are_integers():
    table = table_hdu("EVENTS", {"INHERIT": True}, TIME=("J", [0, 4, 9]))
    out, _ = run(saved(first_hdu(DTCOR=0.8), table, good([(0, 9)])), histogram("TIME=0:10:5"))
    assert (column(out, "TIME"), column(out, "EXPOSURE")) == ([2.5, 7.5], [4, 3.2])


def two_chips():
    """Steady rates of 2 and 8 a live second. The second chip is half dead, and off at first."""
    times = np.concatenate([np.arange(0, 30, 0.5), np.arange(15, 30, 0.25)])
    cards = {"ONTIME3": 30.0, "LIVTIME3": 30.0, "ONTIME7": 15.0, "LIVTIME7": 7.5, "DTCOR": 0.9}
    table = table_hdu("EVENTS", cards, TIME=("D", times), CCD_ID=("I", np.repeat([3, 7], 60)))
    return saved(table, good([(0, 30)], CCD_ID=3), good([(15, 30)], CCD_ID=7))


def test_a_steady_source_on_two_chips_is_flat():
    out, said = run(two_chips(), histogram("TIME", step=10))
    assert (column(out, "COUNTS"), column(out, "RATE")) == ([20, 40, 60], [10, 10, 10])
    assert list(said) == ["mixed-chips"]


def test_rows_of_one_chip_have_its_exposure():
    out, said = run(two_chips(), where("CCD_ID == 7", hdu=1), histogram("TIME", step=10))
    assert (column(out, "EXPOSURE"), column(out, "RATE")) == ([0, 2.5, 5], [NAN, 8, 8])
    assert said == {}


@pytest.mark.parametrize(
    ("cards", "exposures", "codes"),
    [
        ({"TSTART": 0.0, "TSTOP": 15.0, "ONTIME": 15.0}, [10, 5], []),
        ({"TSTART": 0.0, "TSTOP": 15.0, "ONTIME": 9.0}, [10, 5], ["no-good-times"]),
        ({}, [10, 10], ["no-good-times"]),
    ],
)
def test_without_good_times(cards, exposures, codes):
    out, said = run(saved(photons([1, 14], **cards)), histogram("TIME", step=10))
    assert (column(out, "EXPOSURE"), column(out, "COUNTS")) == (exposures, [1, 1])
    assert list(said) == codes


def test_no_rows_and_no_good_time():
    out, _ = run(saved(photons([], TSTART=0.0, TSTOP=2.0), good([])), histogram("TIME", step=1))
    assert (column(out, "COUNTS"), column(out, "RATE")) == ([0, 0], [NAN, NAN])


@pytest.mark.parametrize(
    "name", ["spark-fits/swift_events.fits", "PINT/J0218_nicer_2070030405_cleanfilt_cut_bary.evt"]
)
def test_a_real_curve_adds_up_to_its_header(name):
    data = corpus_bytes(name)
    out, said = run(data, histogram("TIME", step=0.3))
    header = headers_of(data)[1]
    assert (sum(values(out, 1, "COUNTS")), said) == (header["NAXIS2"], {})
    assert sum(values(out, 1, "EXPOSURE")) == approx(header["EXPOSURE"], rel=1e-4)
    alone, _ = run(data, select("EVENTS"), histogram("TIME", step=100))
    assert sum(values(alone, 1, "COUNTS")) == header["NAXIS2"]


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("ENERGY", "need a --step"),
        ("ENERGY=1", "histogram: expected NAME or NAME=MIN:MAX"),
        ("ENERGY=5:1:1", "cannot run from 5.0 to 1.0"),
        ("ENERGY=0:1:0", "a step above 0"),
        ("TIME=0:1e12:1", "give a range or a larger step"),
        ("ENERGY=1e18:1.000000000001e18:1", "lost in the rounding"),
        ("TIME,ENERGY", "takes one column"),
        ("counts", "rename this one"),
        ("NAME", "does not hold one number"),
        ("ENERGI=0:1:1", "did you mean ENERGY"),
    ],
)
def test_refusals(axis, message):
    with pytest.raises(fs.FitsError, match=message):
        piped(saved(events()), histogram(axis))


def test_an_inherited_exposure_follows_the_range():
    data = saved(first_hdu(**CARDS), photons([1], INHERIT=True), good(GOOD))
    out, _ = run(data, histogram("TIME=0:10:10"))
    assert [headers_of(out)[1][key] for key in ("TSTOP", "ONTIME", "EXPOSURE")] == [10, 10, 5]


def test_a_table_in_tiles_over_a_socket(tmp_path):
    (tmp_path / "in.fits").write_bytes(data := corpus_bytes("spark-fits/swift_events.fits"))
    subprocess.run([tool("fpack"), "-table", "in.fits"], cwd=tmp_path, capture_output=True)
    tiled = (tmp_path / "in.fits.fz").read_bytes()
    assert headers_of(tiled)[1]["ZTABLE"]
    near, far = socket.socketpair()
    with near, far, ThreadPoolExecutor() as pool:
        far.settimeout(60)
        pool.submit(lambda: (far.sendall(tiled), far.shutdown(socket.SHUT_WR)))
        out = piped(near, histogram("TIME", step=50))
    plain = piped(data, histogram("TIME", step=50))
    assert column(out, "RATE") == values(plain, 1, "RATE")


@pytest.mark.parametrize("span, width", [("0.3:8:0.01", 1), ("0.3:8:0.1", 10)])
def test_a_value_on_a_decimal_edge_is_in_the_bin_that_starts_there(span, width):
    channels = np.arange(30, 800)
    source = saved(table_hdu(KEV=("D", channels / 100)))
    counts = fits.getdata(io.BytesIO(piped(source, histogram(f"KEV={span}"))))["COUNTS"]
    assert counts.tolist() == [width] * (770 // width)
