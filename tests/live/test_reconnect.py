import gzip
import itertools
import signal
import socket
import subprocess
import threading
from contextlib import suppress

import anyio
import pytest

import fitsstream as fs
from fitsstream import stages
from fitsstream.live import bare, peers, wire
from tests.live.peers import Server, contents, cut_off, each_way, night
from tests.support import COMMAND, cli, extension, noise, primary, ragged
from tests.support.network import (
    PATIENCE,
    certificates,
    connect,
    deliver,
    ending,
    frame,
    free_port,
    is_listening,
    reset,
    started,
    until,
)

A, B, C = (frame(n) for n in range(3))
IMAGE = primary(axes=(2880,), data=noise(2880))
MORE = extension("IMAGE", axes=(9,), data=noise(9))


@pytest.fixture
def listening():
    port = free_port()
    return f"tcp://127.0.0.1:{port}#listen,reconnect", lambda: until(lambda: is_listening(port))


@pytest.fixture
def short_silence(monkeypatch):
    monkeypatch.setattr(wire, "LAST_SILENCE", 0.3)


def finish(sock):
    sock.shutdown(socket.SHUT_WR)
    return ending(sock)


@each_way
def test_it_outlives_its_peer(server, how, tmp_path):
    with night(server.tcp, tmp_path, how, file_gap=PATIENCE) as run:
        for data in (A + B, b"", gzip.compress(C)):
            with server.accept() as sock:
                for chunk in ragged(data):
                    sock.sendall(chunk)
                assert finish(sock) == (b"", True)
        assert run.files == [A, B, C]  # safe before the peer was told so
    assert run.codes == []


@pytest.mark.parametrize("cut", [4, 100, 2880, 2884, 9000, len(B)])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_reset_cuts_the_file_in_hand_and_no_other(server, cut, pack, tmp_path):
    with night(server.tcp, tmp_path, file_gap=PATIENCE) as run:
        sock = server.accept()
        sock.sendall(pack(A + B[:cut]))
        cut_off(sock)
        with server.accept() as sock:
            sock.sendall(C)
            finish(sock)
    assert (run.files, run.kept, run.codes) == ([A, C], [B[:cut]], ["bad-file"])
    assert "reset" in run.warnings[0].message
    assert run.warnings[0].source.startswith(f"tcp://127.0.0.1:{server.port}/2")


@pytest.mark.parametrize("bad", [B[:9000], b"HTTP/1.1 400\r\n", gzip.compress(B)[:-900]], ids=len)
def test_a_peer_that_closes_on_a_bad_file(server, bad, tmp_path):
    with night(server.tcp, tmp_path) as run:
        for data in (bad, C):
            with server.accept() as sock:
                sock.sendall(data)
        run.has(1)
    assert (run.files, len(run.kept), run.codes) == ([C], 1, ["bad-file"])


@each_way
@pytest.mark.parametrize("options", [{}, {"file_gap": 0.2, "resync": True}], ids=len)
def test_a_file_does_not_wait_for_the_next(server, how, options, monkeypatch, tmp_path):
    monkeypatch.setattr(bare, "GAP", 0.2)
    with night(server.tcp, tmp_path, how, **options) as run, server.accept() as sock:
        for count, data in enumerate([A, IMAGE], 1):
            sock.sendall(data)
            run.has(count)
    assert (run.files, run.codes) == ([A, IMAGE], [])


@pytest.mark.parametrize(
    ("first", "gap", "codes"),
    [
        (primary(), None, []),
        (primary(NEXTEND=2) + MORE, None, []),
        (IMAGE, None, ["late-extension"]),
        (primary(), 0.01, ["late-extension"]),
    ],
    ids=["empty", "counted", "image", "told"],
)
def test_a_pause_between_hdus(server, first, gap, codes, monkeypatch, tmp_path):
    lulls, is_lull = [], wire.Wire._is_lull
    monkeypatch.setattr(bare, "GAP", 0.01)
    monkeypatch.setattr(wire.Wire, "_is_lull", lambda self: is_lull(self) and not lulls.append(1))
    with night(server.tcp, tmp_path, file_gap=gap) as run, server.accept() as sock:
        sock.sendall(first)
        until(lambda: lulls)
        sock.sendall(MORE)
        finish(sock)
    assert (run.codes, run.files[0]) == (codes, first if codes else first + MORE)


