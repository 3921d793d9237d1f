"""Run the jobs and print a table. This process stays small, as children inherit its peak memory."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.job import ENVIRONMENT, FOLDER, ROOT, Job
from benchmarks.jobs import JOBS


def run(script: str) -> tuple[float, float]:
    """The seconds that a shell pipeline takes, and the peak MiB of its largest process."""
    start = time.perf_counter()
    child = os.posix_spawnp("bash", ["bash", "-eo", "pipefail", "-c", script], ENVIRONMENT)
    _, status, usage = os.wait4(child, 0)
    if status:
        raise SystemExit(f"failed: {script}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def once(script: str, output: str) -> tuple[float, float]:
    Path(output).unlink(missing_ok=True)
    seconds, memory = run(script)
    if Path("seconds").exists():  # the job timed a part of itself
        seconds = float(Path("seconds").read_text())
        Path("seconds").unlink()
    return seconds, memory


def ticks() -> tuple[int, int]:
    """Processor time so far, on Linux: what a hypervisor withheld, and all that was wanted."""
    if not (stat := Path("/proc/stat")).exists():
        return 0, 0
    user, nice, system, _, _, irq, softirq, steal = map(int, stat.read_text().split()[1:9])
    return steal, user + nice + system + irq + softirq + steal


def measure(job: Job, runs: int) -> tuple[list[str], bool]:
    # The first round warms the page cache, and gives the outputs to compare.
    once(job.ours.replace("> /dev/null", "> ours"), "ours")
    once(job.peer.replace("> /dev/null", "> peer"), "peer")
    run(job.check)
    before = ticks()
    pairs = [(once(job.ours, "ours"), once(job.peer, "peer")) for _ in range(runs)]
    stolen, wanted = (now - then for now, then in zip(ticks(), before, strict=True))
    disturbed = f" ({stolen / wanted:.0%} stolen)" if stolen > 0.05 * wanted else ""
    ratio = statistics.median(ours[0] / peer[0] for ours, peer in pairs)
    sides = list(zip(*pairs, strict=True))
    seconds = [statistics.median(each[0] for each in side) for side in sides]
    memory = [max(each[1] for each in side) for side in sides]
    met = ratio <= (job.ratio or ratio) and memory[0] <= (job.memory or memory[0])
    return [
        job.title,
        job.peer_name,
        " / ".join(f"{each:.{2 + (each < 0.1)}f}" for each in seconds),
        f"{ratio:.2f}" + (f" ({job.ratio})" if job.ratio else ""),
        f"{memory[0]:.0f}" + (f" ({job.memory})" if job.memory else ""),
        f"{memory[1]:.0f}",
        ("MISSED" if not met else "met" if job.ratio else "") + disturbed,
    ], met


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench ARGS=...", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"default: all of {', '.join(JOBS)}")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=FOLDER)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job {', '.join(sorted(unknown))}; the jobs are {', '.join(JOBS)}")
    jobs = [JOBS[name] for name in options.jobs or JOBS]
    options.folder.mkdir(parents=True, exist_ok=True)
    os.chdir(options.folder)
    inputs = sorted({name for job in jobs for name in job.inputs})
    subprocess.run(
        [sys.executable, "-m", "benchmarks.inputs", *inputs], env=ENVIRONMENT, check=True
    )
    run(f"python -m compileall -q {ROOT / 'fitsstream'}; sync")

    print("| Job | Peer | Seconds, ours / peer | Ratio (target) | MiB (target) | Peer's MiB | |")
    print("|---|---|---|---|---|---|---|")
    missed = 0
    for job in jobs:
        cells, met = measure(job, options.runs)
        print(f"| {' | '.join(cells)} |", flush=True)
        missed += not met
    return 1 if missed else 0


sys.exit(main())
