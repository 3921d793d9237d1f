"""`decompress` against funpack and astropy."""

import itertools

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import checksum, decompress, history
from fitsstream.stages import set as set_keywords
from tests.support import (
    assert_valid,
    astropy_open,
    cli,
    corpus_bytes,
    corpus_names,
    corpus_rows,
    headers_of,
    piped,
    ragged,
    sample_file,
)
from tests.support.arrays import assert_same, events, read_all, saved, table_hdu
from tests.support.tiles import (
    NEWER_CODECS,
    assert_as_from_the_peers,
    astropy_pixels,
    astropy_tiles,
    data_units,
    fpack,
    funpack,
    image_file,
    lacks,
    refused,
    sky,
    with_cards,
)

COMPRESSED = corpus_names(
    lambda row: any(each.startswith(("tile:", "ztable")) for each in row["features"])
)
# funpack wants ZTENSION before other cards, and cannot unpack complex columns.
FOR_ASTROPY = [
    "astropy/comp.fits",
    "astropy/double_ext.fits",
    "specutils/spectra-5-169-thru20210419.fits",
]
FOR_ORIGINALS = ["blackbox-images/tst0010.fits.fz", "blackbox-images/tst0012.fits.fz"]
# funpack makes up comments for the first, and restores sums that the loss made untrue to the other.
OTHER_HEADERS = ["blackbox-images/tu1134529.fits.fz", "nom-tam-fits/m13real_rice.fits"]


def unpacked(data, **options):
    return piped(ragged(data, most=50_000), decompress(), **options)


@pytest.mark.parametrize("name", COMPRESSED)
def test_the_corpus_comes_out_as_from_funpack(name, tmp_path):
    data = corpus_bytes(name)
    (features,) = [row["features"] for row in corpus_rows() if row["path"] == name]
    if missing := [codec for codec in NEWER_CODECS if f"tile:{codec}" in features and lacks(codec)]:
        with refused(missing[0]):
            unpacked(data)
        return
    ours = unpacked(data)
    assert not any("ZIMAGE" in header or "ZTABLE" in header for header in headers_of(ours))
    if name in FOR_ASTROPY:
        with astropy_open(data) as hdus:
            for mine, hdu in zip(read_all(ours), hdus, strict=True):
                if isinstance(hdu, fits.CompImageHDU):
                    assert_same(mine, hdu.data)
    elif name in FOR_ORIGINALS:
        assert_same(read_all(ours)[1], read_all(corpus_bytes(name.removesuffix(".fz")))[1])
    elif name in OTHER_HEADERS:
        assert data_units(ours) == data_units(funpack(data, tmp_path))
        assert_valid(ours, tmp_path)
    else:
        assert ours == funpack(data, tmp_path)


def test_between_real_pipes(tmp_path):
    data = corpus_bytes("blackbox-images/DECam_00149774_40_DESX0332-2742.fits.fz")
    done = cli("pipe", "-", "-", "decompress", stdin=data)
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout == funpack(data, tmp_path)


CODECS = {
    "RICE_1": "-r",
    "GZIP_1": "-g1",
    "GZIP_2": "-g2",
    "HCOMPRESS_1": "-h",
    "PLIO_1": "-p",
    "NOCOMPRESS": "-d",
}


@pytest.mark.parametrize(
    ("codec", "dtype"),
    [
        pair
        for pair in itertools.product(CODECS, ["u1", "i2", "u2", "i4"])
        if pair != ("NOCOMPRESS", "u1")  # which fpack refuses
    ],
)
def test_integers_come_back_with_their_checksums(codec, dtype, tmp_path):
    data = saved(fits.PrimaryHDU(sky((3, 37, 45), dtype)), checksum=True)
    packed = fpack(data, tmp_path, f"{CODECS[codec]} -t 20,16,1")
    if lacks(codec):
        with refused(codec):
            unpacked(packed)
    else:
        assert unpacked(packed, strict=True) == data


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "options", ["-q 4", "-q0 4", "-qz9999 8 -w", "-q10000 -0.01 -t 7,5", "-g2 -q 2", "-g1 -q 0"]
)
def test_floats_are_those_of_funpack(options, dtype, tmp_path):
    pixels = sky((130, 200), dtype)  # as one tile, this takes three runs of random numbers
    pixels[3, 5:9], pixels[4, ::3], pixels[10:20] = np.nan, 0, 7.5
    packed = fpack(image_file(pixels), tmp_path, options)
    assert_as_from_the_peers(read_all(unpacked(packed))[0], packed, tmp_path)


