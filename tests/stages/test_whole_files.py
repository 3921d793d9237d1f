"""keep and split."""

import io
import os

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from tests.support import (
    assert_valid,
    astropy_open,
    big_file,
    cli,
    corpus_file,
    corpus_names,
    piped,
    primary,
    ragged,
    sample_file,
)
from tests.support.backends import Counting, on_every_backend, output_on

PIXELS = np.arange(20, dtype="i2").reshape(4, 5)


def saved(*hdus):
    fits.HDUList(list(hdus)).writeto(file := io.BytesIO(), checksum=True)
    return file.getvalue()


MOSAIC = saved(
    fits.PrimaryHDU(header=fits.Header({"OBJECT": "M31", "EXPTIME": 30, "NEXTEND": 5})),
    fits.ImageHDU(PIXELS, fits.Header({"INHERIT": True, "GAIN": 1}), "A"),
    fits.ImageHDU(name="EMPTY"),
    fits.CompImageHDU(PIXELS * 2, fits.Header({"GAIN": 2}), "B"),
    fits.BinTableHDU.from_columns([fits.Column("N", "J", array=[1, 2, 3])], name="T"),
)


@pytest.mark.parametrize(
    ("expression", "keywords", "kept"),
    [
        ("EXPTIME > 10", {"EXPTIME": 10.5}, True),
        ("exptime > 10", {"EXPTIME": 10}, False),
        ("EXPTIME > 10", {"EXPTIME": "30.0"}, True),
        ("EXPTIME > 10", {"EXPTIME": "unknown"}, False),
        ("EXPTIME > 10", {}, False),
        ("!(EXPTIME > 10)", {}, False),
        ("isnull(EXPTIME)", {}, True),
        ("FILTER == 'R' || DARK || EXPTIME > 10", {"EXPTIME": 30}, True),
        ("FILTER == 'R' && #EXPTIME > 10", {"FILTER": "R", "EXPTIME": 30}, True),
        ("OBJECT == '3372'", {"OBJECT": 3372}, True),
        ("DARK == F", {"DARK": False}, True),
        ("DATE-OBS >= '2020-02'", {"DATE__OBS": "2020-03-01"}, True),
        ("DATE-OBS >= '2020-02'", {"DATE": "2021"}, False),
        ("STOP-START > 5", {"STOP": 9, "START": 1}, True),
    ],
)
def test_what_is_kept(expression, keywords, kept):
    file = primary(**keywords)
    assert piped(file, stages.keep(expression)) == file * kept


@on_every_backend
@pytest.mark.parametrize(
    ("expression", "hdu", "kept"),
    [
        ("EXPTIME > 10", None, [MOSAIC]),
        ("OBJECT == 'M31'", None, [sample_file(), MOSAIC]),
        ("GAIN == 2 && NAXIS1 == 5", "type=image", [MOSAIC]),
        ("GAIN == 2", 1, []),
        ("EXPTIME == 30", "A", [MOSAIC]),
        ("EXPTIME == 30", "T", []),
        ("TFIELDS == 2", "*", [sample_file()]),
    ],
)
def test_files_pass_whole_or_not_at_all(expression, hdu, kept, backend):
    stream = ragged(sample_file() + MOSAIC)
    assert output_on(backend, stream, stages.keep(expression, hdu=hdu)) == b"".join(kept)


def test_the_primary_of_a_compressed_file_is_the_one_in_its_tiles():
    packed = piped(saved(fits.PrimaryHDU(PIXELS, fits.Header({"EXPTIME": 30}))), stages.compress())
    assert piped(packed, stages.keep("EXPTIME > 10 && NAXIS1 == 5")) == packed
    assert piped(packed, stages.keep("isnull(EXPTIME)")) == b""


def test_a_count_is_judged_once_it_is_true():
    chain = stages.where("N > 1"), stages.keep("NAXIS2 == 2", hdu="T")
    assert piped(MOSAIC, *chain) == piped(MOSAIC, chain[0])


def test_a_file_that_is_left_out_is_not_read():
    assert piped(file := Counting(big_file(20)), stages.keep("NAXIS > 0")) == b""
    assert file.count < 100_000


def test_slips_are_told(tmp_path):
    report = (fs.read(MOSAIC) | stages.keep("EXPTIM > 10")).run(tmp_path / "out.fits")
    assert [each.code for each in report.warnings] == ["no-such-keyword", "no-output"]
    report = (fs.read(MOSAIC) | stages.keep("EXPTIME < 0")).run(tmp_path)
    assert ([each.code for each in report.warnings], os.listdir(tmp_path)) == (["no-output"], [])
    with pytest.raises(fs.StageError, match="integer, not true or false"):
        piped(MOSAIC, stages.keep("EXPTIME + 1"))


def test_keep_agrees_with_astropy_on_real_files(tmp_path):
    (tmp_path / "night").mkdir()
    wanted = set()
    for number, name in enumerate(corpus_names(lambda row: row["path"].endswith(".fits"))):
        (tmp_path / "night" / f"{number}.fits").symlink_to(corpus_file(name))
        with open(corpus_file(name), "rb") as file:
            exposure = fits.Header.fromfile(file, padding=False).get("EXPTIME")
        wanted |= {f"{number}.fits"} if float(exposure or 0) > 10 else set()
    words = "--name", "{OBJECT}/{name}.fits", "night/", "sorted/", "keep", "EXPTIME > 10"
    assert cli("pipe", *words, cwd=tmp_path).returncode == 0
    found = list((tmp_path / "sorted").rglob("*.fits"))
    assert {each.name for each in found} == wanted and len(wanted) > 10
    assert all(x.read_bytes() == (tmp_path / "night" / x.name).read_bytes() for x in found)


@pytest.mark.parametrize("earlier", [[], ["checksum"], ["where", "N > 0", "checksum"]], ids=str)
def test_split(earlier, tmp_path):
    words = "--name", "{name}-{EXTNAME}.fits", "-", "out", *earlier, "split"
    done = cli("pipe", *words, stdin=MOSAIC, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, b"")
    files = {each.stem[-1]: each.read_bytes() for each in (tmp_path / "out").iterdir()}
    assert sorted(files) == ["A", "B", "T"]
    for data in files.values():
        assert_valid(data, tmp_path)
    with astropy_open(files["A"]) as (a,), astropy_open(files["B"]) as (b,):
        assert np.array_equal(a.data, PIXELS) and np.array_equal(b.data, PIXELS * 2)
        assert (a.header["OBJECT"], "OBJECT" in b.header, a.verify_checksum()) == ("M31", False, 1)
    with astropy_open(files["T"]) as (first, table):
        assert (first.header["OBJECT"], first.header["NEXTEND"]) == ("M31", 1)
        assert table.data["N"].tolist() == [1, 2, 3]


def test_split_keeps_a_primary_array_and_works_in_a_batch(tmp_path):
    (tmp_path / "x.fits").write_bytes(sample_file())
    assert cli("batch", "x.fits", "out", "split", cwd=tmp_path).returncode == 0
    assert sorted(os.listdir(tmp_path / "out")) == ["x-2.fits", "x-3.fits", "x-4.fits", "x.fits"]
    assert (tmp_path / "out" / "x.fits").read_bytes() == sample_file()[:5760]
    assert [each.code for each in (fs.read(primary()) | stages.split()).run(id).warnings] == [
        "no-data"
    ]
