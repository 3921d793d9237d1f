import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import checksum, drop, select
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_bytes,
    corpus_names,
    extension,
    headers_of,
    is_clean,
    piped,
    primary,
    ragged,
    sample_file,
)
from tests.support.arrays import events, saved
from tests.support.tiles import data_units, fpack, sky

DATA = sample_file()


def names(data):
    with astropy_open(data) as hdus:
        return [(hdu.name, hdu.ver, hdu.size) for hdu in hdus]


EMPTY, FULL = ("PRIMARY", 1, 0), ("PRIMARY", 1, 140)
SCI1, SCI2, EVENTS = ("SCI", 1, 3001), ("SCI", 2, 10), ("EVENTS", 1, 47)


@pytest.mark.parametrize(
    ("stage", "expected"),
    [
        (select(0), [FULL]),
        (select("primary", 3), [FULL, EVENTS]),
        (select("sci"), [EMPTY, SCI1, SCI2]),
        (select("SCI:2, events:1"), [EMPTY, SCI2, EVENTS]),
        (select("type=bintable"), [EMPTY, EVENTS]),
        (select("S*") | select(2), [EMPTY, SCI2]),
        (drop("SCI:1"), [FULL, SCI2, EVENTS]),
        (drop("type=image"), [EMPTY, EVENTS]),
        (select("SCI:2,EVENTS", promote=True), [("SCI", 2, 10), EVENTS]),
        (select("0,1", promote=True), [FULL, SCI1]),
    ],
)
def test_choices(stage, expected, tmp_path):
    out = piped(ragged(DATA), checksum(), stage)
    assert names(out) == expected
    assert out == piped(piped(DATA, checksum()), stage)
    assert_valid(out, tmp_path)


def test_chosen_hdus_keep_their_bytes_and_the_primary_its_keywords():
    out = piped(DATA * 2, select(1))
    assert out[2880:11520] == DATA[5760:14400]
    assert out[:11520] == out[11520:]
    assert headers_of(out)[0]["OBJECT"] == "M31"


def test_promotion_inherits_and_lets_earlier_tables_wait(tmp_path):
    image = extension("IMAGE", axes=(2,), data=b"ab", INHERIT=True, OBJECT="own")
    data = primary(OBJECT="parent", TELESCOP="Hale") + DATA[20160:] + image
    out = piped(ragged(data * 2), select("1,2", promote=True))
    assert [headers_of(out)[0][key] for key in ("OBJECT", "TELESCOP")] == ["own", "Hale"]
    assert out[2880:2882] == b"ab"
    assert out[5760 : len(out) // 2] == DATA[20160:]
    assert_valid(out[len(out) // 2 :], tmp_path)
    with pytest.raises(fs.StageError, match="none of the chosen HDUs is an image"):
        piped(data, select(1, promote=True))


def test_fill_is_completed_and_junk_dropped():
    whole = primary(axes=(3,), data=b"abc")
    assert piped(whole[:2883], select(0)) == piped(whole + b"junk", select(0)) == whole


@pytest.mark.parametrize("stage", [select, drop])
def test_choosing_nothing_lists_the_hdus(stage):
    listing = r"no HDU matches ERR, 9; the HDUs are 0 PRIMARY \(image\), 1 SCI:1 .*3 EVENTS"
    with pytest.raises(fs.StageError, match=listing):
        piped(DATA, stage("ERR,9"))
    report = (fs.read(DATA) | stage("ERR,1")).run(len)
    assert [each.code for each in report.warnings] == ["no-such-hdu"]


@pytest.mark.parametrize("hdus", [(), ("",), ("type=picture",), (-1,)])
def test_bad_names_fail_at_once(hdus):
    with pytest.raises(fs.StageError):
        select(*hdus)


@pytest.mark.parametrize("name", corpus_names(is_clean))
def test_dropping_the_primary_of_a_real_file_leaves_it_valid(name, tmp_path):
    assert_valid(piped(corpus_bytes(name), drop(0)), tmp_path)


def test_a_compressed_image_is_promoted_as_its_pixels(tmp_path):
    pixels = sky((20, 40), "i2")
    image = fits.ImageHDU(pixels, fits.Header({"INHERIT": True}), "SCI")
    parent = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "Hale"}))
    plain = saved(parent, events(), image, image.copy(), checksum=True)
    packed = fpack(plain, tmp_path)
    out = piped(ragged(packed * 2), select("1,2,3", promote=True), strict=True)
    assert out[: len(out) // 2] == out[len(out) // 2 :]
    assert_valid(out[: len(out) // 2], tmp_path)
    first, table, other = headers_of(out)[:3]
    assert (first["TELESCOP"], table["XTENSION"], other["ZIMAGE"]) == ("Hale", "BINTABLE", True)
    assert "CHECKSUM" in first
    with astropy_open(out) as hdus:
        assert hdus[0].data.tolist() == pixels.tolist()
    late = piped(packed, checksum(), select(2, promote=True))
    assert data_units(late) == data_units(out)[:1]


def test_a_promoted_former_primary_is_the_original(tmp_path):
    plain = saved(fits.PrimaryHDU(sky((20, 40), "u2")), checksum=True)
    assert piped(ragged(fpack(plain, tmp_path)), select(1, promote=True)) == plain
