"""Screening by good times: the rows, the file's own intervals, and the exposures."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.data.intervals import Intervals
from fitsstream.stages import concat, gti, segment, where
from tests.support import assert_valid, cli, corpus_bytes, headers_of, piped
from tests.support.arrays import events, fitscopy, saved, table_hdu
from tests.support.timed import first_hdu, good, photons, run, values

SCREEN = saved(good([(15, 45), (70, 200)]))
CARDS = {"TSTART": 0.0, "TSTOP": 100.0, "TELAPSE": 100.0, "ONTIME": 60.0, "LIVETIME": 54.0}
CARDS |= {"EXPOSURE": 30.0, "DATE-OBS": "2019-12-31T23:59:50", "DATE-END": "2020-01-01"}
CARDS |= {"TIME-END": "00:01:30", "MJD-OBS": 58848.0, "EXPTIME": 3.2}
OWN = [(0, 20), (40, 80)]


def edges(data, hdu):
    return list(zip(values(data, hdu, "START"), values(data, hdu, "STOP"), strict=True))


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("before", [(), (where("true"),)])
def test_every_header_tells_what_is_left(order, before, tmp_path):
    tables = photons([5, 16, 44, 60, 75], **CARDS), good(OWN, **CARDS)
    picture = fits.ImageHDU(np.eye(3), fits.Header(CARDS))
    data = saved(first_hdu(**CARDS), *(tables[n] for n in order), picture, checksum=True)
    out, said = run(data * 2, *before, gti(SCREEN))
    out, second = out[: len(out) // 2], out[len(out) // 2 :]
    right = {"TSTART": 15, "TSTOP": 80, "TELAPSE": 65, "ONTIME": 20, "LIVETIME": 18, "EXPOSURE": 10}
    right |= {"DATE-OBS": "2020-01-01T00:00:05", "TIME-END": "00:01:10"}
    right |= {"MJD-OBS": 58848 + 15 / 86400}
    for header in headers_of(out)[:3]:
        assert {key: header[key] for key in CARDS} == CARDS | right
    assert values(out, "EVENTS", "TIME") == [16, 44, 75]
    assert edges(out, "GTI") == [(15, 20), (40, 45), (70, 80)]
    assert (out[-5760:], second, said) == (data[-5760:], out, {})
    assert_valid(out, tmp_path)


def test_a_real_file_against_cfitsio(tmp_path):
    data = corpus_bytes("spark-fits/swift_events.fits")
    (first, _), _, (start, stop) = own = edges(data, "GTI")
    (tmp_path / "good.fits").write_bytes(saved(good([(first + 100, start + 50)])))
    out, said = run(data, gti(tmp_path / "good.fits"))
    theirs = fitscopy(data, "[EVENTS][gtifilter('good.fits')]", tmp_path)
    assert values(out, 1, "TIME") == values(theirs, 1, "TIME")
    ontime = sum(b - a for a, b in own) - 100 - (stop - start - 50)
    for header in headers_of(out)[:3]:
        assert header["ONTIME"] == pytest.approx(ontime, abs=1e-5)
        assert header["LIVETIME"] == pytest.approx(ontime * header["DEADC"])
    assert said == {}
    assert_valid(out, tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "stingray/chandra_noener_test.fits",
        "PINT/J0030+0451_w323_ft1weights.fits",
        "PINT/J0218_nicer_2070030405_cleanfilt_cut_bary.evt",
    ],
)
def test_a_file_loses_no_time_to_its_own_good_times(name):
    data = corpus_bytes(name)
    out, said = run(data, gti(data))
    assert edges(out, 2) == edges(data, 2) and "keyword-removed" not in said
    for ours, theirs in zip(headers_of(out), headers_of(data), strict=True):
        assert all(ours.get(key) == theirs.get(key) for key in CARDS)


def test_each_table_counts_from_its_own_zero():
    screen = saved(good([(0.5, 0.75)], MJDREF=50001.0, TIMEUNIT="d"))
    cards = {"MJDREF": 50001.5, "TIMEUNIT": "s", "TIMEZERO": -100.0, "ONTIME": 1e5}
    data = saved(photons([99, 100, 21700, 21701], **cards), good([(-50, 99950)], form="J"))
    out, _ = run(data, gti(screen))
    assert (values(out, 1, "TIME"), edges(out, 2)) == ([100, 21700], [(0, 21600)])
    assert headers_of(out)[1]["ONTIME"] == 21600


def chip_tables(style, *intervals):
    """Keywords for the events, the name of their column, and tables for chips 3 and 1."""
    pairs = list(zip((3, 1), intervals, strict=True))
    if style == "keyword":
        return {}, "ccd_id", [good([span], CCD_ID=n, EXTVER=n) for n, span in pairs]
    if style == "name":
        return {}, "CCDNR", [good([span], f"STDGTI{n:02}") for n, span in pairs]
    cards = {"DSTYP1": "time", "DSREF1": ":GTI3", "2DSREF1": ":GTI1", "DSTYP2": "ccd_id"}
    cards |= {"DSVAL2": "3:3", "2DSVAL2": "1:1"}
    return cards, "ccd_id", [good([span], EXTVER=n) for n, span in pairs]


@pytest.mark.parametrize("style", ["keyword", "name", "subspace"])
def test_each_chip_has_its_own_good_times(style, tmp_path):
    def observation(*intervals):
        cards, name, tables = chip_tables(style, *intervals)
        cards |= {"ONTIME": 40.0, "ONTIME3": 50.0, "ONTIME01": 40.0, "LIVTIME3": 25.0}
        cards |= {"LIVETI01": 10.0, "EXPOSUR9": 1.0}
        rows = {"TIME": ("D", [12, 12, 33, 33, 33]), name: ("I", [3, 1, 3, 1, 9])}
        return saved(table_hdu("EVENTS", cards, **rows), *tables)

    data, screen = observation((0, 50), (0, 40)), observation((10, 20), (32, 60))
    out, said = run(data, gti(screen))
    with fs.read(out).hdus() as hdus:
        rows = next(hdu.read() for hdu in hdus if hdu.index == 1)
    assert [rows.column(n).tolist() for n in (0, 1)] == [[12, 33], [3, 1]]
    assert (edges(out, 2), edges(out, 3)) == ([(10, 20)], [(32, 40)])
    keys = "ONTIME", "ONTIME3", "ONTIME01", "LIVTIME3", "LIVETI01", "EXPOSUR9"
    assert [headers_of(out)[1].get(key) for key in keys] == [8, 10, 8, 5, 2, None]
    assert " 9, so its rows" in said["unknown-chip"] and "EXPOSUR9" in said["keyword-removed"]
    assert values(piped(data, gti(screen, intervals=3)), 1, "TIME") == [33, 33, 33]
    assert_valid(out, tmp_path)


def test_a_table_without_a_column_of_chips():
    screen = saved(*chip_tables("keyword", (0, 1), (2, 3))[2])
    out, said = run(saved(photons([1, 2])), gti(screen))
    assert (values(out, 1, "TIME"), set(said)) == ([1], {"unknown-chip"})
    out, said = run(saved(photons([1, 2], CCD_ID=1)), gti(screen))
    assert (values(out, 1, "TIME"), said) == ([2], {})


@pytest.mark.parametrize(("ontime", "left"), [(100.0, 60), (80.0, None)])
def test_without_good_times_only_an_unbroken_span_gives_an_exposure(ontime, left):
    out, said = run(saved(photons([20], TSTART=0.0, TSTOP=100.0, ONTIME=ontime)), gti(SCREEN))
    header = headers_of(out)[1]
    assert [header.get(key) for key in ("TSTART", "TSTOP", "ONTIME")] == [15, 100, left]
    assert ("ONTIME" in said.get("keyword-removed", "")) == (left is None)


def test_the_span_covers_rows_outside_the_files_own_good_times():
    out, _ = run(saved(photons([16, 95], **CARDS), good(OWN)), gti(SCREEN))
    assert headers_of(out)[1]["TSTOP"] == 95


def test_a_primary_counts_as_its_events_do():
    dates = {"DATE-OBS": "2000-01-01T00:00:00", "DATE-END": "2000-01-01T00:01:50"}
    table = photons([20], MJDREF=51544.0, TIMEZERO=10.0, TSTART=-10.0, TSTOP=100.0)
    for cards, start in ((dates, None), (dates | {"TSTART": -10.0}, 5)):
        header = headers_of(piped(saved(first_hdu(**cards), table), gti(SCREEN)))[0]
        right = ["2000-01-01T00:00:15", dates["DATE-END"], start]
        assert [header.get(key) for key in (*dates, "TSTART")] == right


@pytest.mark.parametrize("cards", [CARDS, {"TSTART": 0.0}])
def test_a_table_with_a_heap(cards, tmp_path):
    table = events()
    table.header.update(cards)
    out, _ = run(saved(table, good(OWN)), gti(SCREEN))
    times = table.data["TIME"]
    kept = (times >= 15) & (times <= 45) | (times >= 70) & (times <= 200)
    assert values(out, 1, "WAVE") == [cell.tolist() for cell in table.data["WAVE"][kept]]
    assert headers_of(out)[1]["TSTART"] == 15
    assert_valid(out, tmp_path)


def test_nothing_may_be_left(tmp_path):
    out, _ = run(saved(photons([5], **CARDS), good(OWN)), gti(saved(good([(20, 40)]))))
    assert [headers_of(out)[1][key] for key in ("NAXIS2", "ONTIME", "EXPOSURE")] == [0, 0, 0]
    assert edges(out, 2) == []
    assert_valid(out, tmp_path)


def test_good_times_stay_true_of_events_that_are_not_screened():
    keeping = table_hdu("HK", TIME=("D", [1, 16]))
    data = saved(first_hdu(**CARDS), photons([5], **CARDS), keeping, good(OWN))
    out, _ = run(data, gti(SCREEN, hdu="HK"))
    assert (values(out, "HK", "TIME"), edges(out, "GTI")) == ([16], OWN)
    assert headers_of(out)[:2] == headers_of(data)[:2]


def test_a_series_that_is_screened_gets_no_old_exposure_back():
    data = saved(photons([5, 16, 44, 75], **CARDS), good(OWN))
    header = headers_of(piped(data, segment(2), gti(SCREEN), concat()))[1]
    assert [header.get(key) for key in ("TSTART", "TSTOP", "ONTIME")] == [15, 75, None]


def test_rows_do_not_wait_where_no_exposure_is_stated():
    data = saved(first_hdu(TSTART=0.0), photons(np.arange(9e5) / 9e3, TSTART=0.0), good(OWN))
    out = bytearray()
    pipeline = fs.read(data, limits=fs.Limits(spool=100_000)) | gti(SCREEN)
    with pipeline.events() as stream:
        for event in stream:
            if isinstance(event, fs.HeaderEvent) and event.index < 2:
                assert event.header["TSTART"] == 15
            out += getattr(event, "data", b"")
    assert len(out) > 4e6


SPANS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)


@given(SPANS, SPANS)
def test_intervals_are_sets_of_times(first, second):
    def made(spans):
        return Intervals.of(*np.reshape(spans, (-1, 2)).astype(float).T)

    def holds(spans):
        return np.array([any(a <= t <= b for a, b in spans) for t in times])

    times = np.arange(31) + 0.5
    both = holds(first) & holds(second)
    assert made(first).hold(times).tolist() == holds(first).tolist()
    assert (made(first) & made(second)).hold(times).tolist() == both.tolist()
    for others in (np.repeat(np.arange(5.0, 25), 2), np.array([9, 3, np.nan, 20, 0.5])):
        right = [any(a <= t <= b for a, b in first) for t in others]
        assert made(first).hold(others).tolist() == right
    assert (made(first) & made(second)).total == both.sum()


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_without_a_file_each_file_is_screened_by_its_own_good_times(order, tmp_path):
    def file(intervals):
        tables = photons([5, 16, 30, 44, 90], **CARDS), good(intervals, **CARDS)
        return saved(first_hdu(**CARDS), *(tables[n] for n in order))

    out, said = run(file(OWN) + file([(25, 85)]), gti())
    first, second = out[: len(out) // 2], out[len(out) // 2 :]
    assert (values(first, "EVENTS", "TIME"), edges(first, "GTI")) == ([5, 16, 44], OWN)
    assert (values(second, "EVENTS", "TIME"), edges(second, "GTI")) == ([30, 44], [(25, 85)])
    assert [header["EXPOSURE"] for header in headers_of(out)] == [30] * 6
    assert said == {}
    assert_valid(first, tmp_path)


def test_own_good_times_are_on_their_own_clock():
    data = saved(photons([1, 11, 21], TIMEZERI=100, TIMEZERF=0.5), good([(11, 12)], TIMEZERO=100))
    assert values(run(data, gti())[0], "EVENTS", "TIME") == [11]
    assert values(run(data, where("gtifilter()"))[0], "EVENTS", "TIME") == [11]
    data = saved(photons([1, 11, 21], TIMEOFFS=10.0), good([(11, 12)]))
    out, said = run(data, where("gtifilter()"))
    assert values(out, "EVENTS", "TIME") == [1] and "TIMEOFFS" in said["cfitsio-differs"]


def test_a_file_without_good_times_cannot_screen_itself():
    with pytest.raises(fs.StageError, match="good times"):
        run(saved(photons([1, 2])), gti())


def test_a_stage_may_follow_gti_unless_a_file_has_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = saved(photons([5, 16, 30, 44]), good(OWN))
    done = cli("pipe", "-", "-", "gti", "checksum", stdin=data)
    assert values(done.stdout, "EVENTS", "TIME") == [5, 16, 44]
    assert "CHECKSUM" in headers_of(done.stdout)[1]
    (tmp_path / "checksum").write_bytes(SCREEN)
    done = cli("pipe", "-", "-", "gti", "checksum", stdin=data)
    assert values(done.stdout, "EVENTS", "TIME") == [16, 30, 44]
    assert "CHECKSUM" not in headers_of(done.stdout)[1]
