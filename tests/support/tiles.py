"""Compressed files for tests, made and read by other software."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from tests.support import astropy_open, tool
from tests.support.arrays import assert_same, saved

CODECS = ("RICE_1", "GZIP_1", "GZIP_2", "HCOMPRESS_1", "PLIO_1", "NOCOMPRESS")
NEWER_CODECS = ("HCOMPRESS_1", "PLIO_1")


def lacks(codec):
    """imagecodecs has these only in its releases for Python 3.12 and later."""
    return codec in NEWER_CODECS and sys.version_info < (3, 12)


def refused(codec):
    advice = rf"{codec} needs a newer imagecodecs.*3\.12.*pip install.*fitsstream\[tiles\]"
    return pytest.raises(fs.FitsError, match=advice)


def _packer(name, data, tmp_path, options):
    given, made = tmp_path / "given.fits", tmp_path / "made.fits"
    given.write_bytes(data)
    made.unlink(missing_ok=True)
    # On standard input, the answer to fpack's question about a loss.
    command = [tool(name), *options, "-O", made, given]
    done = subprocess.run(command, input=b"y\n", capture_output=True, timeout=60)
    return made.read_bytes() if done.returncode == 0 else None


def fpack(data, tmp_path, options=""):
    packed = _packer("fpack", data, tmp_path, options.split())
    assert packed is not None
    return packed


def funpack(data, tmp_path):
    """With the checksums left as they come back; None where funpack fails."""
    return _packer("funpack", data, tmp_path, ["-C"])


def sky(shape, dtype, seed=0):
    """Noise on a level that suits any type."""
    return np.random.default_rng(seed).normal(100, 5, shape).astype(dtype)


def image_file(pixels, **keywords):
    return saved(fits.PrimaryHDU(pixels, fits.Header(keywords)))


def astropy_tiles(pixels, **options):
    return saved(fits.CompImageHDU(pixels, **options))


def astropy_pixels(data):
    """The stored values of the last HDU."""
    with astropy_open(data, do_not_scale_image_data=True) as hdus:
        return np.array(hdus[-1].data)


def assert_as_from_the_peers(pixels, packed, tmp_path):
    """Where tiles are narrower than the image, funpack spoils each band of them that has a NaN."""
    assert_same(pixels, astropy_pixels(packed))
    header, sound = last_head(packed).header, np.ones(len(pixels), bool)
    if header["ZTILE1"] < header["ZNAXIS1"]:
        bands = np.arange(len(pixels)) // header["ZTILE2"]
        sound = ~np.isin(bands, bands[np.isnan(pixels).any(axis=1)])
    assert sound.sum() > len(pixels) / 2
    assert_same(pixels[sound], astropy_pixels(funpack(packed, tmp_path))[sound])


def data_units(data):
    """The data and heap of each HDU that has any."""
    units = []
    for event in fs.parse(data):
        if isinstance(event, fs.HeaderEvent):
            units.append(bytearray())
        elif isinstance(event, fs.DataEvent | fs.HeapEvent):
            units[-1] += event.data
    return [bytes(unit) for unit in units if unit]


def last_head(data):
    return [event for event in fs.parse(data) if isinstance(event, fs.HeaderEvent)][-1]


def descriptor_at(data, tile):
    """Where the last HDU has the descriptor of its first column, for a tile counted from 1."""
    head = last_head(data)
    return head.offset + len(head.header.to_bytes()) + (tile - 1) * head.layout.axes[0]


def tile_bytes(data, tile):
    """The slice of the file that holds that column's bytes."""
    head, at = last_head(data), descriptor_at(data, tile)
    form = head.header["TFORM1"]
    count, offset = np.frombuffer(data, ">i8" if "Q" in form else ">i4", 2, at).tolist()
    start = descriptor_at(data, 1) + head.layout.data_size + offset
    return slice(start, start + count * (2 if "I" in form else 1))


def patched(data, at, new):
    return data[:at] + new + data[at + len(new) :]


def with_cards(data, **values):
    """The last header with other values, or without the keywords whose value is None."""
    head = last_head(data)
    header = head.header.copy()
    for keyword, value in values.items():
        if value is None:
            del header[keyword]
        else:
            header[keyword] = value
    rest = data[head.offset + len(head.header.to_bytes()) :]
    return data[: head.offset] + header.to_bytes() + rest
