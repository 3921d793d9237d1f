"""CFITSIO's names for what is written. Its imcopy compresses as they ask; fitscopy does not."""

import gzip
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import compress, decompress
from tests.support import cli, fitsverify, headers_of, piped, ragged, tool
from tests.support.arrays import assert_same, events, read_all, saved
from tests.support.tiles import (
    assert_as_from_the_peers,
    astropy_pixels,
    funpack,
    image_file,
    lacks,
    sky,
)

hcompress = pytest.mark.skipif(lacks("HCOMPRESS_1"), reason="imagecodecs lacks the codec")
COUNTS = sky((50, 45), "i2")
DATA = image_file(COUNTS)
TILING = ("ZCMPTYPE", "ZTILE1", "ZTILE2", "ZTILE3", "ZQUANTIZ", "ZNAME1", "ZVAL1", "ZVAL2")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(data, bracket):
    report = fs.read(ragged(data)).run(f"!ours.fits{bracket}")
    return Path("ours.fits").read_bytes(), [each.code for each in report.warnings]


def imcopy(data, bracket):
    Path("given.fits").write_bytes(data)
    command = [tool("imcopy"), "given.fits", f"!theirs.fits{bracket}"]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    return Path("theirs.fits").read_bytes()


def tiling(data):
    header = headers_of(data)[-1]
    return {key: str(header.get(key)).replace("_ONE", "_1").removesuffix(".0") for key in TILING}


def pixels_of(packed):
    return read_all(piped(packed, decompress(), strict=True))[-1]


def newer(*cases):
    return [pytest.param(case, marks=hcompress) for case in cases]


@pytest.mark.parametrize("shape", [(50, 45), (2, 35, 22)])
@pytest.mark.parametrize(
    "bracket",
    [
        *("[compress]", "[ COMPRESS ]", "[compress GZIP]", "[compress g 0,7]", "[compress 10 5]"),
        *("[compress Rice 6, 5,2]", "[compress RICE_1 9]", "[compress GZIP_2]", "[compress;q 4]"),
        *newer("[compress PLIO]", "[compress H]", "[compress hsmooth]", "[compress H 10,16]"),
    ],
)
def test_integers_are_tiled_as_by_imcopy(bracket, shape, tmp_path):
    data = image_file(sky(shape, "i2"))
    ours, warnings = written(data, bracket)
    assert (tiling(ours), warnings) == (tiling(imcopy(data, bracket)), [])
    assert funpack(ours, tmp_path) == data


