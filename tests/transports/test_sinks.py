import gzip
import io
import os
import threading

import anyio
import pytest

import fitsstream as fs
from fitsstream.stages import checksum, select, tap
from fitsstream.transports import files
from tests.support import big_file, piped, sample_file

pytestmark = pytest.mark.anyio
DATA = sample_file() + big_file(5)
SUMMED = fs.read(DATA) | checksum()


@pytest.fixture(scope="module")
def expected():
    return piped(DATA, checksum())


class Stingy(io.RawIOBase):
    """Takes only a part of each write."""

    def __init__(self):
        self.data = bytearray()

    def write(self, data):
        self.data += data[:300_000]
        return min(len(data), 300_000)


async def test_patched_and_spooled_output_are_the_same(tmp_path, expected):
    await SUMMED.write(tmp_path / "a.fits")
    assert (tmp_path / "a.fits").read_bytes() == expected

    seekable, stingy, pieces = io.BytesIO(), Stingy(), []
    seekable.write(b"prefix")
    await SUMMED.tee(seekable, stingy, pieces.append)
    assert seekable.getvalue() == b"prefix" + expected
    assert stingy.data == b"".join(pieces) == expected

    async with await anyio.open_file(tmp_path / "b.fits", "wb") as file:
        await SUMMED.write(file)
    assert (tmp_path / "b.fits").read_bytes() == expected


async def test_files_that_only_pretend_to_seek(tmp_path, expected):
    with open(tmp_path / "a", "ab") as appended, gzip.open(tmp_path / "b", "wb", 1) as packed:
        await SUMMED.tee(appended, packed)
    assert (tmp_path / "a").read_bytes() == expected
    assert gzip.decompress((tmp_path / "b").read_bytes()) == expected


async def test_the_spool_limit_binds_only_where_the_sink_cannot_seek():
    capped = fs.read(DATA, limits=fs.Limits(spool=1 << 20)) | checksum()
    await capped.write(io.BytesIO())
    with pytest.raises(fs.LimitError, match="spool limit of 1048576"):
        await capped.write(bytearray())


async def test_a_file_appears_only_when_complete(tmp_path):
    out, seen = tmp_path / "out.fits", set()
    await (fs.read(DATA) | tap(lambda event: seen.add(out.exists()))).write(out)
    assert seen == {False}
    assert os.listdir(tmp_path) == ["out.fits"]


async def test_an_existing_file_is_replaced_only_on_request_and_on_success(tmp_path):
    out = tmp_path / "out.fits"
    out.write_bytes(b"old")
    out.chmod(0o640)
    with pytest.raises(fs.TransportError, match="exists; --overwrite"):
        await fs.read(DATA).write(out)
    with pytest.raises(fs.TruncatedError):
        await fs.read(DATA[:-9000]).write(out, overwrite=True)
    assert (out.read_bytes(), os.listdir(tmp_path)) == (b"old", ["out.fits"])
    await fs.read(DATA).write(out, overwrite=True)
    assert (out.read_bytes(), out.stat().st_mode & 0o777) == (DATA, 0o640)


async def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    out = tmp_path / "out.fits"
    with pytest.raises(fs.TransportError, match="exists"):
        await (fs.read(DATA) | tap(lambda event: out.write_bytes(b"theirs"))).write(out)
    assert (out.read_bytes(), os.listdir(tmp_path)) == (b"theirs", ["out.fits"])


async def test_source_and_destination_may_be_one_file_behind_a_link(tmp_path, expected):
    (tmp_path / "real.fits").write_bytes(DATA)
    link = tmp_path / "link.fits"
    link.symlink_to("real.fits")
    await (fs.read(link) | checksum()).write(link, overwrite=True)
    assert link.is_symlink()
    assert link.read_bytes() == expected


async def test_cancelling_leaves_no_file(tmp_path):
    with anyio.CancelScope() as scope:
        stop = tap(lambda event: isinstance(event, fs.FileEnd) and scope.cancel())
        await (fs.read(sample_file()) | stop).write(tmp_path / "out.fits")
    assert scope.cancelled_caught
    assert os.listdir(tmp_path) == []


async def test_when_one_sink_of_a_tee_fails_none_is_committed(tmp_path):
    if not os.path.exists("/dev/full"):
        pytest.skip("there is no /dev/full")
    with pytest.raises(fs.TransportError, match="/dev/full: cannot write: No space left"):
        await fs.read(sample_file()).tee(tmp_path / "a.fits", "/dev/full")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("make", [bytearray, io.BytesIO])
@pytest.mark.parametrize(
    "failing",
    [
        fs.read(sample_file()[:9000]) | checksum(),
        fs.read(sample_file()[:6000]),
        fs.read(sample_file()) | select("NOTHING"),
        fs.read(sample_file(), "/no/such/file"),
    ],
)
async def test_the_output_of_a_failure_never_looks_whole(failing, make):
    out = make()
    with pytest.raises(fs.FitsError):
        await failing.write(out)
    with pytest.raises(fs.TruncatedError):
        list(fs.parse(out if make is bytearray else out.getvalue()))


@pytest.mark.parametrize(("megabytes", "is_behind"), [(5, False), (14, True)])
def test_only_a_large_file_is_written_behind(tmp_path, monkeypatch, megabytes, is_behind):
    write, threads = files.FileSink.write, set()

    async def noting(sink, data):
        threads.add(threading.current_thread())
        await write(sink, data)

    monkeypatch.setattr(files.FileSink, "write", noting)
    data = big_file(megabytes) + sample_file()
    (fs.read(data) | checksum()).run(tmp_path / "a.fits")
    assert (threads != {threading.current_thread()}) == is_behind
    assert (tmp_path / "a.fits").read_bytes() == piped(data, checksum())


@pytest.mark.parametrize("room", [1, 12, 14], ids=["directly", "behind", "in the last write"])
def test_a_disk_that_fills_is_reported_and_leaves_nothing(tmp_path, monkeypatch, room):
    write, written = files.FileSink.write, []

    async def filling(sink, data):
        written.append(len(data))
        if sum(written) > room << 20:
            raise fs.TransportError("No space left on device")
        await write(sink, data)

    monkeypatch.setattr(files.FileSink, "write", filling)
    with pytest.raises(fs.TransportError, match="No space left"):
        fs.read(big_file(14)).run(tmp_path / "a.fits")
    assert not os.listdir(tmp_path)
