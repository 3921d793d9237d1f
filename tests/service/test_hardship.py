"""Kills, full and slow disks, crowds and stalls."""

import gzip
import os
import random
import signal
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import anyio
import pytest

import fitsstream as fs
from fitsstream.service import Receiver, send
from fitsstream.service.receiver import folder
from fitsstream.stages import tap
from tests.support import COMMAND, noise, primary, tool, unavailable
from tests.support.network import (
    HTTP,
    TCP,
    Folder,
    Proxy,
    certificates,
    connect,
    curl,
    deliver,
    each_backend,
    ending,
    frame,
    peak_mib,
    put,
    receiver_process,
    receiving,
    reset,
    seeded_faults,
    sha256,
    started,
    until,
)

A, B = frame(1), frame(2)
BIG = frame(3, 16_000_000)


def opening(way, site, name, size):
    """What precedes a file's bytes on a connection."""
    if way == "bare":
        return b""
    common = f"HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Length: {size}\r\n"
    if way == "put":
        return f"PUT /{name} {common}\r\n".encode()
    tus = "Tus-Resumable: 1.0.0"
    with connect(site.urls[0]) as sock:
        sock.sendall(f"POST / HTTP/1.0\r\n{tus}\r\nUpload-Length: {size}\r\n\r\n".encode())
        upload = ending(sock)[0].split(b"location: ")[1].split()[0].decode()
    kind = "Content-Type: application/offset+octet-stream"
    return f"PATCH {upload} {common}{tus}\r\n{kind}\r\nUpload-Offset: 0\r\n\r\n".encode()


def begin(way, site, size, name="a.fits"):
    """A connection on which the file's bytes come next. The site listens on HTTP, then TCP."""
    start = opening(way, site, name, size)
    (sock := connect(site.urls[way == "bare"])).sendall(start)
    return sock


def is_acknowledged(way, sock):
    if way == "bare":
        sock.shutdown(socket.SHUT_WR)
        return ending(sock) == (b"", True)
    return ending(sock)[0].startswith((b"HTTP/1.1 201", b"HTTP/1.1 204"))


each_way = pytest.mark.parametrize("way", ["bare", "put", "tus"])


@each_way
@each_backend
def test_a_header_reaches_a_stage_before_its_data_is_sent_and_a_stall_delays_nobody(
    way, backend, tmp_path
):
    seen = []
    stage = tap(lambda event: isinstance(event, fs.HeaderEvent) and seen.append(event.index))
    with (
        receiving(tmp_path, HTTP, TCP, stages=stage, backend=backend) as site,
        begin(way, site, len(A)) as stalled,
    ):
        stalled.sendall(A[:5760])
        until(lambda: seen == [0, 1])
        with begin(way, site, len(B), "b.fits") as other:
            other.sendall(B)
            assert is_acknowledged(way, other)
        assert list(site.files().values()) == [B]
        stalled.sendall(A[5760:])
        assert is_acknowledged(way, stalled)
    assert sorted(site.files().values()) == sorted([A, B])


@each_way
def test_a_slow_disk_slows_the_sender(way, tmp_path, monkeypatch):
    disk, write_at = threading.Event(), folder.write_at
    size, block, taken = 2880 * 16_000, bytes(2880 * 100), 0
    with receiving(tmp_path, HTTP, TCP) as site, begin(way, site, 2880 + size) as sock:
        monkeypatch.setattr(folder, "write_at", lambda *args: (disk.wait(), write_at(*args)))
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
            sock.sendall(primary(axes=(size,)))
            sock.settimeout(0.3)
            with suppress(TimeoutError):
                while taken < size:
                    taken += sock.send(block[: size - taken])
            assert curl(f"{site.url}/health").status == 200
        finally:
            disk.set()
        assert taken < size / 2  # the kernel's buffers, and a share of 2 MiB
        sock.settimeout(60)
        sock.sendall(bytes(size - taken))
        assert is_acknowledged(way, sock)


def test_two_hundred_senders_of_tightly_packed_files_fit_too(tmp_path):
    packed, count = gzip.compress(primary(axes=(2880, 1500), data=bytes(2880 * 1500))), 200
    with receiver_process(tmp_path / "in", HTTP, TCP) as site, ExitStack() as stack:
        ways = [["bare", "put"][number % 2] for number in range(count)]
        socks = [
            stack.enter_context(begin(way, site, len(packed), f"{n}.fits.gz"))
            for n, way in enumerate(ways)
        ]
        for sock in socks:
            sock.sendall(packed[:-4])
        for sock in socks:
            sock.sendall(packed[-4:])
        assert all(map(is_acknowledged, ways, socks))
        assert peak_mib(site.process) < 256


