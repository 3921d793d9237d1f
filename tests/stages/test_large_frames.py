"""Stacks and cubes of gigabytes, from a pipe, in bounded memory."""

import shlex
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.support import peak_memory, primary

pytestmark = pytest.mark.large

# Plane k is a ramp plus (37 k + x) % 100, so each pixel has every one of 0 to 99, in its own order.
PLANES = """
import sys, numpy as np
head, each = open(sys.argv[1], "rb").read(), sys.argv[2] == "frames"
y, x = np.ogrid[:4096, :4096]
for k in range(100):
    plane = np.add(200 * y, (37 * k + x) % 100, dtype="f4").astype(">f4")
    sys.stdout.buffer.write(head * (each or k == 0))
    sys.stdout.buffer.write(plane)
    sys.stdout.buffer.write(bytes(-plane.nbytes * (1 if each else 100) % 2880 * (each or k == 99)))
"""
RAMP = 200.0 * np.arange(4096)


def reduce(tmp_path, kind, stage):
    axes = (4096, 4096) if kind == "frames" else (4096, 4096, 100)
    (tmp_path / "head").write_bytes(primary(axes=axes, bitpix=-32))
    feed = shlex.join([sys.executable, "-c", PLANES, str(tmp_path / "head"), kind])
    # The one who feeds the pipe is no child of the shell, so its memory does not count.
    peak = peak_memory(f"({feed} &) | fitsstream pipe - {tmp_path}/out.fits {stage}")
    print(f"{stage}: {peak:.0f} MiB")
    assert peak < 128
    result = fits.getdata(tmp_path / "out.fits", memmap=False)
    (tmp_path / "out.fits").unlink()
    return result


@pytest.mark.parametrize(("kind", "stage"), [("frames", "stack"), ("cube", "collapse 3")])
def test_the_median_of_100_planes_of_4096_by_4096(kind, stage, tmp_path):
    result = reduce(tmp_path, kind, f"{stage} --method median")
    assert result.shape == (4096, 4096)
    assert (result == RAMP[:, None] + 49.5).all()


def test_the_first_axis_of_such_a_cube(tmp_path):
    result = reduce(tmp_path, "cube", "collapse 1 --method max")
    assert result.shape == (100, 4096)
    assert (result == RAMP + 99).all()
