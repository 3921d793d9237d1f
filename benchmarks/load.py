"""What a crowd of senders costs a receiver: `python -m benchmarks.load [--senders N] [WORD ...]`.

All connect and send the start of their files; only then does each send the rest. A row is run if
it has every WORD. The figures come from /proc, so this needs Linux.
"""

from __future__ import annotations

import argparse
import asyncio
import bz2
import gzip
import io
import lzma
import re
import resource
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import numpy as np
import trustme
from astropy.io import fits

from fitsstream.service.bundle_format import MEDIA_TYPE, Member, list_of

_TUS = "Tus-Resumable: 1.0.0"
_IN_BUNDLE = 20
_START = 3000  # bytes


class Load(NamedTuple):
    stored: int
    mib: int
    threads: int
    health: float
    """The longest wait for /health, in seconds."""
    cpu: float


def _file(hdu: fits.ImageHDU | fits.BinTableHDU) -> bytes:
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(out := io.BytesIO())
    return out.getvalue()


def image(side: int = 720, kind: type[fits.ImageHDU] = fits.ImageHDU) -> bytes:
    return _file(kind(np.random.default_rng(0).integers(0, 1000, (side, side), "i2")))


def events(rows: int = 90_000) -> bytes:
    table = np.zeros(rows, [("TIME", "f8"), ("PHA", "i4")])
    table["TIME"], table["PHA"] = np.arange(rows), np.random.default_rng(0).integers(0, 999, rows)
    return _file(fits.BinTableHDU(table))


def bundle() -> bytes:
    data = image(72)
    members = [Member(f"{n}.fits", len(data), sha256(data).hexdigest()) for n in range(_IN_BUNDLE)]
    return list_of(members) + data * _IN_BUNDLE


def _status(pid: int, field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


class _Crowd:
    def __init__(self, ports: dict[str, int], trust: ssl.SSLContext, count: int) -> None:
        self._ports, self._trust = ports, trust
        self._all_in = asyncio.Barrier(count)

    async def _open(self, scheme: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if scheme != "https":
            return await asyncio.open_connection("127.0.0.1", self._ports[scheme])
        return await asyncio.open_connection("127.0.0.1", self._ports[scheme], ssl=self._trust)

    async def send(self, way: str, name: str, data: bytes) -> bool:
        reader, writer = await self._open({"bare": "tcp", "https": way}.get(way, "http"))
        sized = f"HTTP/1.1\r\nHost: x\r\nContent-Length: {len(data)}\r\n"
        if way == "tus":
            fields = f"Host: x\r\n{_TUS}\r\nUpload-Length: {len(data)}"
            writer.write(f"POST / HTTP/1.1\r\n{fields}\r\n\r\n".encode())
            reply = (await reader.readuntil(b"\r\n\r\n")).decode()
            path = re.findall(r"uploads/\w+", reply)[0]
            fields = f"{_TUS}\r\nUpload-Offset: 0\r\nContent-Type: application/offset+octet-stream"
            writer.write(f"PATCH /{path} {sized}{fields}\r\n\r\n".encode())
        elif way == "bundle":
            writer.write(f"POST /{name}/ {sized}Content-Type: {MEDIA_TYPE}\r\n\r\n".encode())
        elif way != "bare":
            writer.write(f"PUT /{name} {sized}\r\n".encode())
        writer.write(data[: min(_START, len(data) // 2)])
        await self._all_in.wait()
        for at in range(min(_START, len(data) // 2), len(data), 1 << 17):
            writer.write(data[at : at + (1 << 17)])
            await writer.drain()
        if way == "bare":
            writer.write_eof()
        answer = await reader.readline()
        if way == "bundle" and answer[9:12] == b"200":
            answers = await reader.readuntil(b"}}]")
            writer.transport.abort()
            return answers.count(b'"status": 201') == _IN_BUNDLE
        writer.transport.abort()
        return answer[9:12] in ((b"",) if way == "bare" else (b"201", b"204"))

    async def health(self) -> float:
        began = time.monotonic()
        reader, writer = await self._open("http")
        writer.write(b"GET /health HTTP/1.0\r\n\r\n")
        reply = await reader.read()
        writer.close()
        assert reply.startswith(b"HTTP/1.1 200"), reply
        return time.monotonic() - began


async def _besiege(crowd: _Crowd, pid: int, ways: Sequence[str], data: bytes) -> Load:
    sending = asyncio.gather(*(crowd.send(way, f"f{n}", data) for n, way in enumerate(ways)))
    threads, health = 0, 0.0
    while not sending.done():
        health = max(health, await crowd.health())
        threads = max(threads, _status(pid, "Threads"))
        await asyncio.wait([sending], timeout=0.05)
    ticks = sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))
    return Load(sum(await sending), _status(pid, "VmHWM") // 1024, threads, health, ticks / 100)


def measure(ways: Sequence[str], data: bytes, stages: Sequence[str], folder: Path) -> Load:
    """A sender for each of the ways (bare, put, https, tus, bundle) sends this to a receiver."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    authority, trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(trust)
    pem = folder / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(str(pem))
    urls = {"tcp": "tcp://:0", "http": "http://:0", "https": f"https://:0#cert={pem}"}
    command = [sys.executable, "-m", "fitsstream", "receive", str(folder / "in")]
    command += [*(f"--listen={url}" for url in urls.values()), *stages]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr is not None
            ports = {each: int(process.stderr.readline().rpartition(b":")[2]) for each in urls}
            return asyncio.run(_besiege(_Crowd(ports, trust, len(ways)), process.pid, ways, data))
        finally:
            process.kill()


_ROWS: list[tuple[str, str, Callable[[], bytes], list[str]]] = [
    *((way, "image", image, []) for way in ("bare", "put", "tus", "https")),
    *((way, "gzip", lambda: gzip.compress(image(), 1), []) for way in ("bare", "put")),
    ("bundle", "20 images", bundle, []),
    ("bare", "bzip2", lambda: bz2.compress(image()), []),
    ("bare", "xz", lambda: lzma.compress(image()), []),
    ("put", "events", events, ["where", "PHA > 500"]),
    ("put", "image", image, ["compress"]),
    ("bare", "large", lambda: image(1500), ["compress"]),
    ("tus", "tiles", lambda: image(kind=fits.CompImageHDU), ["decompress"]),
    ("put", "tiles", lambda: image(kind=fits.CompImageHDU), ["decompress", "compress", "checksum"]),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--senders", type=int, default=1000)
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    print("| Way | File | Stages | Stored | MiB | Threads | Slowest /health | Processor |")
    print("|---" * 8 + "|")
    for way, kind, make, stages in _ROWS:
        if set(options.words) <= {way, kind, *stages}:
            with tempfile.TemporaryDirectory() as folder:
                load = measure([way] * options.senders, data := make(), stages, Path(folder))
            cells = way, f"{kind}, {len(data) / 1e6:.1f} MB", " ".join(stages), *load[:3]
            times = f"{load.health:.2f} s", f"{load.cpu:.1f} s"
            print(f"| {' | '.join(map(str, (*cells, *times)))} |", flush=True)


if __name__ == "__main__":
    main()
