"""No header's word takes memory that no data backs, and what is large and sound still reads."""

import bz2
import gzip
import lzma
import struct
import zlib
from functools import cache

import numpy as np
import pytest

import fitsstream as fs
from fitsstream import stages
from fitsstream.data import sums
from fitsstream.data.tiles import decoding
from fitsstream.hdu.tiles import large
from fitsstream.interop.text import blocks
from fitsstream.live.avro import codecs
from fitsstream.pipeline.feeds import Held
from tests.fuzzing.test_findings import within
from tests.support import piped, primary
from tests.support.arrays import assert_same, read_all
from tests.support.claims import EMPTY_PLIO, hcompressed, scattered, tiled, tiled_table
from tests.support.stopping import READING, WRITING, in_data, leaving_nothing, tripwire
from tests.support.tiles import astropy_pixels, astropy_tiles, lacks, sky, tile_bytes

newer = pytest.mark.skipif(lacks("PLIO_1"), reason="imagecodecs lacks the codec")
SQUARE = 16000, 16000


@cache
def zeros(size):
    return gzip.compress(bytes(size))


def marks(pipeline):
    """The size of the last image, and the places of its pixels that are not 0."""
    with pipeline.hdus() as hdus:
        for hdu in hdus:
            size, found = 0, []
            for slab in hdu.batches():
                found += (size + np.flatnonzero(slab.data)).tolist() if slab.data.any() else []
                size += slab.data.size
    return size, found


@pytest.mark.parametrize(
    ("brackets", "stage"),
    [
        ("", stages.bin("X,Y")),
        ("", stages.bin("X,Y", weight="TIME")),
        ("[1][bin (X,Y)=0:3999:1]", stages.select("*")),
        ("[1][binr (X,Y)=0:3999:1;TIME]", stages.select("*")),
    ],
)
def test_an_image_of_few_events(brackets, stage, tmp_path):
    (path := tmp_path / "a.fits").write_bytes(scattered(4000, 200))
    source = fs.read(f"{path}{brackets}")
    with within(24):
        size, found = marks(source if brackets else source | stage)
    assert size == 4000**2
    assert found[-199:] == [4001 * at for at in range(20, 4000, 20)] and len(found) <= 200


def test_a_light_curve_of_few_events():
    curve = fs.read(scattered(10_000)) | stages.histogram("TIME", step=1.0)
    with within(24), curve.hdus() as hdus:
        hdu = next(each for each in hdus if each.index)
        assert hdu.layout.axes[1] == 10**8
        assert np.flatnonzero(next(hdu.batches())["COUNTS"]).tolist() == [0]


@pytest.mark.parametrize("small", [0, 1 << 30])
@pytest.mark.parametrize("size", [70_000, 900_000])
def test_sums_are_in_the_order_of_their_points_however_they_are_held(small, size, monkeypatch):
    monkeypatch.setattr(sums, "_SMALL", small)
    rng, made, expected = np.random.default_rng(1), sums.Sums(size, np.dtype("f4")), {}
    for _ in range(4):
        places = rng.choice([0, 32767, 32768, size - 1], 400)
        made.add(places, amounts := (10 ** rng.uniform(0, 9, 400)).astype("f4"))
        for place, amount in zip(places, amounts, strict=True):
            expected[place] = expected.get(place, np.float32(0)) + amount
    whole = np.concatenate(list(made.pieces()))
    assert len(whole) == size and {at: whole[at] for at in np.flatnonzero(whole)} == expected


