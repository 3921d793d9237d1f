"""Slips and expectations of a newcomer."""

import inspect
import lzma
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import fitsstream as fs
from fitsstream import stages
from fitsstream.transports import packing
from tests.support import big_file


def test_every_public_package_is_an_attribute():
    script = "import fitsstream as fs; fs.stages.where, fs.interop.Outcome, fs.tape.Reel, "
    script += "fs.service.send, fs.verify.Finding, fs.UsageError"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert {"stages", "read"} <= set(dir(fs))


GOOD = {
    "bin": ["X"],
    "compute": ["A=1"],
    "astype": ["int16"],
    "segment": [5],
    "rebin": [2],
    "collapse": [2],
    "set": ["A=1"],
    "rows": ["1:2"],
    "cutout": ["1:2"],
    "map_batches": [id],
    "tap": [id],
}


@pytest.mark.parametrize("name", stages.__all__)
def test_no_argument_of_a_stage_gives_a_bare_error(name):
    function = getattr(stages, name)
    parameters = inspect.signature(function).parameters.values()
    placed = [each for each in parameters if each.kind < each.KEYWORD_ONLY]
    good = GOOD.get(name, ["A"] * len(placed))
    assert isinstance(function(*good), fs.Stage)
    for junk in ("100", 1.5, None, [1.5], b"x", object()):
        calls = [([junk], {})] * bool(placed)
        calls += [(good, {x.name: junk}) for x in parameters if x.kind is x.KEYWORD_ONLY]
        for args, options in calls:
            try:
                assert isinstance(function(*args, **options), fs.Stage)
            except fs.FitsError as error:
                assert error.message


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stages.segment("100"), "segment: rows is given as a whole number, not as '100'"),
        (lambda: stages.segment(2.5), "rows must be a whole number"),
        (lambda: stages.map_batches("X*2"), "function is given as a function"),
        (lambda: fs.read("a", follow=True, idle="5"), "read: idle is given as a number"),
        (lambda: fs.Limits(row="1G"), "Limits: row is given as a number"),
        (lambda: fs.interop.batch("a", "b", workers="2"), "batch: workers"),
        (lambda: fs.tape.TapeSink("a.tap", block_size="512"), "TapeSink: block_size"),
        (lambda: fs.service.Receiver("a", "tcp://:0", idle="5"), "Receiver: idle"),
    ],
)
def test_text_for_a_number_is_refused_by_name(call, message):
    with pytest.raises(fs.UsageError, match=message):
        call()


def table(**columns):
    name = "GTI" if "START" in columns else "EVENTS"
    fs.build(fs.Table(columns, name=name)).run(out := bytearray())
    return bytes(out)


def test_a_recipe_reads_its_files_each_time_that_it_runs(tmp_path):
    times, text = tmp_path / "gti.fits", tmp_path / "test.txt"
    recipe = fs.read(table(TIME=np.arange(10.0))) | stages.gti(times) | stages.where(f"@{text}")
    text.write_text("TIME != 2")
    with pytest.raises(fs.TransportError, match=r"gti\.fits: cannot open"):
        recipe.run(bytearray())
    for stop, test, kept in [(3, "TIME != 2", [1, 3]), (4, "TIME > 3", [4])]:
        times.write_bytes(table(START=[1.0], STOP=[float(stop)]))
        text.write_text(test)
        with recipe.hdus() as hdus:
            assert [hdu.read()["TIME"].tolist() for hdu in hdus if hdu.index] == [kept]


@pytest.mark.parametrize("side", ["source", "sink"])
def test_ctrl_c_waits_for_one_small_step_of_xz(side, tmp_path, monkeypatch):
    """Counted in bytes, since a clock would measure the machine."""
    data, steps, late = big_file(8), [], []

    class Watched:
        def __init__(self, codec):
            self._codec = codec

        def __getattr__(self, name):
            return getattr(self._codec, name)

        def _step(self, size):
            steps.append(size)
            if sum(steps) > 3 << 20 and not late:
                late.append(len(steps))
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        def decompress(self, *args):
            self._step(len(out := self._codec.decompress(*args)))
            return out

        def compress(self, chunk):
            self._step(len(chunk))
            return self._codec.compress(chunk)

    xz = next(each for each in packing.PACKINGS if each.name == "xz")
    watched = xz._replace(
        unpacker=lambda: Watched(lzma.LZMADecompressor()),
        packer=lambda: Watched(lzma.LZMACompressor(preset=0)),
    )
    monkeypatch.setattr(packing, "PACKINGS", (watched,))
    (source := tmp_path / "in").write_bytes(
        lzma.compress(data, preset=0) if side == "source" else data
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fs.read(source).run(tmp_path / ("out.xz" if side == "sink" else "out"))
    finally:
        signal.signal(signal.SIGINT, before)
    assert max(steps) <= 128 << 10 and sum(steps[late[0] :]) < 1 << 20
    assert os.listdir(tmp_path) == ["in"]
