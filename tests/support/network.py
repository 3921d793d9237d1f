"""What the network tests share, all on loopback: certificates, receivers and a harmful proxy."""

import hashlib
import json
import random
import re
import select
import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import anyio.from_thread
import pytest
import trustme

from fitsstream.service import Receiver
from fitsstream.stages import checksum
from tests.support import COMMAND, extension, noise, piped, primary, tool

HTTP, TCP = "http://127.0.0.1:0", "tcp://127.0.0.1:0"
PATIENCE = 60  # seconds; reached only by a test that is failing

each_backend = pytest.mark.parametrize("backend", ["asyncio", "trio"])


def frame(seed=0, size=20_000, **keywords):
    """A file of two HDUs with checksums, different for each seed."""
    image = extension("IMAGE", axes=(size,), data=noise(size, seed), EXTNAME="SCI")
    return piped(primary(FRAME=seed, **keywords) + image, checksum())


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x20]) + data[at + 1 :]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def port_of(url):
    return int(re.search(r":(\d+)", url)[1])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    """Without connecting, which would use up a listener's one peer."""
    return f"0100007F:{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text()


def connect(url):
    return socket.create_connection(("127.0.0.1", port_of(url)), timeout=PATIENCE)


def reset(sock):
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def ending(sock):
    """What the peer says, and whether it then closes in good order."""
    said = b""
    try:
        while chunk := sock.recv(1 << 16):
            said += chunk
    except ConnectionResetError:
        return said, False
    return said, True


def deliver(url, *chunks):
    """Send over a bare socket to the end. Gives `ending`."""
    with connect(url) as sock:
        with suppress(OSError):
            for chunk in chunks:
                sock.sendall(chunk)
            sock.shutdown(socket.SHUT_WR)
        return ending(sock)


def certificates(folder):
    """Paths of an authority, of two certificates with keys that it has signed, and a stranger's."""
    authority, paths = trustme.CA(), {}
    blobs = {
        "ca": authority.cert_pem,
        "server": authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
        "client": authority.issue_cert("camera.test").private_key_and_cert_chain_pem,
        "stranger": trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
    }
    for name, blob in blobs.items():
        blob.write_to_path(paths.setdefault(name, str(folder / f"{name}.pem")))
    return SimpleNamespace(**paths)


def curl(*args, stdin=b""):
    """The status, the headers and the body of the reply."""
    command = [tool("curl"), "-sS", "-i", "--path-as-is", "-m", str(PATIENCE), *map(str, args)]
    out = subprocess.run(command, input=stdin, capture_output=True).stdout
    head, _, body = re.sub(rb"^HTTP/1.1 100 .*\r\n\r\n", b"", out).partition(b"\r\n\r\n")
    first, *lines = head.decode().split("\r\n")
    headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
    return SimpleNamespace(
        status=int(first.split()[1]) if first else None, headers=headers, body=body
    )


def put(url, data, *args):
    reply = curl("-X", "PUT", "--data-binary", "@-", url, *args, stdin=data)
    reply.json = json.loads(reply.body) if reply.body else None
    return reply


class Folder:
    """A receiver's folder, as an operator sees it."""

    def __init__(self, path):
        self.path = Path(path)

    def files(self):
        found = (each for each in self.path.rglob("*") if each.is_file())
        names = (str(each.relative_to(self.path)) for each in found)
        own = (".fitsstream/", "quarantine/", "receipts.jsonl")
        return {
            name: (self.path / name).read_bytes()
            for name in sorted(names)
            if not name.startswith(own)
        }

    def log(self, count=0):
        def lines():
            with suppress(FileNotFoundError):
                return (self.path / "receipts.jsonl").read_text().split("\n")[:-1]
            return []

        until(lambda: len(lines()) >= count)
        return [json.loads(line) for line in lines()]

    def quarantined(self):
        """The bytes and the reason of each, oldest first."""
        parts = sorted(self.path.glob("quarantine/*.partial"))
        return [
            (p.read_bytes(), json.loads(p.with_suffix(".json").read_text())["error"]) for p in parts
        ]

    def unfinished(self):
        """How many bytes wait without a name."""
        total = 0
        for part in self.path.glob(".fitsstream/*/*.part"):
            with suppress(FileNotFoundError):
                total += part.stat().st_size
        return total


