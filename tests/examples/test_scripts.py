import hashlib
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.support import ROOT, assert_valid, cli
from tests.support.frames import reduced


def run(script, *args):
    subprocess.run([sys.executable, ROOT / "examples" / script, *args], check=True, timeout=100)


@pytest.fixture
def sample(tmp_path):
    run("make_sample.py", tmp_path / "sample.fits")
    return tmp_path / "sample.fits"


def test_hardness_map(sample, tmp_path):
    run("hardness_map.py", sample, out := tmp_path / "map.fits")
    events = fits.getdata(sample, "EVENTS", memmap=False)
    good = (events["TIME"] <= 400) | (events["TIME"] >= 600)
    events = events[good & (events["ENERGY"] > 500) & (events["GRADE"] < 4)]
    edges, weights = [(0.5, 200.5), (0.5, 300.5)], events["ENERGY"].astype(float) / 1000
    expected = np.histogram2d(events["Y"], events["X"], (50, 75), edges, weights=weights)[0]
    np.testing.assert_allclose(fits.getdata(out, 0, memmap=False), expected)
    assert_valid(out.read_bytes(), tmp_path)


def test_own_stage(sample, tmp_path):
    cli("pipe", "--overwrite", sample, sample, "checksum")
    run("own_stage.py", sample, out := tmp_path / "out.fits")
    pixels, header = fits.getdata(out, "SCI", header=True, memmap=False)
    assert header["DATAMD5"] == hashlib.md5(pixels.tobytes()).hexdigest()
    assert_valid(out.read_bytes(), tmp_path)


def test_calibrate(tmp_path):
    run("calibrate.py", tmp_path / "raw", tmp_path)

    def frames(kind):
        paths = sorted((tmp_path / "raw").glob(f"{kind}*"))
        return np.array([fits.getdata(path, memmap=False) for path in paths], float)

    bias = np.median(frames("bias"), 0)
    dark = np.median((frames("dark") - bias) / 300, 0)
    flat = np.median(frames("flat") - bias - 2 * dark, 0)
    flat /= flat.mean()
    image = reduced((frames("light") - bias - 120 * dark) / flat / 120, "mean", clip=3)
    for name, expected in {"bias": bias, "dark": dark, "flat": flat, "image": image}.items():
        found, header = fits.getdata(tmp_path / f"{name}.fits", header=True, memmap=False)
        np.testing.assert_allclose(found, expected, rtol=1e-10)
        assert header["NCOMBINE"] == 5
        assert_valid((tmp_path / f"{name}.fits").read_bytes(), tmp_path)
    ratio = found / fits.getdata(tmp_path / "truth.fits", memmap=False)
    assert abs(ratio.mean() - 1) < 0.002
    assert abs(ratio - 1).max() < 0.2  # a cosmic ray would add 600%
    assert (header["EXPTIME"], header["DATE-OBS"]) == (120, "2024-01-15T21:00:00")
