"""Whole nights of INDI and `#reconnect`, through real processes."""

import os
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
from astropy.io import fits

from tests.live.peers import Server, blob, cut_off, usage
from tests.support import COMMAND, ROOT, primary, tool, unavailable
from tests.support.network import PATIENCE, frame, peak_mib, started, until

VANISHING = """
import socket, subprocess, sys, threading
import fitsstream as fs
from fitsstream.live import peers
from tests.support.network import frame

def link(state):
    subprocess.run([sys.argv[1], "link", "set", "lo", state], check=True)

def camera():
    for n in range(2):
        peer = server.accept()[0]
        kept.append(peer)
        peer.sendall(frame(n))

def heard(warning):
    print(warning.code, warning.message)
    link("up")

link("up")
peers.PROBING, kept, server = 2, [], socket.create_server(("127.0.0.1", 9000))
threading.Thread(target=camera, daemon=True).start()
with fs.read("tcp://127.0.0.1:9000#reconnect", file_gap=0.2, on_warning=heard).hdus() as hdus:
    for hdu in hdus:
        if hdu.header.get("FRAME") == 0:
            link("down")
        if hdu.header.get("FRAME") == 1:
            break
"""


@pytest.fixture
def own_network():
    """The start of a command that has loopback alone."""
    prefix = [tool("unshare"), "--net", *["--map-root-user"] * bool(os.getuid())]
    if subprocess.run([*prefix, tool("ip"), "link"], capture_output=True).returncode:
        unavailable("a private network is not allowed here")
    return prefix


def test_the_simulator_into_a_folder(own_network, tmp_path):
    tool("indiserver")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = ["bash", ROOT / "examples" / "indi_night.sh", tmp_path, "2"]
    with started(*command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            errors = process.communicate(timeout=100)[1]
        finally:
            process.terminate()  # so that it ends its server
            process.wait(PATIENCE)
    assert process.returncode == 0, errors
    assert errors and all(line.endswith("[reconnecting]") for line in errors.splitlines())
    paths = sorted(tmp_path.rglob("*.*"), key=lambda path: path.name)
    assert [path.parent.name for path in paths] == ["Dark", "Dark", "Flat", "Flat"]
    for path in paths:
        with fits.open(path, memmap=False) as hdus:
            assert isinstance(hdus[-1], fits.CompImageHDU) == (path.parent.name == "Flat")
            assert hdus[-1].data.shape == (1024, 1280) and hdus[-1].data.any()
            assert hdus[-1].header["INSTRUME"] == "CCD Simulator"


def test_a_peer_that_dies_without_a_word_is_noticed(own_network):
    command = [*own_network, sys.executable, "-c", VANISHING, tool("ip")]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("reconnecting cannot read")


@pytest.mark.parametrize("kind", ["tcp", "indi"])
def test_a_large_frame_is_never_in_memory(kind, tmp_path):
    size = 2880 * 48_000
    head, piece, tail = primary(axes=(size,)), bytes(size // 100), b""
    if kind == "indi":
        head = blob(head, len=size + 2880).partition(b"\n    </")[0]
        piece, tail = b"A" * (len(piece) // 3 * 4), b"</oneBLOB>"
    with (
        Server().open() as server,
        started(*COMMAND, "pipe", getattr(server, kind), tmp_path) as process,
        server.greet() if kind == "indi" else server.accept() as sock,
    ):
        for chunk in [head, *[piece] * 100, tail]:
            sock.sendall(chunk)
        [path] = until(lambda: list(tmp_path.glob("2*.fits")))
        print(f"{kind}: {peak_mib(process):.0f} MiB at most")
        assert path.stat().st_size == size + 2880 and peak_mib(process) < 90
    path.unlink()


@pytest.mark.parametrize("kind", ["tcp", "indi"])
@pytest.mark.parametrize(
    ("connections", "each"), [(12, 5), pytest.param(1000, 100, marks=pytest.mark.large)]
)
def test_memory_descriptors_and_threads_stay_flat(kind, connections, each, tmp_path):
    """Every connection ends in a reset within a file, and every tenth has a file that spools."""
    small, large, seen = frame(size=2000), frame(size=5 << 20), []
    if kind == "indi":
        small, large = blob(small), blob(zlib.compress(large), ".fits.z")
    with Server().open() as server:
        accept = server.greet if kind == "indi" else server.accept
        with started(*COMMAND, "pipe", "-q", getattr(server, kind), tmp_path) as process:
            sock = accept()
            for n in range(connections):
                sock.sendall(large * (n % 10 == 0) + small * each + small[:4000])
                cut_off(sock)
                sock = accept()
                until(lambda: list(tmp_path.glob("quarantine/*.bad")))
                paths = list(tmp_path.glob("*.fits"))
                assert len(paths) == each + (n % 10 == 0)
                for path in [*paths, *tmp_path.glob("quarantine/*.bad")]:
                    path.unlink()
                seen.append(usage(process))
            with sock:
                process.terminate()
                assert process.wait(PATIENCE) == 0
    third = connections // 3
    early, late = (list(zip(*part, strict=True)) for part in (seen[third:-third], seen[-third:]))
    print(f"{kind}: MiB, descriptors and threads", *seen[:: max(1, connections // 10)], sep="\n")
    assert min(late[0]) < (1.1 if connections > 100 else 1.5) * min(early[0])
    assert min(late[1]) <= min(early[1]) + 2 and min(late[2]) <= min(early[2]) + 2