@pytest.mark.parametrize(
    ("tail", "codes", "files"),
    [
        (B[:1000], ["resync"], [A, C]),
        (B[:2880], ["bad-file"], [A, C]),
        (B[:9000], ["bad-file"], [A, C]),
        (b"line noise" + B + b"SIMPLE  =", ["resync", "resync"], [A, B, C]),
    ],
    ids=["header", "between", "extension", "noise"],
)
def test_resync_and_a_reset(server, tail, codes, files, tmp_path):
    with night(server.tcp, tmp_path, resync=True, file_gap=PATIENCE) as run:
        sock = server.accept()
        sock.sendall(A + tail)
        cut_off(sock)
        with server.accept() as sock:
            sock.sendall(C)
            finish(sock)
    assert (run.codes, run.files) == (codes, files)


def test_it_backs_off_and_warns_once_for_each_outage(monkeypatch, tmp_path):
    pauses, sleep = [], anyio.sleep
    monkeypatch.setattr(anyio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0.002))
    with Server() as server, night(server.tcp, tmp_path, strict=True) as run:
        until(lambda: len(pauses) > 10)
        assert pauses[:9] == [0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5]
        for _ in range(3):  # a peer that only picks up has not come back
            reset(server.open().accept())
        assert run.codes == ["reconnecting"] and "refused" in run.warnings[0].message
        with server.accept() as sock:
            server.socket.close()
            pauses.clear()
            sock.sendall(A)
            finish(sock)
        until(lambda: len(pauses) > 5)
    assert (run.codes, run.files, pauses[0]) == (["reconnecting"] * 2, [A], 0.05)


@pytest.mark.parametrize(("sent", "code"), [(b"", "reconnecting"), (B[:9000], "bad-file")], ids=len)
def test_a_timeout_leaves_a_silent_peer(server, sent, code, tmp_path):
    with night(server.tcp + ",timeout=0.5", tmp_path) as run, server.accept() as sock:
        sock.sendall(sent)
        server.accept().close()
        until(lambda: run.codes)
    assert run.codes[0] == code and "silent for 0.5" in run.warnings[0].message


def test_the_system_is_told_to_probe_the_peer(server, monkeypatch, tmp_path):
    seen, serve = [], bare._serve

    async def noting(wire, inbox):
        option = wire.connection._socket.getsockopt
        kinds = socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT
        first, every, count = (option(socket.IPPROTO_TCP, kind) for kind in kinds)
        seen.append((option(socket.SOL_SOCKET, socket.SO_KEEPALIVE), first + every * count))
        return await serve(wire, inbox)

    monkeypatch.setattr(bare, "_serve", noting)
    with night(server.tcp, tmp_path):
        assert until(lambda: seen)[0] == (1, peers.PROBING)


@each_way
@pytest.mark.parametrize("scheme", ["tcp", "tls", "unix"])
def test_a_listener_takes_one_peer_after_another(scheme, how, tmp_path):
    keys, port, path = certificates(tmp_path), free_port(), tmp_path / "camera.sock"
    url = f"unix://{path}#" if scheme == "unix" else f"{scheme}://127.0.0.1:{port}#"
    ours, theirs = (f",cert={keys.server}", f"ca={keys.ca}") if scheme == "tls" else ("", "")
    with night(f"{url}listen,reconnect{ours}", tmp_path / "out", how) as run:
        until(lambda: path.exists() or is_listening(port))
        for count, data in enumerate([A, B + C], 1):
            fs.read(data).run(url + theirs)
            assert len(run.files) == 2 * count - 1
            if scheme == "tls" and count == 1:
                deliver(url, b"no handshake")
    assert (run.files, run.codes) == ([A, B, C], ["reconnecting"] * (scheme == "tls"))
    assert not path.exists()


def test_tls_that_ends_without_a_word_is_cut(server, tmp_path):
    from fitsstream.transports.net import tls, urls

    keys = certificates(tmp_path)
    context = tls.server_context(urls.parse_address(f"tls://:1#cert={keys.server}"))
    url = server.tcp.replace("tcp", "tls") + f",ca={keys.ca}"
    with night(url, tmp_path / "out", file_gap=PATIENCE) as run:
        with context.wrap_socket(server.accept(), server_side=True) as sock:
            sock.sendall(A + B)
        until(lambda: run.codes)
    assert (run.files, run.kept) == ([A], [B])


def test_a_sender_is_not_kept_waiting_for_a_sink_that_ends_with_the_run(listening, tmp_path):
    url, ready = listening
    with started(*COMMAND, "pipe", url, tmp_path / "all.fits") as process:
        ready()
        assert [deliver(url, data) for data in (A, B)] == [(b"", True)] * 2
        process.terminate()
        assert process.wait(PATIENCE) == 0
    assert (tmp_path / "all.fits").read_bytes() == A + B


