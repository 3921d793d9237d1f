"""The example that takes a real event list to three products, against astropy and numpy."""

import os
import subprocess
import sys

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from tests.support import CORPUS, ROOT, assert_valid, corpus_file


def test_event_products(tmp_path):
    rows, header = fits.getdata(
        corpus_file("spark-fits/swift_events.fits"), header=True, memmap=False
    )
    command = [sys.executable, ROOT / "examples" / "event_products.py", tmp_path]
    environment = os.environ | {"FITSSTREAM_CORPUS": str(CORPUS)}
    subprocess.run(command, check=True, timeout=300, env=environment)

    sky = WCS(naxis=2)
    for name, key in ("ctype", "TCTYP"), ("crval", "TCRVL"), ("crpix", "TCRPX"), ("cdelt", "TCDLT"):
        setattr(sky.wcs, name, [header[f"{key}2"], header[f"{key}3"]])
    x, y = sky.wcs_world2pix(350.86, 58.815, 1)
    inside = np.hypot(rows["X"] - x, rows["Y"] - y) <= 190 / 3600 / header["TCDLT3"]
    times = rows["TIME"] - 167618700
    good = (times >= 0) & (times <= 345) | (times >= 430) & (times <= 900)
    rows, times = rows[inside & good], times[inside & good]
    assert len(rows) > 30_000

    image, spectrum, curve = (
        fits.getdata(tmp_path / f"{name}.fits", memmap=False)
        for name in ("image", "spectrum", "curve")
    )
    extent = (390.5, 590.5), (380.5, 580.5)
    np.testing.assert_array_equal(image, np.histogram2d(rows["Y"], rows["X"], 200, extent)[0])
    np.testing.assert_array_equal(spectrum["PI"], np.arange(32, 800, 5))
    np.testing.assert_array_equal(
        spectrum["COUNTS"], np.histogram(rows["PI"], 154, (29.5, 799.5))[0]
    )
    counts = np.histogram(times, 45, (0, 900))[0]
    exposure = header["DEADC"] * np.array([20] * 17 + [5, 0, 0, 0, 10] + [20] * 23)
    np.testing.assert_array_equal(curve["TIME"] - 167618700, np.arange(10, 900, 20))
    np.testing.assert_array_equal(curve["COUNTS"], counts)
    np.testing.assert_allclose(curve["EXPOSURE"], exposure)
    np.testing.assert_allclose(curve["RATE"], counts / np.where(exposure, exposure, np.nan))

    for name in "image", "spectrum", "curve":
        stated = fits.getval(tmp_path / f"{name}.fits", "EXPOSURE", int(name != "image"))
        np.testing.assert_allclose(stated, exposure.sum())
        assert_valid((tmp_path / f"{name}.fits").read_bytes(), tmp_path)
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert np.asarray(picture)[100:-100, 120:-160].std() > 10  # something is drawn
