"""Stand-ins for instruments, all on loopback, and a run that a test can watch."""

import base64
import os
import socket
import threading
from contextlib import contextmanager
from pathlib import Path

import anyio
import pytest

import fitsstream as fs
from fitsstream.runtime import stopping
from tests.support.network import PATIENCE, reset, until

CAMERA = "CCD Simulator"


class Server:
    """A port that is ours from the start, and refuses connections until `open`."""

    def __init__(self, port=0):
        self.socket = socket.socket()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(("127.0.0.1", port))
        self.socket.settimeout(PATIENCE)
        self.port = self.socket.getsockname()[1]
        self.tcp = f"tcp://127.0.0.1:{self.port}#reconnect"
        self.indi = f"indi://127.0.0.1:{self.port}/{CAMERA}"

    def open(self):
        self.socket.listen()
        return self

    def accept(self):
        sock = self.socket.accept()[0]
        sock.settimeout(PATIENCE)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock

    def greet(self, device=CAMERA):
        """As an INDI server. `asked` is what the client said."""
        sock, self.asked = self.accept(), b""
        while b"</enableBLOB>" not in self.asked:
            self.asked += (chunk := sock.recv(4096))
            assert chunk
        sock.sendall(described(device))
        return sock

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()


def cut_off(sock):
    """A reset, once the other end has read all that was sent."""
    ends = [f"0100007F:{port:04X}" for _, port in (sock.getsockname(), sock.getpeername())]
    quiet = [f"{one} {other} 01 00000000:00000000" for one, other in (ends, ends[::-1])]
    for line in quiet:
        until(lambda: line in Path("/proc/net/tcp").read_text())  # noqa: B023
    reset(sock)


def described(device=CAMERA):
    return (
        f"<?xml version='1.0'?>\n<defSwitchVector device='{device}' name='CONNECTION'>\n"
        "<defSwitch name='CONNECT' label='-5 \xb0C > 0'>\nOn\n</defSwitch>\n</defSwitchVector>\n"
    ).encode("latin-1")


def blob(data, kind=".fits", device=CAMERA, name="CCD1", padding=0, wrap=False, **sizes):
    sizes = {"size": len(data), "len": len(data)} | sizes
    stated = " ".join(f'{key}="{value}"' for key, value in sizes.items() if value is not None)
    text = (base64.encodebytes if wrap else base64.b64encode)(data + bytes(padding))
    opening = (
        f'<setBLOBVector device="{device}" name="{name}" state="Ok">\n'
        f'    <oneBLOB name="{name}" {stated} format="{kind}">\n'
    )
    return opening.encode() + text + b"\n    </oneBLOB>\n</setBLOBVector>\n"


def contents(folder, pattern="*.fits"):
    """In the order of their names."""
    return [path.read_bytes() for path in sorted(Path(folder).glob(pattern))]


class Night:
    """A run into a folder, in another thread."""

    def __init__(self, folder):
        self.folder, self.warnings, self.error = folder, [], None

    @property
    def codes(self):
        return [warning.code for warning in self.warnings]

    @property
    def files(self):
        return contents(self.folder, "2*.fits")

    @property
    def kept(self):
        return contents(self.folder, "quarantine/*.bad")

    def has(self, count):
        until(lambda: len(self.files) >= count or self.error)

    def stop(self):
        """What SIGTERM does."""
        stopping._asked.set()

    def wait(self):
        self.thread.join(PATIENCE)
        assert not self.thread.is_alive()


@contextmanager
def night(url, folder, how="blocking", stage=None, **options):
    seen = Night(folder)
    pipeline = fs.read(url, on_warning=seen.warnings.append, **options) | (stage or fs.Stage())

    def run():
        try:
            if how == "blocking":
                pipeline.run(fs.Folder(folder))
            else:
                anyio.run(pipeline.write, fs.Folder(folder), backend=how)
        except Exception as error:
            seen.error = error

    seen.thread = threading.Thread(target=run, daemon=True)
    seen.thread.start()
    try:
        yield seen
    finally:
        seen.stop()
        seen.wait()
        stopping._asked.clear()
    if seen.error is not None:
        raise seen.error


each_way = pytest.mark.parametrize("how", ["blocking", "asyncio", "trio"])


def usage(process):
    """MiB resident, descriptors and threads."""
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    counts = (len(os.listdir(f"/proc/{process.pid}/{each}")) for each in ("fd", "task"))
    return pages * os.sysconf("SC_PAGESIZE") / 2**20, *counts
