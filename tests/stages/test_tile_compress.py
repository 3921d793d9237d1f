"""What `compress` writes, as funpack, astropy and fitsverify see it."""

import io
import pickle

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.hdu.tables import writer as table_writer
from fitsstream.stages import checksum, compress, decompress, select, unset
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_bytes,
    corpus_names,
    extension,
    fitsverify,
    headers_of,
    is_clean,
    noise,
    piped,
    primary,
    ragged,
)
from tests.support.arrays import assert_same, events, objects, read_all, saved, table_hdu
from tests.support.tiles import (
    CODECS,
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
)


def packed_with_warnings(data, **options):
    out = bytearray()
    report = (fs.read(ragged(data)) | compress(**options)).run(out)
    return bytes(out), [warning.code for warning in report.warnings]


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_the_default_loses_nothing(dtype, tmp_path):
    pixels = sky((30, 50), dtype)
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    pixels[0, :4] = limits.min, limits.max, limits.min, 0
    data = saved(fits.PrimaryHDU(pixels), events(), fits.ImageHDU(pixels.T), checksum=True)
    packed, warnings = packed_with_warnings(data)
    codec = "RICE_1" if dtype[0] != "f" else "GZIP_2"
    assert [header.get("ZCMPTYPE") for header in headers_of(packed)] == [None, codec, None, codec]
    assert (warnings, fitsverify(packed, tmp_path)) == ([], ([], []))
    assert piped(packed, decompress(), strict=True) == data
    assert_same(astropy_pixels(packed), astropy_pixels(data))
    assert funpack(packed, tmp_path) == data


@pytest.mark.parametrize(
    ("shape", "dtype"), [((30, 50), "i8"), ((30, 50), "u8"), ((2, 1, 2, 1, 2, 1, 40), "i2")]
)
def test_tiles_beyond_funpack_are_written_only_on_demand(shape, dtype, tmp_path):
    pixels = sky(shape, dtype)
    pixels.flat[:2] = np.iinfo(dtype).min, np.iinfo(dtype).max
    data = saved(fits.PrimaryHDU(pixels), fits.ImageHDU(sky((4, 40), "i2")), checksum=True)
    for options in ({}, {"codec": "hcompress", "hdu": 0}):
        packed, warnings = packed_with_warnings(data, **options)
        assert ("ZIMAGE" in headers_of(packed)[1], warnings) == (not options, ["funpack-limit"])
        assert funpack(packed, tmp_path) == data
    packed, warnings = packed_with_warnings(data, codec="gzip2")
    assert (headers_of(packed)[1]["ZCMPTYPE"], warnings) == ("GZIP_2", ["funpack-limit"])
    assert len(shape) > 6 or fitsverify(packed, tmp_path) == ([], [])  # it is built on CFITSIO
    assert piped(packed, decompress(), strict=True) == data
    assert_same(fits.getdata(io.BytesIO(packed), 1), pixels)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("tile", [None, "*,7", "20,1", "20,13"])
@pytest.mark.parametrize("options", [{}, {"codec": "none"}, {"quantize": 4}])
@pytest.mark.parametrize("odd", [100.0, np.nan, -np.inf, "denormal"])
def test_a_warning_comes_just_when_funpack_misreads_floats(dtype, tile, options, odd, tmp_path):
    pixels = sky((30, 50), dtype)
    pixels[3, 25] = np.finfo(dtype).smallest_subnormal if odd == "denormal" else odd
    packed, warnings = packed_with_warnings(image_file(pixels), tile=tile, **options)
    theirs = astropy_pixels(funpack(packed, tmp_path))
    agree = np.array_equal(theirs, astropy_pixels(piped(packed, decompress())), equal_nan=True)
    assert warnings == ([] if agree else ["funpack-limit"])


