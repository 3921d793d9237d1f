"""Write a small observation to try fitsstream on: python make_sample.py sample.fits"""

import sys

import numpy as np

import fitsstream as fs

rng = np.random.default_rng(1)
SKY = {"CTYPE1": "RA---TAN", "CRVAL1": 10.6847, "CRPIX1": 150.0, "CDELT1": -0.001}
SKY |= {"CTYPE2": "DEC--TAN", "CRVAL2": 41.269, "CRPIX2": 100.0, "CDELT2": 0.001}


def photons(batches=10, count=1000):
    for start in range(0, 100 * batches, 100):
        yield {
            "TIME": start + np.sort(rng.uniform(0, 100, count)),
            "X": rng.normal(150, 30, count).clip(1, 300).astype("i2"),
            "Y": rng.normal(100, 15, count).clip(1, 200).astype("i2"),
            "ENERGY": rng.exponential(800, count).astype("f4"),
            "GRADE": rng.integers(0, 8, count, "i2"),
        }


y, x = np.ogrid[:200, :300]
glow = 900 * np.exp(-((x - 149) ** 2) / 1800 - (y - 99) ** 2 / 450)
events = {"TDISP1": "F9.3", "TLMIN2": 1, "TLMAX2": 300, "TLMIN3": 1, "TLMAX3": 200}
fs.build(
    fs.Image(rng.poisson(100 + glow).astype("i2"), name="SCI", header=SKY | {"EXPTIME": 30.0}),
    fs.Table(photons(), name="EVENTS", header=events, units={"TIME": "s", "ENERGY": "eV"}),
    fs.Table({"START": [0.0, 600.0], "STOP": [400.0, 1000.0]}, name="GTI"),
    header={"OBJECT": "M31"},
).run(sys.argv[1], overwrite=True)
