"""A receiver with more to do than it can do at once, or with too few descriptors."""

import bz2
import gzip
import http.client
import os
import resource
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import anyio
import pytest
from prometheus_client.parser import text_string_to_metric_families

import fitsstream as fs
from benchmarks import load
from fitsstream.core import parser
from fitsstream.service.receiver import budget, unpacking
from fitsstream.stages import checksum, tap
from tests.service.test_hardship import begin, each_way, is_acknowledged
from tests.support import primary
from tests.support.network import (
    HTTP,
    PATIENCE,
    TCP,
    connect,
    curl,
    deliver,
    each_backend,
    ending,
    frame,
    port_of,
    put,
    receiver_process,
    receiving,
    reset,
    sha256,
    until,
)

A, B = frame(1), frame(2)


def gauge(site, name):
    families = text_string_to_metric_families(curl(f"{site.url}/metrics").body.decode())
    [family] = [each for each in families if each.name == f"fitsstream_{name}"]
    assert family.type == "gauge"
    return family.samples[0].value


def ask(site, method, path, body=None):
    link = http.client.HTTPConnection("127.0.0.1", port_of(site.url), timeout=PATIENCE)
    with closing(link):
        link.request(method, path, body)
        return link.getresponse().status


@pytest.fixture
def two_places(monkeypatch):
    monkeypatch.setattr(budget, "_MEMORY", 0)


@each_way
@each_backend
def test_stalled_senders_starve_nobody_and_no_stage_sees_a_file_twice(
    way, backend, two_places, tmp_path
):
    starts = []
    stage = tap(lambda event: isinstance(event, fs.FileStart) and starts.append(event))
    with (
        receiving(tmp_path, HTTP, TCP, stages=stage, backend=backend) as site,
        ExitStack() as stack,
    ):
        stalled = [stack.enter_context(begin(way, site, len(A), f"{n}")) for n in range(5)]
        for sock in stalled:
            sock.sendall(A[:9000])
        until(lambda: site.unfinished() == 5 * 9000 and starts)
        with begin(way, site, len(B)) as brisk:
            brisk.sendall(B)
            assert is_acknowledged(way, brisk)
        assert (len(starts), gauge(site, "files_at_work")) == (2, 1)
        for sock in stalled:
            sock.sendall(A[9000:])
            assert is_acknowledged(way, sock)
    assert (sorted(site.files().values()), len(starts)) == (sorted([B, *[A] * 5]), 6)


def test_waiting_for_a_place_is_not_idleness_and_bad_files_wait_too(two_places, tmp_path):
    go, ways = threading.Event(), ["bare", "put", "tus"] * 2

    async def hold(event):
        while not go.is_set():
            await anyio.sleep(0.01)

    with receiving(tmp_path, HTTP, TCP, stages=tap(hold), idle=2) as site, ExitStack() as stack:
        stack.callback(go.set)
        socks = []
        for number, way in enumerate(ways):
            socks.append(stack.enter_context(begin(way, site, len(A), f"{number}")))
            socks[-1].sendall(A)
            if way == "bare":
                socks[-1].shutdown(socket.SHUT_WR)
        until(lambda: gauge(site, "files_waiting") == 4)
        bad = stack.enter_context(begin("put", site, 9000, "bad"))
        bad.sendall(A[:9000])
        with connect(site.url) as silent:  # whose end shows that the idle time has passed
            ending(silent)
        assert (gauge(site, "files_waiting"), gauge(site, "files_at_work")) == (5, 2)
        go.set()
        for way, sock in zip(ways, socks, strict=True):
            assert ending(sock) == (b"", True) if way == "bare" else is_acknowledged(way, sock)
        assert ending(bad)[0].startswith(b"HTTP/1.1 422")
    assert list(site.files().values()) == [A] * 6
    assert [data for data, _ in site.quarantined()] == [A[:9000]]


def test_streams_that_are_dear_to_unpack_take_turns(tmp_path, monkeypatch):
    first, second = bz2.compress(A), bz2.compress(B)
    with receiving(tmp_path, TCP) as site, ExitStack() as stack:
        for _ in range(6):
            stack.enter_context(connect(site.url)).sendall(first)
        until(lambda: site.unfinished() == 6 * len(A))
        assert deliver(site.url, first, second) == (b"", True)
        assert not deliver(site.url, first, second[:-9])[1]
        assert list(site.files().values())[:3] == [A, B, A]
        monkeypatch.setattr(unpacking, "_LONG_LIVED", 0.1)
        count = len(site.log())
        stack.enter_context(connect(site.url)).sendall(second + first)  # and stays
        assert site.log(count + 1)[count]["stored_sha256"] == sha256(B)


