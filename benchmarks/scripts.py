"""The sides and checks that are Python programs: python -m benchmarks.scripts NAME ARG..."""

import gzip
import io
import json
import math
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


def close_pixels(ours: str, peer: str) -> None:
    import fitsio
    import numpy as np

    np.testing.assert_allclose(fitsio.read(ours), fitsio.read(peer), rtol=1e-6)


def as_faithful(original: str, ours: str, peer: str) -> None:
    """Fail unless our quantized image is as near the original as the peer's, and as small."""
    import fitsio

    pixels = fitsio.read(original)
    errors = [(fitsio.read(each) - pixels).std() for each in (ours, peer)]
    sizes = [Path(each).stat().st_size for each in (ours, peer)]
    assert errors[0] < 1.02 * errors[1] and sizes[0] < 1.02 * sizes[1], (errors, sizes)


def numpy_rebin(path: str, output: str) -> None:
    import fitsio

    pixels = fitsio.read(path)
    fitsio.write(output, pixels.reshape(len(pixels) // 4, 4, -1, 4).mean(axis=(1, 3)))


def numpy_median(output: str, *paths: str) -> None:
    import fitsio
    import numpy as np

    frames = np.stack([fitsio.read(path) for path in paths])
    fitsio.write(output, np.median(frames, axis=0, overwrite_input=True))


def numpy_statistics(path: str) -> None:
    import fitsio

    rows = fitsio.read(path)
    for name in rows.dtype.names:
        values = rows[name]
        ends = {"minimum": values.min(), "maximum": values.max()}
        figures = ends | {"mean": values.mean(dtype="f8"), "deviation": values.std(dtype="f8")}
        print(json.dumps({key: float(value) for key, value in figures.items()}))


def same_figures(ours: str, peer: str) -> None:
    left, right = (map(json.loads, Path(each).read_text().splitlines()) for each in (ours, peer))
    for found, expected in zip(left, right, strict=True):
        assert all(math.isclose(found[key], expected[key], rel_tol=1e-9) for key in expected), found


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