def test_a_plane_that_never_comes():
    cut = primary(axes=(8000, 8000, 2), data=bytes(1 << 20))
    with within(100), pytest.raises(fs.TruncatedError):
        piped(cut, stages.rebin("1,1,2"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: tiled("RICE_1", bytes(20), SQUARE),
        lambda: tiled("RICE_1", bytes(2500), SQUARE, ZNAME1="BLOCKSIZE", ZVAL1=65536),
        lambda: tiled("GZIP_1", zeros(9), SQUARE, bitpix=8),
        lambda: tiled_table("RICE_1", bytes(30), 1 << 27),
        lambda: tiled_table("GZIP_1", zeros(4 << 20), 1 << 20, columns=60),
        pytest.param(
            lambda: tiled("HCOMPRESS_1", hcompressed(SQUARE, b"\1\0\0"), SQUARE), marks=newer
        ),
        pytest.param(lambda: tiled("PLIO_1", EMPTY_PLIO, (1 << 27, 2)), marks=newer),
    ],
)
def test_a_tile_that_claims_too_much(make):
    data = make()
    with within(32), pytest.raises(fs.LimitError, match=r"only \d+ compressed bytes behind it"):
        piped(data, stages.decompress())


def test_the_limit_that_the_refusal_names_is_enough():
    data = tiled("RICE_1", bytes(20), SQUARE)
    with pytest.raises(fs.LimitError, match=r"tile 1 takes 1024000000 bytes.*--limit row=16G"):
        piped(data, stages.decompress())
    with within(32), pytest.raises(fs.FormatError, match="Rice code end before"):
        piped(data, stages.decompress(), limits=fs.Limits(row=16 << 30))


def test_a_row_of_tiles_that_share_their_bytes():
    data = tiled("GZIP_1", zeros(1 << 20), (1 << 28, 2), (1 << 20, 1), bitpix=8)
    with within(100), pytest.raises(fs.LimitError, match="row takes 268435456 bytes"):
        marks(fs.read(data) | stages.decompress())


@pytest.mark.parametrize(
    ("make", "size", "megabytes"),
    [
        (lambda: tiled("GZIP_1", zeros(5000**2), (5000, 5000), bitpix=8), 5000**2, 64),
        (lambda: tiled("GZIP_1", zeros(1 << 20), (25600, 1024), (256, 1024)), 25 << 20, 64),
        pytest.param(lambda: tiled("PLIO_1", EMPTY_PLIO, SQUARE), 16000**2, 24, marks=newer),
        pytest.param(
            lambda: tiled("HCOMPRESS_1", hcompressed(SQUARE), SQUARE), 16000**2, 24, marks=newer
        ),
    ],
)
def test_large_constant_tiles_still_read(make, size, megabytes):
    data = make()
    with within(megabytes):
        assert marks(fs.read(data) | stages.decompress()) == (size, [])


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(decoding, "_PART", 7001)
    monkeypatch.setattr(large, "_SLAB", 5000)
    monkeypatch.setattr(large, "_HELD_BAND", 0)
    for name in ("data.tiles.decoding", "hdu.tiles.large", "hdu.tiles.images"):
        monkeypatch.setattr(f"fitsstream.{name}.LARGE", 1000)


@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((170, 190), (170, 190)),
        ((170, 190), (60, 190)),
        ((170, 190), (100, 120)),
        ((70, 90), (16, 20)),
        ((5, 60, 70), (2, 25, 30)),
        ((4, 3000), (3, 700)),
    ],
)
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_tiles_that_come_in_pieces_are_the_same(shape, sides, dtype, all_is_large):
    pixels = sky(shape, dtype)
    pixels.flat[::97] = np.nan if dtype == "f4" else 0
    packed = astropy_tiles(pixels, tile_shape=sides, quantize_method=1, dither_seed=9999)
    expected = astropy_pixels(packed)
    assert_same(read_all(piped(packed, stages.decompress()))[-1], expected)
    cut = read_all(piped(packed, stages.cutout("65:35:3,3:4")))[-1]
    assert_same(cut, expected[..., 2:4, 64:33:-3])


