"""INDI, from a stand-in server."""

import re
import subprocess
import tracemalloc
import zlib

import pytest

import fitsstream as fs
from fitsstream import stages
from fitsstream.live import indi, wire
from fitsstream.live.indi_xml import LONGEST_TAG, FrameEnd, FrameStart, Scanner
from tests.live.peers import CAMERA, blob, contents, cut_off, described, each_way, night
from tests.support import COMMAND, noise, piped, primary, ragged
from tests.support.network import PATIENCE, frame, started, until

A, B, C = (frame(n) for n in range(3))
TILED = piped(primary(axes=(40, 40), bitpix=16, data=noise(3200)), stages.compress())


def scanned(data, device=CAMERA):
    """Each frame's bytes or fault, which must not depend on how the stream is cut up."""
    results = []
    for chunks in ([data], ragged(data, most=50), [data[n : n + 1] for n in range(len(data))]):
        scanner, found = Scanner(device), []
        for said in (said for chunk in chunks for said in scanner.feed(chunk)):
            if isinstance(said, FrameStart):
                found.append(b"")
            elif isinstance(said, bytes):
                found[-1] += said
            elif isinstance(said, FrameEnd):
                found[-1] = said.fault or found[-1]
        results.append(found)
    assert results[0] == results[1] == results[2]
    return results[0]


@pytest.mark.parametrize("size", [1, 2, 3, 200])
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"wrap": True},
        {"padding": 1},
        {"padding": 100, "len": None},
        {"padding": 100, "kind": ".fits.fz", "size": 9999},
        {"kind": ".FITS.fz", "size": 1, "len": None},
        {"size": None, "len": None},
    ],
    ids=str,
)
def test_a_frame_is_decoded_however_it_is_spelled(size, how):
    assert scanned(described() + blob(noise(size), **how) * 2) == [noise(size)] * 2


def test_only_the_frames_of_the_device_count():
    others = blob(b"guider", device="CCD Simulator 2") + blob(b"raw", ".cr2") + blob(b"")
    idle = b'<setBLOBVector device="CCD Simulator"><oneBLOB size="3" format=".fits"/>'
    stray = b'</setBLOBVector><oneBLOB size="3" format=".fits">AAAA</oneBLOB>'
    chatter = b"<!-- <oneBLOB> isn't --><message message=\"a > b, '<c'\"/>"
    two = blob(b"one").replace(b"</setBLOBVector>", b"") + blob(b"two").split(b"\n", 1)[1]
    assert scanned(others + idle + stray + chatter + two) == [b"one", b"two"]


def test_only_the_escapes_of_xml_itself_are_known():
    assert scanned(blob(b"x", device="A&amp;&#66;&#x43;&apos;"), "A&BC'") == [b"x"]
    assert scanned(blob(b"x", device="&camera;")) == []


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (blob(b"abcdef", len=9), "has 6 of the 9 bytes"),
        (blob(b"abcdef").replace(b"YWJj", b"YW&j"), "base64"),
        (blob(b"abcdef").replace(b"YWJj", b"YQ=="), "base64"),
        (blob(b"abcdef").replace(b"YWJj", b"===="), "base64"),
        (blob(b"abcdef", ".fits.z", len=None).replace(b"YWJj", b"YWJ"), "base64"),
        (blob(b"abcdef").partition(b"ZGVm")[0], "cut short"),
    ],
    ids=len,
)
def test_a_bad_frame_costs_only_itself(bad, fault):
    first, second = scanned(bad + blob(b"good"))
    assert fault in first and second == b"good"


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (b'<!DOCTYPE x [<!ENTITY a "aa">]>', fs.FormatError, "DTD"),
        (b"<a><![CDATA[x]]>", fs.FormatError, "CDATA"),
        (b"<a <b>", fs.FormatError, "not closed"),
        (b"<a b='" + b"c" * LONGEST_TAG + b"'>", fs.LimitError, "more than"),
        (b"<" + b"a" * LONGEST_TAG, fs.LimitError, "more than"),
        (b"<!--" + b"-" * LONGEST_TAG, fs.LimitError, "more than"),
    ],
    ids=range(6),
)
def test_what_is_refused(text, error, message):
    for chunks in ([text], ragged(text)):
        scanner = Scanner(CAMERA)
        with pytest.raises(error, match=message):
            [said for chunk in chunks for said in scanner.feed(chunk)]


