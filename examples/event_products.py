"""An event list to an image, a spectrum and a light curve: python event_products.py FOLDER

The events are Swift's, of the supernova remnant Cas A, from the test corpus that FITSSTREAM_CORPUS
names. Each product is made in one pass, and written to FOLDER with its picture.
"""

import os
import subprocess
import sys
from pathlib import Path

import fitsstream as fs
from fitsstream.stages import bin, checksum, gti, histogram, region, select

if len(sys.argv) != 2 or "FITSSTREAM_CORPUS" not in os.environ:
    sys.exit("usage: FITSSTREAM_CORPUS=CORPUS python event_products.py FOLDER")
events = Path(os.environ["FITSSTREAM_CORPUS"], "spark-fits", "swift_events.fits")
folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

# The times to keep: two stretches of the first orbit, with a pause between them.
times = {"START": [167618700.0, 167619130.0], "STOP": [167619045.0, 167619600.0]}
fs.build(fs.Table(times, name="GTI")).run(folder / "good.fits", overwrite=True)
(folder / "remnant.reg").write_text('fk5\ncircle(350.86,58.815,190")\n')

screened = select("EVENTS,GTI") | gti(folder / "good.fits") | region(folder / "remnant.reg")
products = {
    "image": bin("X=381:580,Y=391:590") | select("EVENTS", promote=True),
    "spectrum": histogram("PI=30:799:5"),
    "curve": histogram("TIME", step=20),
}
for name, counted in products.items():
    product, picture = folder / f"{name}.fits", folder / f"{name}.png"
    (fs.read(events) | screened | counted | checksum()).run(product, overwrite=True)
    preview = [sys.executable, "-m", "fitsstream", "preview", "--overwrite", product, picture]
    subprocess.run(preview, check=True)
    print(f"wrote {product} and {picture}")