@pytest.mark.parametrize("kind", ["HDRLET", "FOREIGN", "DUMP", "IUEIMAGE"])
@pytest.mark.parametrize("between", [b"", extension("IMAGE")], ids=["next", "apart"])
def test_a_warning_comes_just_when_funpack_spoils_an_extension(kind, between, tmp_path):
    foreign = extension(kind, axes=(100,), data=noise(100))
    data = primary(axes=(40, 4), data=noise(160)) + between + foreign
    packed, warnings = packed_with_warnings(data, hdu=0)
    assert piped(packed, decompress()) == data
    assert warnings == ([] if funpack(packed, tmp_path) == data else ["funpack-limit"])


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("sums", ["CHECKSUM,DATASUM", "CHECKSUM"])
def test_a_stale_checksum_stays_stale(place, sums):
    pixels, header = sky((4, 40), "i2"), fits.Header({"OBSERVER": "Cannon"})
    data = saved((fits.PrimaryHDU, fits.ImageHDU)[place](pixels, header), checksum=True)
    if "DATASUM" not in sums:
        data = piped(data, unset("DATASUM", hdu=place))
    data = data.replace(b"Cannon", b"Maury ")
    packed, warnings = packed_with_warnings(data)
    assert warnings == ["stale-checksum"] * ("DATASUM" in sums)
    assert piped(packed, decompress()) == data
    with astropy_open(piped(packed, select(1, promote=True))) as hdus:
        assert hdus[0].verify_checksum() == 0


def test_only_a_name_that_a_compressor_made_up_is_dropped(tmp_path):
    pixels = sky((4, 40), "i2")
    for kind in (fits.PrimaryHDU, fits.ImageHDU):
        data = saved(kind(pixels, fits.Header({"EXTNAME": "COMPRESSED_IMAGE"})), checksum=True)
        assert piped(data, compress(), decompress(), strict=True) == data
    for packed in (fpack(image_file(pixels), tmp_path), astropy_tiles(pixels)):
        assert "EXTNAME" not in headers_of(piped(packed, decompress()))[-1]


def test_what_is_compressed_already_passes(tmp_path):
    image = fpack(image_file(sky((4, 40), "i2")), tmp_path)
    for packed in (image, fpack(saved(events(3000)), tmp_path, "-table")):
        for options in ({}, {"hdu": 1}, {"codec": "rice"}):
            assert packed_with_warnings(packed, **options) == (packed, [])
    assert packed_with_warnings(image, codec="gzip") == (image, ["other-codec"])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_bit_of_a_float_is_kept(dtype):
    pixels = np.frombuffer(noise(8000), dtype).reshape(-1, 50).copy()
    pixels[0, :5] = np.inf, -np.inf, np.finfo(dtype).smallest_subnormal, -0.0, np.nan
    data = image_file(pixels)
    packed = piped(data, compress())
    assert piped(packed, decompress()) == data
    assert astropy_pixels(packed).astype(dtype).tobytes() == pixels.tobytes()


def test_scaled_integers_and_blanks_are_stored_as_they_were(tmp_path):
    cards = {"BSCALE": 0.1, "BZERO": 7.5, "BLANK": 0x0101}
    data = primary(axes=(40, 9), bitpix=16, data=b"\1\1" + noise(718), **cards)
    packed = piped(data, compress(quantize=4))
    assert piped(packed, decompress()) == funpack(packed, tmp_path) == data


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
@pytest.mark.parametrize("tile", [None, "20,13"])
def test_each_codec_is_read_by_the_others(codec, dtype, tile, tmp_path):
    pixels = sky((2, 35, 45), dtype)
    pixels[0, :, ::2] = min(np.iinfo(dtype).max, 2**24 - 1)
    data = image_file(pixels)
    if lacks(codec):
        with refused(codec):
            piped(data, compress(codec=codec, tile=tile))
        return
    packed, warnings = packed_with_warnings(data, codec=codec, tile=tile)
    assert (headers_of(packed)[1]["ZCMPTYPE"], warnings) == (codec, [])
    assert funpack(packed, tmp_path) == piped(packed, decompress()) == data
    assert_same(astropy_pixels(packed), pixels)


