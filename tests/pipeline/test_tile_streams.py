"""A compressed HDU as what it holds: in the HDU view, the stages and the reports, and in memory."""

import io
import json
import subprocess
import sys
import threading

import anyio
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream import stages
from fitsstream.data.tiles.codecs import Rice
from tests.support import cli, corpus_bytes, headers_of, peak_memory, piped, primary, ragged
from tests.support.arrays import assert_same, events, read_all, saved
from tests.support.tiles import astropy_tiles, data_units, fpack, image_file, sky, with_cards

PIXELS = sky((40, 60), "u2")
TILED = astropy_tiles(PIXELS, tile_shape=(8, 16), name="SCI")


@pytest.fixture(scope="module")
def large():
    """Enough for many batches on the worker threads."""
    pixels = sky((2500, 4096), "i2")
    return pixels, piped(image_file(pixels), stages.compress(tile="1000,30"))


@pytest.mark.anyio
async def test_on_an_event_loop(large):
    pixels, packed = large

    async def source(data):
        for chunk in ragged(data, most=400_000):
            await anyio.lowlevel.checkpoint()
            yield chunk

    out = bytearray()
    await (fs.read(source(image_file(pixels))) | stages.compress(tile="1000,30")).write(out)
    assert out == packed
    async with fs.read(source(packed)).hdus() as hdus:
        arrays = [await hdu.read() async for hdu in hdus]
    assert_same(arrays[1], pixels)


@pytest.mark.anyio
async def test_pixels_come_before_the_heap_ends_and_a_cancel_stops_the_threads(large):
    pixels, packed = large

    async def stalling():
        for at in range(0, len(packed) - 200_000, 100_000):
            yield packed[at : at + 100_000]
        await anyio.sleep_forever()

    def workers():
        return [thread for thread in threading.enumerate() if thread.name == "fitsstream worker"]

    before, slabs = workers(), []
    with anyio.move_on_after(30) as scope:
        async with fs.read(stalling()).hdus() as hdus:
            async for hdu in hdus:
                async for slab in hdu.batches():
                    slabs.append(slab)
                    assert workers() != before
                    scope.cancel()
    assert_same(slabs[0].data, pixels[slabs[0].index])
    assert workers() == before


def test_the_view_shows_the_image_unless_told_otherwise():
    with fs.read(ragged(TILED + TILED)).hdus() as hdus:
        _, unread, _, hdu = next(hdus), next(hdus), next(hdus), next(hdus)
        assert (hdu.index, hdu.name, hdu.kind, hdu.layout.axes) == (1, "SCI", "image", (60, 40))
        assert "ZCMPTYPE" not in unread.header
        assert_same(hdu.read(), PIXELS)
    assert read_all(TILED)[1].names == ["COMPRESSED_DATA"]
    assert piped(ragged(TILED)) == TILED


def test_a_former_primary_keeps_its_place_and_name(tmp_path):
    packed = fpack(image_file(PIXELS), tmp_path)
    with fs.read(packed).hdus() as hdus:
        found = [(hdu.index, hdu.name, hdu.header.get("XTENSION")) for hdu in hdus]
    assert found == [(0, "PRIMARY", None), (1, "COMPRESSED_IMAGE", "IMAGE")]


def test_hdus_are_chosen_by_what_they_hold():
    both = TILED + saved(events())[2880:]
    assert len(headers_of(piped(both, stages.select("type=bintable")))) == 2
    assert piped(both, stages.select("type=image")) == TILED
    twice_named = corpus_bytes("astropy/double_ext.fits")
    assert piped(twice_named, stages.select("ccd00")) == twice_named


@pytest.mark.parametrize(
    "stage",
    [
        stages.cutout("50:3:2,-*"),
        stages.cutout("*,*"),
        stages.rebin(3),
        stages.pixels("X * 2"),
        stages.astype("float32"),
        stages.map_batches(np.sqrt),
    ],
    ids=repr,
)
def test_image_stages_see_the_image(stage):
    assert piped(ragged(TILED), stage) == piped(piped(TILED, stages.decompress()), stage)


def test_tiles_that_a_stage_does_not_fit_pass_untouched():
    data = TILED + saved(events(), fits.ImageHDU(sky((99, 99), "i2")))[2880:]
    for stage in (stages.where("ENERGY > 5"), stages.cutout("90:99")):
        assert piped(data, stage).startswith(TILED)


