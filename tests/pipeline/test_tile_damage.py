"""Damaged tiles and lying headers."""

import gzip
import random

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import compress, cutout, decompress, unset
from tests.support import cli, piped
from tests.support.arrays import assert_same, events, read_all, saved
from tests.support.tiles import (
    CODECS,
    astropy_tiles,
    descriptor_at,
    fpack,
    image_file,
    lacks,
    last_head,
    patched,
    refused,
    sky,
    tile_bytes,
    with_cards,
)

PIXELS = sky((24, 200), "i2")


def tiled(codec="RICE_1"):
    """Three tiles, and no checksums."""
    return astropy_tiles(PIXELS, compression_type=codec, tile_shape=(8, 200))


def with_length(data, tile, length):
    return patched(data, descriptor_at(data, tile), length.to_bytes(4))


def failure(data, match, kind=fs.FormatError, **options):
    with pytest.raises(kind, match=match) as caught:
        piped(data, decompress(), **options)
    assert caught.value.hdu == 1
    return caught.value


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("length", [0, 1, 30, 400])
def test_a_tile_that_is_cut_short_is_named(codec, length):
    data = with_length(tiled(codec), 2, length)
    if lacks(codec):
        with refused(codec):
            piped(data, decompress())
    else:
        failure(data, "tile 2 is damaged")


def test_rice_code_that_is_left_over_is_noticed():
    data = tiled()
    where = tile_bytes(data, 2)
    failure(with_length(data, 2, where.stop - where.start + 9), "tile 2 .* goes on after")
    failure(patched(data, where.start + 9, bytes(where.stop - where.start - 9)), "tile 2")


def test_gzip_has_its_own_check_and_is_not_unpacked_without_bound():
    data = tiled("GZIP_1")
    where = tile_bytes(data, 3)
    failure(patched(data, where.stop - 6, b"xx"), "tile 3 is damaged: gzip cannot")
    failure(patched(data, where.start, gzip.compress(bytes(300_000))), "tile 3 .* more than")


def test_hcompress_dimensions_are_checked_first():
    data = tiled("HCOMPRESS_1")
    data = patched(data, tile_bytes(data, 1).start + 2, (40_000).to_bytes(4) * 2)
    expected = pytest.raises(fs.FormatError, match=r"tile 1 .* claims to be 40000 x 40000")
    with refused("HCOMPRESS_1") if lacks("HCOMPRESS_1") else expected:
        piped(data, decompress())


def test_a_plio_list_must_cover_its_tile():
    mask = np.zeros((2, 9000), "i4")
    mask[:, 5000:5100], mask[:, 8000] = 3, 2**24 - 1
    data = astropy_tiles(mask, compression_type="PLIO_1")
    if lacks("PLIO_1"):
        with refused("PLIO_1"):
            piped(data, decompress())
        return
    assert_same(read_all(piped(data, decompress()))[1], mask)
    shorter = patched(data, tile_bytes(data, 2).stop - 2, (990).to_bytes(2))
    failure(shorter, "tile 2 is damaged: its line list has 8991 values, not 9000")


def test_values_that_do_not_fit_the_type_are_not_wrapped():
    wide = astropy_tiles(PIXELS.astype("i4") << 12)
    failure(with_cards(wide, ZBITPIX=16), "tile 1 .* do not fit int16")


@pytest.mark.parametrize("codec", CODECS)
def test_with_sums_no_flipped_bit_gives_wrong_pixels(codec):
    if lacks(codec):
        with refused(codec):
            piped(image_file(PIXELS), compress(codec=codec))
        return
    data, rng = piped(image_file(PIXELS), compress(codec=codec, tile="*,8")), random.Random(1)
    start = descriptor_at(data, 1)
    stop = start + last_head(data).layout.size
    for _ in range(25):
        at, out = rng.randrange(start, stop), bytearray()
        flipped = patched(data, at, bytes([data[at] ^ 1 << rng.randrange(8)]))
        with pytest.raises(fs.FormatError):
            (fs.read(flipped) | decompress()).run(out)
        assert len(out) < 2880 + PIXELS.nbytes