def test_rice_tiles_are_those_of_fpack(tmp_path):
    data = image_file(sky((50, 300), "u2"))
    assert data_units(piped(data, compress())) == data_units(fpack(data, tmp_path))


@given(
    st.lists(st.tuples(st.integers(1, 7), st.integers(1, 8)), min_size=1, max_size=4),
    st.sampled_from([8, 16, 32, 64, -32, -64]),
)
def test_any_tile_shape(sizes, bitpix):
    axes, sides = zip(*sizes, strict=True)
    data = primary(axes=axes, bitpix=bitpix, data=noise(int(np.prod(axes)) * abs(bitpix) // 8))
    stage = compress(tile=",".join(map(str, sides)), codec="gzip2" if bitpix == 64 else None)
    packed = piped(ragged(data, most=200), stage)
    assert astropy_pixels(packed).byteswap().tobytes() == data_units(data)[0]
    assert piped(packed, decompress()) == data


@pytest.mark.parametrize(
    ("axes", "tile", "sides"),
    [
        ((100, 9, 2), None, [100, 1, 1]),
        ((100, 9, 2), "*,4", [100, 4, 1]),
        ((100, 9), "500x500x3", [100, 9]),
        ((4, 5000), None, [4, 1024]),
        ((3 << 19,), None, [1 << 20]),
        ((40, *[1] * 80, 2), None, [40, *[1] * 81]),
    ],
)
def test_the_tile_that_is_chosen(axes, tile, sides):
    data = primary(axes=axes, data=bytes(int(np.prod(axes))))
    packed = piped(data, compress(tile=tile, codec="rice"))
    assert [headers_of(packed)[1][f"ZTILE{n + 1}"] for n in range(len(axes))] == sides
    assert piped(packed, decompress()) == data


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("options", [{}, {"tile": "*,*"}, {"codec": "gzip2", "tile": "30,20"}])
def test_quantized_pixels_are_the_same_to_all_and_within_half_a_step(dtype, options, tmp_path):
    pixels = sky((60, 300), dtype)
    pixels[5, ::7], pixels[40:] = np.nan, 3
    data = saved(fits.PrimaryHDU(pixels, fits.Header({"DATAMAX": 999})), checksum=True)
    packed = piped(data, compress(quantize=4, **options))
    assert fitsverify(packed, tmp_path) == ([], [])
    assert not {"DATAMAX", "ZDATASUM", "ZHECKSUM"} & set(headers_of(packed)[1])
    (ours,) = read_all(piped(packed, decompress(), strict=True))
    assert_as_from_the_peers(ours, packed, tmp_path)
    assert_same(np.isnan(ours), np.isnan(pixels))
    errors = (ours - pixels)[:40]
    assert 0 < np.nanmax(abs(errors)) <= 0.5001 * read_all(packed)[1]["ZSCALE"].max()
    assert np.nanstd(errors) == pytest.approx(5 / 4 / 12**0.5, rel=0.1)
    assert abs(np.nanmean(errors)) < 0.01


def test_steps_and_size_are_those_of_fpack(tmp_path):
    pixels = sky((20, 1000), "f4") + np.linspace(0, 500, 1000, dtype="f4")
    pixels[:, 100::97] += 9000
    data = image_file(pixels)
    ours, theirs = piped(data, compress(quantize=8)), fpack(data, tmp_path, "-q 8")
    scales = [read_all(each)[1]["ZSCALE"] for each in (ours, theirs)]
    np.testing.assert_allclose(*scales, rtol=0.01)
    sizes = [headers_of(each)[1]["PCOUNT"] for each in (ours, theirs)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.01)
    assert set(read_all(piped(data, compress(quantize=-0.25)))[1]["ZSCALE"]) == {0.25}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("codec", ["RICE_1", "GZIP_2", "HCOMPRESS_1"])
def test_zeros_are_kept_on_demand(dtype, codec, tmp_path):
    if lacks(codec):
        pytest.skip("imagecodecs lacks the codec")
    pixels = sky((40, 120), dtype) - 99
    pixels[:8, ::3], pixels[8:16, :70], pixels[16:24], pixels[25, 5:7] = 0, -0.0, 0, (np.nan, 0)
    options = {"quantize": 4, "codec": codec, "tile": "*,8"}
    packed, warnings = packed_with_warnings(image_file(pixels), keep_zeros=True, **options)
    assert (headers_of(packed)[1]["ZQUANTIZ"], warnings) == ("SUBTRACTIVE_DITHER_2", [])
    assert fitsverify(packed, tmp_path) == ([], [])
    (ours,) = read_all(piped(packed, decompress(), strict=True))
    assert_as_from_the_peers(ours, packed, tmp_path)
    assert_same(np.isnan(ours), np.isnan(pixels))
    assert_same(ours == 0, pixels == 0)
    assert 0.5 < np.nanmax(abs(ours - pixels)) < 0.75  # half a step, of a quarter of the noise
    assert read_all(piped(image_file(pixels), compress(**options), decompress()))[0][:8].all()


def test_kept_zeros_take_no_more_room_than_with_fpack(tmp_path):
    pixels = sky((40, 2000), "f4")
    pixels[:, :300] = 0
    data = image_file(pixels)
    packed = piped(data, compress(quantize=4, keep_zeros=True)), fpack(data, tmp_path, "-qz 4")
    ours, theirs = (headers_of(each)[1]["PCOUNT"] for each in packed)
    assert ours == pytest.approx(theirs, rel=0.02)
    with pytest.raises(fs.UsageError, match="goes with quantize"):
        compress(keep_zeros=True)


def test_tiles_that_cannot_be_quantized_are_kept_exactly():
    pixels = sky((6, 64), "f4")
    pixels[0], pixels[1], pixels[2, 3], pixels[3, 3] = np.nan, 1.5, np.inf, 1e30
    packed = piped(image_file(pixels), compress(quantize=4))
    assert (read_all(packed)[1]["GZIP_COMPRESSED_DATA"].lengths > 0).tolist() == [1, 1, 1, 1, 0, 0]
    assert_same(read_all(piped(packed, decompress()))[0][:4], pixels[:4])
    assert_same(astropy_pixels(packed)[:4], pixels[:4])


@pytest.mark.parametrize(
    ("dtype", "options", "used"),
    [
        ("f4", {"codec": "rice"}, "GZIP_2"),
        ("f8", {"codec": "hcompress"}, "GZIP_2"),
        ("u2", {"codec": "plio"}, "RICE_1"),
        ("i2", {"codec": "hcompress", "tile": "48,8"}, "RICE_1"),
    ],
)
def test_a_codec_that_cannot_store_the_image_gives_way(dtype, options, used):
    data = image_file(sky((16, 50), dtype))
    packed, warnings = packed_with_warnings(data, **options)
    assert (headers_of(packed)[1]["ZCMPTYPE"], warnings) == (used, ["other-codec"])
    assert piped(packed, decompress()) == data


def test_plio_refuses_what_it_would_change():
    pixels = sky((3, 40), "i2")
    pixels[1, 1] = -5
    expected = pytest.raises(fs.StageError, match="tile 2: PLIO_1 stores 0 to 16777215, not -5")
    with refused("PLIO_1") if lacks("PLIO_1") else expected:
        piped(image_file(pixels), compress(codec="plio"))


def test_plio_keeps_a_lone_pixel_after_a_full_run_of_zeros(tmp_path):
    """The encoders of imagecodecs and CFITSIO both write a list that drops those zeros."""
    mask = np.zeros((2, 20_000), "i4")
    mask[0, 4095], mask[1, 8190], mask[1, 8191 + 4095] = 1, 70_000, 5
    data = image_file(mask)
    if lacks("PLIO_1"):
        with refused("PLIO_1"):
            piped(data, compress(codec="plio"))
        return
    assert funpack(piped(data, compress(codec="plio")), tmp_path) == data
    assert piped(fpack(data, tmp_path, "-p"), decompress()) == data


def test_keywords_that_would_describe_tiles_become_comments(tmp_path):
    pixels = sky((3, 40), "f4")
    packed, warnings = packed_with_warnings(image_file(pixels, ZSCALE=2.5, ZTILE1=7, ZD=1))
    assert warnings == ["reserved-keyword"]
    assert_same(astropy_pixels(funpack(packed, tmp_path)), pixels)
    (header,) = headers_of(piped(packed, decompress()))
    assert [line.split() for line in header["COMMENT"]] == [
        ["ZSCALE", "=", "2.5"],
        ["ZTILE1", "=", "7"],
    ]
    assert header["ZD"] == 1


def test_a_large_heap_gets_q_descriptors(monkeypatch, tmp_path):
    monkeypatch.setattr(table_writer, "_P_LIMIT", 100)
    data = image_file(sky((9, 40), "i2"))
    packed = piped(data, compress())
    assert headers_of(packed)[1]["TFORM1"].startswith("1QB")
    assert_valid(packed, tmp_path)
    assert funpack(packed, tmp_path) == piped(packed, decompress()) == data


def test_a_summed_heap_may_start_inside_a_word(tmp_path):
    data = saved(table_hdu(N=("B", [1, 2, 3]), V=("PJ()", objects([[7], [], [8, 9]]))))
    writer = table_writer.TableWriter(headers_of(data)[1], fs.Limits(), summed=True)
    writer.add(read_all(data)[1]._rows)
    serializer, opening = fs.Serializer(), list(fs.parse(data))[:3]
    out = b"".join(serializer.feed(event) for event in [*opening, *writer.finish()])
    assert "DATASUM" in headers_of(out)[1]
    assert_valid(out, tmp_path)


def test_after_a_late_header_and_through_pickle(tmp_path):
    chain = pickle.loads(pickle.dumps(checksum() | compress() | checksum() | decompress()))
    data = image_file(sky((9, 40), "i2"))
    assert piped(data, chain, strict=True) == piped(data, checksum())


def test_only_the_chosen_plain_images_are_compressed():
    tiled = astropy_tiles(sky((4, 40), "f4"))
    plain = extension("IMAGE", axes=(50,), data=noise(50))
    out = piped(tiled + plain + plain, compress(hdu=3))
    assert out.startswith(tiled + plain)
    assert headers_of(out)[3]["ZIMAGE"] is True
    with pytest.raises(fs.StageError, match="compress fits no HDU"):
        piped(saved(events()), compress())


@pytest.mark.parametrize(
    "options",
    [
        {"codec": "zip"},
        {"tile": "0,4"},
        {"tile": "a"},
        {"tile": ""},
        {"quantize": 0},
        {"quantize": np.nan},
        {"quantize": 4, "codec": "none"},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(fs.StageError, match="compress: "):
        compress(**options)


@pytest.mark.parametrize(
    "name",
    corpus_names(
        lambda row: (
            is_clean(row)
            and "image" in row["features"]
            and not any(each.startswith(("tile:", "ztable")) for each in row["features"])
        )
    ),
)
def test_real_images_come_back_byte_for_byte(name, tmp_path):
    data = corpus_bytes(name)
    packed = piped(data, compress())
    assert piped(packed, decompress()) == data
    # CFITSIO loses its way in an unknown extension that follows tiles, even those of fpack.
    assert_valid(piped(packed, select("type=image,type=bintable,type=table")), tmp_path)