@contextmanager
def receiving(path, *urls, backend="asyncio", **options):
    """A Receiver on an event loop in another thread."""
    receiver = Receiver(path, *urls, **{"grace": 0} | options)
    with (
        anyio.from_thread.start_blocking_portal(backend) as portal,
        portal.wrap_async_context_manager(receiver),
    ):
        site = Folder(path)
        site.urls, site.url = receiver.urls, receiver.urls[0]
        yield site


@contextmanager
def started(*command, **options):
    """A process that is killed at the end of the block, if it is still there."""
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def receiver_process(path, *urls, args=(), prefix=(), **options):
    listen = [word for url in urls for word in ("--listen", url)]
    command = [*prefix, *COMMAND, "receive", *listen, path, *args]
    with started(*command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options) as process:
        site = Folder(path)
        lines = [process.stderr.readline().decode() for _ in urls]
        assert all("listening on" in line for line in lines), lines
        site.process, site.urls = process, [line.split()[-1] for line in lines]
        site.url = site.urls[0]
        yield site


def peak_mib(process):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


def seeded_faults(seed, size, kinds):
    """One fault of each kind given, in that order, at places within `size` bytes."""
    return list(
        zip(sorted(random.Random(seed).sample(range(size), len(kinds))), kinds, strict=True)
    )


class Proxy:
    """Forwards to a port, and does each harm when that many bytes in all have passed one way.

    A harm is "cut" (a reset), "close" (an orderly end), "stall", "flip", or a function to call
    before a cut. `passed` counts the bytes that were forwarded that way.
    """

    def __init__(self, url, faults=(), upward=True, before_harm=lambda: None):
        self.passed = 0
        self.faults = list(faults)
        self._before_harm = before_harm
        self._target, self._upward = url, upward
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = re.sub(r":\d+", f":{self._server.getsockname()[1]}", url, count=1)
        self._sockets, self._lock = [], threading.Lock()
        self._threads = [threading.Thread(target=self._accept)]

    def __enter__(self):
        self._threads[0].start()
        return self

    def __exit__(self, *exception):
        self._server.shutdown(socket.SHUT_RDWR)
        self._threads[0].join()
        for sock in self._sockets:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        for sock in [self._server, *self._sockets]:
            sock.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                self._sockets.append(near)
                self._threads.append(threading.Thread(target=self._link, args=[near]))
                self._threads[-1].start()

    def _link(self, near):
        with ExitStack() as stack, suppress(OSError):
            stack.callback(reset, near)
            self._sockets.append(far := connect(self._target))
            stack.callback(reset, far)
            others = {near: far, far: near}
            for sock in others:  # which bounds what a reset discards
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 15)
            harmed, stalled = near if self._upward else far, False
            while others:
                for sock in select.select(list(others), [], [], PATIENCE)[0]:
                    data, harm = sock.recv(1 << 16), None
                    if stalled:
                        if not data:  # the far end is left hanging, as on a dead link
                            del others[sock]
                        continue
                    if not data:
                        others.pop(sock).shutdown(socket.SHUT_WR)
                        continue
                    if sock is harmed:
                        data, harm = self._harmed(data)
                    others[sock].sendall(data)
                    if harm is not None:
                        self._before_harm()
                    stalled = harm == "stall"
                    if harm == "close":
                        others[sock].shutdown(socket.SHUT_WR)
                        stalled = True
                    elif harm == "cut" or callable(harm):
                        if callable(harm):
                            harm()
                        return
            stack.pop_all()

    def _harmed(self, data):
        with self._lock:
            harm = None
            while (
                harm in (None, "flip")
                and self.faults
                and self.faults[0][0] < self.passed + len(data)
            ):
                place, harm = self.faults.pop(0)
                data = (
                    flipped(data, place - self.passed)
                    if harm == "flip"
                    else data[: place - self.passed]
                )
            self.passed += len(data)
        return data, harm
