"""What the tests of watched folders share."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from tests.support import COMMAND, extension, noise, primary
from tests.support.network import until

PLUGIN = '''
import os, time
import fitsstream as fs

@fs.stage
async def salted(events):
    """Never makes the same bytes twice."""
    async for event in events:
        if isinstance(event, fs.HeaderEvent) and event.index == 0:
            event.header["SALT"] = os.urandom(8).hex()
            if gate := event.header.get("GATE"):
                open(f"{gate}.reached", "w").close()
                while not os.path.exists(gate):
                    time.sleep(0.01)
            if event.header.get("REFUSE"):
                raise fs.StageError("it will not do")
            if event.header.get("FATAL"):
                os._exit(7)
        yield event
'''
NAME = "{OBJECT}/{name}.fits"


def frame(n, size=100, **keywords):
    head = primary(SERIAL=n, OBJECT=f"M{n % 3}", **keywords)
    return head + extension("IMAGE", axes=(size,), data=noise(size, n))


def outputs(folder):
    """The names that are not hidden."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [each for each in folders if not each.startswith(".")]
        found += [os.path.join(parent, name) for name in names if not name.startswith(".")]
    return sorted(os.path.relpath(each, folder) for each in found)


def command(way, folder, *, idle=None, before=""):
    """Watches folder/in, and files it in folder/out through `salted`."""
    (folder / "salt.py").write_text(PLUGIN)
    (folder / "in").mkdir(exist_ok=True)
    if way == "batch":
        options = ["--workers", "2", "--plugin", "salt.py", "--name", NAME]
        options += ["--idle", str(idle)] * bool(idle)
        words = ["batch", "--watch", *options, "in", "out", "salted"]
        script = f"import sys; sys.argv[1:] = {words}; import fitsstream.cli.main as m; m.main()"
        if not before:
            return [*COMMAND, *words]
    else:
        script = (
            "import fitsstream as fs, salt;"
            f"(fs.watch('in', idle={idle}) | salt.salted()).run(fs.Folder('out', name={NAME!r}))"
        )
    return [sys.executable, "-c", f"{before}\n{script}"]


@contextmanager
def group(words, folder, **options):
    """A process and its workers, which are all killed at the end of the block."""
    with subprocess.Popen(words, cwd=folder, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def killed_at_random(way, folder, files, kills):
    """Files arrive while the watch is killed again and again. Each must be filed once, whole."""
    rng, words, out = random.Random(0), command(way, folder), folder / "out"
    share = files // kills + 1
    for kill in range(kills):
        with group(words, folder) as process:
            there = len(outputs(out))
            for n in range(kill * share, min(files, (kill + 1) * share)):
                (folder / "in" / f"f{n}.fits").write_bytes(frame(n, 20_000))
            goal = min(files, rng.randint(there + 1, max(there + 1, (kill + 1) * share)))
            until(lambda goal=goal: len(outputs(out)) >= goal)
            time.sleep(rng.random() / 100)
            process.kill()  # and in every other round, its workers live on for a moment
            time.sleep(0.05 * (kill % 2))
        assert {(out / name).stat().st_size for name in outputs(out)} == {len(frame(0, 20_000))}
    subprocess.run(command(way, folder, idle=0.2), cwd=folder, check=True, timeout=100)
    assert outputs(out) == sorted(f"M{n % 3}/f{n}.fits" for n in range(files))
    for n in range(files):
        assert (out / f"M{n % 3}/f{n}.fits").read_bytes()[2880:] == frame(n, 20_000)[2880:]
