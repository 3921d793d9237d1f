import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.stages import collapse, combination, compress
from tests.keywords.files import SKY, named, through, written
from tests.support import assert_valid, astropy_open, cli, piped, ragged
from tests.support.backends import on_every_backend, output_on
from tests.support.frames import METHODS, assert_close, error_of, noisy, reduced

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

CUBE = noisy(5, 6, 7)
BAND = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 1e9, "CRPIX3": 2.0, "CDELT3": 1e6}
STOKES = {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CRPIX4": 1.0, "CDELT4": 1.0}
PLACE = {key: value for key, value in (SKY | BAND).items() if not key.startswith("CDELT")}
FORMS = {
    "CDELT": SKY | BAND,
    "CROTA": SKY | BAND | {"CROTA2": 30.0},
    "PC": SKY | BAND | {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8, "PC3_3": 1.0},
    "CD": PLACE | {"CD1_1": -2e-3, "CD1_2": 1e-3, "CD2_1": 1e-3, "CD2_2": 2e-3, "CD3_3": 1e6},
    "stated": {"WCSAXES": 3} | SKY | BAND | {"PC1_3": 0.0, "PC3_1": 0.5},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clip", [None, 2])
@pytest.mark.parametrize("axis", [1, 2, 3, 4])
@pytest.mark.parametrize("block", [1 << 20, 130])
def test_values_errors_and_flags(method, clip, axis, block, monkeypatch):
    monkeypatch.setattr(combination, "BLOCK", block)
    values, errors = noisy(3, 19, 4, 7, nulls=0.2), noisy(3, 19, 4, 7, seed=1)
    flags = np.where(np.isnan(values), 0, noisy(3, 19, 4, 7, seed=2, dtype="i2") & 9).astype("i2")
    data = written(named("ERR", errors), named("DQ", flags), data=values)
    out, told = through(data, collapse(axis, method=method, clip=clip))
    assert_close(out[0].data, reduced(values, method, clip, 4 - axis))
    assert_close(out["ERR"].data, error_of(values, errors, method, clip, 4 - axis))
    assert clip or np.array_equal(out["DQ"].data, np.bitwise_or.reduce(flags, 4 - axis))
    assert told == ""


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "axis", "clip"), [((2, 301), 1, 2), ((300, 3), 2, None)])
def test_an_axis_longer_than_a_block(method, shape, axis, clip, monkeypatch):
    monkeypatch.setattr(combination, "BLOCK", 100)
    values, errors = noisy(*shape, nulls=0.1) - 1000, noisy(*shape, seed=1)
    np.moveaxis(values, 2 - axis, 0)[:, 0] = np.nan
    data = written(named("ERR", errors), data=values)
    out, _ = through(data, collapse(axis, method=method, clip=clip))
    assert_close(out[0].data, reduced(values, method, clip, 2 - axis))
    assert_close(out["ERR"].data, error_of(values, errors, method, clip, 2 - axis))


@on_every_backend
@pytest.mark.parametrize("axis", [1, 2, 3])
def test_a_cube_of_several_blocks_in_ragged_chunks(backend, axis):
    cube = noisy(12, 310, 300, dtype="u2")
    out = output_on(backend, ragged(written(data=cube), most=300_000), collapse(axis, method="sum"))
    np.testing.assert_array_equal(astropy_open(out)[0].data, cube.sum(3 - axis))


def test_tiles_in_gzip_from_a_pipe(tmp_path):
    cube = noisy(5, 6, 7, dtype="i2")
    cube[1:, 0, 0] = cube[:, 1, 1] = -9
    packed = gzip.compress(piped(written(data=cube, BLANK=-9), compress()))
    done = cli("pipe", "-", "-", "collapse", "3", "--method", "min", stdin=packed)
    assert_close(astropy_open(done.stdout)[1].data, reduced(np.ma.masked_equal(cube, -9), "min"))
    assert_valid(done.stdout, tmp_path)


def world(header, *pixels, key=" "):
    found = WCS(header, key=key)
    return dict(zip(found.wcs.ctype, found.wcs_pix2world([pixels], 1)[0], strict=True))


@pytest.mark.parametrize("form", FORMS)
def test_the_wcs_loses_the_axis_and_the_sky_stays(form, tmp_path):
    cards = FORMS[form] | {f"{key}B": value for key, value in FORMS["PC"].items()}
    cards |= {"WCSNAMEV": "speed", "CTYPE3V": "VRAD", "CRVAL3V": 5.0, "CRPIX3V": 1.0}
    before = astropy_open(source := written(data=CUBE, **cards))[0].header
    header = astropy_open(data := piped(source, collapse(3), strict=True))[0].header
    assert [key for key in header if "3" in key or key.endswith("V")] == []
    for key in " B":
        old = world(before, 2, 5, 1, key=key)
        del old["FREQ"]
        assert world(header, 2, 5, key=key) == pytest.approx(old, abs=1e-12)
    assert_valid(data, tmp_path)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("axis", [1, 2])
