"""The receiver's tcp, tls and unix sockets, and what is common to every way in."""

import gc
import gzip
import os
import re
import socket
import subprocess
import threading
import tracemalloc

import anyio
import pytest

import fitsstream as fs
from fitsstream.service import Receiver
from fitsstream.stages import checksum, select
from fitsstream.stages import set as set_keyword
from tests.support import assert_valid, extension, headers_of, piped, primary, ragged, tool
from tests.support.network import (
    HTTP,
    TCP,
    certificates,
    connect,
    deliver,
    each_backend,
    ending,
    flipped,
    frame,
    receiving,
    reset,
    sha256,
    until,
)

A, B, C = frame(1), frame(2), frame(3)
ASSENT = (b"", True)


@each_backend
def test_socat_sends_many_files_on_each_kind_of_socket(backend, tmp_path):
    pem = certificates(tmp_path)
    urls = TCP, f"tls://:0#cert={pem.server},ca={pem.ca}", f"unix://{tmp_path}/s"
    with receiving(
        tmp_path / "in", *urls, backend=backend, keywords=["FRAME", "EXTNAME", "NO"]
    ) as site:
        for place in (
            site.urls[0].replace("://", ":"),
            site.urls[1].replace("tls://", "openssl:") + f",cert={pem.client},cafile={pem.ca}",
            f"unix-connect:{tmp_path}/s",
        ):
            count = len(site.log())
            subprocess.run([tool("socat"), "-u", "-", place], input=A + B + C, check=True)
            site.log(count + 3)
    files, log = site.files(), site.log()
    assert list(files.values()) == [A, B, C] * 3
    assert all(re.fullmatch(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{8}\.fits", name) for name in files)
    assert [line["name"] for line in log] == list(files)
    assert re.fullmatch(r"127\.0\.0\.1:\d+", log[1].pop("peer"))
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+Z", log[1].pop("time"))
    assert log[1] == {
        "version": 1,
        "status": "stored",
        "name": list(files)[1],
        "bytes": len(B),
        "hdus": 2,
        "sha256": sha256(B),
        "stored_sha256": sha256(B),
        "keywords": {"FRAME": 2, "EXTNAME": "SCI", "NO": None},
        "warnings": [],
        "error": None,
        "quarantine": None,
    }
    assert not (tmp_path / "s").exists()


def test_ragged_packed_and_empty_connections(tmp_path):
    with receiving(tmp_path, TCP) as site:
        assert deliver(site.url) == ASSENT
        assert deliver(site.url, *ragged(A + B)) == ASSENT
        assert list(site.files().values()) == [A, B]  # by the time of the assent
        assert deliver(site.url, gzip.compress(C + A)) == ASSENT
        assert list(site.files().values()) == [A, B, C, A]


@each_backend
@pytest.mark.parametrize("kept", [3, 100, 2880, 9000, len(B)])
def test_a_reset_quarantines_its_file_and_no_other(kept, backend, tmp_path):
    with receiving(tmp_path, TCP, backend=backend) as site, connect(site.url) as other:
        other.sendall(C[:5000])
        with connect(site.url) as sock:
            sock.sendall(A + B[:kept])
            until(
                lambda: site.unfinished() >= 5000 + (kept > 3) * kept and (kept == 3 or site.log())
            )
            reset(sock)
        site.log(2)
        other.sendall(C[5000:])
        other.shutdown(socket.SHUT_WR)
        assert ending(other) == ASSENT
    assert list(site.files().values()) == [A, C]
    [(data, reason)] = site.quarantined()
    assert (data, "reset" in reason) == (B[:kept], True)
    assert site.unfinished() == 0


def test_damage_is_kept_and_the_files_after_it_are_taken(tmp_path):
    broken, junk = B.replace(b"BITPIX", b"BITPIZ"), b"GET / HTTP/1.1\r\n" * 300
    with receiving(tmp_path, TCP) as site:
        said, orderly = deliver(site.url, *ragged(junk + A + broken + C + A[:9000]))
    assert said.startswith(b"fitsstream: error: ") and b"expected a FITS file" in said
    assert not orderly
    assert list(site.files().values()) == [A, C]
    data, reasons = zip(*site.quarantined(), strict=True)
    assert data == (junk, broken, A[:9000])
    assert "no BITPIX" in reasons[1] and "ends after 3240 of 20000 data bytes" in reasons[2]


@pytest.mark.parametrize("scheme", ["tcp", "unix"])
def test_a_stale_checksum_is_a_warning_unless_strict(scheme, tmp_path):
    stale, url = flipped(A, 9000), TCP if scheme == "tcp" else f"unix://{tmp_path}/s"
    with receiving(tmp_path / "lenient", url) as site:
        fs.read(stale).run(site.url)
    [line] = site.log()
    assert site.files() == {line["name"]: stale}
    assert [(w["code"], w["hdu"]) for w in line["warnings"]] == [
        ("stale-datasum", 1),
        ("stale-checksum", 1),
    ]
    with (
        receiving(tmp_path / "strict", url, strict=True) as site,
        pytest.raises(fs.TransportError, match=r"refused: .*\[stale-datasum\]"),
    ):
        fs.read(stale, B).run(site.url)
    assert list(site.files().values()) == [B]
    assert [data for data, _ in site.quarantined()] == [stale]


def test_a_long_connection_leaves_nothing_for_the_garbage_collector(tmp_path):
    with receiving(tmp_path, TCP) as site:
        deliver(site.url, A)
        gc.disable()
        tracemalloc.start()
        try:
            assert deliver(site.url, *[A] * 40) == ASSENT
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
            gc.enable()
    assert held < 10 * len(A)


def test_a_template_names_files_and_never_leaves_the_folder(tmp_path):
    m31, other = frame(1, OBJECT="M 31"), frame(1, size=99, OBJECT="M 31")
    sly = frame(2, OBJECT="../../x")
    with receiving(tmp_path / "in", TCP, name="{OBJECT}/{EXTNAME}-{FRAME}.fits") as site:
        reserved = frame(OBJECT="quarantine")
        assert deliver(site.url, m31, m31, other, other, sly, A, reserved) == ASSENT
    log = site.log()
    assert [(line["status"], line["name"]) for line in log[:5]] == [
        ("stored", "M_31/SCI-1.fits"),
        ("duplicate", "M_31/SCI-1.fits"),
        ("stored", f"M_31/SCI-1-{sha256(other)[:12]}.fits"),
        ("duplicate", f"M_31/SCI-1-{sha256(other)[:12]}.fits"),
        ("stored", "_._.._x/SCI-2.fits"),
    ]
    assert [line["warnings"][0]["code"] for line in log[5:]] == ["name-template"] * 2
    assert sorted(site.files().values()) == sorted([m31, other, sly, A, reserved])
    assert os.listdir(tmp_path) == ["in"]


def test_a_template_may_ask_for_packing(tmp_path):
    with receiving(tmp_path, TCP, name="{FRAME}.fits.gz") as site:
        assert deliver(site.url, A, primary()) == ASSENT
    unpacked = {name: gzip.decompress(data) for name, data in site.files().items()}
    assert unpacked.pop("1.fits.gz") == A
    assert [(name[-8:], data) for name, data in unpacked.items()] == [(".fits.gz", primary())]


@each_backend
def test_stages_make_the_file_and_a_failure_keeps_what_was_sent(backend, tmp_path):
    stages = select("SCI") | set_keyword(SITE="north") | checksum()
    with receiving(tmp_path / "in", TCP, stages=stages, backend=backend) as site:
        assert not deliver(site.url, A, primary(), B)[1]
    stored = list(site.files().values())
    assert stored == [piped(A, stages), piped(B, stages)]
    assert headers_of(stored[0])[0]["SITE"] == "north"
    assert_valid(stored[0], tmp_path)
    assert (site.log()[0]["sha256"], site.log()[0]["stored_sha256"]) == (
        sha256(A),
        sha256(stored[0]),
    )
    assert [data for data, _ in site.quarantined()] == [primary()]
    assert list(site.path.glob(".fitsstream/incoming/*")) == []


def test_stages_that_raise_consume_or_hide_a_fault(tmp_path):
    @fs.stage
    async def wayward(events):
        try:
            async for event in events:
                if isinstance(event, fs.HeaderEvent) and event.header.get("FRAME") == 1:
                    raise KeyError("boom")
                if isinstance(event, fs.HeaderEvent) and event.header.get("FRAME") == 2:
                    return
        except fs.FitsError:
            return
        return
        yield

    with receiving(tmp_path, TCP, stages=wayward()) as site:
        assert not deliver(site.url, A, B, C, C[:9000])[1]
        assert not deliver(site.url, B[:9000])[1]
    statuses = ["quarantined", "consumed", "consumed", "quarantined", "quarantined"]
    assert [line["status"] for line in site.log()] == statuses
    data, reason = site.quarantined()[0]
    assert data == A and "HDU 0: the stage wayward raised KeyError: 'boom', at " in reason
    assert site.files() == {}


def test_a_file_is_on_disk_before_it_has_a_name_and_named_before_the_assent(tmp_path, monkeypatch):
    steps, real = [], {name: getattr(os, name) for name in ("fsync", "link")}

    def fsync(fd):
        steps.append(re.sub(r".*\.part", "part", os.readlink(f"/proc/self/fd/{fd}")))
        real["fsync"](fd)

    with receiving(tmp_path, TCP) as site:
        monkeypatch.setattr(os, "fsync", fsync)
        monkeypatch.setattr(os, "link", lambda *paths: (steps.append("link"), real["link"](*paths)))
        assert deliver(site.url, A) == ASSENT
        assert steps[:4] == ["part", "link", str(tmp_path), str(tmp_path / "receipts.jsonl")]


@each_backend
def test_a_gap_stores_the_last_file_while_the_connection_stays(backend, tmp_path):
    late = extension("IMAGE", axes=(3,), data=b"abc")
    with (
        receiving(tmp_path, TCP, file_gap=0.05, backend=backend) as site,
        connect(site.url) as sock,
    ):
        sock.sendall(A)
        site.log(1)
        sock.sendall(late)
        assert site.log(2)[1]["warnings"][0]["code"] == "late-extension"
        sock.shutdown(socket.SHUT_WR)
        assert ending(sock) == ASSENT
    first, second = site.files().values()
    assert (first, second[2880:]) == (A, late)


def test_the_limits_refuse_clearly(tmp_path):
    with receiving(tmp_path / "idle", TCP, idle=0.1) as site, connect(site.url) as sock:
        sock.sendall(primary())
        said, orderly = ending(sock)
        assert (b"idle for 0.1 seconds" in said, orderly, site.files()) == (True, False, {})

    with receiving(tmp_path / "size", TCP, max_size=10**5) as site:
        for data in (primary(axes=(10**9,)), gzip.compress(primary() + bytes(10**6))):
            with connect(site.url) as sock:
                sock.sendall(data)
                assert b"over the limit of 100000 bytes" in ending(sock)[0]

    with receiving(tmp_path / "many", TCP, max_connections=1) as site, connect(site.url) as first:
        first.sendall(A[:100])
        until(site.unfinished)
        with connect(site.url) as second:
            second.sendall(b"S")
            assert ending(second) == (
                b"fitsstream: error: the receiver is at its limit of 1 connections\n",
                False,
            )
        reset(first)
        until(lambda: deliver(site.url, B) == ASSENT)

    with receiving(tmp_path / "full", TCP, max_quarantine=30_000) as site:
        assert b"not kept" not in deliver(site.url, A[:20_000])[0]
        assert b"not kept: the quarantine's limit is 30000" in deliver(site.url, B[:20_000])[0]
        assert [data for data, _ in site.quarantined()] == [A[:20_000]]
        for each in site.path.glob("quarantine/*"):
            each.unlink()
        deliver(site.url, C[:20_000])
    assert [line["status"] for line in site.log()] == ["quarantined", "discarded", "quarantined"]


def test_a_stranger_cannot_send_over_tls_or_hold_up_others(tmp_path):
    pem = certificates(tmp_path)
    with (
        receiving(tmp_path / "in", f"tls://:0#cert={pem.server},ca={pem.ca}") as site,
        connect(site.url),
    ):
        with pytest.raises(fs.TransportError):
            fs.read(A).run(f"{site.url}#ca={pem.ca},cert={pem.stranger}")
        fs.read(B).run(f"{site.url}#ca={pem.ca},cert={pem.client}")
    assert list(site.files().values()) == [B]


@pytest.mark.anyio
async def test_leaving_the_block_lets_files_finish_for_a_bounded_time(tmp_path):
    receipts = []

    def finish(sock):
        until(lambda: leaving.is_set())
        sock.sendall(A[9000:])
        sock.shutdown(socket.SHUT_WR)

    leaving = threading.Event()
    receiver = Receiver(tmp_path, TCP, grace=1.5, on_receipt=receipts.append)
    async with receiver:
        brisk, stuck, silent = (connect(receiver.urls[0]) for _ in range(3))
        brisk.sendall(A[:9000])
        stuck.sendall(B[:9000])
        parts = tmp_path / ".fitsstream" / "incoming"
        await anyio.to_thread.run_sync(until, lambda: len(os.listdir(parts)) == 2)
        (thread := threading.Thread(target=finish, args=[brisk])).start()
        leaving.set()
    thread.join()
    with brisk, stuck, silent:
        assert ending(brisk) == ASSENT
        assert (
            ending(stuck)
            == ending(silent)
            == (b"fitsstream: error: the receiver is stopping\n", False)
        )
    assert [(each.status, each.bytes) for each in receipts] == [
        ("stored", len(A)),
        ("quarantined", 9000),
    ]


def test_a_folder_has_one_receiver_and_a_known_format(tmp_path):
    with (
        receiving(tmp_path, TCP),
        pytest.raises(fs.TransportError, match="another receiver"),
        receiving(tmp_path, TCP),
    ):
        pass
    mark = tmp_path / ".fitsstream" / "version"
    assert mark.read_text() == "fitsstream receiver 1\n"
    mark.write_text("fitsstream receiver 2\n")
    with pytest.raises(fs.TransportError, match="its format is"), receiving(tmp_path, TCP):
        pass


# A Receiver binds nothing until its block is entered, so these touch no network.
@pytest.mark.parametrize(
    ("url", "options", "allowed"),
    [
        ("tcp://:1", {}, True),
        ("tcp://localhost:1", {}, True),
        ("http://[::1]:1", {}, True),
        ("tcp://0.0.0.0:1", {"token": "t"}, False),
        ("tcp://0.0.0.0:1", {"insecure": True}, True),
        ("tls://[::]:1#cert=a", {"token": "t"}, False),
        ("tls://[::]:1#cert=a,ca=b", {}, True),
        ("http://0.0.0.0:1", {}, False),
        ("https://0.0.0.0:1#cert=a", {}, False),
        ("https://0.0.0.0:1#cert=a", {"token": "t"}, True),
        ("https://0.0.0.0:1#cert=a,ca=b", {}, True),
    ],
)
def test_beyond_loopback_it_needs_a_guard(url, options, allowed, tmp_path):
    if allowed:
        assert Receiver(tmp_path, url, **options).urls == ()
    else:
        with pytest.raises(ValueError, match="--insecure"):
            Receiver(tmp_path, url, **options)


@pytest.mark.parametrize(
    ("url", "options", "complaint"),
    [
        (HTTP + "#ca=b", {}, "need https"),
        (HTTP + "/in", {}, "no path"),
        (HTTP + "#token-file=t", {}, "--token-file"),
        (HTTP, {"token": ""}, "one word"),
        (TCP, {"name": "../{A}.fits"}, "starts with a dot"),
        (TCP, {"name": "{A.fits"}, "braces"),
        (TCP, {"file_gap": 5, "idle": 5}, "shorter"),
    ],
)
def test_options_that_cannot_work(url, options, complaint, tmp_path):
    with pytest.raises(ValueError, match=complaint):
        Receiver(tmp_path, url, **options)
