import asyncio
import io
import os
import socket
import subprocess
import threading
import time

import aiofiles
import anyio
import pytest

import fitsstream as fs
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime, drive
from fitsstream.runtime.looped import Looped
from fitsstream.stages import checksum, select, set, tap
from fitsstream.transports.pipes import PipeSink, PipeSource, fifo_source
from tests.support import ROOT, big_file, extension, noise, piped, ragged, sample_file

pytestmark = pytest.mark.anyio
DATA = sample_file() + big_file(3)


async def copied(source):
    out = bytearray()
    await fs.read(source).write(out)
    return out


@pytest.fixture
def path(tmp_path):
    (tmp_path / "in.fits").write_bytes(DATA)
    return tmp_path / "in.fits"


class OnlyRead:
    def __init__(self, data):
        self.chunks = iter(ragged(data, most=200_000))

    def read(self, size):
        return next(self.chunks, b"")


class OnlyAsyncRead(OnlyRead):
    async def read(self, size):
        return super().read(size)


def reusing_a_buffer(data):
    buffer = bytearray()
    for chunk in ragged(data, most=200_000):
        buffer[:] = chunk
        yield buffer
        yield b""


async def asynchronously(data):
    for chunk in ragged(data, most=200_000):
        yield chunk


KINDS = [bytes, bytearray, memoryview, io.BytesIO, OnlyRead, OnlyAsyncRead]
KINDS += [reusing_a_buffer, asynchronously, lambda data: ragged(data, most=200_000)]


@pytest.mark.parametrize("make", KINDS)
async def test_objects(make):
    assert await copied(make(DATA)) == DATA


@pytest.mark.parametrize("make", KINDS)
def test_parse_blocks_on_any_of_them(make):
    serializer = fs.Serializer()
    assert b"".join(map(serializer.feed, fs.parse(make(DATA)))) == DATA


async def test_paths_and_file_objects(path):
    assert await copied(path) == await copied(str(path)) == DATA
    for buffering in (-1, 0):
        with open(path, "rb", buffering=buffering) as file:
            assert await copied(file) == DATA
            assert not file.closed
        async with await anyio.open_file(path, "rb", buffering=buffering) as file:
            assert await copied(file) == DATA


def test_aiofiles_at_both_ends(path):
    async def main():
        async with aiofiles.open(path, "rb") as source, aiofiles.open(out, "wb") as sink:
            await (fs.read(source) | checksum()).write(sink)

    out = path.with_name("out.fits")
    asyncio.run(main())
    assert out.read_bytes() == piped(DATA, checksum())


async def test_a_pipe_whose_reader_has_peeked(path):
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as child:
        assert child.stdout.peek(6).startswith(b"SIMPLE")
        assert await copied(child.stdout) == DATA


async def test_a_socket_at_both_ends():
    near, far = socket.socketpair()

    async def send():
        await fs.read(ragged(DATA, most=200_000)).write(far)
        far.close()

    with near, far:
        async with anyio.create_task_group() as group:
            group.start_soon(send)
            assert await copied(near) == DATA


async def test_anyio_streams_at_both_ends():
    async def send(port):
        async with await anyio.connect_tcp("127.0.0.1", port) as stream:
            await fs.read(DATA).write(stream)

    async with (
        await anyio.create_tcp_listener(local_host="127.0.0.1") as listener,
        anyio.create_task_group() as group,
    ):
        group.start_soon(send, listener.extra(anyio.abc.SocketAttribute.local_port))
        async with await listener.listeners[0].accept() as stream:
            assert await copied(stream) == DATA


async def test_a_fifo_whose_other_end_comes_late(tmp_path):
    fifo = tmp_path / "fifo"
    os.mkfifo(fifo)
    writer = threading.Thread(target=lambda: (time.sleep(0.1), fifo.write_bytes(DATA)))
    writer.start()
    assert await copied(fifo) == DATA
    writer.join()
    got = []
    reader = threading.Thread(target=lambda: (time.sleep(0.1), got.append(fifo.read_bytes())))
    reader.start()
    await fs.read(DATA).write(fifo)
    reader.join()
    assert got == [DATA]


@pytest.mark.parametrize("cached", [0, 3, 99])
async def test_a_file_that_is_only_partly_in_the_page_cache(path, monkeypatch, cached):
    answers = iter([True] * cached)
    monkeypatch.setattr(system, "is_cached", lambda *call: next(answers, False))
    offload, on_threads = Looped.offload, []

    async def noting(runtime, function, *args, **options):
        result = await offload(runtime, function, *args, **options)
        on_threads.append(len(result) if isinstance(result, bytes) else 0)
        return result

    monkeypatch.setattr(Looped, "offload", noting)
    assert await copied(path) == DATA
    assert (sum(on_threads) > 0, sum(on_threads) < len(DATA)) == (cached < 99, cached > 0)