def test_a_compressed_table_is_the_table_that_it_holds(tmp_path):
    data = saved(events(2000))
    packed = fpack(data, tmp_path, "-table")
    assert headers_of(packed)[1]["ZTABLE"] is True
    with fs.read(ragged(packed)).hdus() as hdus:
        assert_same([hdu.read() for hdu in hdus][1], read_all(data)[1])
    for stage in (stages.where("sum(WAVE) > 200"), stages.rows("1500:1600")):
        assert data_units(piped(packed, stage)) == data_units(piped(data, stage))
    for words in ("stats", "show --rows 1990:"):
        done = cli(*words.split(), "-", stdin=packed)
        assert (done.returncode, done.stdout) == (0, cli(*words.split(), "-", stdin=data).stdout)
    assert b"2000 rows x 5 columns" in cli("info", "-", stdin=packed).stdout


@given(st.data())
def test_any_section_of_any_tiling(data):
    axes = data.draw(st.lists(st.integers(1, 9), min_size=1, max_size=4))
    tile = ",".join(str(data.draw(st.integers(1, n))) for n in axes)
    ends = [[data.draw(st.integers(1, n)) for _ in range(3)] for n in axes]
    cut = stages.cutout(",".join("{}:{}:{}".format(*each) for each in ends))
    plain = image_file(np.arange(np.prod(axes), dtype="i4").reshape(axes[::-1]))
    assert data_units(piped(plain, stages.compress(tile=tile), cut)) == data_units(
        piped(plain, cut)
    )


@pytest.mark.parametrize(
    ("section", "tiles"), [("16:17,8:9", 4), ("1:60:40,1:40:39", 4), ("5,*", 5)]
)
def test_cutout_decodes_only_the_tiles_that_it_needs(section, tiles, monkeypatch):
    decoded, decode = [], Rice.decode
    monkeypatch.setattr(Rice, "decode", lambda *args: decoded.append(1) or decode(*args))
    piped(TILED, stages.cutout(section))
    assert len(decoded) == tiles


def test_cutout_seeks_past_the_other_tiles(large):
    class Counting(io.BytesIO):
        count = 0

        def read(self, size=-1):
            self.count += len(chunk := super().read(size))
            return chunk

        read1 = read

    pixels, packed = large
    out = piped(file := Counting(packed), stages.cutout("7:2000,1:2500:2400"), read_ahead=0)
    assert_same(read_all(out)[1], pixels[::2400, 6:2000])
    assert 0 < file.count < len(packed) / 2


def test_info_and_stats():
    lines = cli("info", "-", stdin=TILED).stdout.decode().splitlines()
    stored = headers_of(TILED)[1]["PCOUNT"] + 20 * 8
    assert " ".join(lines[2].split()) == f"1 SCI image 60 x 40 uint16 (RICE_1) {stored}"
    record = json.loads(cli("info", "--json", "--hdu", "SCI", "-", stdin=TILED).stdout)
    assert (record["kind"], record["shape"], record["compression"]) == ("image", [60, 40], "RICE_1")
    figures = json.loads(cli("stats", "--json", "-", stdin=TILED).stdout)
    assert (figures["count"], figures["maximum"]) == (PIXELS.size, PIXELS.max())


def test_a_header_that_describes_no_image_reads_as_a_table():
    broken = with_cards(TILED, ZBITPIX=12)
    with fs.read(broken).hdus() as hdus:
        assert [hdu.kind for hdu in hdus] == ["image", "bintable"]
        assert [warning.code for warning in hdus.warnings] == ["bad-tiling"]
    done = cli("info", "-", stdin=broken)
    assert (done.returncode, b"bintable" in done.stdout) == (0, True)
    assert b"ZBITPIX is 12" in done.stderr


def imported_by(words, data):
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr));"
        "from fitsstream.cli.main import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script, *words], input=data, capture_output=True)
    assert done.returncode == 0
    return done.stderr.decode().split()


def test_nothing_is_imported_that_is_not_needed():
    assert "numpy" not in imported_by(["info", "-"], TILED)
    modules = imported_by(["stats", "-"], image_file(PIXELS) + saved(events()))
    assert "numpy" in modules
    assert [name for name in modules if "tile" in name or "imagecodecs" in name] == []


def test_rice_without_imagecodecs_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(fs.FitsError, match=r"RICE_1 needs imagecodecs.*fitsstream\[tiles\]"):
        piped(TILED, stages.decompress())
    data = image_file(PIXELS)
    assert piped(data, stages.compress(codec="gzip"), stages.decompress()) == data


def test_memory_does_not_grow_with_the_image(tmp_path):
    (tmp_path / "header").write_bytes(primary(axes=(11520, 9000), bitpix=16))
    source = f"(cat {tmp_path}/header; head -c {11520 * 9000 * 2} /dev/zero)"
    stages = "fitsstream pipe - - compress --tile 500,64 | fitsstream pipe - - decompress"
    assert peak_memory(f"{source} | {stages} | cmp - <{source}") < 100
