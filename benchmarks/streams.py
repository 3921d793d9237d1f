"""Workloads at any scale, written to a pipe: python -m benchmarks.streams NAME SCALE"""

import pickle
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fitsstream as fs
from benchmarks.inputs import make
from fitsstream.core.checksum import fold, seal

Stream = Iterator[bytes | memoryview]
EMPTY = fs.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True})


def _contents(name: str, start: int = 0, size: int = 1 << 62) -> Stream:
    with open(make(name), "rb") as file:
        file.seek(start)
        while chunk := file.read(min(size, 1 << 20)):
            size -= len(chunk)
            yield chunk


def _last_header(name: str) -> fs.HeaderEvent:
    return [event for event in fs.parse(make(name)) if isinstance(event, fs.HeaderEvent)][-1]


def _taller(name: str, scale: int) -> Stream:
    """The file with the rows of its last HDU repeated."""
    head = _last_header(name)
    header, start = head.header.copy(), head.offset + len(head.header.to_bytes())
    header["NAXIS2"] *= scale
    if "DATASUM" in header:
        header["DATASUM"] = str(total := fold(int(header["DATASUM"]) * scale))
        seal(header, total)
    yield from _contents(name, 0, head.offset)
    yield header.to_bytes()
    for _ in range(scale):
        yield from _contents(name, start, head.layout.size)
    yield fs.Layout.of(header).fill


def events(scale: int) -> Stream:
    return _taller("events.fits", scale)


def image(scale: int) -> Stream:
    return _taller("image.fits", scale)


def frames(scale: int) -> Stream:
    """Five files, each of the first 2048 rows of float."""
    header = _last_header("float.fits").header.copy()
    header["NAXIS2"], start = 2048, len(header.to_bytes())
    layout = fs.Layout.of(header)
    for _ in range(5 * scale):
        yield header.to_bytes()
        yield from _contents("float.fits", start, layout.size)
        yield layout.fill


def cube(scale: int) -> Stream:
    """The pixels of float as 64 planes of 1024 x 1024."""
    header = _last_header("float.fits").header.copy()
    start, size = len(header.to_bytes()), fs.Layout.of(header).size
    header["NAXIS"], header["NAXIS1"], header["NAXIS2"] = 3, 1024, 1024
    header.set("NAXIS3", 64 * scale, after="NAXIS2")
    yield header.to_bytes()
    for _ in range(scale):
        yield from _contents("float.fits", start, size)
    yield fs.Layout.of(header).fill


def gzipped(scale: int) -> Stream:
    for _ in range(scale):
        yield from _contents("events.fits.gz")


def ragged(scale: int) -> Stream:
    """With Q descriptors, since the heap passes 2 GiB."""
    head = _last_header("ragged.fits")
    header, layout = head.header.copy(), head.layout
    start = head.offset + len(header.to_bytes())
    stored = b"".join(_contents("ragged.fits", start, layout.data_size))
    rows = np.frombuffer(stored, "V6, (2,)>i4").astype("V6, (2,)>i8")
    header["NAXIS1"], header["NAXIS2"] = rows.itemsize, len(rows) * scale
    header["TFORM3"], header["PCOUNT"] = "1QE(100)", layout.heap_size * scale
    yield EMPTY.to_bytes() + header.to_bytes()
    for _ in range(scale):
        yield rows.tobytes()
        rows["f1"][:, 1] += layout.heap_size
    for _ in range(scale):
        yield from _contents("ragged.fits", start + layout.data_size, layout.heap_size)
    yield fs.Layout.of(header).fill


def hdus(scale: int) -> Stream:
    for turn in range(scale):
        yield from _contents("many.fits", 2880 if turn else 0)


def files(scale: int) -> Stream:
    yield from pickle.loads(Path(make("stamps.pickle")).read_bytes()) * scale


def cards(scale: int) -> Stream:
    yield fs.Header([*EMPTY.cards, *((f"K{n}", n) for n in range(50_000 * scale))]).to_bytes()


def columns(scale: int) -> Stream:
    batch = {f"C{n}": np.arange(1000.0) for n in range(99 * scale)}
    fs.build(fs.Table([batch])).run(out := bytearray())
    head = [event for event in fs.parse(out) if isinstance(event, fs.HeaderEvent)][-1]
    rows = memoryview(out)[head.offset + len(head.header.to_bytes()) :][: head.layout.size]
    head.header["NAXIS2"] *= 300
    yield from [EMPTY.to_bytes(), head.header.to_bytes(), *[rows] * 300, head.layout.fill]


if __name__ == "__main__":
    for piece in globals()[sys.argv[1]](int(sys.argv[2])):
        sys.stdout.buffer.write(piece)