@pytest.mark.parametrize(
    ("size", "to_come", "is_wide", "pauses"),
    [
        (40_000, 9 << 20, True, 1),
        (40_000, 9 << 20, False, 0),
        (40_000, 500_000, True, 0),
        (2880, 9 << 20, True, 0),
    ],
    ids=["a flood", "a narrow pipe", "near the end", "a trickle"],
)
def test_a_pipe_is_left_to_fill_only_in_a_flood(monkeypatch, size, to_come, is_wide, pauses):
    slept = []

    class Noting(Runtime):
        async def sleep(self, seconds):
            slept.append(seconds)

    monkeypatch.setattr(system, "widen_pipe", lambda *call: is_wide)
    monkeypatch.setattr(system, "WAITS_FOR_PIPES", True)
    monkeypatch.setattr(system, "is_ready", lambda *call: True)
    near, far = os.pipe()
    with open(near, "rb"), open(far, "wb", buffering=0) as writer:
        (source := PipeSource(near, "pipe", Noting())).align(to_come, 1)
        for _ in range(2):
            writer.write(bytes(size))
            assert len(drive(source.read())) == size
    assert len(slept) == pauses


async def test_an_idle_pipe_can_be_cancelled():
    near, far = os.pipe()
    with open(near, "rb") as source, open(far, "wb"):
        with anyio.move_on_after(0.05) as scope:
            await copied(source)
        assert scope.cancelled_caught
        assert os.get_blocking(near)


async def test_a_full_pipe_can_be_cancelled():
    near, far = os.pipe()
    with open(near, "rb"), open(far, "wb") as sink:
        with anyio.move_on_after(0.1) as scope:
            await fs.read(DATA).write(sink)
        assert scope.cancelled_caught
        assert os.get_blocking(far)


async def test_a_write_that_is_left_behind_does_not_land_in_the_next_file(tmp_path, monkeypatch):
    begun, go_on, ended = threading.Event(), threading.Event(), threading.Event()

    def late(fd, data):
        begun.set()
        go_on.wait(30)
        try:
            return os.write(fd, data)
        finally:
            ended.set()

    monkeypatch.setattr(system, "write_pipe", late)
    near, far = os.pipe()
    async with anyio.create_task_group() as group:
        group.start_soon(PipeSink(far, "pipe", Looped(group)).write, b"for the pipe")
        await anyio.to_thread.run_sync(begun.wait, 30)
        group.cancel_scope.cancel()
    with open(tmp_path / "next", "wb") as next_file:
        os.dup2(next_file.fileno(), far)
    go_on.set()
    assert ended.wait(30)
    os.close(far)
    with open(near, "rb") as pipe:
        assert pipe.read() == b"for the pipe"
    assert (tmp_path / "next").read_bytes() == b""


async def test_a_writer_is_not_kept_waiting_by_a_fifo_that_was_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(system, "WAITS_FOR_FIFOS", False)
    os.mkfifo(fifo := tmp_path / "fifo")
    async with anyio.create_task_group() as group:
        group.cancel_scope.cancel()
        async with fifo_source(str(fifo), Looped(group)):
            pytest.fail("there is no writer")
    workers = [each for each in threading.enumerate() if each.name == "fitsstream worker"]
    with pytest.raises(BrokenPipeError):
        fifo.write_bytes(DATA)
    for worker in workers:
        worker.join(30)


class Counting(io.BytesIO):
    taken = 0

    def read(self, size):
        data = super().read(size)
        self.taken += len(data)
        return data


async def test_unwanted_data_is_skipped_by_seeking():
    data = big_file(8, hdus=3)
    expected = piped([data], set(A=1), select(2))
    source, out = Counting(data), bytearray()
    await (fs.read(source) | set(A=1) | select(2)).write(out)
    assert out == expected
    assert source.taken < 10 << 20


async def test_data_is_not_skipped_past_a_stage_that_may_want_it():
    seen = []
    counting = tap(lambda event: seen.append(len(getattr(event, "data", b""))))
    await (fs.read(io.BytesIO(big_file(4, hdus=2))) | counting | select(0)).write(bytearray())
    assert sum(seen) == 8 << 20


async def test_skipping_does_not_hide_a_cut(path):
    path.write_bytes(big_file(4)[:-100_000])
    with pytest.raises(fs.TruncatedError, match=r"in\.fits, HDU 1"):
        await (fs.read(path) | select(0)).write(bytearray())


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ("/no/such/file", fs.TransportError, "/no/such/file: cannot open: No such file"),
        (ROOT / "docs", fs.TransportError, "the folder has no FITS file"),
        ("/dev/null", fs.FormatError, "empty"),
        (io.StringIO("SIMPLE"), fs.StageError, "binary mode"),
        (["a.fits"], fs.StageError, r"expected bytes, got str.*read\(\*paths\)"),
        ("a\0b", fs.StageError, "NUL character"),
        (5, fs.StageError, "cannot read FITS from int"),
    ],
)
async def test_what_cannot_be_read(source, error, message):
    with pytest.raises(error, match=message):
        await copied(source)


async def test_a_file_is_read_in_whole_rows_even_after_a_seek(tmp_path):
    rows = {"axes": (53, 400_000), "data": noise(53 * 400_000), "TFIELDS": 1, "TFORM1": "53B"}
    (path := tmp_path / "in.fits").write_bytes(big_file(9) + extension("BINTABLE", **rows))
    blocking, looped = [], []
    table = fs.read(path, on_progress=lambda *done: None) | select(2)
    (table | tap(blocking.append)).run(os.devnull)
    await (table | tap(looped.append)).write(os.devnull)
    for events in (blocking, looped):
        pieces = [event for event in events if isinstance(event, fs.DataEvent)]
        assert b"".join(each.data for each in pieces) == rows["data"]
        # The first few were read ahead, before the header had been seen.
        assert {each.offset % 53 for each in pieces[5:]} == {0}