@each_way
def test_stopping_keeps_all_that_has_arrived(listening, how, tmp_path):
    """In the queue, in the kernel, on its way, and from peers who have not had their turn."""
    url, ready = listening
    held, go = threading.Event(), threading.Event()
    slow = stages.tap(lambda event: held.set() or go.wait(PATIENCE))
    with night(url, tmp_path, how, slow, file_gap=PATIENCE) as run:
        ready()
        with connect(url) as first:
            first.sendall(IMAGE + IMAGE[:100])
            assert held.wait(PATIENCE)
            first.sendall(IMAGE[100:] + A + B[:5000])
            with connect(url) as second:
                second.sendall(C)
            run.stop()
            go.set()
            run.has(3)
            first.sendall(B[5000:])
            assert finish(first) == (b"", True)
    assert (run.files, run.codes) == ([IMAGE, IMAGE, A, B, C], [])


@pytest.mark.parametrize("idle", [None, 0.5])
@pytest.mark.parametrize("sent", [B, B[:9000]], ids=len)
def test_the_wait_for_a_silent_peer_is_bounded(server, idle, sent, short_silence, tmp_path):
    url = server.tcp
    with night(url, tmp_path, idle=idle, file_gap=float("inf")) as run, server.accept() as sock:
        sock.sendall(A + sent)
        run.has(1)
        if idle is None:
            run.stop()
        run.wait()
    expected = ([A, B], []) if sent == B else ([A], [sent])
    assert (run.files, run.kept) == expected


@pytest.mark.parametrize("is_one_file", [False, True])
def test_a_peer_that_never_pauses_does_not_keep_the_run(server, is_one_file, monkeypatch, tmp_path):
    monkeypatch.setattr(wire, "_LAST_CALL", 0.1)
    monkeypatch.setattr(wire, "LAST_WAIT", 0.3 if is_one_file else PATIENCE)
    head, rest = (A + primary(axes=(1 << 40,)), b"x") if is_one_file else (A[:99], A[99:] + A[:99])
    chunks = itertools.chain([head], itertools.repeat(rest))
    with night(server.tcp, tmp_path) as run, server.accept() as sock, suppress(ConnectionError):
        for chunk in itertools.islice(chunks, 100 * PATIENCE):
            sock.sendall(chunk)
            run.thread.join(0.01)
            if run.files:
                run.stop()
        pytest.fail("the run went on")
    assert (set(run.files), run.codes) == ({A}, ["bad-file"] * is_one_file)


def test_the_spool_limit_costs_only_its_file(server, tmp_path):
    limits = fs.Limits(spool=10_000)
    with night(server.tcp, tmp_path, limits=limits) as run, server.accept() as sock:
        sock.sendall(A + IMAGE)
        finish(sock)
    assert (run.files, run.kept) == ([IMAGE], [A[:10_000]])
    assert "spool limit" in run.warnings[0].message


def test_a_loop_over_hdus_may_leave(server):
    def send():
        with server.accept() as sock:
            sock.sendall(A + B + C)
            ending(sock)

    (thread := threading.Thread(target=send)).start()
    with fs.read(server.tcp).hdus() as hdus:
        assert [hdu.header.get("FRAME") for hdu in itertools.islice(hdus, 3)] == [0, None, 1]
    thread.join()


def test_the_shell_finishes_the_file_in_hand_and_starts_again(server, tmp_path):
    for _ in range(2):
        before = len(contents(tmp_path))
        command = [*COMMAND, "pipe", server.tcp, f"{tmp_path}/"]
        with started(*command, stderr=subprocess.PIPE) as process, server.accept() as sock:
            sock.sendall(A + B[:9000])
            until(lambda: len(contents(tmp_path)) > before)  # noqa: B023
            process.send_signal(signal.SIGTERM)
            sock.sendall(B[9000:])
            assert finish(sock) == (b"", True)
            assert (process.wait(PATIENCE), process.stderr.read()) == (0, b"")
    assert contents(tmp_path) == [A, B, A, B]


def test_what_cannot_work_is_an_error_at_once(server, tmp_path):
    with pytest.raises(fs.TransportError, match="cannot listen"):
        fs.read(server.tcp + ",listen").run(tmp_path)
    with pytest.raises(fs.TransportError, match="cannot load"):
        fs.read(f"tls://127.0.0.1:{server.port}#reconnect,ca={tmp_path}/none").run(tmp_path)
    with pytest.raises(fs.UsageError, match="takes no value"):
        fs.read(server.tcp + "=1").run(tmp_path)
    with pytest.raises(fs.UsageError, match="for the source"):
        fs.read(A).run(server.tcp)
    done = cli("receive", "--listen", "tcp://127.0.0.1:0#reconnect", tmp_path)
    assert done.returncode == 2 and b"for the source" in done.stderr
