"""What a new grid makes of each convention's keywords. Each right value is worked out beside it."""

import numpy as np
import pytest
from astropy.wcs import WCS

from fitsstream.stages import astype, bin, cutout, pixels, rebin, select, set
from tests.keywords.files import SKY, counted, named, through, written
from tests.support import assert_valid, corpus_bytes, headers_of, piped
from tests.support.arrays import fitscopy

GONE = object()
CHIP = {"DATASEC": "[5:36,1:20]", "BIASSEC": "[37:40,*]", "DETSEC": "[164:101,1:40]"}
SUN = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CDELT1": 3.0, "CDELT2": 3.0}
SUN |= {"XCEN": 10.0, "YCEN": 20.0}
CUBE = {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CRPIX3": 1.0, "CDELT3": 1e3, "ALTRPIX": 4.0}
HST = {"CENTERA1": 121, "SIZAXIS1": 80, "BINAXIS1": 2}  # unbinned pixels 81 to 160

CASES = [
    # DETSEC has two pixels for each of DATASEC's, and falls along x.
    (CHIP, cutout("9:38,3:12"), {"DATASEC": "[1:28,1:10]", "BIASSEC": "[29:30,1:10]"}),
    (CHIP, cutout("9:38,3:12"), {"DETSEC": "[156:101,5:24]"}),
    (CHIP, cutout("-*"), {"DATASEC": "[5:36,1:20]", "BIASSEC": "[1:4,1:20]"}),
    (CHIP, cutout("-*,20:11"), {"DETSEC": "[101:164,40:21]"}),
    (CHIP, cutout("1:30"), {"BIASSEC": GONE, "DATASEC": "[5:30,1:20]"}),
    (CHIP, cutout("*:3"), {"DATASEC": "[3:12,1:20]", "DETSEC": GONE}),
    (CHIP, rebin(4), {"DATASEC": "[2:9,1:5]", "DETSEC": "[164:101,1:40]"}),
    (CHIP, rebin("3,1"), {"DATASEC": "[3:12,1:20]", "DETSEC": "[160:101,1:40]"}),
    ({"CCDSEC": "[11:50,1:20]"}, cutout("3:4,5:6"), {"CCDSEC": "[13:14,5:6]"}),
    ({"CCDSEC": "[1:32,1:20]"}, cutout("3:4"), {"CCDSEC": GONE}),
    ({"DSECB": "[21:40,1:20]", "CSECB": "[17:36,1:20]"}, cutout("1:25"), {"CSECB": "[17:21,1:20]"}),
    ({"ODDSEC": "[1:4,1:4]", "SECZ": 1.2}, cutout("2:9"), {"ODDSEC": GONE, "SECZ": 1.2}),
    ({"BIASSEC": "[0:0,0:0]"}, cutout("2:9"), {"BIASSEC": "[0:0,0:0]"}),
    ({"CCDSUM": "2 1", "BINNING": "1x1"}, rebin("2,5"), {"CCDSUM": "4 5", "BINNING": "2x5"}),
    ({"BINNING": 1, "PIXSCALE": 0.5}, rebin("2,5"), {"BINNING": GONE, "PIXSCALE": GONE}),
    ({"BINNING": 1, "PIXSCALE": 0.5, "R_SUN": 8}, rebin(2), {"PIXSCALE": 1, "R_SUN": 4}),
    ({"XBINNING": "2", "YPIXSZ": 3.8}, rebin("3,2"), {"XBINNING": 6, "YPIXSZ": 7.6}),
    ({"XBINNING": 1, "XPIXSZ": 3.8}, cutout("40:1:2"), {"XBINNING": 1, "XPIXSZ": 7.6}),
    ({"XORGSUBF": 100, "IMAGEW": 40}, cutout("7:16"), {"XORGSUBF": 106, "IMAGEW": 10}),
    ({"XORGSUBF": 100, "YORGSUBF": 5}, rebin(2), {"XORGSUBF": 50, "YORGSUBF": GONE}),
    ({"BAYERPAT": "RGGB", "XBAYROFF": 0}, rebin(2), {"BAYERPAT": GONE, "XBAYROFF": GONE}),
    ({"BAYERPAT": "RGGB"}, cutout("*,*:2"), {"BAYERPAT": GONE}),
    ({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}, cutout("*,2:19"), {"BAYERPAT": "GBRG"}),
    ({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}, cutout("*,2:20"), {"BAYERPAT": GONE}),
    ({"ROWORDER": "TOP-DOWN"}, cutout("*,-*"), {"ROWORDER": "BOTTOM-UP"}),
    (CUBE, cutout("*,*,6:1"), {"ALTRPIX": 3}),
    (CUBE, rebin("1,1,2"), {"ALTRPIX": 2.25}),
    ({"COEFF0": 3.6, "COEFF1": 1e-3}, cutout("31:1:2"), {"COEFF0": 3.63, "COEFF1": -2e-3}),
    ({"W0": 4000.0, "WPC": 2.0}, rebin("4,1"), {"W0": 4003, "WPC": 8}),
    ({"DISPAXIS": 1, "WAVEMIN": 4.0}, cutout("*,2:3"), {"WAVEMIN": 4}),
    ({"DISPAXIS": 1, "WAVEMIN": 4.0}, cutout("2:3"), {"WAVEMIN": GONE}),
    (SUN | {"FOVX": 120.0}, cutout("1:10,11:20"), {"XCEN": -35, "YCEN": 35, "FOVX": 30}),
    (SUN | {"CROTA2": 90.0}, cutout("1:10"), {"XCEN": 10, "YCEN": -25}),
    (SUN | {"CUNIT1": "arcmin", "CUNIT2": "arcmin"}, cutout("1:38"), {"XCEN": -170}),
    ({"XCEN": 1.0}, cutout("1:10"), {"XCEN": GONE}),
    (HST, cutout("11:20"), {"CENTERA1": 111, "SIZAXIS1": 20}),
    (HST, rebin(2), {"CENTERA1": 121, "SIZAXIS1": 80, "BINAXIS1": 4}),
    ({"OCX11": 0.05, "OCX10": 0.002}, rebin("2,5"), {"OCX11": 0.1, "OCX10": 0.01}),
    ({"ORIENTAT": 30.0}, cutout("*,-*"), {"ORIENTAT": -150}),
    ({"WAT0_001": "system=multispec"}, cutout("5:9"), {"LTV1": -4, "LTM1_1": 1, "LTM2_2": 1}),
    ({"LTV1": 2.0, "LTM1_1": 1.0, "DTV1": 7.0}, rebin("2,1"), {"LTV1": 1.25, "DTV1": 7}),
    (
        {"APNUM3": "c", "APNUM4": "d"},
        cutout("*,4:3"),
        {"APNUM1": "d", "APNUM2": "c"},
    ),
    ({"APNUM1": "a", "BANDID1": "b"}, rebin("1,2"), {"APNUM1": GONE, "BANDID1": "b"}),
    ({"CPDIS1": "TPD", "DP1": "NAXES: 2"}, cutout("2:9"), {"CPDIS1": GONE}),
    (SKY | {"CQDIS1": "TPD"}, rebin(2), {"CDELT1": -0.002, "PC1_1": 2}),
    ({"CD1_1": 1.0, "CD2_2": 1.0, "CDELT3": 0.7}, rebin("1,1,3"), {"CD3_3": 2.1, "CDELT3": 2.1}),
    ({"CORN1RA": 3.0, "DEC": 3.0}, cutout("2:9"), {"CORN1RA": GONE, "DEC": 3}),
    ({"DATAMEAN": 5.0, "NGOODPIX": 9}, cutout("2:9"), {"DATAMEAN": GONE, "NGOODPIX": GONE}),
    ({"DATAMEAN": 5.0}, cutout("-*") | astype("float64"), {"DATAMEAN": 5}),
    ({"SATURATE": 900, "MEDIAN": 3}, pixels("(X - 100) / 4"), {"SATURATE": 200, "MEDIAN": GONE}),
    ({"SATURATE": 900}, pixels("sqrt(X)"), {"SATURATE": GONE}),
    ({"SATURATE": 900}, rebin(2), {"SATURATE": 3600}),
    ({"CRPIX1": "2.5D+01"}, cutout("6:9"), {"CRPIX1": 20}),
    ({"XORGSUBF": 1e300}, cutout("2:9"), {"XORGSUBF": GONE}),
    ({"CDELT1": 1.5e308}, rebin(2), {"CDELT1": GONE}),
]


@pytest.mark.parametrize(("given", "stage", "expected"), CASES)
def test_each_keyword_is_right_or_is_removed_by_name(given, stage, expected):
    hdus, told = through(written(data=counted(6, 20, 40), **given), stage)
    for keyword, value in expected.items():
        if value is GONE:
            assert keyword not in hdus[0].header
            assert keyword in told
        else:
            assert hdus[0].header[keyword] == pytest.approx(value), keyword
            assert keyword not in told


@pytest.mark.parametrize(
    "section", ["2:7,1:6", "1:8,2:5", "4:8,4:6", "-*,*", "7:1:3,-*", "3:8,5:2"]
)
@pytest.mark.parametrize("offset", [0, 1])
def test_each_pixel_keeps_its_colour(section, offset):
    def colours(header, shape):
        y, x = np.indices(shape)
        return np.array([*map(ord, header["BAYERPAT"])])[y % 2 * 2 + (x + offset) % 2]

    given = {"BAYERPAT": "GRBG", "XBAYROFF": offset}
    (hdu,), told = through(written(data=colours(given, (6, 8)), **given), cutout(section))
    assert (hdu.data == colours(hdu.header, hdu.data.shape)).all()
    assert (hdu.header["XBAYROFF"], told) == (offset, "")


def test_an_ordinary_file_passes_in_strict_mode(tmp_path):
    data = written(data=counted(20, 40), DATAMIN=1, DATAMAX=800, BUNIT="adu", XBINNING=1, **SKY)
    out = piped(data, cutout("3:30"), rebin(2), pixels("X / 2"), astype("int32"), strict=True)
    assert "DATAMAX" not in headers_of(out)[0]
    assert_valid(out, tmp_path)


def test_the_standard_keywords_are_those_of_fitscopy(tmp_path):
    data, section = written(data=counted(20, 40), **SKY), "31:4:3,5:20:2"
    ours, theirs = piped(data, cutout(section)), fitscopy(data, f"[{section}]", tmp_path)
    for keyword in ("CDELT1", "CDELT2", "NAXIS1", "NAXIS2"):
        assert headers_of(ours)[0][keyword] == pytest.approx(headers_of(theirs)[0][keyword])


def test_inherited_keywords_are_overridden_chip_by_chip(tmp_path):
    chips = [named(name, counted(20, 40), INHERIT=True) for name in "AB"]
    data = written(*chips, named("C", counted(20, 40)), OBJECT="M42", CCDSUM="1 1", **SKY)
    hdus, told = through(data, cutout("3:30,5:20", hdu="A"), rebin(2, hdu="B,C"))
    assert WCS(hdus["A"].header).wcs.crpix.tolist() == [10, 5]
    assert (hdus["B"].header["CCDSUM"], hdus["B"].header["CRPIX1"], told) == ("2 2", 6.25, "")
    assert not {"OBJECT", "CCDSUM"} & {*hdus["A"].header} and "CRPIX1" not in hdus["C"].header
    promoted = through(data, cutout("3:30,5:20"), select("A", promote=True))[0][0].header
    assert (promoted["CRPIX1"], promoted["OBJECT"]) == (10, "M42")


def test_an_inherited_keyword_that_must_go_ends_the_inheritance():
    data = written(named("A", counted(4, 4), INHERIT=True), OBJECT="M42", BAYERPAT="RGGB", T=2.0)
    hdus, told = through(data, pixels("X * T"), rebin(2), select("A", promote=True))
    assert ("BAYERPAT" in hdus[0].header, hdus[0].header["OBJECT"]) == (False, "M42")
    assert "BAYERPAT" in told
    assert hdus[0].data[0, 0] == 2 * (1 + 2 + 5 + 6)


def test_an_image_of_events_is_not_called_events():
    data = corpus_bytes("astropy/chandra_time.fits")
    classes = set(HDUCLAS1="EVENTS", HDUCLAS2="ALL", HDUCLAS3="X", hdu=1)
    hdus, told = through(data, classes, bin("x,y", step=512))
    assert [hdus[1].header.get(f"HDUCLAS{n}") for n in (1, 2, 3)] == ["IMAGE", "TOTAL", None]
    assert "HDUCLAS3" in told
