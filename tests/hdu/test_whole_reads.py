import io
import sys

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import where
from tests.support import extension, peak_memory, primary, ragged
from tests.support.arrays import saved

COUNT = 90_000


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    words = np.array(["", "a b", "QSO", "galaxy"])
    columns = [
        fits.Column("T", "D", array=rng.random(COUNT), unit="s"),
        fits.Column("N", "J", array=rng.integers(-1, 9, COUNT), null=-1),
        fits.Column("U", "I", array=rng.integers(0, 65536, COUNT).astype("u2"), bzero=32768),
        fits.Column("V", "6E", array=rng.random((COUNT, 2, 3)), dim="(3,2)"),
        fits.Column("S", "6A", array=rng.choice(words, COUNT)),
        fits.Column("W", "12A", array=rng.choice(words, (COUNT, 2)), dim="(6,2)"),
        fits.Column("L", "L", array=rng.random(COUNT) < 0.5),
        fits.Column("X", "11X", array=rng.random((COUNT, 11)) < 0.5),
        fits.Column("C", "C", array=rng.random(COUNT) * 1j),
        fits.Column("B", "B", array=rng.integers(0, 256, COUNT)),
    ]
    return saved(fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns))


def whole(pipeline, **options):
    with pipeline.hdus() as hdus:
        hdu = next(each for each in hdus if each.index)
        return hdu.header, hdu.read(**options)


def assert_holds(batch, table, rows=slice(None)):
    expected = fits.getdata(io.BytesIO(table))[rows]
    assert len(batch) == len(expected)
    for name in expected.names:
        assert np.array_equal(np.ma.getdata(batch[name]), np.asarray(expected[name])), name
    assert np.array_equal(batch["N"].mask, expected["N"] == -1)


def test_a_large_table_has_astropys_values_in_every_use(table):
    _, batch = whole(fs.read(ragged(table, most=900_000)))
    for _ in range(2):  # before its columns have been decoded, and after
        assert_holds(batch[5:900:7], table, slice(5, 900, 7))
        assert_holds(batch[[3, -1, 3]], table, [3, -1, 3])
        assert len(batch[0:0]["W"]) == 0
        assert_holds(batch, table)
    assert batch["t"] is batch["T"] and batch["T"].dtype.isnative
    assert list(batch.to_astropy()["S"][:50]) == list(batch["S"][:50])
    assert whole(fs.read(table), raw=True)[1]["U"].dtype == np.int16


def test_it_is_written_as_it_was_changed(table):
    header, batch = whole(fs.read(table))
    batch["T"][:] = 1
    fs.build(fs.Table(batch[::2], header=header)).run(out := bytearray())
    written, original = (fits.getdata(io.BytesIO(each)) for each in (out, table))
    assert (written["T"] == 1).all() and np.array_equal(written["V"], original["V"][::2])


def test_a_table_of_unknown_length(table):
    _, batch = whole(fs.read(table) | where("#ROW > 10"))
    assert_holds(batch, table, slice(10, None))


def test_a_large_image_with_nulls():
    pixels = np.random.default_rng(1).integers(-1, 99, (3, 700, 900), "i2")
    _, read = whole(
        fs.read(saved(fits.PrimaryHDU(), fits.ImageHDU(pixels, fits.Header({"BLANK": -1}))))
    )
    assert np.array_equal(read.data, pixels) and np.array_equal(read.mask, pixels == -1)


@pytest.mark.parametrize("keywords", [{}, {"TFIELDS": 1, "TFORM1": "1000D"}])
def test_a_header_reserves_no_memory_that_no_data_backs(keywords):
    kind = "BINTABLE" if keywords else "IMAGE"
    cut = primary() + extension(kind, axes=(8000, 10**14), data=bytes(9 << 20), **keywords)
    with pytest.raises(fs.TruncatedError):
        whole(fs.read(cut))


@pytest.mark.parametrize("keywords", [{}, {"TFIELDS": 2, "TFORM1": "359D", "TFORM2": "K"}])
def test_reading_takes_about_the_size_of_the_data(keywords, tmp_path):
    kind = "BINTABLE" if keywords else "IMAGE"
    with open(path := tmp_path / "big.fits", "wb") as file:
        file.write(primary() + extension(kind, axes=(2880, 73_000), **keywords)[:2880])
        file.truncate(2880 * 73_002)  # 200 MiB
    script = (
        f"import fitsstream as fs\nwith fs.read('{path}').hdus() as hdus:\n"
        "  data = [hdu.read() for hdu in hdus][1]\n"
        "isinstance(data, dict) and data.values()"
    )
    assert 200 < peak_memory(f'{sys.executable} -c "{script}"') < 270
