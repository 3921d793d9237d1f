"""A night's frames, compressed and filed by OBJECT as they come: python watched_night.py FOLDER

A make-believe camera writes into FOLDER/incoming, and pauses in the middle of each file. Each frame
appears in FOLDER/archive when the camera has closed it. From the shell, the same watch is

    fitsstream batch --watch --name '{OBJECT}/{name}.fits.fz' incoming archive compress checksum
"""

import sys
import threading
import time
from pathlib import Path

import numpy as np

import fitsstream as fs
from fitsstream.stages import checksum, compress

TARGETS = ["M31", "M31", "M42", "M42", "NGC 7000"]


def camera(incoming):
    noise = np.random.default_rng(0)
    for number, target in enumerate(TARGETS, 1):
        pixels = noise.poisson(1000, (256, 256)).astype("i2")
        fs.build(fs.Image(pixels, header={"OBJECT": target})).run(frame := bytearray())
        with open(incoming / f"frame-{number}.fits", "wb", buffering=0) as file:
            file.write(frame[:2880])
            time.sleep(0.1)  # the chip is read out
            file.write(frame[2880:])


def main(folder):
    (incoming := folder / "incoming").mkdir(parents=True, exist_ok=True)
    (observing := threading.Thread(target=camera, args=[incoming])).start()
    archive = fs.Folder(folder / "archive", name="{OBJECT}/{name}.fits.fz")
    # A real night has no `idle`: SIGTERM ends it, after the file in hand.
    night = fs.watch(incoming, idle=1) | compress() | checksum()
    files = night.run(archive).files
    observing.join()
    files += night.run(archive).files  # a restart takes only what is new
    print(f"{files} frames filed")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