@pytest.mark.parametrize(
    "bracket",
    [
        *("[compress; q 8]", "[compress R 45,10;Q4.5]", "[compress G; q -.25]", "[compress;qz 2]"),
        *("[compress; q0 16]", "[compress;q0.5]", *newer("[compress H; q 10, s 2]")),
    ],
)
def test_floats_are_quantized_as_by_imcopy(bracket, tmp_path):
    pixels = sky((50, 45), "f4")
    (ours, warnings), theirs = written(data := image_file(pixels), bracket), imcopy(data, bracket)
    assert (tiling(ours), warnings, fitsverify(ours, tmp_path)) == (tiling(theirs), [], ([], []))
    assert_as_from_the_peers(pixels_of(ours), ours, tmp_path)
    errors = [np.std(pixels_of(each) - pixels) for each in (ours, theirs)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.parametrize(
    ("bracket", "codec", "warnings"),
    [
        ("[compress]", "GZIP_2", ["cfitsio-differs"]),
        ("[compress GZIP]", "GZIP_1", ["cfitsio-differs"]),
        ("[compress H; s 4]", "GZIP_2", ["cfitsio-differs"]),
        ("[compress GZIP; q 0]", "GZIP_1", []),
        ("[compress; q0]", "GZIP_2", ["other-codec"]),
    ],
)
def test_floats_lose_nothing_without_a_level(bracket, codec, warnings):
    ours, found = written(data := image_file(sky((50, 45), "f8")), bracket)
    assert (tiling(ours)["ZCMPTYPE"], found, piped(ours, decompress())) == (codec, warnings, data)


def test_noise_bits_are_a_level():
    data = image_file(sky((50, 45), "f4"))
    assert written(data, "[compress Rice 45,5;3]") == written(data, "[compress Rice 45,5; q 8]")


@hcompress
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4"])
@pytest.mark.parametrize("bracket", ["[compress H; s -12]", "[compress HS 15,25; s -30]"])
def test_lossy_hcompress_gives_the_pixels_of_imcopy(bracket, dtype, tmp_path):
    pixels = sky((50, 45), dtype)
    data = image_file(pixels, DATAMAX=int(pixels.max()))
    (ours, _), theirs = written(data, bracket), imcopy(data, bracket)
    assert (tiling(ours), "DATAMAX" in headers_of(ours)[1]) == (tiling(theirs), False)
    assert_same(pixels_of(ours), pixels_of(theirs))
    assert_same(pixels_of(ours), read_all(funpack(ours, tmp_path))[0])
    assert 0 < np.std(pixels_of(ours).astype(float) - pixels) < 10


@hcompress
def test_lossy_hcompress_neither_spoils_nor_makes_a_mark():
    counts = COUNTS + (COUNTS == 100)
    counts[3, 3] = 100
    ours, _ = written(image_file(counts, BLANK=100), "[compress H; s 2]")
    assert_same(astropy_pixels(ours) == 100, counts == 100)

    floats = sky((50, 45), "f4")
    floats[0, 0], floats[-1, -1] = np.nan, 0
    found = pixels_of(written(image_file(floats), "[compress H; qz 4, s 3]")[0])
    assert_same(np.isnan(found), np.isnan(floats))
    assert_same(found == 0, floats == 0)
    assert np.nanmax(abs(found - floats)) < 25

    extremes = np.iinfo("i4").max - sky((50, 45), "i4") % 2 * 900
    ours, _ = written(image_file(extremes), "[compress H; s -2000]")
    assert pixels_of(ours).min() > 2**30


def test_tables_pass_and_tiles_are_packed_anew(tmp_path):
    assert written(table := saved(events()), "[compress]") == (table, [])
    data = saved(fits.PrimaryHDU(), fits.ImageHDU(COUNTS, name="SCI"), events())
    ours, warnings = written(piped(data, compress()), "[compress G 9,9]")
    assert (headers_of(ours)[1]["ZCMPTYPE"], warnings) == ("GZIP_1", [])
    assert piped(ours, decompress()) == funpack(ours, tmp_path) == data


def test_a_primary_that_is_packed_anew_stays_one():
    assert piped(written(piped(DATA, compress()), "[compress G]")[0], decompress()) == DATA


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("o.fits[compress BZIP2]", "not BZIP2"),
        ("o.fits[compress R 100x100]", "such as 100,100"),
        ("o.fits[compress R6,5]", "such as 100,100"),
        ("o.fits[compress -1,-1]", "such as 100,100"),
        ("o.fits[compress R; s 2]", "scale of Hcompress"),
        ("o.fits[compress; q]", "each with a number"),
        ("o.fits[compress; q 4, t 2]", "found t 2"),
        ("o.fits[compress; q 1e999]", "too large"),
        ("o.fits[compress; q 4, qz 4]", "cannot both"),
        ("o.fits[compress R", "with its ]"),
        ("o.csv[compress]", "gets a table"),
        ("[compress]", "name of a file"),
        ("o.fits(plan.tpl)[compress]", "templates"),
        ("o.fits[1]", "filters"),
        ("mem://", "not supported"),
    ],
)
def test_what_cannot_be_done_is_refused(name, reason):
    with pytest.raises(fs.UsageError, match=reason):
        fs.read(DATA).run(name)
    assert os.listdir() == []


def test_other_forms_go_with_the_bracket():
    expected, _ = written(DATA, "[compress]")
    with pytest.raises(fs.FitsError, match="exists"):
        fs.read(DATA).run("ours.fits[compress]")
    fs.read(DATA).run("file://a.fits.gz [compress]")
    assert gzip.decompress(Path("a.fits.gz").read_bytes()) == expected
    Path("b[compress]").touch()
    fs.read(DATA).run("b[compress]", overwrite=True)
    assert Path("b[compress]").read_bytes() == DATA


@pytest.mark.anyio
async def test_the_sinks_of_a_tee_agree():
    await fs.read(DATA).tee("a.fits[compress]", "b.fits[compress]")
    assert [headers_of(Path(name).read_bytes())[1]["ZIMAGE"] for name in os.listdir()] == [True] * 2
    with pytest.raises(fs.UsageError, match="the same bracket"):
        await fs.read(DATA).tee("c.fits[compress]", "d.fits")


def test_the_command_line():
    expected, _ = written(DATA, "[compress]")
    assert cli("pipe", "-", "stdout[compress]", stdin=DATA).stdout == expected
    assert gzip.decompress(cli("pipe", "-", "-.gz", stdin=DATA).stdout) == DATA
    done = cli("pipe", "-", "night/[compress]", "--name", "{NAXIS}.fits.fz", stdin=DATA)
    assert [each.read_bytes() for each in Path("night").iterdir()] == [expected]
    assert done.stderr == b""
    assert cli("pipe", "--format", "csv", "-", "a[compress]", stdin=DATA).returncode == 2
