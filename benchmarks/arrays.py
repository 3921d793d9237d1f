"""The jobs that read a whole HDU into memory. Run as a module, this is either side."""

import sys
from typing import Any

from benchmarks.job import Job


def _job(title: str, name: str, ratio: float, memory: int) -> Job:
    ours, peer = (
        f"python -m benchmarks.arrays {side} {name} > {side}" for side in ("ours", "peer")
    )
    return Job(title, "fitsio", (name,), ours, peer, "cmp ours peer", ratio, memory)


JOBS = {
    "read-events": _job("`hdu.read()` of events, every column", "events.fits", 1.0, 640),
    "read-stars": _job("`hdu.read()` of stars, every column", "stars.fits", 0.6, 1200),
    "read-image": _job("`hdu.read()` of image", "image.fits", 0.8, 600),
}


def ours(path: str) -> list[Any]:
    import fitsstream as fs

    with fs.read(path).hdus() as hdus:
        data = next(hdu for hdu in hdus if hdu.layout.size).read()
    return list(data.values()) if isinstance(data, dict) else [data]


def peer(path: str) -> list[Any]:
    """As ours, in the machine's byte order."""
    import fitsio

    data = fitsio.read(path)
    if not data.dtype.isnative:
        data = data.byteswap(inplace=True).view(data.dtype.newbyteorder())
    return [data[name] for name in data.dtype.names] if data.dtype.names else [data]


if __name__ == "__main__":
    for values in globals()[sys.argv[1]](sys.argv[2]):
        print(values.shape, values.dtype.name, values.flat[::100_003].tolist())
