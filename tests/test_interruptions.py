"""Every source, stage and sink, stopped in mid-stream in every way, leaves nothing behind."""

import asyncio
import bz2
import errno
import gzip
import io
import lzma
import os
import socket
import ssl
import threading
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path

import anyio
import fsspec
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from fitsstream.hdu.tables import sorter
from fitsstream.interop import TableSink, read_aips
from fitsstream.service import read_messages
from fitsstream.tape import SimulatedDrive, TapeSink, read_tape
from tests.interop.aips_files import DOUBLE, aips_file
from tests.support import astropy_open, big_file, extension, piped, primary, sample_file
from tests.support.arrays import events, saved, table_hdu
from tests.support.drives import St
from tests.support.network import PATIENCE, certificates, free_port, is_listening, until
from tests.support.stopping import (
    FAILURES,
    READING,
    WRITING,
    Boom,
    boom,
    in_data,
    leaving_nothing,
    nth,
    on_loop,
    set_grace,
    tripwire,
)
from tests.support.tapes import unlabelled

pytestmark = pytest.mark.usefixtures("workplace")
IMAGE = saved(fits.PrimaryHDU(np.arange(4000, dtype="i2").reshape(50, 80)), checksum=True)
TABLE = saved(events(100))
TEXT = saved(fits.TableHDU.from_columns([fits.Column("A", "I12", array=np.arange(400))]))
GTI = saved(table_hdu("GTI", START=("D", [1]), STOP=("D", [40])))
REGION = saved(table_hdu("REGION", X=("D", [1]), Y=("D", [1]), SHAPE=("5A", ["FIELD"])))
PLANES = primary(axes=(1000, 600, 2), data=bytes(1_200_000))  # too many to be combined at once
CSV = b"A,B\n" + b"1,text\n" * 900
ECSV = b"# %ECSV 1.0\n# ---\n# datatype:\n"
ECSV += b"# - {name: A, datatype: int8}\n# - {name: B, datatype: string}\n"
BIG = big_file(2)  # more than one chunk