def test_one_axis_of_the_sky_stays_beside_the_other(form, axis, tmp_path):
    before = astropy_open(source := written(data=CUBE, **FORMS[form]))[0].header
    header = astropy_open(data := piped(source, collapse(axis)))[0].header
    old = world(before, *((4, 2) if axis == 1 else (2, 3.5)), 5)
    assert world(header, 2, 5, 1) == pytest.approx(old, rel=1e-13)
    assert (header["NAXIS"], header["CTYPE2"]) == (2, "FREQ")
    assert_valid(data, tmp_path)


@pytest.mark.parametrize("form", ["CDELT", "CROTA", "PC", "CD"])
def test_a_spectrum_loses_both_axes_of_the_sky(form, tmp_path):
    data = piped(written(data=CUBE, **FORMS[form]), collapse(1), collapse(1))
    assert world(astropy_open(data)[0].header, 4) == {"FREQ": 1.002e9}
    assert_valid(data, tmp_path)


@pytest.mark.parametrize("cube", [CUBE, CUBE[None]], ids=["three axes", "four axes"])
def test_later_axes_move_down(cube, tmp_path):
    cards = {"WCSAXES": 4} | FORMS["PC"] | STOKES | {"PC4_4": 1.0, "ALTRPIX": 2.0, "LTV3": 1.0}
    out, told = through(written(data=cube, **cards, LTV1=3.0), collapse(3))
    assert list(world(out[0].header, 1, 1, 1)) == ["RA---TAN", "DEC--TAN", "STOKES"]
    assert (out[0].header["PC3_3"], out[0].header["LTV1"]) == (1, 3)
    assert all(key in told and key not in out[0].header for key in ("ALTRPIX", "LTV3"))


def test_a_first_axis_of_wavelength_leaves_the_sky_as_the_first_two():
    cards = {f"{key[:-1]}{int(key[-1]) % 3 + 1}": value for key, value in (SKY | BAND).items()}
    out, _ = through(written(data=CUBE, **cards, PC2_3=0.5, DISPAXIS=1), collapse(1))
    expected = world(fits.Header(SKY | {"PC1_2": 0.5}), 3, 4)
    assert world(out[0].header, 3, 4) == pytest.approx(expected, abs=1e-12)
    assert "DISPAXIS" not in out[0].header


def test_a_sky_that_drifts_with_the_channel_is_that_of_the_middle_one():
    source = written(data=CUBE, **SKY, **BAND, PC1_3=0.25)
    expected = world(astropy_open(source)[0].header, 2, 5, 3)
    assert world(through(source, collapse(3))[0][0].header, 2, 5, 1) == pytest.approx(expected)


def test_inherited_coordinates_lose_the_axis_too():
    source = written(named("SCI", CUBE, INHERIT=True), **SKY, **BAND)
    header = through(source, collapse(3))[0]["SCI"].header
    assert header["INHERIT"] is False
    assert world(header, 2, 5) == world(fits.Header(SKY), 2, 5)


def test_what_goes_with_a_cube(tmp_path):
    rows = [(1.0 + n % 3, 1.0, 0.0, n, 0) for n in range(5)]
    types = [("BMAJ", "f4"), ("BMIN", "f4"), ("BPA", "f4"), ("CHAN", "i4"), ("POL", "i4")]
    source = written(
        named("ERR", None, NPIX1=7, NPIX2=6, NPIX3=5, PIXVALUE=2.0),
        named("MASK", np.ones((6, 7), "u1")),
        named("VAR", CUBE[0]),
        named("WAVELENGTH", np.arange(5.0)),
        fits.BinTableHDU(np.array(rows, types), fits.Header({"NCHAN": 5}), name="BEAMS"),
        data=CUBE,
        SATURATE=10,
        **SKY | BAND,
    )
    out, told = through(source, collapse(3, method="sum"))
    assert [each.name for each in out] == ["PRIMARY", "ERR", "MASK", "BEAMS"]
    assert (told.count("hdu-dropped"), out[0].header["SATURATE"]) == (2, 50)
    assert out["ERR"].header["PIXVALUE"] == pytest.approx(2 * 5**0.5)
    assert "NPIX3" not in out["ERR"].header
    assert (out["BEAMS"].data.tolist(), out["BEAMS"].header["NCHAN"]) == ([[3, 1, 0, 0, 0]], 1)
    out, _ = through(source, collapse(1, method="max"))
    assert (out["ERR"].header["PIXVALUE"], out["MASK"].shape) == (2, (6,))
    assert (len(out["WAVELENGTH"].data), len(out["BEAMS"].data)) == (5, 5)


@pytest.mark.parametrize("method", ["mean", "max"])
def test_an_uncertainty_that_comes_first_gets_a_warning(method):
    source = written(named("ERR", CUBE), named("SCI", noisy(5, 6, 7, nulls=0.1)))
    assert "came first" in through(source, collapse(3, method=method))[1]


def test_refusals():
    with pytest.raises(fs.StageError, match="3 axes, not 4"):
        through(written(data=CUBE), collapse(4))
    with pytest.raises(fs.StageError, match="only one axis"):
        through(written(data=CUBE[0, 0]), collapse(1))
    for axis in (0, -1, 1.5, "3"):
        with pytest.raises(fs.UsageError):
            collapse(axis)
