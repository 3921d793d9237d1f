import bz2
import gzip
import lzma
import subprocess
import sys
import threading
import zlib

import pytest

import fitsstream as fs
from fitsstream.stages import checksum
from fitsstream.transports import packing
from tests.support import big_file, peak_memory, piped, primary, ragged, sample_file, tool

DATA = sample_file() + primary(axes=(3 << 20,), data=bytes(3 << 20))


def through(*command):
    def run(data):
        return subprocess.run(
            [tool(command[0]), *command[1:]], input=data, capture_output=True
        ).stdout

    return run


FORMATS = {
    ".gz": (gzip.compress, gzip.decompress),
    ".bz2": (bz2.compress, bz2.decompress),
    ".xz": (lzma.compress, lzma.decompress),
    ".zz": (zlib.compress, zlib.decompress),
    ".Z": (through("compress", "-c"), through("gzip", "-dc")),
}


@pytest.mark.anyio
@pytest.mark.parametrize("suffix", FORMATS)
async def test_reading_and_writing(suffix, tmp_path):
    pack, unpack = FORMATS[suffix]
    blob = pack(DATA)
    out = tmp_path / f"out.fits{suffix}"
    await (fs.read([blob[:1], blob[1:2], *ragged(blob[2:])]) | checksum()).write(out)
    assert unpack(out.read_bytes()) == piped(DATA, checksum())


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zz"])
def test_many_members_with_padding(suffix):
    pack = FORMATS[suffix][0]
    blob = pack(DATA[:1000]) + pack(b"") + pack(DATA[1000:]) + bytes(512)
    assert piped(blob) == piped(ragged(blob)) == DATA


def test_gzip_without_isal(monkeypatch):
    monkeypatch.setitem(sys.modules, "isal", None)
    monkeypatch.setattr(packing, "fast_zlib", packing.fast_zlib.__wrapped__)
    assert packing.fast_zlib() is zlib
    assert piped(gzip.compress(gzip.compress(DATA))) == DATA


def test_a_small_blob_is_read_like_any_other():
    blob = gzip.compress(sample_file())
    assert piped(blob) == piped([blob]) == sample_file()
    assert piped(blob + blob) == 2 * sample_file()
    for damaged in (
        blob[:-1],
        blob[:-1] + b"?",
        blob + b"junk",
        gzip.compress(sample_file()[:9000]),
    ):
        with pytest.raises(fs.FormatError):
            piped(damaged)


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zz"])
def test_a_damaged_or_missing_trailer_is_an_error(suffix):
    blob = FORMATS[suffix][0](DATA)
    with pytest.raises(fs.TruncatedError, match=r"<bytes>: the \w+ stream ends before its trailer"):
        piped(blob[:-2])
    with pytest.raises(fs.FormatError, match="is damaged"):
        piped(blob[:-4] + bytes(b ^ 0x55 for b in blob[-4:]))
    with pytest.raises(fs.FormatError, match="followed by the bytes 6a 75"):
        piped(blob + b"junk")


def test_leaving_a_compress_stream_ends_its_thread():
    blob = FORMATS[".Z"][0](big_file(3))
    before = threading.active_count()
    with fs.read(blob).events() as events:
        next(events)
    assert threading.active_count() <= before
    with pytest.raises(fs.FormatError):
        piped(blob[:3] + b"\xff" * 100)


@pytest.mark.parametrize("command", ["gzip -1", "bzip2 -1", "xz -0", "compress"])
def test_a_bomb_is_unpacked_in_bounded_memory(command, tmp_path):
    tool(command.split()[0])
    (tmp_path / "head").write_bytes(primary(axes=(2880, 50_000)))
    zeros = f"(cat {tmp_path}/head; head -c 144000000 /dev/zero)"
    assert peak_memory(f"{zeros} | {command} | fitsstream pipe - -") < 64
