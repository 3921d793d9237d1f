"""Each job from a generated pipe, at its size and at ten times that.

The times are the processor seconds of the measured process, so the generator does not count. Those
of the kernel stand apart: a temporary file of gigabytes can cost it more for each byte than a small
one does, whatever writes it. The first row shows by how much, with no fitsstream in it.
"""

import argparse
import os
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

from benchmarks.job import ENVIRONMENT, FOLDER
from benchmarks.tables import FILTER

WHERE = f"pipe - - where '{FILTER}'"
# The title; the stream, perhaps with a command that prepares it; and what is measured.
ROWS = {
    "control": ("`cat` into a temporary file and back", "events", ""),
    "copy": ("Copy events", "events", "pipe - -"),
    "checksum": ("Verify checksums", "events", "verify --checksums-only -"),
    "filter": ("Filter events", "events", WHERE),
    "filter-gzip": ("Filter gzipped events (ten files)", "gzipped", WHERE),
    "filter-ragged": ("Filter ragged", "ragged", WHERE),
    "sort": ("Sort events by ENERGY", "events", "pipe - - sort ENERGY"),
    "spectrum": ("Count events into a spectrum", "events", "pipe - - histogram ENERGY=0:10000:10"),
    "curve": ("Count events into a light curve", "events", "pipe - - histogram TIME=0:10000:1"),
    "cutout": ("Cut half of every row out of image", "image", "pipe - - cutout 4001:12000,*"),
    "stack": ("Median of five frames (fifty)", "frames", "pipe - - stack --method median"),
    "collapse": ("Median of 64 planes (640)", "cube", "pipe - - collapse 3 --method median"),
    "collapse-rows": ("Mean of each row of that cube", "cube", "pipe - - collapse 1"),
    "compress": ("Rice-compress image", "image", "pipe - - compress"),
    "decompress": (
        "Rice-decompress image",
        "image | fitsstream pipe - - compress",
        "pipe - - decompress",
    ),
    "send": ("Send events, both ends", "events", "send -"),
    "hdus": ("HDUs: one keyword from each of 20,000", "hdus", "header -k KEY50 -"),
    "files": ("Files: statistics of 5,000 stamps", "files", "stats -"),
    "cards": ("Cards: edit a header of 50,000", "cards", "pipe - - set A=1 unset K1*"),
    "columns": ("Columns: rearrange 99", "columns", "pipe - - compute N=C1+C2 columns C9*,*"),
}


_THROUGH_A_FILE = 'file=$(mktemp) && cat > "$file" && cat "$file" > /dev/null && rm "$file"'


class Usage(NamedTuple):
    own: float
    kernel: float
    memory: float


def _start(words: list[str], **options: Any) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        ["fitsstream", *words], env=ENVIRONMENT, stdout=subprocess.DEVNULL, **options
    )


def _usage(child: subprocess.Popen[bytes]) -> Usage:
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    if status:
        raise SystemExit(f"failed: {child.args}")
    return Usage(usage.ru_utime, usage.ru_stime, usage.ru_maxrss / 1024)


def _sent(source: IO[bytes] | None) -> Usage:
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, "received", ignore_errors=True)
        receiver = _start(
            ["receive", "--listen", "http://127.0.0.1:0", "received"], stderr=subprocess.PIPE
        )
        stack.callback(receiver.terminate)
        url = next(word for word in receiver.stderr.readline().decode().split() if "://" in word)
        sender = _usage(_start(["send", "-", url], stdin=source))
        receiver.terminate()
        receiving = _usage(receiver)
    own, kernel, memory = zip(sender, receiving, strict=True)
    return Usage(sum(own), sum(kernel), max(memory))


def measure(stream: str, command: str, scale: int) -> Usage:
    name, bar, preparation = stream.partition(" |")
    script = f"python -m benchmarks.streams {name} {scale}{bar}{preparation}"
    with subprocess.Popen(script, shell=True, env=ENVIRONMENT, stdout=subprocess.PIPE) as feed:
        if not command:
            return _usage(subprocess.Popen(_THROUGH_A_FILE, shell=True, stdin=feed.stdout))
        if command.startswith("send"):
            return _sent(feed.stdout)
        return _usage(_start([*shlex.split(command), "-q"], stdin=feed.stdout))


def _growth(small: float, large: float) -> str:
    """Times of a few clock ticks give no factor."""
    return f"{small:.2f}, {large:.1f} | " + (f"{large / small:.1f}" if small >= 0.04 else "")


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench-scaling ARGS=...", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"default: all of {', '.join(ROWS)}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    os.chdir(FOLDER)
    print("| Job | Own seconds | Factor | The kernel's | Factor | MiB |\n" + "|---" * 6 + "|")
    for title, stream, command in [ROWS[name] for name in parser.parse_args().rows or ROWS]:
        small, large = (measure(stream, command, scale) for scale in (1, 10))
        cells = [_growth(small.own, large.own), _growth(small.kernel, large.kernel)]
        memory = f"{small.memory:.0f}, {large.memory:.0f}" if command else ""
        print(f"| {title} | {' | '.join(cells)} | {memory} |", flush=True)


if __name__ == "__main__":
    main()