@newer
@pytest.mark.parametrize("shape", [(64, 64), (37, 300), (513, 90)])
@pytest.mark.parametrize("value", [0, 1, -7, 32767])
@pytest.mark.parametrize("scale", [0, -9])
def test_a_constant_hcompress_tile_has_its_value(shape, value, scale, all_is_large):
    options = {"compression_type": "HCOMPRESS_1", "tile_shape": shape, "hcomp_scale": scale}
    packed = astropy_tiles(np.full(shape, value, "i2"), **options)
    assert struct.unpack("22x4s", packed[tile_bytes(packed, 1)]) == (bytes(4),)
    assert_same(read_all(piped(packed, stages.decompress()))[-1], astropy_pixels(packed))


@pytest.mark.parametrize("sides", [(16, 20), (50, 60)])
def test_a_band_in_the_spool_is_not_left_behind(sides, all_is_large, workplace):
    source = fs.read(astropy_tiles(sky((70, 90), "i2"), tile_shape=sides)) | stages.decompress()
    for way, stop in (WRITING | READING).items():
        with leaving_nothing(way) as (_, kept):
            kept.append(stop(lambda trip: source | tripwire(trip, in_data), "out/a.fits"))


def first_rows(source):
    with fs.read(source).hdus() as hdus:
        return next(next(hdu for hdu in hdus if hdu.index).batches())


def ecsv(subtype, rows):
    declared = f"# - {{name: A, datatype: string, subtype: '{subtype}'}}"
    return f"# %ECSV 1.0\n# ---\n# datatype:\n{declared}\nA\n{rows}".encode()


def test_an_empty_cell_cannot_stand_for_any_number_of_nulls():
    with pytest.raises(fs.LimitError, match=r"line 6.*100000000 values, too many .* its 3 bytes"):
        piped(ecsv("float32[10000,10000]", '""\n'))


def test_empty_cells_become_nulls_a_few_rows_at_a_time():
    first_rows(ecsv("float64[1]", '""\n'))  # for what it imports
    with within(64):
        assert np.isnan(first_rows(ecsv("float64[100000]", '""\n' * 300))["A"]).all()


def test_short_lines_under_many_names():
    names = ",".join(f"c{n}" for n in range(200)).encode()
    with within(64):
        rows = first_rows(Held("a.csv", names + b"\n" + b"1," * 199 + b"1\n" + b"1\n" * 30_000))
    assert rows["c199"].tolist()[:2] == [1, None]


@pytest.mark.parametrize("most", [1, 4, 6])
def test_a_block_of_text_may_be_cut_after_any_line(most, monkeypatch):
    text = b'a,b\n1,x\n2,"p\nq\nr\ns"\n\n3,"t"\n# note\n4,y\n5,z'
    expected = piped(text)
    monkeypatch.setattr(blocks, "MOST_VALUES", most)
    assert piped(text) == expected and read_all(expected)[-1]["a"].tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(fs.FormatError, match="line 12, column 2: a quote is never closed"):
        piped(text + b'\n6,"u\n7,v\n8,w\n')


def test_a_long_entry_of_a_dictionary_in_every_row():
    pa = pytest.importorskip("pyarrow")
    column = pa.DictionaryArray.from_arrays(np.zeros(5000, "i4"), ["x" * 20_000])
    first_rows(pa.table({"A": column[:1]}))
    with within(32):
        assert first_rows(pa.table({"A": column}))["A"][0] == "x" * 20_000


@pytest.mark.parametrize(
    ("codec", "pack"),
    [
        (b"deflate", lambda data: zlib.compress(data, wbits=-15)),
        (b"bzip2", bz2.compress),
        (b"xz", lambda data: lzma.compress(data, preset=0)),
    ],
)
@pytest.mark.parametrize("size", [4 << 20, (4 << 20) + 1])
def test_avro_that_unpacks_too_far_is_never_held(codec, pack, size, monkeypatch):
    monkeypatch.setattr(codecs, "_AT_ONCE", 1 << 17)
    block = pack(plain := bytes(size))
    with within(2):
        assert codecs.unpacked(codec, block, size - 1) is None
    assert codecs.unpacked(codec, block, size) == plain
    with pytest.raises(fs.FormatError, match="cut short"):
        codecs.unpacked(codec, block[:-5], size)