@pytest.mark.parametrize(("stages", "mib"), [([], 256), (["compress"], 384)])
@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.large)])
def test_a_crowd_has_bounded_memory_and_threads(count, stages, mib, tmp_path):
    ways = ["bare", "put", "tus", "https"] * (count // 4)
    found = load.measure(ways, load.image(), stages, tmp_path)
    assert (found.stored, found.mib <= mib, found.threads <= 70) == (count, True, True), found


@pytest.mark.parametrize("stages", [None, checksum(), tap(print)], ids=["none", "ours", "async"])
def test_health_answers_while_a_header_is_being_checked(stages, tmp_path, monkeypatch):
    entered, go, quirks = threading.Event(), threading.Event(), parser.Parser._quirks

    def slow(*args):
        entered.set()
        assert go.wait(PATIENCE)
        return quirks(*args)

    monkeypatch.setattr(parser.Parser, "_quirks", slow)
    with receiving(tmp_path, HTTP, TCP, stages=stages) as site, ThreadPoolExecutor() as pool:
        bare = pool.submit(deliver, site.urls[1], gzip.compress(A))
        web = pool.submit(put, f"{site.url}/b", B)
        until(entered.is_set)
        assert (curl(f"{site.url}/health").status, site.log()) == (200, [])
        go.set()
        assert (bare.result(), web.result().status) == ((b"", True), 201)


def test_long_headers_take_turns_and_a_stalled_one_gives_way(tmp_path, monkeypatch):
    data, inside, counts = primary(*["COMMENT long"] * 45_000), [], []

    def counted(*args):
        inside.append(None)
        time.sleep(0.1)  # for the others to come in, if they could
        counts.append(len(inside))
        inside.pop()
        return ()

    monkeypatch.setattr(parser.Parser, "_quirks", counted)
    with receiving(tmp_path, HTTP) as site, begin("put", site, len(data)) as stalled:
        stalled.sendall(data[:-5760])
        until(lambda: site.unfinished() == len(data) - 5760)
        with ThreadPoolExecutor(4) as pool:
            packed = gzip.compress(data)
            assert set(pool.map(lambda n: ask(site, "PUT", f"/{n}", packed), range(4))) == {201}
        stalled.sendall(data[-5760:])
        assert is_acknowledged("put", stalled)
    assert counts == [1] * 5


def with_few_descriptors(path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    return receiver_process(path, HTTP, TCP, preexec_fn=limit)


def complaints(site):
    site.process.terminate()
    assert site.process.wait(PATIENCE) == 0
    return site.process.stderr.read().decode().splitlines()


def test_with_few_descriptors_a_crowd_takes_turns(tmp_path):
    with with_few_descriptors(tmp_path) as site, ThreadPoolExecutor(80) as pool:

        def sender(number):
            while (status := ask(site, "PUT", f"/{number}", A)) == 503:  # on a very slow machine
                pass
            return status

        assert list(pool.map(sender, range(80))) == [201] * 80
        assert len(complaints(site)) < 15
    assert [line["status"] for line in site.log()] == ["stored"] * 80


def test_with_every_descriptor_held_it_still_answers_and_recovers(tmp_path):
    with with_few_descriptors(tmp_path) as site:
        with ExitStack() as stack:
            for number in range(80):
                stack.callback(reset, sock := connect(site.urls[number % 2]))
                sock.sendall(A[:9000] * (number % 2))
            assert curl(f"{site.url}/health").status == 200
            for _ in range(20):
                reply = put(f"{site.url}/a", A)
                assert (reply.status, "ulimit -n" in reply.json["error"]) == (503, True)
        until(lambda: put(f"{site.url}/a", A).status == 201)
        assert len(complaints(site)) < 15


def test_descriptors_that_something_else_has_used_up(tmp_path):
    with receiver_process(tmp_path, HTTP) as site:
        link = http.client.HTTPConnection("127.0.0.1", port_of(site.url), timeout=PATIENCE)
        link.request("PUT", "/a", A)
        assert link.getresponse().read()
        usual = resource.prlimit(site.process.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(site.process.pid, resource.RLIMIT_NOFILE, (3, usual[1]))
        with closing(link), connect(site.url) as late:
            late.sendall(b"GET /health HTTP/1.0\r\n\r\n")
            assert os.strerror(24).encode() in site.process.stderr.readline()
            for _ in range(30):
                link.request("PUT", "/b", B)
                (reply := link.getresponse()).read()
                assert (reply.status, reply.headers["retry-after"]) == (503, "1")
            resource.prlimit(site.process.pid, resource.RLIMIT_NOFILE, usual)
            assert ending(late)[0].startswith(b"HTTP/1.1 200")
        assert put(f"{site.url}/b", B).status == 201
        assert len(complaints(site)) < 15
