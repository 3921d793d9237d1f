"""Keywords that are written oddly are read as astropy reads them, and set as their type is."""

import numpy as np
import pytest
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.stages import cutout, repair, set
from tests.keywords.files import SKY, counted, named, through, written
from tests.support import assert_valid, corpus_bytes, extension, headers_of, piped, primary

PIXELS = counted(20, 30, dtype=">f4")
ODD = [" CRPIX1 = 12.0", "  CRPIX1= 12.0", "CRPIX1= 12.0", " crpix1= 12.0 / early"]


def image(*texts, **keywords):
    return primary(*texts, axes=(30, 20), bitpix=-32, data=PIXELS.tobytes(), **keywords)


def without(keyword):
    return {key: value for key, value in SKY.items() if key != keyword}


def around(x, y, header=SKY):
    place = WCS(fits.Header(header)).pixel_to_world(x, y).icrs
    return cutout(sky=f"{place.ra.deg},{place.dec.deg},{3 * header['CDELT2']}")


@pytest.mark.parametrize("text", ODD)
def test_a_keyword_out_of_its_columns(text, tmp_path):
    data = image(text, **without("CRPIX1"))
    assert headers_of(data)[0]["CRPIX1"] == fits.Card.fromstring(text).value == 12
    (header,) = headers_of(piped(data, cutout("3:9")))
    assert [value for key, value in header.items() if key == "CRPIX1"] == [10]
    mended = piped(data, repair())
    assert b"CRPIX1  = 12.0" in mended
    assert_valid(mended, tmp_path)


@pytest.mark.parametrize("text", ["        = 5", " HISTORY= 5", "  a remark", "END= 5"])
def test_commentary_is_not_taken_for_a_keyword(text):
    assert fs.Card.from_bytes(text.encode()).is_commentary


@pytest.mark.parametrize(("stage", "value"), [(cutout("3:9"), 10), (set(CRPIX1=1.5), 1.5)])
def test_every_copy_is_changed(stage, value):
    (header,) = headers_of(piped(image("CRPIX1  = 99.0", **SKY), stage))
    assert [card.value for card in header.cards if card.keyword == "CRPIX1"] == [value, value]


def test_each_field_of_a_record_is_a_keyword():
    records = ["DP1     = 'EXTVER: 1'", "DP1     = 'AXIS.1: 1'"]
    (header,) = headers_of(piped(image(*records), set(DP1="AXIS.1: 2"), strict=True))
    assert [value for key, value in header.items() if key == "DP1"] == ["EXTVER: 1", "AXIS.1: 2"]
    for more in (records[0], "DP1     = 'text'"):
        assert "duplicate-keyword" in through(image(*records, more))[1]


@pytest.mark.parametrize(
    ("keyword", "texts"),
    [
        *(("CRPIX1", [text]) for text in (*ODD, "CRPIX1  = '12'", "CRPIX1  = '1.2D1'")),
        ("CDELT2", ["CDELT2  = 2.0D-03"]),
        ("CRVAL1", ["CRVAL1  = 83,0"]),
        ("CRVAL1", ["CRVAL1  = 83.0", "CRVAL1  = 0.0"]),
        ("CTYPE1", ["CTYPE1  = RA---TAN"]),
        *(
            ("", [text])
            for text in ("YPIXELSZ= 9.0", "PLATEID = 12", "CNPIX1  = 'a'", "PPO3    = 1")
        ),
        ("", ["EQUINOX = 'J2000'", "RADESYS = 'ICRS'"]),
    ],
)
def test_the_sky_is_found_however_its_keywords_are_spelt(keyword, texts):
    hdus, _ = through(image(*texts, **without(keyword)), around(20, 5))
    assert hdus[0].data.tolist() == PIXELS[4:7, 19:22].tolist()


def test_the_sky_is_not_guessed_at():
    with pytest.raises(fs.StageError, match="its CRPIX1 is 'middle', expected a number"):
        piped(image(**SKY | {"CRPIX1": "middle"}), around(20, 5))


def test_an_inherited_sky():
    hdus, _ = through(written(named("A", PIXELS, INHERIT=True), **SKY), around(20, 5))
    assert hdus["A"].data.tolist() == PIXELS[4:7, 19:22].tolist()


@pytest.mark.parametrize(
    ("letter", "more", "frame"),
    [
        ("E", {}, BarycentricMeanEcliptic()),
        ("E", {"RADESYS": "FK5", "EQUINOX": 2050.0}, BarycentricMeanEcliptic(equinox="J2050")),
        ("G", {"RADESYS": "ICRS"}, "galactic"),
        ("S", {}, "supergalactic"),
    ],
)
def test_other_frames(letter, more, frame):
    header = SKY | {"CTYPE1": f"{letter}LON-TAN", "CTYPE2": f"{letter}LAT-TAN"} | more
    angles = WCS(fits.Header(header)).wcs_pix2world(20, 5, 0)
    place = SkyCoord(*angles, unit="deg", frame=frame).icrs
    hdus, _ = through(image(**header), cutout(sky=f"{place.ra.deg},{place.dec.deg},0.006"))
    assert hdus[0].data.tolist() == PIXELS[4:7, 19:22].tolist()


def test_the_sky_of_a_plate():
    data = corpus_bytes("astropy/dss.14.29.56-62.41.05.fits.gz")
    whole = through(data)[0][0]
    place = WCS(whole.header).pixel_to_world(70, 30).icrs
    part = through(data, cutout(sky=f"{place.ra.deg},{place.dec.deg},5arcsec"))[0][0]
    np.testing.assert_array_equal(part.data, whole.data[29:32, 69:72])


@pytest.mark.parametrize(
    "assignment",
    ["EXTVER=1.5", "BLANK=0.5", "WCSAXES=2.1", "XBINNING=1.5", "INHERIT=1", "LONPOLE=T"],
)
def test_set_refuses_a_value_of_another_type(assignment):
    with pytest.raises(fs.UsageError, match=f"{assignment.partition('=')[0]} must be"):
        set(assignment)


def test_set_converts_where_nothing_is_lost(tmp_path):
    out = piped(image(), set("EXTVER=2.0", "EXTLEVEL=03", "CCDSUM=2", OBJECT=3372))
    found = [headers_of(out)[0][key] for key in ("EXTVER", "EXTLEVEL", "CCDSUM", "OBJECT")]
    assert repr(found) == "[2, 3, '2', '3372']"
    assert_valid(out, tmp_path)


def test_the_type_of_a_null_is_that_of_its_table():
    text = primary() + extension("TABLE", axes=(3, 0), TFIELDS=1, TFORM1="I3", TBCOL1=1)
    binary = primary() + extension("BINTABLE", axes=(4, 0), TFIELDS=1, TFORM1="J")
    nulls = [
        headers_of(piped(each, set("TNULL1=-9", hdu=1)))[1]["TNULL1"] for each in (text, binary)
    ]
    assert nulls == ["-9", -9]
    with pytest.raises(fs.StageError, match="TNULL1 must be an integer"):
        piped(binary, set("TNULL1=0.5", hdu=1))