@pytest.mark.parametrize(
    "options",
    [{"quantize_method": method} for method in (-1, 1, 2)]
    + [{"quantize_level": 0, "compression_type": codec} for codec in ("GZIP_1", "GZIP_2")],
)
def test_floats_are_those_of_astropy(options):
    pixels = sky((20, 90), "f4")
    pixels[3, 5:9], pixels[4, ::3], pixels[10] = np.nan, 0, 7.5
    packed = astropy_tiles(pixels, dither_seed=77, **options)
    assert_same(read_all(unpacked(packed))[1], astropy_pixels(packed))


@pytest.mark.parametrize("options", ["-h -s 3", "-h -s -900", "-h -q 4"])
def test_lossy_hcompress_is_clipped_as_by_funpack(options, tmp_path):
    pixels = sky((40, 50), "f4" if "-q" in options else "i2")
    pixels[::7, ::5] = 32767
    packed = fpack(saved(fits.PrimaryHDU(pixels), checksum=True), tmp_path, options)
    if lacks("HCOMPRESS_1"):
        with refused("HCOMPRESS_1"):
            unpacked(packed)
    else:
        ours = unpacked(packed, strict=True)
        assert data_units(ours) == data_units(funpack(packed, tmp_path))
        assert_valid(ours, tmp_path)


@pytest.mark.parametrize(
    ("shape", "tile"),
    [
        ((1000,), (64,)),
        ((9, 11), (9, 1)),
        ((9, 11), (1, 4)),
        ((9, 11), (1, 1)),
        ((5, 6, 7), (5, 1, 1)),
        ((5, 6, 7), (2, 6, 7)),
        ((4, 1, 6, 1), (3, 1, 4, 1)),
        ((2, 3, 2, 3, 2, 3, 4), (1, 2, 2, 1, 2, 2, 3)),
    ],
)
@pytest.mark.parametrize("codec", ["RICE_1", "NOCOMPRESS"])
def test_any_tile_shape(shape, tile, codec):
    pixels = sky(shape, "i4")
    packed = astropy_tiles(pixels, tile_shape=tile, compression_type=codec)
    assert_same(read_all(unpacked(packed))[1], pixels)


def table_of_tiles(columns, **keywords):
    """Two rows of three pixels, a row to a tile, in forms that no installed software writes."""
    shape = {"ZIMAGE": True, "ZCMPTYPE": "NOCOMPRESS", "ZNAXIS": 2, "ZNAXIS1": 3, "ZNAXIS2": 2}
    return saved(table_hdu(keywords=shape | keywords, **columns))


def as_bytes(*rows):
    return "PB()", [np.array(row, ">i4").view("u1") for row in rows]


def test_scales_and_nulls_come_from_columns_or_keywords():
    steps = {"COMPRESSED_DATA": as_bytes([1, 2, 9], [9, 4, 5])}
    by_keyword = table_of_tiles(steps, ZBITPIX=-32, ZSCALE=0.5, ZZERO=10, ZBLANK=9)
    expected = np.array([[10.5, 11, np.nan], [np.nan, 12, 12.5]])
    assert_same(read_all(unpacked(by_keyword))[1], expected)
    each = {"ZSCALE": ("D", [1, 2]), "ZZERO": ("D", [0, 1]), "ZBLANK": ("J", [1, 4])}
    by_column = table_of_tiles(steps | each, ZBITPIX=-64)
    assert_same(read_all(unpacked(by_column))[1], np.array([[np.nan, 2, 9], [19, np.nan, 11]]))