@pytest.mark.parametrize(
    ("opening", "endless"),
    [
        (b"", b"<a%d>"),
        (b"<oneText>", b"text%d"),
        (blob(b"x", len=1 << 40).partition(b"eA==")[0], b"%08d"),
    ],
    ids=["nesting", "text", "frame"],
)
def test_nothing_piles_up(opening, endless):
    scanner = Scanner(CAMERA)
    list(scanner.feed(opening))
    tracemalloc.start()
    for n in range(100):
        list(scanner.feed((endless % n).ljust(200) * 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


@each_way
def test_each_frame_is_passed_on_as_it_comes(server, how, tmp_path):
    packed = zlib.compress(B)
    frames = [
        blob(A, wrap=True),
        blob(packed, ".fits.z", size=len(B), padding=999),
        blob(packed, ".fits.z", size=len(B), len=None, padding=999),
        blob(TILED, ".fits.fz", name="CCD2", size=10**6, padding=5000),
    ]
    others = blob(C, device="Guider") + blob(b"JFIF", ".jpg")
    with night(server.indi, tmp_path, how) as run, server.greet() as sock:
        for count, each in enumerate(frames, 1):
            for chunk in ragged(others + each, count):
                sock.sendall(chunk)
            run.has(count)
        run.stop()
        run.wait()
    assert (run.files, run.codes) == ([A, B, B, TILED], ["other-format"])
    assert re.fullmatch(r"\d{8}T\d{6}\.\d{6}Z-CCD2\.fits", max(tmp_path.iterdir()).name)
    assert server.asked == (
        b'<getProperties version="1.7" device="CCD Simulator"/>\n'
        b'<enableBLOB device="CCD Simulator">Also</enableBLOB>\n'
    )


def test_a_name_is_escaped_both_ways(server, tmp_path):
    url, spelled = server.indi.replace(CAMERA, 'A%20%23"1"/&?'), "A #&quot;1&quot;/&amp;?"
    with night(url, tmp_path) as run, server.greet(spelled) as sock:
        sock.sendall(blob(A, device=spelled, name="../x"))
        run.has(1)
    assert run.files == [A] and f'device="{spelled}"'.encode() in server.asked


@each_way
def test_it_outlives_its_server(server, how, tmp_path):
    with night(server.indi, tmp_path, how) as run:
        sock = server.greet()
        sock.sendall(blob(A) + blob(B)[:9000])
        cut_off(sock)
        with server.greet() as sock:
            sock.sendall(blob(b"not FITS") + blob(B) + b"<!DOCTYPE a>")
            with server.greet() as sock:
                sock.sendall(blob(C))
                run.has(3)
                run.stop()
                run.wait()
    assert run.files == [A, B, C] and B.startswith(run.kept[0]) and run.kept[1] == b"not FITS"
    assert sorted(run.codes) == ["bad-file", "bad-file", "reconnecting"]


def test_a_device_that_the_server_lacks_is_waited_for(server, monkeypatch, tmp_path):
    monkeypatch.setattr(indi, "ANSWER", 0.05)
    with night(server.indi, tmp_path) as run, server.greet("Telescope") as sock:
        until(lambda: run.codes)
        sock.sendall(described() + blob(A))
        run.has(1)
        run.stop()
        run.wait()
    assert run.codes == ["no-such-device"] and repr(CAMERA) in run.warnings[0].message


def test_chatter_does_not_put_off_the_end(server, tmp_path):
    with night(server.indi, tmp_path, idle=1) as run, server.greet() as sock:
        sock.sendall(blob(A))
        with pytest.raises(ConnectionError):
            until(lambda: sock.sendall(described()))
    assert run.files == [A]


def test_a_frame_that_stalls_is_kept_aside_at_the_end(server, monkeypatch, tmp_path):
    monkeypatch.setattr(wire, "LAST_SILENCE", 0.3)
    with night(server.indi, tmp_path) as run, server.greet() as sock:
        sock.sendall(blob(A) + blob(B)[:9000])
        run.has(1)
        run.stop()
        run.wait()
    assert (run.files, run.codes) == ([A], ["bad-file"]) and B.startswith(run.kept[0])


def test_the_shell_finishes_the_frame_in_hand(server, tmp_path):
    command = [*COMMAND, "pipe", server.indi, tmp_path, "--name", "{FRAME}.fits"]
    with started(*command, stderr=subprocess.PIPE) as process, server.greet() as sock:
        sock.sendall(blob(A) + blob(B)[:9000])
        until((tmp_path / "0.fits").exists)
        process.terminate()
        sock.sendall(blob(B)[9000:])
        assert (process.wait(PATIENCE), process.stderr.read()) == (0, b"")
    assert contents(tmp_path) == [A, B]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("indi://127.0.0.1:1", "HOST:PORT/DEVICE"),
        ("indi://me:secret@127.0.0.1:1/CCD", "HOST:PORT/DEVICE"),
        ("indi://127.0.0.1:1/CCD%0A", "HOST:PORT/DEVICE"),
        ("indi://127.0.0.1:port/CCD", "Port"),
        ("indi://127.0.0.1:1/CCD#listen", "takes timeout"),
    ],
)
def test_a_bad_address(url, message, tmp_path):
    with pytest.raises(fs.UsageError, match=message) as caught:
        fs.read(url).run(tmp_path)
    assert "secret" not in str(caught.value)


def test_the_usual_port_and_no_sink(server):
    assert [indi._parsed(f"indi://{host}/CCD")[0].port for host in ("", "a", "[::1]")] == [7624] * 3
    with pytest.raises(fs.UsageError, match="for the source"):
        fs.read(A).run(server.indi)
