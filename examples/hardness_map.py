"""Chain stages in a script: python hardness_map.py events.fits map.fits

The good, hard photons of an event list become an image of their summed energy, in one pass.
"""

import sys

import fitsstream as fs
from fitsstream.stages import bin, checksum, compute, gti, history, select, where

source, destination = sys.argv[1:]

cleaned = select("EVENTS") | gti(source) | where("ENERGY > 500 && GRADE < 4")
imaged = compute("KEV=ENERGY / 1000") | bin("X,Y", step=4, weight="KEV")
labelled = select("EVENTS", promote=True) | history("Photons above 500 eV") | checksum()

report = (fs.read(source) | cleaned | imaged | labelled).run(destination)
print(f"wrote {report.bytes} bytes with {len(report.warnings)} warnings")
