import gzip
import re
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import anyio
import pytest

import fitsstream as fs
from fitsstream.stages import select
from tests.support import COMMAND, big_file, cli, piped, primary, ragged, sample_file, tool
from tests.support.network import (
    certificates,
    connect,
    ending,
    frame,
    free_port,
    is_listening,
    reset,
    started,
    until,
)

DATA = sample_file() + big_file(2)


def socat_ends(scheme, tmp_path):
    """How each side listens and connects, and a test of whether someone is listening."""
    port, path, pem = free_port(), tmp_path / "socket", certificates(tmp_path)
    if scheme == "unix":
        url = f"unix://{path}"

        def ready():
            return re.search(
                f" 00010000 .* {re.escape(str(path))}\n", Path("/proc/net/unix").read_text()
            )

        return f"{url}#listen", url, f"unix-listen:{path}", f"unix-connect:{path}", ready
    url, place = f"{scheme}://127.0.0.1:{port}", f"{port},bind=127.0.0.1"
    ends = f"{url}#listen", url, f"tcp-listen:{place}", f"tcp:127.0.0.1:{port}"
    if scheme == "tls":
        ends = (
            f"{url}#listen,cert={pem.server},ca={pem.ca}",
            f"{url}#cert={pem.client},ca={pem.ca}",
            f"openssl-listen:{place},cert={pem.server},cafile={pem.ca}",
            f"openssl:127.0.0.1:{port},cert={pem.client},cafile={pem.ca}",
        )
    return *ends, lambda: is_listening(port)


@pytest.mark.anyio
@pytest.mark.parametrize("scheme", ["tcp", "tls", "unix"])
@pytest.mark.parametrize("we", ["listen", "connect"])
@pytest.mark.parametrize("role", ["read", "write"])
async def test_with_socat_at_the_other_end(scheme, we, role, tmp_path):
    our_listen, our_connect, listen, dial, ready = socat_ends(scheme, tmp_path)
    ours, theirs = (our_listen, dial) if we == "listen" else (our_connect, listen)
    (source := tmp_path / "in.fits").write_bytes(DATA)
    out = tmp_path / "out.fits"
    ends = [f"open:{source}", theirs] if role == "read" else [theirs, f"create:{out}"]
    copy = (fs.read(ours), out) if role == "read" else (fs.read(ragged(DATA, most=99_999)), ours)

    async def socat():
        await anyio.run_process([tool("socat"), "-u", *ends])

    async def fitsstream():
        await copy[0].write(copy[1])

    first, second = (fitsstream, socat) if we == "listen" else (socat, fitsstream)
    async with anyio.create_task_group() as group:
        group.start_soon(first)
        await anyio.to_thread.run_sync(until, ready)
        group.start_soon(second)
    assert out.read_bytes() == DATA
    assert not (tmp_path / "socket").exists()


@pytest.fixture
def peer():
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(60)

        def serve(action):
            def run():
                with server.accept()[0] as sock:
                    return action(sock)

            return f"tcp://127.0.0.1:{server.getsockname()[1]}", pool.submit(run)

        yield serve


def test_a_sender_that_fails_resets_after_what_was_whole(peer):
    url, heard = peer(ending)
    with pytest.raises(fs.TruncatedError):
        fs.read(frame(1) + frame(2)[:2880] + b"XTENSION= 'IMAGE").run(url)
    said, orderly = heard.result()
    assert said.startswith(frame(1) + frame(2)[:2880])
    assert not orderly


def test_a_sender_that_is_killed_between_hdus_resets(peer):
    def listen(sock):
        assert sock.recv(2880, socket.MSG_WAITALL) == primary()
        until(lambda: senders)[0].kill()
        return ending(sock)

    senders = []
    url, heard = peer(listen)
    with started(*COMMAND, "pipe", "-", url, stdin=subprocess.PIPE) as process:
        senders.append(process)
        process.stdin.write(primary())
        process.stdin.flush()
        assert heard.result() == (b"", False)


def test_a_reset_between_hdus_is_no_ending(peer, tmp_path):
    seen = []
    url, _ = peer(lambda sock: (sock.sendall(primary()), until(lambda: seen), reset(sock)))
    with pytest.raises(fs.TransportError, match="reset"):
        fs.read(url, on_progress=lambda *done: seen.append(done)).run(tmp_path / "out.fits")
    assert list(tmp_path.iterdir()) == []


def test_a_reader_that_resets_fails_the_sender(peer):
    url, _ = peer(lambda sock: (ending(sock), reset(sock)))
    with pytest.raises(fs.TransportError, match=r"cannot finish.*reset"):
        fs.read(frame()).run(url)


def test_packed_bytes_and_stages_over_a_socket(peer):
    url, _ = peer(lambda sock: sock.sendall(gzip.compress(sample_file())))
    assert piped(url, select("SCI")) == piped(sample_file(), select("SCI"))


