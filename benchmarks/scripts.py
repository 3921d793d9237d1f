"""The sides and checks that are Python programs: python -m benchmarks.scripts NAME ARG..."""

import gzip
import io
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def rustfits_keyword(path: str, keyword: str) -> None:
    import rustfits

    with rustfits.FITS(path) as file:
        print("\n".join(str(hdu.header.get(keyword, "")) for hdu in file))


def same_data(ours: str, peer: str) -> None:
    """Fail unless astropy finds the same values in the last HDU of each file."""
    import numpy as np
    from astropy.io import fits

    with fits.open(ours) as first, fits.open(peer) as second:
        left, right = first[-1].data, second[-1].data
        assert left.shape == right.shape, (left.shape, right.shape)
        for name in left.dtype.names or [...]:
            pair = left[name], right[name]
            if pair[0].dtype == object:
                assert list(map(len, pair[0])) == list(map(len, pair[1]))
                pair = tuple(np.concatenate(list(each)) for each in pair)
            assert np.array_equal(*pair), name


def _time_stamps(path: str, decode: Callable[[list[bytes]], Iterator[Any]]) -> None:
    """Only the decoding is timed, as a broker's process runs for days."""
    blobs = pickle.loads(Path(path).read_bytes())
    list(decode(blobs[:1]))
    start = time.perf_counter()
    centres = [float(pixels[31, 31]) for pixels in decode(blobs)]
    Path("seconds").write_text(str(time.perf_counter() - start))
    print(centres)


def _our_pixels(blobs: list[bytes]) -> Iterator[Any]:
    import fitsstream as fs

    with fs.read(*blobs).hdus() as hdus:
        for hdu in hdus:
            yield hdu.read()


def our_stamps(path: str) -> None:
    _time_stamps(path, _our_pixels)


def our_stamps_singly(path: str) -> None:
    _time_stamps(path, lambda blobs: (each for blob in blobs for each in _our_pixels([blob])))


def astropy_stamps(path: str) -> None:
    from astropy.io import fits

    def decode(blobs: list[bytes]) -> Iterator[Any]:
        for blob in blobs:
            with fits.open(io.BytesIO(gzip.decompress(blob))) as hdus:
                yield hdus[0].data

    _time_stamps(path, decode)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