def test_one_sum_that_holds_is_enough():
    original = saved(fits.PrimaryHDU(PIXELS), checksum=True)
    data = piped(original, compress())
    for keyword in ("DATASUM", "ZDATASUM"):
        out = bytearray()
        report = (fs.read(with_cards(data, **{keyword: "1"})) | decompress()).run(out)
        assert "stale-datasum" in [warning.code for warning in report.warnings]
        assert_same(read_all(bytes(out))[0], PIXELS)

    stale = with_cards(data, DATASUM="1", ZDATASUM="1")
    error = failure(stale, "a tile is damaged, or a sum is stale")
    assert error.__notes__ == ["to read it regardless: unset DATASUM,ZDATASUM,CHECKSUM --hdu 1"]
    rescued = piped(stale, unset("DATASUM,ZDATASUM,CHECKSUM", hdu=1), decompress())
    assert_same(read_all(rescued)[0], PIXELS)


def test_damage_outside_a_cutout_does_not_matter():
    data = with_length(tiled(), 2, 5)
    assert_same(read_all(piped(data, cutout("*,17:24")))[1], PIXELS[16:])
    with pytest.raises(fs.FormatError, match="tile 2"):
        piped(data, cutout("*,16:24"))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"ZBITPIX": 12}, "ZBITPIX is 12"),
        ({"ZNAXIS2": None}, "ZNAXIS2 is missing"),
        ({"ZNAXIS": -1}, "ZNAXIS is -1"),
        ({"ZTILE1": 0}, "ZTILE1 is 0"),
        ({"ZNAXIS2": 99}, "make 13 tiles, but NAXIS2 is 3"),
        ({"ZNAXIS1": 2**40, "ZNAXIS2": 2**40}, "more than 2..63"),
        ({"ZCMPTYPE": "BZIP2_1"}, "'BZIP2_1' is not a compression algorithm"),
        ({"ZVAL1": 0}, "BLOCKSIZE is 0"),
        ({"ZVAL2": 8}, "BYTEPIX is 8"),
        ({"TTYPE1": "OTHER"}, "needs a variable-length column COMPRESSED_DATA"),
        ({"ZBITPIX": -32, "ZSCALE": 1.0, "ZQUANTIZ": "NEW"}, "ZQUANTIZ is 'NEW'"),
        ({"ZSCALE": 2.0}, "though the pixels are integers"),
    ],
)
def test_a_bad_header_is_explained(cards, message):
    failure(with_cards(tiled(), **cards), message)


def test_limits_refuse_before_memory_is_taken():
    huge = with_cards(tiled(), ZNAXIS1=2**40, ZTILE1=2**40)
    failure(huge, "a decoded tile takes 17592186044416 bytes", fs.LimitError)
    columns = astropy_tiles(PIXELS, tile_shape=(24, 10))
    failure(columns, "a band of decoded tiles", fs.LimitError, limits=fs.Limits(row=5000))
    with pytest.raises(fs.LimitError, match="a decoded tile"):
        piped(image_file(PIXELS), compress(tile="*,*"), limits=fs.Limits(row=5000))


def test_a_cut_stream_leaves_no_file(tmp_path):
    done = cli("pipe", "-", tmp_path / "out.fits", "decompress", stdin=tiled()[:7000])
    assert (done.returncode, list(tmp_path.iterdir())) == (1, [])
    assert b"the input ends after" in done.stderr


def test_damaged_tables(tmp_path):
    data = fpack(saved(events(2000)), tmp_path, "-table")
    failure(patched(data, tile_bytes(data, 1).start + 40, b"xx"), "tile 1 of TIME is damaged")
    failure(with_cards(data, ZPCOUNT=100), "tile 1 of WAVE .* outside the heap of 100 bytes")
    failure(with_cards(data, ZNAXIS2=1999), "tile 1 of TIME is damaged")
    failure(with_cards(data, ZTILELEN=10), "make 200 tiles, but NAXIS2 is 1")
    failure(with_cards(data, ZCTYP1="RICE_1"), "ZCTYP1 is 'RICE_1'")
    failure(with_cards(data, ZFORM2=None), "no ZFORM2")
    failure(data, "a decoded tile", fs.LimitError, limits=fs.Limits(row=40_000))