def chunks(data, size=1500):
    size = max(size, len(data) // 20)
    return [data[at : at + size] for at in range(0, len(data), size)]


STAGES = {
    "select": [
        (TABLE + IMAGE, ["EVENTS"]),
        (TABLE + sample_file()[5760:], ["EVENTS,SCI"], "promote"),
    ],
    "drop": [(TABLE, [0])],
    "keep": [(TABLE, ["NAXIS == 0"])],
    "split": [(TABLE, [])],
    "set": [(IMAGE, ["A=1"])],
    "unset": [(IMAGE, ["DATASUM"])],
    "history": [(IMAGE, ["seen"])],
    "checksum": [(IMAGE, [])],
    "where": [(TABLE, ["ENERGY > 100"])],
    "rows": [(TABLE, ["2:"])],
    "gti": [(TABLE, [GTI]), (TABLE + GTI[2880:], [])],
    "region": [(TABLE, [REGION], "columns")],
    "columns": [(TABLE, ["-NAME"])],
    "compute": [(TABLE, ["A=TIME*2"])],
    "concat": [(TABLE * 2, [])],
    "segment": [(TABLE, [60]), (TEXT, [300], "seconds")],
    "bin": [(TABLE, ["TIME,GRADE"], "step")],
    "sort": [(TABLE, ["-ENERGY"])],
    "histogram": [(TABLE + GTI[2880:], ["TIME"], "step"), (TABLE, ["GRADE"])],
    "to_bintable": [(TEXT, [])],
    "to_ascii": [(saved(table_hdu(A=("D", np.arange(600)))), [])],
    "cutout": [(IMAGE, ["*,-*"])],
    "rebin": [(IMAGE, [2])],
    "collapse": [(IMAGE, [2]), (PLANES, [3], "method")],
    "stack": [(IMAGE * 2, []), (IMAGE * 3, [], "method", "clip")],
    "pixels": [(IMAGE, ["X + 1"]), (IMAGE, ["X + B"], "image")],
    "astype": [(IMAGE, ["float32"])],
    "map_batches": [(TEXT, [lambda batch: batch]), (TEXT, [lambda batch: batch], "workers")],
    "compress": [(IMAGE, [])],
    "decompress": [(piped(IMAGE, stages.compress()), [])],
    "verify": [(TABLE, [])],
    "repair": [(TABLE, [])],
    "tap": [(TABLE, [id])],
}
OPTIONS = {
    "image": {"B": IMAGE},
    "clip": 3.0,
    "method": "median",
    "promote": True,
    "workers": 3,
    "seconds": 1000.0,
    "step": 1.0,
    "columns": "TIME,ENERGY",
}


@pytest.mark.parametrize("name", stages.__all__)
def test_a_stage(name):
    assert name in STAGES, "a new stage needs a row in STAGES"
    for data, args, *options in STAGES[name]:
        stage = getattr(stages, name)(*args, **{key: OPTIONS[key] for key in options})
        stop_on_either_side(data, stage)


def stop_on_either_side(data, stage):
    source = fs.read(chunks(data))
    # Before the stage: as the last of the data comes, when it holds the most.
    bulk = (fs.DataEvent, fs.HeapEvent)
    count = sum(isinstance(event, bulk) for event in fs.parse(chunks(data)))

    def before(trip):
        return source | tripwire(trip, nth(count, bulk)) | stage

    def after(trip):
        return source | stage | tripwire(trip, in_data)

    for make, ways in ((before, WRITING), (after, WRITING | READING)):
        for way, stop in ways.items():
            with leaving_nothing(f"{way}, {make.__name__} {stage}") as (_, kept):
                kept.append(stop(make, "out/a.fits"))


@fs.hdu_stage
def on_a_thread(hdu):
    yield fs.Table((batch[::2] for batch in hdu.batches()), header=hdu.header)


@fs.hdu_stage
async def on_the_loop(hdu):
    yield fs.Table((batch[::2] async for batch in hdu.batches()), header=hdu.header)


@pytest.mark.parametrize("own", [on_a_thread, on_the_loop])
def test_a_stage_of_ones_own(own):
    stop_on_either_side(TABLE, own(hdu="EVENTS"))


def test_a_sort_that_has_spilled(monkeypatch):
    monkeypatch.setattr(sorter, "MEMORY", 1000)
    stop_on_either_side(TABLE, stages.sort("-ENERGY"))


# Sources. Each takes a stack for what the test itself holds, and the bytes of a file.


def stored(name, data):
    Path(name).write_bytes(data)
    return name


def pipe_ends(stack):
    return [
        stack.enter_context(open(*end, buffering=0))
        for end in zip(os.pipe(), ("rb", "wb"), strict=True)
    ]


def filled_pipe(stack, data):
    near, far = pipe_ends(stack)
    far.write(data)
    return near


def fifo(stack, data=b""):
    """The name of a FIFO that holds these bytes, and a descriptor that keeps it open."""
    os.mkfifo("fifo")
    stack.callback(os.unlink, "fifo")
    stack.callback(os.close, fd := os.open("fifo", os.O_RDWR | os.O_NONBLOCK))
    os.write(fd, data)
    return "fifo", fd


def standard(stack, fd, file):
    stack.callback(os.close, original := os.dup(fd))
    stack.callback(os.dup2, original, fd)
    os.dup2(file.fileno(), fd)
    return "-"


@cache
def credentials():
    folder = Path("credentials").absolute()
    folder.mkdir()
    paths, context = certificates(folder), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(paths.server)
    return context, Path(paths.ca).read_bytes()


def peer(stack, scheme, says=b""):
    """The URL of a server for one connection, and a function that gives what it heard.

    That is None if the connection was reset.
    """
    if scheme == "unix":
        server, url = socket.create_server("peer", family=socket.AF_UNIX), "unix://peer"
        stack.callback(os.unlink, "peer")
    else:
        server = socket.create_server(("127.0.0.1", 0))
        url = f"{scheme}://127.0.0.1:{server.getsockname()[1]}"
    if scheme == "tls":
        url += "#ca=" + stored("ca.pem", credentials()[1])
    server.settimeout(PATIENCE)
    heard = []

    def serve():
        with server, suppress(OSError), ExitStack() as own:
            (sock := own.enter_context(server.accept()[0])).settimeout(PATIENCE)
            if scheme == "tls":
                sock = own.enter_context(credentials()[0].wrap_socket(sock, server_side=True))
            if says and scheme == "http":
                sock.recv(1 << 16)
                sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n")
            elif scheme == "http":  # a HEAD asks whether the file exists, and a PUT for consent
                for reply in (b"404 Not Found\r\nContent-Length: 0", b"100 Continue"):
                    sock.recv(1 << 16)
                    sock.sendall(b"HTTP/1.1 %s\r\n\r\n" % reply)
            sock.sendall(says)
            heard.append(b"".join(iter(partial(sock.recv, 1 << 16), b"")))

    (thread := threading.Thread(target=serve)).start()
    stack.callback(thread.join)
    return url, lambda: thread.join() or (heard or [None])[0]


def caller(stack, scheme, says=b""):
    """Like `peer`, but the URL listens, and the peer connects to it."""
    place = "caller" if scheme == "unix" else ("127.0.0.1", free_port())
    url = "unix://caller" if scheme == "unix" else f"{scheme}://127.0.0.1:{place[1]}"
    heard = []

    def call():
        until(lambda: os.path.exists(place) if scheme == "unix" else is_listening(place[1]))
        family = socket.AF_UNIX if scheme == "unix" else socket.AF_INET
        with suppress(OSError), socket.socket(family) as sock:
            sock.settimeout(PATIENCE)
            until(lambda: sock.connect_ex(place) != errno.ECONNREFUSED)  # bound, not yet listening
            sock.sendall(says)
            heard.append(b"".join(iter(partial(sock.recv, 1 << 16), b"")))

    (thread := threading.Thread(target=call)).start()
    stack.callback(thread.join)
    return url + "#listen", lambda: thread.join() or (heard or [None])[0]


async def trickle(items):
    for item in items:
        yield item
    await anyio.sleep_forever()


class Stream:
    def __init__(self, data):
        self.file = io.BytesIO(data)

    async def receive(self, size):
        return self.file.read(1500) or await anyio.sleep_forever()


def converted(name, data):
    fs.read(data).run(name, overwrite=True)
    return name


def exported(name):
    return fs.read(converted(name, TABLE))


def several(name):
    os.makedirs("in", exist_ok=True)
    stored("list", f"{stored('in/a.fits', BIG)}\n{stored('in/b.fits', IMAGE)}".encode())
    return fs.read(name)


def with_brackets(data, brackets):
    return lambda stack: fs.read(stored("a.fits", data) + brackets)


def rows_forever():
    while True:
        yield {"A": np.arange(9)}


SOURCES = {
    "bytes": lambda stack: fs.read(BIG),
    "path": lambda stack: fs.read(stored("a.fits", BIG)),
    "gzip": lambda stack: fs.read(stored("a.gz", gzip.compress(BIG, 0))),
    "bzip2 in xz": lambda stack: fs.read(lzma.compress(bz2.compress(IMAGE), preset=0)),
    "compress": lambda stack: fs.read(converted("a.fits.Z", IMAGE)),
    "extended name": lambda stack: fs.read(stored("a.fits", TABLE) + "[EVENTS][TIME > 1]"),
    "bin in a name": with_brackets(TABLE, "[1][bin TIME=1,GRADE=1]"),
    "col in a name": with_brackets(TABLE + GTI[2880:], "[1][col A=TIME*2][gtifilter()]"),
    "pix in a name": with_brackets(IMAGE, "[0][2:9,*][pix X*2]"),
    "folder": lambda stack: several("in"),
    "glob": lambda stack: several("in/*.fits"),
    "list": lambda stack: several("@list"),
    "csv": lambda stack: fs.read(stored("a.csv.gz", gzip.compress(CSV))),
    "csv without a name": lambda stack: fs.read(io.BytesIO(CSV)),
    "ecsv": lambda stack: fs.read(stored("a.ecsv", ECSV + CSV.replace(b",", b" "))),
    "parquet without a name": lambda stack: fs.read(
        io.BytesIO(Path(converted("a.parquet", TABLE)).read_bytes())
    ),
    "followed": lambda stack: fs.read(stored("a.fits", IMAGE), follow=True),
    "resynced": lambda stack: fs.read(stored("a.fits", BIG), resync=True),
    "file gap": lambda stack: fs.read(filled_pipe(stack, IMAGE), file_gap=PATIENCE),
    "pipe": lambda stack: fs.read(filled_pipe(stack, IMAGE)),
    "fifo": lambda stack: fs.read(fifo(stack, IMAGE)[0]),
    "standard input": lambda stack: fs.read(standard(stack, 0, filled_pipe(stack, IMAGE))),
    "file object": lambda stack: fs.read(io.BytesIO(BIG)),
    "async file": lambda stack: fs.read(anyio.wrap_file(io.BytesIO(IMAGE))),
    "anyio stream": lambda stack: fs.read(Stream(IMAGE)),
    "generator": lambda stack: fs.read(each for each in chunks(IMAGE)),
    "async generator": lambda stack: fs.read(trickle(chunks(IMAGE))),
    "tcp": lambda stack: fs.read(peer(stack, "tcp", IMAGE)[0]),
    "tls": lambda stack: fs.read(peer(stack, "tls", IMAGE)[0]),
    "unix": lambda stack: fs.read(peer(stack, "unix", IMAGE)[0]),
    "tcp listener": lambda stack: fs.read(caller(stack, "tcp", IMAGE)[0]),
    "unix listener": lambda stack: fs.read(caller(stack, "unix", IMAGE)[0]),
    "http": lambda stack: fs.read(peer(stack, "http", IMAGE)[0] + "/a.fits"),
    "store": lambda stack: fs.read("local://" + os.path.abspath(stored("a.fits", IMAGE))),
    "merge": lambda stack: fs.merge(stored("a.fits", BIG), trickle([]), filled_pipe(stack, IMAGE)),
    "messages": lambda stack: read_messages(trickle([IMAGE])),
    "tape image": lambda stack: fs.read(converted("a.tap", IMAGE)),
    "salvaged tape": lambda stack: read_tape(converted("a.aws", IMAGE), salvage=True),
    "drive": lambda stack: fs.read(stack.enter_context(SimulatedDrive(converted("a.tap", IMAGE)))),
    "aips": lambda stack: read_aips(stored("a", aips_file([("A", "", DOUBLE)], [[1.0]] * 99))),
    "parquet": lambda stack: exported("a.parquet"),
    "arrow": lambda stack: exported("a.arrow"),
    "arrow object": lambda stack: fs.read(pa.table({"A": ["a", "bb"]}).to_reader()),
    "astropy": lambda stack: fs.read(stack.enter_context(astropy_open(IMAGE))),
    "built table": lambda stack: fs.build(fs.Table(rows_forever())),
    "built image": lambda stack: fs.build(
        fs.Image(trickle([np.ones((1, 1 << 17))]), shape=(9, 1 << 17))
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_source(name):
    with ExitStack() as stack, SOURCES[name](stack).events() as stream:
        assert any(map(in_data, stream))  # and any library has now opened what it keeps
    for way, stop in (WRITING | READING).items():
        with leaving_nothing(way) as (stack, kept):
            source = SOURCES[name](stack)
            kept.append(stop(lambda trip, s=source: s | tripwire(trip, in_data), "out/a.fits"))


# Sinks. Each gives the sink, and a function for the bytes that a reader of it would have.


def hidden(sink):
    return lambda stack: (sink, lambda: None)


def in_memory(wrap):
    return lambda stack: (wrap(file := io.BytesIO()), file.getvalue)


def drained(fd):
    os.set_blocking(fd, False)
    with suppress(BlockingIOError):
        return os.read(fd, 1 << 20)


def to_pipe(stack, wrap=lambda stack, file: file):
    near, far = pipe_ends(stack)
    return wrap(stack, far), partial(drained, near.fileno())


def to_fifo(stack):
    name, fd = fifo(stack)
    return name, partial(drained, fd)


def to_http(stack):
    url, heard = peer(stack, "http")

    def body():
        assert not (heard() or b"").endswith(b"\r\n0\r\n\r\n")

    return url + "/a.fits", body


def to_memory_store(stack):
    store = fsspec.filesystem("memory")
    return "memory://cut.fits", lambda: store.cat("cut.fits") if store.exists("cut.fits") else None


def to_drive(stack):
    drive = stack.enter_context(SimulatedDrive())

    def recorded():
        anyio.run(drive.rewind)
        with suppress(fs.FitsError):
            return piped(drive)

    return drive, recorded


def to_async_function(stack):
    out = bytearray()

    async def take(data):
        await anyio.lowlevel.checkpoint()
        out.extend(data)

    return take, out.copy


SINKS = {
    "path": hidden("out/a.fits"),
    "gzip": hidden("out/a.fits.gz"),
    "compress": hidden("out/a.fits.Z"),
    "folder": hidden("out/"),
    "named folder": hidden(fs.Folder("out", name="{EXTNAME}-{name}.fits")),
    "tiles": hidden("out/a.fits[compress]"),
    "tape image": hidden("out/a.tap"),
    "labelled tapes": hidden(TapeSink("out/1.aws", "out/2.aws", label="VOL001")),
    "parquet": hidden("out/a.parquet"),
    "arrow": hidden("out/a.arrow"),
    "csv": hidden("out/a.csv.gz"),
    "jsonl": hidden(TableSink("out/a", "jsonl")),
    "file store": lambda stack: ("file://" + os.path.abspath("out/a.fits"), lambda: None),
    "memory store": to_memory_store,
    "bytearray": lambda stack: (out := bytearray(), out.copy),
    "file object": in_memory(lambda file: file),
    "async file": in_memory(anyio.wrap_file),
    "function": in_memory(lambda file: file.write),
    "async function": to_async_function,
    "pipe": to_pipe,
    "fifo": to_fifo,
    "standard output": partial(to_pipe, wrap=lambda stack, file: standard(stack, 1, file)),
    "tcp": partial(peer, scheme="tcp"),
    "tls": partial(peer, scheme="tls"),
    "unix": partial(peer, scheme="unix"),
    "tcp listener": partial(caller, scheme="tcp"),
    "unix listener": partial(caller, scheme="unix"),
    "drive": to_drive,
}


def assert_not_whole(data):
    if data is not None:
        with pytest.raises(fs.FormatError):
            piped(bytes(data))


def tripping(data, when, *args):
    return lambda trip: fs.read(data) | tripwire(trip, when(*args), stall=True)


@pytest.mark.parametrize("name", SINKS)
def test_a_sink(name):
    """Between two HDUs, where what has been written is a FITS file."""
    for way, stop in WRITING.items():
        with leaving_nothing(way) as (stack, kept):
            sink, output = SINKS[name](stack)
            kept.append(stop(tripping(TABLE + extension("IMAGE"), nth, 3, fs.HeaderEvent), sink))
            assert_not_whole(output())


@pytest.mark.parametrize("start", [CSV, b"PAR1\x15" + bytes(9000)], ids=["csv", "parquet"])
@pytest.mark.parametrize("way", [way for way in WRITING if "run" not in way])
def test_a_source_that_is_read_to_its_end_before_its_first_event(start, way):
    async def source(trip):
        yield start * 200
        trip()
        await anyio.sleep_forever()

    with leaving_nothing(way) as (_, kept):
        kept.append(WRITING[way](lambda trip: fs.read(source(trip)), "out/a.fits"))


@pytest.mark.parametrize("way", WRITING)
def test_a_tape_device(way, devices):
    devices += [St(unlabelled(IMAGE)), St()]
    with leaving_nothing(way) as (_, kept):
        kept.append(WRITING[way](tripping("/dev/nst0", nth, 1, fs.DataEvent), "/dev/nst1"))
        assert not any(each.is_open for each in devices)
    assert devices[0].at > 0


@pytest.mark.parametrize("way", WRITING)
@pytest.mark.parametrize("opened", [SINKS["path"], to_http], ids=["path", "http"])
def test_a_large_file_that_is_read_ahead_and_written_behind(way, opened):
    def near_the_end():
        return lambda event: in_data(event) and event.offset > 5 << 19

    with leaving_nothing(way) as (stack, kept):
        sink, output = opened(stack)
        kept.append(WRITING[way](tripping(stored("a.fits", big_file(5)), near_the_end), sink))
        assert_not_whole(output())


@pytest.mark.parametrize("way", WRITING)
@pytest.mark.parametrize("late", [False, True], ids=["plain", "late headers"])
def test_a_stream_is_not_whole_wherever_it_stops(way, late):
    full = extension("IMAGE", axes=(2880,), data=bytes(2880))  # which needs no fill
    first = primary(axes=(3,), data=b"abc") + full + b"special".ljust(2880) + primary()
    source = fs.read(first) | stages.checksum() if late else fs.read(first)
    with source.events() as stream:
        count = len(list(stream))
    for number in range(1, count + 1):
        with leaving_nothing(f"{way}, at event {number}") as (_, kept):
            wire = partial(tripwire, when=nth(number), stall=True)
            kept.append(WRITING[way](lambda trip, w=wire: source | w(trip), out := bytearray()))
            assert_not_whole(out)


@pytest.mark.parametrize("url", ["memory://kept.fits", "file://{}/kept.fits"])
def test_an_object_survives_a_failure_to_replace_it(url):
    store, path = fsspec.core.url_to_fs(url := url.format(os.getcwd()))
    fs.read(IMAGE).run(url)
    try:
        with pytest.raises(fs.TruncatedError):
            fs.read(TABLE[:-3000]).run(url, overwrite=True)
        assert store.cat(path) == IMAGE
        assert not store.transaction.files
    finally:
        store.rm(path)


@pytest.mark.parametrize("mode", ["rb", "wb"])
def test_a_task_is_cancelled_while_a_thread_opens_a_file(mode, monkeypatch):
    """Unlike anyio's cancellation, `Task.cancel` does not wait for a thread."""
    store, files = type(fsspec.filesystem("file")), []
    plain = store._open

    async def main():
        loop, cancelled = asyncio.get_running_loop(), threading.Event()

        def slow(self, path, **options):
            if options["mode"] == mode:
                loop.call_soon_threadsafe(lambda: (task.cancel(), loop.call_soon(cancelled.set)))
                assert cancelled.wait(PATIENCE)
            files.append(plain(self, path, **options))
            return files[-1]

        monkeypatch.setattr(store, "_open", slow)
        here = f"local://{os.getcwd()}/"  # fsspec's own; a file:// source is read without it
        task = asyncio.ensure_future(fs.read(here + stored("a", IMAGE)).write(here + "out/a"))
        with pytest.raises(asyncio.CancelledError):
            await task
        assert [file.closed for file in files] == [True] * (1 + (mode == "rb"))

    with leaving_nothing("Task.cancel"):
        on_loop("asyncio", main)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize("method", ["read1", "write"])
def test_no_call_on_the_callers_file_outlasts_a_cancellation(method, backend, monkeypatch):
    entered, returned, calls = threading.Event(), threading.Event(), []

    def slow(self, argument):
        entered.set()
        calls.append(returned.wait(0.1))  # true if the pipeline has gone on without this call
        return getattr(io.BytesIO, method)(self, argument)

    async def main():
        file = type("Slow", (io.BytesIO,), {method: slow})(IMAGE)
        source, sink = (IMAGE, file) if method == "write" else (file, bytearray())
        async with anyio.create_task_group() as group:
            group.start_soon(fs.read(source).write, sink)
            await anyio.to_thread.run_sync(entered.wait, PATIENCE)
            group.cancel_scope.cancel()
        returned.set()

    set_grace(monkeypatch, 0.01)
    anyio.run(main, backend=backend)
    assert calls and not any(calls)


def broken_pipe(stack):
    near, far = pipe_ends(stack)
    near.close()
    return far


class Refusing(io.BytesIO):
    def write(self, data):
        return boom() if self.tell() + len(data) > 2880 else super().write(data)


def failing_chunks():
    yield BIG[: 1 << 20]
    boom()


FAULTS = {
    "a source raises": (lambda stack: (failing_chunks(), "out/a.fits"), Boom),
    "a cut file": (lambda stack: (stored("a", BIG[:-5000]), "out/a.gz"), fs.TruncatedError),
    "cut gzip": (lambda stack: (gzip.compress(IMAGE)[:-9], "out/"), fs.TruncatedError),
    "a sink raises": (lambda stack: (stored("a", BIG), Refusing()), Boom),
    "a full disk": (lambda stack: (stored("a", BIG), "/dev/full"), fs.TransportError),
    "a closed pipe": (lambda stack: (stored("a", BIG), broken_pipe(stack)), fs.TransportError),
}


@pytest.mark.parametrize("name", FAULTS)
def test_an_end_that_fails_by_itself(name):
    ends, error = FAULTS[name]
    for way, stop in FAILURES.items():
        with leaving_nothing(way) as (stack, kept):
            source, sink = ends(stack)
            kept.append(stop(lambda trip, s=source: fs.read(s) | stages.checksum(), sink, error))


@pytest.mark.parametrize("way", ["fail on asyncio", "fail on trio"])
def test_one_sink_of_a_tee_fails_while_the_source_is_idle(way):
    with leaving_nothing(way) as (_, kept):
        sinks = "out/a.fits", (out := bytearray()), Refusing()
        kept.append(FAILURES[way](lambda trip: fs.read(trickle([IMAGE])), sinks))
        assert_not_whole(out)


@pytest.mark.parametrize("way", sorted(WRITING.keys() - FAILURES.keys()))
def test_a_reader_that_has_stalled_cannot_hold_up_a_cancellation(way, monkeypatch):
    set_grace(monkeypatch, 0.01)
    with leaving_nothing(way) as (stack, kept):
        far = pipe_ends(stack)[1]

        def clog(trip):
            os.set_blocking(far.fileno(), False)
            while far.write(bytes(1 << 16)) or far.write(b"\0"):
                pass
            trip()

        make = tripping(TABLE, nth, 2, fs.HeaderEvent)
        kept.append(WRITING[way](lambda trip: make(partial(clog, trip)), far))
