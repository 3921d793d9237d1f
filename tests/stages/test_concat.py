"""Joining files: the values by astropy, and the keywords by arithmetic."""

import io
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import fitsstream as fs
from fitsstream.stages import columns, concat, drop, segment, where
from tests.support import assert_valid, astropy_open, corpus_bytes, headers_of, piped, ragged, tool
from tests.support.arrays import objects, saved, table_hdu
from tests.support.timed import first_hdu, good, photons, run, values


def joined(*files):
    return run(b"".join(files), concat())


def column(form, cells, **more):
    return saved(table_hdu("T", N=("J", range(len(cells))), V=(form, cells, more)))


@pytest.mark.parametrize(
    ("first", "later", "gap", "scale"),
    [
        ({"TIMEZERO": 10.0}, {"TIMEZERO": 250.5}, 240.5, 1),
        ({}, {"TIMEZERI": 7, "TIMEZERF": 0.25}, 7.25, 1),
        ({"MJDREF": 51000.0}, {"MJDREFI": 51002, "MJDREFF": 0.5}, 216000, 1),
        ({"MJDREF": 51000.0}, {"JDREF": 2451001.5}, 86400, 1),
        ({"MJDREF": 51544.0}, {"DATEREF": "2000-01-01T00:01:00"}, 60, 1),
        ({"TIMEUNIT": "s"}, {"TIMEUNIT": "d", "TIMEZERO": 20.0}, 20 * 86400, 86400),
        ({}, {"TIMEUNIT": "min"}, 0, 60),
        ({"MJDREF": 55197.00076601852}, {"MJDREFI": 55197, "MJDREFF": 0.00076601852}, 0, 1),
    ],
)
def test_times_are_put_on_the_first_clock(first, later, gap, scale, tmp_path):
    span = {"TSTART": 0.0, "TSTOP": 4.0, "ONTIME": 4.0, "TLMAX1": 4.0}
    out, said = joined(
        *(saved(photons([1, 3], **span, **each), good([(0, 4)], **each)) for each in (first, later))
    )
    assert values(out, 1, "TIME") == [1, 3, gap + scale, gap + 3 * scale]
    assert values(out, 2, "STOP") == [4, gap + 4 * scale]
    header = headers_of(out)[1]
    assert [header[key] for key in span] == [0, gap + 4 * scale, 4 + 4 * scale, gap + 4 * scale]
    assert {key: header[key] for key in first} == first
    assert set(said) <= {"times-overlap"}
    assert_valid(out, tmp_path)


def test_a_clock_is_inherited_within_a_file():
    files = [
        saved(first_hdu(MJDREF=day, TIMEZERO=zero), photons([1]), good([(0, 2)]))
        for day, zero in ((50000.0, 0.0), (50001.0, 5.0))
    ]
    out, _ = joined(*files)
    assert (values(out, 1, "TIME"), values(out, 2, "START")) == ([1, 86406], [0, 86405])


@pytest.mark.parametrize(("form", "zero"), [("E", 2.0**30 + 0.5), ("I", 0.5), ("K", 2**60)])
def test_converted_times_lose_no_digits(form, zero):
    files = (saved(table_hdu("E", {"TIMEZERO": each}, TIME=(form, [3]))) for each in (0, zero))
    assert values(joined(*files)[0], 1, "TIME") == [3, zero + 3]


def test_a_light_curve_whose_start_includes_its_zero():
    files = [saved(photons([0, 9], TIMEZERO=t, TSTART=t, TSTOP=t + 10)) for t in (7000.0, 9000.0)]
    out, _ = joined(*files)
    assert values(out, 1, "TIME") == [0, 9, 2000, 2009]
    assert [headers_of(out)[1][key] for key in ("TSTART", "TSTOP")] == [7000, 9010]


def test_what_cannot_be_converted_is_refused_or_told():
    with pytest.raises(fs.StageError, match="TIMESYS is TDB here and TT in the first"):
        joined(*(saved(photons([1], TIMESYS=each)) for each in ("TT", "TDB")))
    assert joined(*(saved(photons([1], TIMESYS=each)) for each in ("TT", "TDT")))[1] == {}
    odd = (saved(table_hdu("T", {"TIMEZERO": each}, WHEN=("D", [1]))) for each in (0, 9))
    assert set(joined(*odd)[1]) == {"times-not-converted"}
    assert (
        "MJDREF" in joined(saved(photons([1], MJDREF=5)), saved(photons([1])))[1]["keyword-removed"]
    )


