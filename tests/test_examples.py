import hashlib
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.support import ROOT, assert_valid, cli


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