@pytest.mark.parametrize(("blank", "stored"), [({}, 9), ({"BLANK": -1}, -1)])
def test_zblank_marks_null_integers(blank, stored):
    steps = {"COMPRESSED_DATA": as_bytes([1, 2, 9], [9, 4, 5])}
    plain = unpacked(table_of_tiles(steps, ZBITPIX=16, ZBLANK=9, **blank))
    assert read_all(plain)[1].tolist() == [[1, 2, None], [None, 4, 5]]
    assert read_all(plain, raw=True)[1][0, 2] == stored


def test_a_tile_that_was_not_quantized_may_be_stored_plain():
    columns = {
        "COMPRESSED_DATA": as_bytes([1, 2, 3], []),
        "UNCOMPRESSED_DATA": ("PE()", [np.zeros(0, "f4"), np.array([0.25, np.inf, -1], "f4")]),
    }
    plain = unpacked(table_of_tiles(columns, ZBITPIX=-32, ZSCALE=2.0, ZZERO=0.0))
    assert read_all(plain)[1].tolist() == [[2, 4, 6], [0.25, np.inf, -1]]


def test_a_null_mask_without_its_algorithm_is_reported():
    columns = {"COMPRESSED_DATA": as_bytes([1, 2, 3], [4, 5, 6])}
    packed = table_of_tiles(columns | {"NULL_PIXEL_MASK": as_bytes([0], [1])}, ZBITPIX=32)
    with pytest.raises(fs.FormatError, match="null-mask"):
        unpacked(packed, strict=True)


def test_a_table_of_many_tiles_with_a_heap(tmp_path):
    table = events(3000)
    table.header["FZTILELN"] = 700
    data = saved(table)
    packed = fpack(data, tmp_path, "-table")
    assert headers_of(packed)[1]["NAXIS2"] == 5
    ours = unpacked(packed, strict=True)
    assert data_units(ours) == data_units(data)
    assert headers_of(ours)[1] == headers_of(data)[1]


def test_plain_files_and_other_hdus_pass_unchanged():
    assert unpacked(sample_file()) == sample_file()
    two = saved(*(fits.CompImageHDU(sky((4, 40), "i2"), name=name) for name in "AB"))
    out = piped(two, decompress(hdu="B"))
    assert [header["XTENSION"] for header in headers_of(out)[1:]] == ["BINTABLE", "IMAGE"]
    assert out.startswith(two[: 3 * 2880])


def test_each_file_of_a_stream_gets_its_primary_back(tmp_path):
    data = saved(fits.PrimaryHDU(sky((5, 40), "i2")), fits.ImageHDU(sky((2, 40), "i4")))
    empty = saved(fits.PrimaryHDU())
    packed = fpack(data, tmp_path)
    assert unpacked(packed + empty + packed + empty) == data + empty + data + empty
    with (fs.read(packed + packed) | decompress()).hdus() as hdus:
        assert [hdu.index for hdu in hdus] == [0, 1, 0, 1]


def test_a_former_primary_behind_other_data_is_an_extension(tmp_path):
    packed = fpack(saved(fits.PrimaryHDU(sky((5, 40), "i2")), checksum=True), tmp_path)
    out = unpacked(sample_file() + packed[2880:])
    assert headers_of(out)[-1]["XTENSION"] == "IMAGE"
    assert "CHECKSUM" in headers_of(out)[-1]
    assert_valid(out, tmp_path)


def test_edits_of_the_compressed_file_are_kept_and_summed(tmp_path):
    packed = fpack(saved(fits.PrimaryHDU(sky((5, 40), "i2")), checksum=True), tmp_path)
    edits = set_keywords("A=1"), history("seen"), set_keywords("B=2", hdu=1), checksum()
    out = piped(packed, *edits, decompress(), strict=True)
    (header,) = headers_of(out)
    assert (header["A"], header["B"], header["HISTORY"]) == (1, 2, ["seen"])
    assert "COMMENT" not in header
    assert_valid(out, tmp_path)


def test_rows_are_the_tiles_without_ztile():
    pixels = sky((6, 40), "i2")
    packed = with_cards(astropy_tiles(pixels), ZTILE1=None, ZTILE2=None)
    assert_same(read_all(unpacked(packed))[1], pixels)