def test_every_header_tells_of_all_the_files(tmp_path):
    def observation(start, length, factor):
        cards = {"TSTART": start, "TSTOP": start + length, "TELAPSE": length, "ONTIME": length}
        cards |= {"LIVETIME": length * factor, "DEADC": factor, "OBJECT": f"at {start}"}
        cards |= {"DATE-OBS": f"2020-01-01T00:00:{start:02.0f}", "MJD-OBS": 58849 + start / 86400}
        cards |= {"DATE-END": "2020-01-01", "TIME-END": f"00:00:{start + length:02.0f}"}
        hdus = photons([start], **cards), good([(start, start + length)], **cards)
        return saved(first_hdu(**cards), *hdus, checksum=True)

    out, said = joined(
        observation(20.0, 10, 0.5), observation(40.0, 10, 1), observation(0.0, 20, 1)
    )
    right = {"TSTART": 0, "TSTOP": 50, "TELAPSE": 50, "ONTIME": 40, "LIVETIME": 35, "DEADC": 0.875}
    right |= {"DATE-OBS": "2020-01-01T00:00:00", "MJD-OBS": 58849, "TIME-END": "00:00:50"}
    for header in headers_of(out):
        assert {key: header[key] for key in right} == right
        assert header["OBJECT"] == "at 20.0"
    assert said == {}
    assert_valid(out, tmp_path)


def test_an_exposure_that_is_missing_or_counted_twice_is_told():
    whole = saved(photons([1], ONTIME=5.0), good([(0, 5)]))
    assert "overlap by 5, which ONTIME" in joined(whole, whole)[1]["times-overlap"]
    out, said = joined(whole, saved(photons([7]), good([(6, 9)])))
    assert "ONTIME" not in headers_of(out)[1] and "ONTIME" in said["keyword-removed"]


@pytest.mark.parametrize("keywords", [("CCD_ID", "EXTVER"), ("CCD_ID",), ("EXTVER",)])
def test_each_chip_joins_its_own(keywords):
    def observation(start, *chips):
        tables = [good([(start + n, start + n + 1)], **dict.fromkeys(keywords, n)) for n in chips]
        return saved(photons([start], **{f"ONTIME{n}": 1.0 for n in chips}), *tables)

    out, _ = joined(observation(100, 5, 2), observation(200, 8, 5))
    _, events, *tables = headers_of(out)
    found = {each[keywords[0]]: values(out, n, "START") for n, each in enumerate(tables, 2)}
    assert found == {5: [105, 205], 2: [102], 8: [208]}
    assert [events[f"ONTIME{n}"] for n in (5, 2, 8)] == [2, 1, 1]


def test_tables_whose_versions_only_count_the_files_are_joined():
    out, _ = joined(*(saved(photons([n], EXTVER=n), good([(n, n)], EXTVER=n)) for n in (4, 5)))
    assert [(each["EXTVER"], each["NAXIS2"]) for each in headers_of(out)[1:]] == [(4, 2), (4, 2)]


def test_ranges_span_and_other_coordinates_go():
    def sky(right_ascension, most):
        cards = {"TCTYP1": "RA---TAN", "TCRVL1": right_ascension, "TCTYP2": "DEC--TAN"}
        cards |= {"TCRVL2": 5.0, "TCDLT3": 2.0, "TLMIN1": most - 90, "TLMAX1": most}
        return saved(table_hdu("T", cards, X=("E", [1]), Y=("E", [1]), Z=("E", [1])))

    out, said = joined(sky(10.0, 100), sky(10.0, 200))
    assert [headers_of(out)[1][key] for key in ("TLMIN1", "TLMAX1", "TCRVL1")] == [10, 200, 10]
    assert said == {}
    out, said = joined(sky(10.0, 100), sky(11.0, 100))
    assert [key for key in headers_of(out)[1] if key.startswith("TC")] == ["TCDLT3"]
    assert "TCTYP1, TCRVL1, TCTYP2, TCRVL2" in said["keyword-removed"]


