"""What numpy alone needs for the short jobs: python -m benchmarks.bare JOB SRC DST

These loops know their one input by heart. They read no header, check nothing, and write only data.
"""

import fcntl
import os
import sys
from collections.abc import Iterator
from typing import BinaryIO

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

ROWS, EVENTS_AT, PIXELS_AT = 10_000_000, 5760, 2880


def _blocks(source: BinaryIO, start: int, width: int, count: int) -> Iterator[np.ndarray]:
    """So many rows of bytes, a MiB at a time, in one buffer."""
    if source.seekable():
        source.seek(start)
    else:
        fcntl.fcntl(source, fcntl.F_SETPIPE_SZ, 1 << 20)
        source.read(start)
    buffer = np.empty(((1 << 20) // width, width), np.uint8)
    for at in range(0, count, len(buffer)):
        source.readinto(block := buffer[: count - at])
        yield block


def _field(rows: np.ndarray, at: int, dtype: str) -> np.ndarray:
    return rows[:, at : at + int(dtype[1:])].view(f">{dtype}")[:, 0].astype(dtype)


def where(source: BinaryIO, sink: BinaryIO) -> None:
    for rows in _blocks(source, EVENTS_AT, 52, ROWS):
        kept = (_field(rows, 16, "f4") > 5000) & (_field(rows, 26, "i2") < 4)
        sink.write(rows.take(np.flatnonzero(kept), axis=0))
    source.read()


def awaited(source: BinaryIO, sink: BinaryIO) -> None:
    import asyncio

    asyncio.run(asyncio.to_thread(where, source, sink))


def binned(source: BinaryIO, sink: BinaryIO) -> None:
    counts = np.zeros(1 << 20, np.int32)
    for rows in _blocks(source, EVENTS_AT, 52, ROWS):
        x, y = ((_field(rows, at, "f4") / 8).astype(np.intp) for at in (8, 12))
        np.add.at(counts, (y * 1024 + x)[(x < 1024) & (y < 1024)], np.int32(1))
    sink.write(counts.astype(">i4"))


def rebin(source: BinaryIO, sink: BinaryIO) -> None:
    for rows in _blocks(source, PIXELS_AT, 4 * 8192, 8192):
        lines = rows.view(">f4").reshape(-1, 4, 8192).sum(axis=1, dtype=np.float64).reshape(-1)
        sink.write(((lines[::4] + lines[1::4] + lines[2::4] + lines[3::4]) / 16).astype(">f4"))


def cutout(source: BinaryIO, sink: BinaryIO) -> None:
    for rows in _blocks(source, PIXELS_AT + 4000 * 2 * 16384, 2 * 16384, 8000):
        sink.write(rows[:, 8000:24000].copy())


def agrees(ours: str, peer: str, hdu: int) -> None:
    import fitsio

    with fitsio.FITS(peer) as file:
        offsets, is_real = file[hdu].get_offsets(), file[hdu].read_header()["BITPIX"] == -32
    start, dtype = offsets["data_start"], ">f4" if is_real else "u1"
    found = np.fromfile(ours, dtype)
    assert 0 <= offsets["data_end"] - start - found.nbytes < 2880
    expected = np.fromfile(peer, dtype, len(found), offset=start)
    assert np.allclose(found, expected, atol=1e-6) if is_real else np.array_equal(found, expected)


if __name__ == "__main__":
    job, src, dst, *rest = sys.argv[1:]
    if job == "agrees":
        agrees(src, dst, int(rest[0]))
    else:
        with open(0 if src == "-" else src, "rb") as source, open(dst, "wb") as sink:
            globals()[job](source, sink)