def test_two_hundred_senders_fit_in_256_mib(tmp_path):
    data, pem, count = frame(5, 1_000_000), certificates(tmp_path), 200
    context = ssl.create_default_context(cafile=pem.ca)

    def sender(number):
        way = ["bare", "put", "tus", "https"][number % 4]
        if way == "https":
            sock = context.wrap_socket(connect(site.urls[2]), server_hostname="127.0.0.1")
            sock.sendall(opening("put", site, f"{number}.fits", len(data)))
        else:
            sock = begin(way, site, len(data), f"{number}.fits")
        with sock:
            sock.sendall(data[:9000])
            until(lambda: all_in.is_set())
            sock.sendall(memoryview(data)[9000:])
            return is_acknowledged(way, sock)

    all_in, urls = threading.Event(), (HTTP, TCP, f"https://:0#cert={pem.server}")
    with (
        receiver_process(tmp_path / "in", *urls, args=["checksum"]) as site,
        ThreadPoolExecutor(count) as pool,
    ):
        results = pool.map(sender, range(count))
        until(lambda: site.unfinished() == count * 9000)
        all_in.set()
        assert list(results) == [True] * count
        assert peak_mib(site.process) < 256
    assert [line["sha256"] for line in site.log()] == [sha256(data)] * count
    assert set(site.files().values()) == {data}


