"""Write a small observation to try fitsstream on: python make_sample.py sample.fits"""

import sys

import numpy as np

import fitsstream as fs

sky = np.random.default_rng(1).poisson(100, (200, 300)).astype(">i2")
primary = fs.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, "OBJECT": "M31"})
image = fs.Header({"XTENSION": "IMAGE", "BITPIX": 16, "NAXIS": 2, "NAXIS1": 300, "NAXIS2": 200})
image["PCOUNT"], image["GCOUNT"], image["EXTNAME"] = 0, 1, "SCI"
parts = [primary.to_bytes(), image.to_bytes(), sky.tobytes(), bytes(-sky.nbytes % 2880)]
fs.read(parts).run(sys.argv[1], overwrite=True)
