"""A watched folder: `python -m benchmarks.watching [FILES]`.

The delay from a writer's close to the compressed output; and what the watching process holds after
a tenth of FILES small files, and after all of them.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import fitsstream as fs

NAME = "{OBJECT}/{name}.fits.fz"
WAYS = {
    "batch --watch": f"-m fitsstream batch -q --watch --name {NAME} in out compress".split(),
    "fs.watch": [
        "-c",
        "import fitsstream as fs;"
        f"(fs.watch('in') | fs.stages.compress()).run(fs.Folder('out', name={NAME!r}))",
    ],
}


def frame(side):
    pixels = np.random.default_rng(0).poisson(1000, (side, side)).astype("i2")
    fs.build(fs.Image(pixels, header={"OBJECT": "M31"})).run(data := bytearray())
    return data


@contextmanager
def watching(words):
    with tempfile.TemporaryDirectory() as folder:
        os.mkdir(f"{folder}/in")
        with subprocess.Popen([sys.executable, *words], cwd=folder) as process:
            try:
                yield Path(folder), process
            finally:
                process.terminate()


def delay(folder, name, data):
    (folder / f"in/{name}.fits").write_bytes(data)
    closed = time.monotonic()
    while not (folder / f"out/M31/{name}.fits.fz").exists():
        if time.monotonic() > closed + 120:
            sys.exit(f"{name} has not been filed")
        time.sleep(0.001)
    return time.monotonic() - closed


def held(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    memory, threads = (
        int(re.search(rf"{key}:\s+(\d+)", status)[1]) for key in ("VmRSS", "Threads")
    )
    descriptors = len(os.listdir(f"/proc/{process.pid}/fd"))
    return f"{memory / 1024:.1f} MiB, {descriptors} descriptors, {threads} threads"


def main(files=2000):
    for way, words in WAYS.items():
        with watching(words) as (folder, _):
            delay(folder, "first", frame(16))
            for side in (256, 2048):
                data, delays = frame(side), []
                for n in range(20):
                    time.sleep(0.113)
                    delays.append(1000 * delay(folder, f"{side}-{n}", data))
                median, worst = statistics.median(delays), max(delays)
                print(f"{way}, {side} x {side}: median {median:.0f} ms, worst {worst:.0f} ms")
        with watching(words) as (folder, process):
            data, start = frame(16), time.monotonic()
            for n in range(1, files + 1):
                if n % 100:
                    (folder / f"in/{n}.fits").write_bytes(data)
                else:
                    delay(folder, n, data)
                if n in (files // 10, files):
                    rate = n / (time.monotonic() - start)
                    print(f"{way}, {n} files at {rate:.0f} a second: {held(process)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
