"""`[bin]` against fitscopy, and its right values where CFITSIO's are wrong."""

import io
from collections import Counter

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.interop.cfitsio.names import translate
from tests.interop.histograms import binned, outcome, outcomes
from tests.interop.name_inputs import write_inputs
from tests.support import assert_valid, only_large, piped, ragged
from tests.support.arrays import saved, table_hdu


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("bin"))
    return (folder / "events.fits").read_bytes()


@pytest.mark.parametrize(
    "brackets",
    [
        *(f"[bin{letter} (X,Y)=4]" for letter in ("", *"bijrd")),
        "[bin]",
        "[bin CHIPX]",
        "[bin PHA]",
        "[bin TIME]",
        "[bin X=::STEP, Y=40.5:0.5:5]",
        "[bin CHIPX=16:1:2, GRADE]",
        "[bin TIME=TSTART:TSTOP:10]",
        "[bin R(sqrt(X*X + Y*Y))=0:60:5]",
        "[bind X=8, Y=8; PHA]",
        "[bind 8; /EXPOSURE]",
        "[bind CHIPX; (PHA * 0.5)]",
        "[bin X=20, Y=20, CHIPX=8, GRADE=4]",
        "[bin BANDS=0:5:1]",
        "[PHA > 100][bin PHA=::50]",
    ],
)
def test_an_image_is_that_of_fitscopy(brackets, events, tmp_path):
    verdict, particulars = outcome(events, brackets, tmp_path)
    assert verdict == "same", particulars


def test_the_text_may_be_in_a_file(events, tmp_path):
    (tmp_path / "axes.txt").write_text("// two axes\r\nX=4,\r\nY=8\r\n")
    assert binned(events, f"[bin @{tmp_path}/axes.txt]") == binned(events, "[bin X=4, Y=8]")


@pytest.mark.parametrize("first", [0, *only_large(10)])
def test_random_tables_never_differ_in_silence(first, tmp_path):
    found = list(outcomes(range(first, first + 10), tmp_path))
    assert [each for each in found if each[0] in ("differs", "refused")] == []
    assert Counter(verdict for verdict, _ in found)["same"] >= 50


def test_an_event_falls_in_the_pixel_of_its_place_in_the_sky(events, tmp_path):
    out, _ = binned(events, "[#row == 7][bin X=40.5:0.5:0.25, Y=::0.5]")
    pixels, header = fits.getdata(io.BytesIO(out), header=True)
    rows, listed = fits.getdata(io.BytesIO(events), header=True)
    sky = WCS(listed, keysel=["pixel"], fix=False).wcs_pix2world(rows["X"][6], rows["Y"][6], 1)
    x, y = np.round(WCS(header, fix=False).wcs_world2pix(*sky, 0)).astype(int)
    assert np.argwhere(pixels).tolist() == [[y, x]]
    assert_valid(out, tmp_path)


@pytest.mark.parametrize(
    ("brackets", "right", "said"),
    [
        ("[binb N=1:2:1]", [0, 40_000], "wrap around"),
        ("[bin NULLED=1:3:1]", [0, 20_000, 0], "TNULL"),
        ("[binr N=1:2:1; 0.1]", [0, 4000], "single precision"),
    ],
)
def test_sums_stay_right_where_those_of_cfitsio_do_not(brackets, right, said):
    twos = np.full(40_000, 2)
    nulled = ("J", twos + np.arange(40_000) % 2, {"null": 3})
    out, warning = binned(saved(table_hdu(N=("J", twos), NULLED=nulled)), brackets)
    assert fits.getdata(io.BytesIO(out)).tolist() == right
    assert said in warning


@pytest.mark.parametrize(
    ("brackets", "message"),
    [
        ("[bin PAH]", "no column PAH; did you mean PHA"),
        ("[bin X=1:9:0]", "a step of 0"),
        ("[bin X=1:TSTOPP]", "no keyword TSTOPP"),
        ("[bin NAME]", "does not hold real numbers"),
        ("[bin X, BANDS]", "as many values in a row"),
        ("[bin X, Y, PI, PHA, GRADE]", "4 axes, not 5"),
        ("[bin (X, Y]", "a closing"),
        ("[bin X; -2]", "must be above 0"),
    ],
)
def test_a_mistake_is_named(brackets, message, events):
    with pytest.raises(fs.StageError, match=message):
        binned(events, brackets)


@pytest.mark.parametrize(
    "brackets",
    [
        "[gtifilter()][bin 4]",
        "[gtifilter('[LATEGTI]') && NAME == 'Vega' && grid[1,2] > 5][bind CHIPX, GRADE; pha]",
        "[gtifilter()][bin #6]",
        "[gtifilter()][bin CHIP?; #6]",
        "[gtifilter()][bind R($V_X$ * 2)=0:200:20; /EXPOSURE]",
        "[gtifilter()][bin X=1:NAXIS1:10]",
        "[col *; N = PHA * 2][gtifilter()][bin N]",
    ],
)
def test_rows_that_wait_for_good_times_give_what_those_of_a_file_do(brackets, events, tmp_path):
    (tmp_path / "events.fits").write_bytes(events)
    stream = fs.read(ragged(events, most=900)) | translate(f"-[EVENTS]{brackets}").stage
    stream.run(out := bytearray())
    assert out == piped(f"{tmp_path}/events.fits[EVENTS]{brackets}")


def test_only_the_columns_that_are_used_wait():
    wide = table_hdu(
        TIME=("D", np.arange(9000)), X=("I", [1] * 9000), V=("99D", np.ones((9000, 99)))
    )
    data = saved(wide, table_hdu("GTI", START=("D", [0]), STOP=("D", [99])))
    counted = translate("-[EVENTS][gtifilter()][bin X=1:1:1]").stage
    (fs.read(data, limits=fs.Limits(spool=200_000)) | counted).run(out := bytearray())
    assert fits.getdata(io.BytesIO(out)).tolist() == [100]