def test_a_filter_that_differs_leaves_the_data_subspace():
    def filtered(energies):
        cards = {"DSTYP1": "PI", "DSVAL1": energies, "DSTYP2": "TIME", "DSREF2": ":GTI"}
        return saved(photons([1], **cards))

    out, said = joined(filtered("1:9"), filtered("2:9"))
    left = {key: value for key, value in headers_of(out)[1].items() if key.startswith("DS")}
    assert left == {"DSTYP1": "TIME", "DSREF1": ":GTI"} and "DSVAL1" in said["keyword-removed"]


@pytest.mark.parametrize(
    ("parts", "form", "cells"),
    [
        ([("2A", ["ab"], {"disp": "A2"}), ("5A", ["cdefg"], {}), ("1A", ["h"], {})], "5A", None),
        ([("I", [1], {}), ("K", [2**40], {})], "1K", None),
        ([("J", [2**30 + 1], {"disp": "I9"}), ("E", [0.5], {})], "1D", None),
        ([("I", [-5], {}), ("I", np.array([60000], "u2"), {"bzero": 32768})], "1J", None),
        ([("2I", [[1, 2]], {}), ("2J", [[3, 70000]], {})], "2J", None),
        (
            [("4A", [["a", "bc"]], {"dim": "(2,2)"}), ("6A", [["def", "g"]], {"dim": "(3,2)"})],
            "6A",
            None,
        ),
        ([("J", [0, 4], {"null": 0}), ("J", [9, 6], {"null": 9})], "1J", [None, 4, None, 6]),
        ([("J", [0, 9], {"null": 0}), ("J", [9, 0], {"null": 9})], "1J", [None, 9, None, 0]),
        ([("I", [3], {}), ("I", [3, 1], {"null": 3})], "1I", [3, None, 1]),
        ([("B", range(256), {}), ("B", [7], {"null": 7})], "1I", [*range(256), None]),
        ([("J", [1, 2], {"null": 2}), ("D", [0.5], {})], "1D", [1, None, 0.5]),
    ],
)
def test_columns_are_widened(parts, form, cells, tmp_path):
    out, said = joined(*(column(tform, given, **more) for tform, given, more in parts))
    cells = cells or [cell for _, given, _ in parts for cell in np.asarray(given).tolist()]
    assert Table.read(io.BytesIO(out), character_as_bytes=False)["V"].tolist() == cells
    assert (headers_of(out)[1]["TFORM2"], said) == (form, {})
    assert_valid(out, tmp_path)


def test_widening_keeps_a_heap_and_takes_columns_in_another_order(tmp_path):
    first = table_hdu("T", S=("1A", ["a", "b"]), V=("PI()", objects([[1, 2], []])))
    later = table_hdu("T", {"TLMAX1": 9}, V=("PJ()", objects([[70000]])), S=("3A", ["cde"]))
    first.header["TLMAX2"] = 5
    out, _ = joined(saved(first), saved(later), saved(first))
    with astropy_open(out) as hdus:
        assert [list(cell) for cell in hdus[1].data["V"]] == [[1, 2], [], [70000], [1, 2], []]
        assert (list(hdus[1].data["S"]), hdus[1].header["TLMAX2"]) == (
            ["a", "b", "cde", "a", "b"],
            9,
        )
    assert_valid(out, tmp_path)


def test_ascii_tables_are_widened(tmp_path):
    def listing(name, size, form):
        made = fits.Column("S", f"A{len(name)}", array=[name]), fits.Column("N", form, array=[size])
        return saved(fits.TableHDU.from_columns(made))

    out, _ = joined(listing("a", 1, "I2"), listing("bcd", 2.125, "F6.3"))
    assert (values(out, 1, "S"), values(out, 1, "N")) == (["a", "bcd"], [1, 2.125])
    assert_valid(out, tmp_path)


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        (("J", [1]), ("2A", ["a"]), "another format"),
        (("J", [1]), ("2J", [[1, 2]]), "another shape"),
        (("L", [True]), ("J", [1]), "holds logicals in only some"),
        (("K", [2**53 + 1]), ("D", [0.5]), "cannot hold 9007199254740993"),
    ],
)
def test_columns_that_no_type_holds_are_refused(first, later, message):
    with pytest.raises(fs.StageError, match=message):
        joined(column(*first), column(*later))