def test_tls_that_ends_without_close_notify_is_cut(tmp_path):
    pem, port = certificates(tmp_path), free_port()
    url = f"tls://127.0.0.1:{port}"
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(piped, f"{url}#listen,cert={pem.server}")
        until(lambda: is_listening(port))
        context = ssl.create_default_context(cafile=pem.ca)
        with context.wrap_socket(connect(url), server_hostname="127.0.0.1") as sock:
            sock.sendall(primary())
        with pytest.raises(fs.TransportError, match="EOF"):
            reading.result()


@pytest.mark.parametrize(
    ("server", "client", "complaint"),
    [
        ("cert={stranger}", "ca={ca}", "certificate verify failed"),
        ("cert={server}", "", "certificate verify failed"),
        ("cert={client}", "ca={ca}", "mismatch"),
        ("cert={server},ca={ca}", "ca={ca}", "cannot"),
        ("cert={server},ca={ca}", "ca={ca},cert={stranger}", "cannot"),
    ],
)
def test_certificates_are_checked(server, client, complaint, tmp_path):
    pem, port = vars(certificates(tmp_path)), free_port()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(piped, f"tls://:{port}#listen,{server.format(**pem)}")
        until(lambda: is_listening(port))
        with pytest.raises(fs.TransportError, match=complaint):
            fs.read(frame()).run(f"tls://:{port}#{client.format(**pem)}")
        with pytest.raises(fs.TransportError, match="cannot start TLS"):
            reading.result()


async def failure_once_connected(source, sink):
    """Connecting has the same short timeout, which a busy machine can use up."""
    for _ in range(20):
        with pytest.raises(fs.TransportError) as caught:
            await fs.read(source).write(sink)
        if "cannot connect: no answer" not in str(caught.value):
            break
    return str(caught.value)


@pytest.mark.anyio
async def test_every_wait_has_a_timeout():
    with pytest.raises(fs.TransportError, match=r"nobody connected within 0.05 seconds"):
        await fs.read("tcp://:0#listen,timeout=0.05").write(bytearray())
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        place = f"127.0.0.1:{deaf.getsockname()[1]}#timeout=0.1"
        for source, sink, complaint in [
            (f"tcp://{place}", bytearray(), "cannot read: the peer was idle for 0.1 seconds"),
            (f"tls://{place}", bytearray(), "cannot start TLS"),
            (primary(), f"tcp://{place}", "cannot finish: the peer was idle"),
            (
                primary(axes=(2**25,)) + bytes(2**25),
                f"tcp://{place}",
                "cannot write: the peer was idle",
            ),
        ]:
            assert complaint in await failure_once_connected(source, sink)


def test_a_dead_unix_socket_is_replaced_but_nothing_else_is(tmp_path):
    url = f"unix://{tmp_path}/s#listen,timeout=0.05"
    with socket.socket(socket.AF_UNIX) as live:
        live.bind(f"{tmp_path}/s")
        live.listen()
        with pytest.raises(fs.TransportError, match="in use"):
            piped(url)
    with pytest.raises(fs.TransportError, match="nobody connected"):
        piped(url)
    (tmp_path / "s").write_text("precious")
    with pytest.raises(fs.TransportError, match="in use"):
        piped(url)
    assert (tmp_path / "s").read_text() == "precious"


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        ("tcp://127.0.0.1", "expected tcp://HOST:PORT"),
        ("tcp://127.0.0.1:x", "Port"),
        ("tcp://:1?listen", "options follow a #"),
        ("tcp://:1#ca=a.pem", "tcp:// takes listen, timeout"),
        ("tcp://:1#timeout=0", "seconds above 0"),
        ("tcp://:1#timeout", "takes a value"),
        ("tls://:0#listen", "needs #cert="),
        ("unix://", "expected a path"),
        ("gopher://127.0.0.1/a.fits", "not a scheme that fitsstream or fsspec knows"),
    ],
)
def test_a_wrong_url_is_explained(url, complaint):
    with pytest.raises(ValueError, match=complaint):
        piped(url)


def test_a_refused_connection_is_status_3():
    done = cli("info", f"tcp://:{free_port()}")
    assert (done.returncode, done.stderr.count(b"\n")) == (3, 1)
    assert b"cannot connect: Connection refused" in done.stderr


def test_local_commands_import_nothing_of_the_network(tmp_path):
    (tmp_path / "a.fits").write_bytes(sample_file())
    command = [sys.executable, "-X", "importtime", *COMMAND[1:]]
    for words in (["pipe", "a.fits", "b.fits"], ["info", "a.fits"], ["header", "a.fits"]):
        done = subprocess.run([*command, *words], cwd=tmp_path, capture_output=True, check=True)
        imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
        assert "fitsstream.pipeline.reader" in imported
        unwanted = {"anyio", "ssl", "httpx", "hashlib", "fitsstream.service", "logging"}
        assert not imported & {*unwanted, "fitsstream.pipeline.splitting"}
