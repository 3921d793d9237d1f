"""Nulls that are marked tile by tile: by a ZBLANK column, or by a mask."""

import gzip

import imagecodecs
import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import cutout, decompress, select, where
from tests.support import assert_valid, cli, headers_of, piped, ragged
from tests.support.arrays import events, objects, read_all, saved, table_hdu
from tests.support.tiles import astropy_pixels, data_units, funpack, patched, tile_bytes


def heap_column(pieces):
    return "PB()", objects([np.frombuffer(piece, "u1") for piece in pieces])


def gzipped(row):
    return gzip.compress(row.astype(row.dtype.newbyteorder(">")).tobytes())


def tiled(pixels, keywords=(), **columns):
    """A row to a tile."""
    bitpix = 8 * pixels.itemsize * (-1 if pixels.dtype.kind == "f" else 1)
    cards = {"ZIMAGE": True, "ZCMPTYPE": "GZIP_1", "ZBITPIX": bitpix, "ZNAXIS": 2}
    cards |= {"ZNAXIS1": pixels.shape[1], "ZNAXIS2": len(pixels), **dict(keywords)}
    coded = heap_column(map(gzipped, pixels))
    return saved(table_hdu(keywords=cards, COMPRESSED_DATA=coded, **columns))


def assert_nulls(packed, pixels, nulls, tmp_path):
    """As astropy reads what `decompress` writes."""
    plain = piped(ragged(packed), decompress(), strict=True)
    assert_valid(plain, tmp_path)
    stored = astropy_pixels(plain)
    found = (
        np.isnan(stored) if pixels.dtype.kind == "f" else stored == headers_of(plain)[1]["BLANK"]
    )
    assert (found.tolist(), stored[~found].tolist()) == (nulls.tolist(), pixels[~nulls].tolist())
    return plain


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "i8"])
@pytest.mark.parametrize("zblanks", [[7, 7, 7], [7, 8, 9], [-(2**31) + 1, 8, 8]])
def test_each_tile_has_its_own_null(dtype, zblanks, tmp_path):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    pixels = np.array([[low, 7, 8, 9], [7, 8, high, low + 1], [9, 9, 8, 7]], dtype)
    nulls = pixels == np.array(zblanks)[:, None]
    assert_nulls(tiled(pixels, ZBLANK=("J", zblanks)), pixels, nulls, tmp_path)


def test_one_zblank_for_all_leaves_the_pixels_of_funpack(tmp_path):
    pixels = np.array([[0, -77, -32768], [-77, 32767, 4]], "i2")
    cards = {"ZTILE1": 3, "ZTILE2": 1, "BZERO": 32768}
    packed = tiled(pixels, cards, ZBLANK=("J", [-77, -77]))
    done = cli("pipe", "-", "-", "decompress", stdin=packed)
    assert data_units(done.stdout) == data_units(funpack(packed, tmp_path))
    assert read_all(done.stdout)[1].tolist() == [[32768, None, 0], [None, 65535, 32772]]
    assert read_all(piped(packed, select(1, promote=True)))[0].tolist()[1] == [None, 65535, 32772]


def test_an_image_that_uses_every_value_is_widened(tmp_path):
    pixels = np.tile(np.arange(256, dtype="u1"), (2, 1))
    packed = tiled(pixels, ZBLANK=("J", [3, 4]))
    plain = assert_nulls(packed, pixels, pixels == [[3], [4]], tmp_path)
    assert headers_of(plain)[1]["BITPIX"] == 16


def test_an_image_without_nulls_gets_no_blank():
    pixels = np.array([[0, 1], [2, 255]], "u1")
    plain = piped(tiled(pixels, ZBLANK=("J", [9, 9])), decompress())
    assert "BLANK" not in headers_of(plain)[1]
    assert astropy_pixels(plain).tolist() == pixels.tolist()


MASK_CODES = {
    "GZIP_1/1": lambda row: gzipped(row.astype("u1")),
    "GZIP_1/4": lambda row: gzipped(row.astype("i4")),
    "GZIP_2/2": lambda row: gzip.compress(bytes(len(row)) + row.tobytes()),
    "NOCOMPRESS/1": lambda row: row.tobytes(),
    "RICE_1/1": lambda row: imagecodecs.rcomp_encode(row.astype("u1"), nblock=32),
    "RICE_1/2": lambda row: imagecodecs.rcomp_encode(row.astype("i2"), nblock=32),
    "RICE_1/4": lambda row: imagecodecs.rcomp_encode(row.astype("i4"), nblock=32),
}


@pytest.mark.parametrize("code", MASK_CODES)
@pytest.mark.parametrize(
    ("dtype", "cards"), [("i2", {}), ("u1", {"BLANK": 255}), ("i4", {"ZBLANK": -5}), ("f4", {})]
)
def test_a_mask_makes_nulls(code, dtype, cards, tmp_path):
    rng = np.random.default_rng(1)
    pixels = rng.integers(0, 200, (60, 700)).astype(dtype)
    nulls = rng.random(pixels.shape) < np.geomspace(1e-4, 2, len(pixels))[:, None]
    masks = heap_column(MASK_CODES[code](row) if row.any() else b"" for row in nulls)
    packed = tiled(pixels, cards | {"ZMASKCMP": code[:-2]}, NULL_PIXEL_MASK=masks)
    assert_nulls(packed, pixels, nulls, tmp_path)


@pytest.mark.parametrize("name", ["NULL_PIXEL_MASK", "NULL_PIXEL_MASK_COLUMN"])
@pytest.mark.parametrize("dtype", ["i2", "f8"])
def test_a_cutout_of_masked_tiles(name, dtype, tmp_path):
    pixels = np.arange(12).reshape(4, 3).astype(dtype)
    masks = heap_column(map(gzipped, (pixels % 5 == 0).astype("u1")))
    path = tmp_path / "masked.fits"
    path.write_bytes(tiled(pixels, {"ZMASKCMP": "GZIP_1"}, **{name: masks}))
    cut = np.ma.masked_invalid(read_all(piped(path, cutout("2:3,2:4"), strict=True))[1])
    assert cut.tolist() == [[4, None], [7, 8], [None, 11]]


def test_a_damaged_mask_names_its_tile():
    masks = heap_column([b"", gzip.compress(b"\1")])
    packed = tiled(np.ones((2, 3), "i2"), {"ZMASKCMP": "GZIP_1"}, NULL_PIXEL_MASK=masks)
    with pytest.raises(fs.FormatError, match="tile 2 is damaged: its null mask"):
        piped(packed, decompress())


def test_damage_is_no_concern_of_a_stage_that_wants_no_pixels():
    packed = tiled(np.ones((2, 3), "i2"), ZBLANK=("J", [1, 2]))
    packed = patched(packed, tile_bytes(packed, 2).start, b"junk")
    out = piped(packed + saved(fits.PrimaryHDU(), events())[2880:], where("TIME > -1"))
    assert out.startswith(packed)
