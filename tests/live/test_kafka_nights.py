"""Long runs against the mock cluster: kills at random, and memory over 100,000 messages."""

import json
import lzma
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.live import alerts, brokers
from tests.live.test_kafka import started
from tests.support import cli, noise, primary

pytestmark = pytest.mark.large


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as path:
        (Path(path) / "out").mkdir()
        yield Path(path)


def test_thirty_kills_lose_nothing(folder):
    def frame(n):
        return primary(axes=(40_000,), data=noise(40_000, n), SERIAL=n)

    def published():
        return [name for name in os.listdir(out) if not name.startswith(".")]

    rng, out = random.Random(), folder / "out"
    with brokers.Mock() as mock:
        topic = mock.topic(map(frame, range(2000)), partitions=25)
        # xz is slow, so most kills come while a file is being written.
        arguments = "pipe", "--name", "{name}.fits.xz", mock.url(topic, folder), out
        for count in sorted(rng.sample(range(1950), 30)):
            with started(*arguments) as process:
                count, deadline = max(count, len(published()) + 1), time.monotonic() + 120
                while len(published()) < count:
                    assert process.poll() is None and time.monotonic() < deadline
                    time.sleep(0.005)
                time.sleep(rng.uniform(0, 0.02))
            there = set(published())
            for partition, end in enumerate(mock.committed(topic, 25)):
                assert {f"{topic}-{partition}-{n}.fits.xz" for n in range(end)} <= there
        done = cli(*arguments, "--idle", 0.5)
        assert (done.returncode, done.stderr, mock.committed(topic, 25)) == (0, b"", [80] * 25)
    assert len(published()) == 2000
    for n in range(2000):
        stored = (out / f"{topic}-{n % 25}-{n // 25}.fits.xz").read_bytes()
        assert lzma.decompress(stored) == frame(n)


MEASURE = """
import json, os, re, sys
import fitsstream as fs

url, out = sys.argv[1:]
looks, count = [], 0

def look(event):
    global count
    count += (is_end := isinstance(event, fs.FileEnd))
    if is_end and count % 10_000 == 0:
        status = dict(re.findall(r"(\\w+):\\s+(\\d+)", open("/proc/self/status").read()))
        descriptors = len(os.listdir("/proc/self/fd"))
        looks.append([int(status["VmHWM"]), int(status["Threads"]), descriptors])

pipeline = fs.read(url, idle=1, strict=True) | fs.stages.tap(look)
if out:
    pipeline.run(out)
else:
    with pipeline.hdus() as hdus:
        for hdu in hdus:
            hdu.read()
print(json.dumps(looks))
"""


@pytest.mark.parametrize("into_folder", [False, True], ids=["hdus", "folder"])
def test_memory_is_flat_over_100_000_messages(into_folder, folder):
    (schema := folder / "alert.avsc").write_text(json.dumps(alerts.RUBIN))
    packets = [alerts.rubin(alerts.packed(n), others=noise(1000, n)) for n in range(100)] * 1000
    with brokers.Mock() as mock:
        topic = mock.topic(packets, partitions=100)
        url = mock.url(topic, folder, f"avro={alerts.RUBIN_FIELD}", f"schema={schema}")
        command = [sys.executable, "-c", MEASURE, url, folder / "out" if into_folder else ""]
        looks = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        assert mock.committed(topic, 100) == [1000] * 100
    print("KiB, threads and descriptors after each 10,000:", looks)
    assert len(looks) == 10 and len(os.listdir(folder / "out")) == 100_000 * into_folder
    assert looks[-1][0] <= 1.1 * looks[0][0]
    assert looks[-1][1] <= looks[0][1] and looks[-1][2] <= looks[0][2]
