"""Scripts that run batches. Each of their workers imports this file, so it imports little."""

import os
import signal
import subprocess
import sys
import textwrap

import fitsstream as fs
from fitsstream.stages import checksum, where

STAGES = where("ENERGY > 500") | checksum()
WORDS = ["where", "ENERGY > 500", "checksum"]
OPENING = """
if __name__ == "__main__":
  import os
  from fitsstream.interop import batch
  from tests.interop.batch_scripts import STAGES, WORDS, dies
  from tests.support import fresh_cli as cli
"""


@fs.stage
async def dies(events, marker, always=""):
    """Kills its own process in mid-file: once on any file, and every time on one."""
    async for event in events:
        if isinstance(event, fs.FileStart):
            name = os.path.basename(event.name)
        elif isinstance(event, fs.DataEvent) and (
            name == always or (name == "2.fits" and not os.path.exists(marker))
        ):
            with open(marker, "a") as log:
                print(name, file=log)
            os.kill(os.getpid(), signal.SIGKILL)
        yield event


def run_script(body, tmp_path):
    """In a process of its own, as clusters and process pools keep pipes and threads about."""
    from tests.support import ROOT

    (tmp_path / "script.py").write_text(OPENING + textwrap.indent(textwrap.dedent(body), "  "))
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        timeout=110,
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()
