"""A signal is heard whichever thread gets it, as any may after Ctrl-Z and `kill`."""

import signal
import socket
import subprocess
import sys

import pytest

from tests.support import big_file
from tests.support.network import PATIENCE, started

# The pause is for the main thread to fall asleep.
ASIDE = """
import os, signal, sys, threading, time

def aside():
    while not os.path.exists(sys.argv[0]):
        time.sleep(0.02)
    time.sleep(0.5)
    signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

del sys.argv[0]
threading.Thread(target=aside, daemon=True).start()
"""
COMMAND = "from fitsstream.__main__ import main; main()"
ITERATION = """
import fitsstream as fs
signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
with fs.read(sys.argv[1]).hdus() as hdus:
    next(iter(hdus))
"""


def waiting(code, folder, *words, **options):
    return started(sys.executable, "-c", ASIDE + code, folder / "now", *words, **options)


def status_once_signalled(process, folder):
    (folder / "now").touch()
    return process.wait(PATIENCE / 2)


def test_while_a_pipe_is_idle(tmp_path):
    with waiting(COMMAND, tmp_path, "pipe", "-", tmp_path / "a", stdin=subprocess.PIPE) as process:
        process.stdin.write(big_file(3)[:-9000])
        process.stdin.flush()
        assert status_once_signalled(process, tmp_path) == 128 + signal.SIGTERM


def test_while_a_pipe_is_full(tmp_path):
    (path := tmp_path / "a.fits").write_bytes(big_file(3))
    with waiting(COMMAND, tmp_path, "pipe", path, "-", stdout=subprocess.PIPE) as process:
        assert process.stdout.read(6) == b"SIMPLE"
        assert status_once_signalled(process, tmp_path) == 128 + signal.SIGTERM


@pytest.mark.parametrize(
    ("code", "line"),
    [
        (COMMAND, "pipe tcp://{peer} {folder}/b.fits"),
        (COMMAND, "send {folder}/a.fits http://{peer}/"),
        (COMMAND, "fetch http://{peer}/ {folder}/out"),
        (COMMAND, "batch http://{peer}/a.fits {folder}/out"),
        (ITERATION, "tcp://{peer}"),
    ],
    ids=["pipe", "send", "fetch", "batch", "iteration"],
)
def test_while_a_peer_is_silent(code, line, tmp_path):
    (tmp_path / "a.fits").write_bytes(big_file(1))
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        peer = f"127.0.0.1:{server.getsockname()[1]}"
        words = [word.format(peer=peer, folder=tmp_path) for word in line.split()]
        with waiting(code, tmp_path, *words) as process, server.accept()[0]:
            assert status_once_signalled(process, tmp_path) == 128 + signal.SIGTERM