def test_the_parts_of_a_parquet_data_set(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    import pyarrow

    parts = [
        {"K": [5, -(2**63)], "S": [None, None], "Q": [None, None], "L": [[1], []]},
        {"K": [None, 6], "S": ["long one", "x"], "Q": [7, 8], "L": [[None, 2], [3]]},
    ]
    paths = [tmp_path / f"{n}.parquet" for n in range(2)]
    for part, path in zip(parts, paths, strict=True):
        parquet.write_table(pyarrow.table(part), path)
    (fs.read(*paths) | concat()).run(out := bytearray())
    table = Table.read(io.BytesIO(piped(bytes(out), columns("K,Q"))))
    assert table["K"].tolist() == [5, -(2**63), None, 6]
    assert table["Q"].tolist() == [None, None, 7, 8]
    assert values(out, 1, "S") == ["", "", "long one", "x"]
    null = headers_of(bytes(out))[1]["TNULL4"]
    assert [list(cell) for cell in values(out, 1, "L")] == [[1], [], [null, 2], [3]]
    assert_valid(bytes(out), tmp_path)


def test_compressed_tables_join_plain_ones(tmp_path):
    files = [saved(photons(np.arange(n, n + 3000), ONTIME=1.0)) for n in (0, 3000, 6000)]
    for n in (0, 2):
        (tmp_path / f"{n}.fits").write_bytes(files[n])
        subprocess.run(
            [tool("fpack"), "-table", tmp_path / f"{n}.fits"], check=True, capture_output=True
        )
        files[n] = (tmp_path / f"{n}.fits.fz").read_bytes()
        assert headers_of(files[n])[1]["ZTABLE"] is True
    out, _ = joined(*files)
    assert (values(out, 1, "TIME"), headers_of(out)[1]["ONTIME"]) == (list(range(9000)), 3)
    assert_valid(out, tmp_path)


OBSERVED = {"EXTVER": 3, "TSTART": 0.0, "TSTOP": 10.0, "ONTIME": 8.0, "EXPOSURE": 7.0}
OBSERVED |= {"DATE-OBS": "2021-03-04T05:06:00"}


def test_a_segment_tells_of_its_own_rows(tmp_path):
    out, said = run(saved(photons([1, 2, 4, 6, 9], **OBSERVED)), segment(2))
    keys = "EXTVER", "TSTART", "TSTOP", "DATE-OBS", "ONTIME"
    assert [[each.get(key) for key in keys] for each in headers_of(out)[1:]] == [
        [1, 1, 2, "2021-03-04T05:06:01", None],
        [2, 4, 6, "2021-03-04T05:06:04", None],
        [3, 9, 9, "2021-03-04T05:06:09", None],
    ]
    assert "ONTIME, EXPOSURE" in said["keyword-removed"]
    assert_valid(out, tmp_path)


@pytest.mark.parametrize(
    "name", ["stingray/chandra_noener_test.fits", "spark-fits/swift_events.fits"]
)
@pytest.mark.parametrize("before", [(), (where("true"),)])
def test_segment_then_concat_gives_every_keyword_back(name, before):
    data = corpus_bytes(name)
    out = piped(ragged(data, most=50_000), *before, segment(1000), concat())
    for ours, theirs in zip(
        headers_of(out), headers_of(piped(data, *before, concat())), strict=True
    ):
        assert sorted(ours.items(), key=str) == sorted(theirs.items(), key=str)


def test_the_exposures_of_series_add_up_once():
    cut = piped(saved(photons([1, 2, 4], **OBSERVED)), segment(1))
    assert headers_of(joined(cut, cut)[0])[1]["ONTIME"] == 16
    plain = [photons([n], **OBSERVED | {"EXTVER": n, "SEGMENT": n}) for n in (1, 2, 3)]
    header = headers_of(joined(saved(*plain))[0])[1]
    assert [header.get(key) for key in ("NAXIS2", "ONTIME", "EXTVER")] == [3, 8, None]
    apart = [saved(first_hdu(ONTIME=8.0), each) for each in plain]
    assert [each["ONTIME"] for each in headers_of(joined(*apart)[0])] == [8, 8]


@pytest.mark.parametrize(("missing", "span"), [(1, [2, 4]), (2, [1, 4]), (3, [1, 2])])
def test_a_series_with_a_gap_gets_no_exposure_back(missing, span):
    out, _ = run(saved(photons([1, 2, 4], **OBSERVED)), segment(1), drop(missing), concat())
    keys = "TSTART", "TSTOP", "EXTVER", "ONTIME"
    assert [headers_of(out)[1].get(key) for key in keys] == [*span, 3, None]