@pytest.mark.parametrize("seed", range(2))
def test_through_a_harmful_proxy_every_named_or_acknowledged_file_is_whole(seed, tmp_path):
    files = [frame(n, 50_000) for n in range(12)]
    kinds = random.Random(seed).sample(["cut", "cut", "flip", "flip", "flip", "stall"], 6)
    for url in (TCP, HTTP):
        acknowledged = []
        faults = seeded_faults(seed, sum(map(len, files)) // 2, kinds)
        # On a bare socket only the FITS checksums can tell of a flip, so they must be binding.
        options = {"strict": url == TCP, "name": "{FRAME}.fits"}
        with (
            receiving(tmp_path / url[:3], url, **options) as site,
            Proxy(site.url, faults) as proxy,
        ):
            for number, data in enumerate(files):
                (path := tmp_path / f"{number}.fits").write_bytes(data)
                with suppress(fs.FitsError):
                    anyio.run(lambda path=path: send(path, to=f"{proxy.url}#timeout=0.4"))
                    acknowledged.append(path.name)
        stored = site.files()
        assert proxy.faults == []
        assert len(acknowledged) >= 4
        assert stored.keys() >= set(acknowledged)
        assert all(data == files[int(name[:-5])] for name, data in stored.items())


def test_a_killed_receiver_loses_nothing_that_it_acknowledged(tmp_path):
    (path := tmp_path / "big.fits").write_bytes(BIG)
    with ExitStack() as stack:
        site = stack.enter_context(receiver_process(tmp_path / "in", HTTP, TCP))
        assert put(f"{site.url}/a.fits", A).status == 201
        bare = stack.enter_context(begin("bare", site, len(B)))
        bare.sendall(B[:2880])
        until(site.unfinished)

        def kill():
            until(lambda: site.unfinished() > 0.7 * len(BIG))
            site.process.kill()

        proxy = stack.enter_context(Proxy(site.url, [(len(BIG) * 3 // 4, kill)]))
        pool = stack.enter_context(ThreadPoolExecutor(1))
        sending = pool.submit(anyio.run, lambda: send(path, to=proxy.url + "#retries=12"))
        assert site.process.wait(60) == -signal.SIGKILL
        assert ending(bare) == (b"", False)
        assert site.files() == {"a.fits": A}
        with receiving(tmp_path / "in", site.url):
            assert sending.result()[0].sha256 == sha256(BIG)
    assert site.files() == {"a.fits": A, "big.fits": BIG}
    assert site.quarantined() == [
        (B[:2880], "the receiver was killed before the file was complete")
    ]
    assert proxy.passed < 1.06 * len(BIG)


def test_a_killed_sender_goes_on_from_where_it_was(tmp_path):
    (path := tmp_path / "big.fits").write_bytes(BIG)

    def kill():
        until(lambda: site.unfinished() > 0.7 * len(BIG))
        process.kill()

    with (
        receiving(tmp_path / "in", HTTP) as site,
        Proxy(site.url, [(len(BIG) * 3 // 4, kill)]) as proxy,
    ):
        with started(*COMMAND, "send", path, proxy.url) as process:
            assert process.wait(60) == -signal.SIGKILL
        assert site.files() == {}
        anyio.run(lambda: send(path, to=proxy.url))
    assert site.files() == {"big.fits": BIG}
    assert proxy.passed < 1.06 * len(BIG)


def test_a_full_disk_acknowledges_nothing_and_an_upload_goes_on_when_there_is_room(tmp_path):
    """The disk is a small tmpfs that only the receiver's process has."""
    (disk := tmp_path / "disk").mkdir()
    mount = f'mount -t tmpfs -o size=6m small "{disk}" && exec "$@"'
    prefix = [tool("unshare"), "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        unavailable("a private mount is not allowed here")
    (path := tmp_path / "big.fits").write_bytes(data := frame(4, 3_000_000))
    with receiver_process(disk, HTTP, TCP, prefix=prefix) as site, Proxy(site.url) as proxy:
        inside = Folder(f"/proc/{site.process.pid}/root{disk}")
        assert put(f"{site.url}/a.fits", A).status == 201
        (filler := inside.path / ".fitsstream" / "filler").write_bytes(bytes(3_500_000))
        with pytest.raises(fs.TransportError, match=r"507.*No space left"):
            anyio.run(lambda: send(path, to=site.url + "#retries=1"))
        kept = inside.unfinished()
        with suppress(OSError), open(filler, "ab", 0) as file:
            while True:
                file.write(bytes(1 << 16))
        assert curl(f"{site.url}/health").status == 503
        assert put(f"{site.url}/b.fits", B).status == 507
        said, orderly = deliver(site.urls[1], B)
        assert (b"No space left" in said, orderly) == (True, False)
        assert inside.files() == {"a.fits": A}
        filler.unlink()
        anyio.run(lambda: send(path, to=proxy.url))
        assert inside.files() == {"a.fits": A, "big.fits": data}
        assert [line["name"] for line in inside.log() if line["status"] == "stored"] == [
            "a.fits",
            "big.fits",
        ]
    assert kept > 0
    assert proxy.passed < len(data) - kept + 2000


def test_sigterm_lets_files_in_flight_finish_and_takes_no_new_ones(tmp_path):
    with (
        receiver_process(tmp_path / "in", HTTP, TCP, args=["--grace", "60"]) as site,
        ExitStack() as stack,
    ):
        ways = {
            way: stack.enter_context(begin(way, site, len(A))) for way in ("bare", "put", "tus")
        }
        stuck = stack.enter_context(begin("bare", site, len(B)))
        for sock in (*ways.values(), stuck):
            sock.sendall(A[:9000])
        until(lambda: site.unfinished() == 4 * 9000)
        site.process.terminate()
        until(lambda: curl(f"{site.url}/health").status == 503)
        assert put(f"{site.url}/late.fits", B).status == 503
        for way, sock in ways.items():
            sock.sendall(A[9000:])
            assert is_acknowledged(way, sock)
        site.process.terminate()  # which ends the grace
        assert site.process.wait(30) == 0
        assert not ending(stuck)[1]
    assert list(site.files().values()) == [A] * 3
    assert site.quarantined() == [(A[:9000], "the receiver stopped before the file was complete")]


@pytest.mark.anyio
async def test_cancelling_cuts_every_way_in_at_once(tmp_path):
    site, socks = Folder(tmp_path), {}

    def start():
        for way in ("bare", "put", "tus"):
            socks[way] = stack.enter_context(begin(way, site, len(A)))
            socks[way].sendall(A[:9000])
        until(lambda: site.unfinished() == 3 * 9000)

    with ExitStack() as stack:
        with anyio.CancelScope() as scope:
            async with Receiver(tmp_path, HTTP, TCP, grace=1000) as receiver:
                site.urls = receiver.urls
                await anyio.to_thread.run_sync(start)
                scope.cancel()
                await anyio.sleep_forever()
        assert not any(is_acknowledged(way, socks[way]) for way in ("put", "tus"))
        assert not ending(socks["bare"])[1]
    assert [data for data, _ in site.quarantined()] == [A[:9000]] * 2
    assert (site.files(), site.unfinished()) == ({}, 9000)


def test_peers_that_vanish_or_talk_nonsense_leave_the_receiver_standing(tmp_path):
    pem = certificates(tmp_path)
    urls = HTTP, TCP, f"tls://:0#cert={pem.server}", f"https://:0#cert={pem.server}"
    with receiver_process(tmp_path / "in", *urls) as site:
        for url in site.urls * 3:
            reset(connect(url))
            connect(url).close()
            deliver(url, noise(300))
        for url in site.urls:
            options = f"#ca={pem.ca}" * url.startswith(("tls", "https"))
            fs.read(A).run(url + options)
        site.process.terminate()
        assert site.process.wait(60) == 0
        assert b"Traceback" not in site.process.stderr.read()
    assert list(site.files().values()) == [A] * 4


def test_the_options_of_the_command_reach_the_receiver(tmp_path):
    (tmp_path / "token").write_text("sesame\n")
    args = f"--token-file {tmp_path}/token --strict --max-size 1M -k FRAME"
    args += " select SCI --name {FRAME}.fits"
    environment = os.environ | {"FITSSTREAM_TOKEN": "overruled"}
    with receiver_process(tmp_path / "in", "http://:0", args=args.split(), env=environment) as site:
        assert site.url.startswith("http://127.0.0.1:")
        bearer = "-H", "Authorization: Bearer sesame"
        assert put(site.url, A).status == 401
        assert put(site.url, A.replace(b"SCI ", b"sci "), *bearer).status == 422
        assert put(site.url, primary(axes=(2**20,)), *bearer).status == 413
        receipt = put(site.url, A, *bearer).json
        site.process.terminate()
        assert site.process.wait(60) == 0
        assert b"expected a valid bearer token" in site.process.stderr.read()
    assert (receipt["name"], receipt["keywords"]) == ("1.fits", {"FRAME": 1})
