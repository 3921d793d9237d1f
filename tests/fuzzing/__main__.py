"""Fuzz the parsers. Anything but a result or a FitsError is a finding, and the exit status is 1."""

import argparse
import random
import sys
from importlib.util import find_spec
from pathlib import Path
from zlib import crc32

from tests.fuzzing.running import case_of, fuzz
from tests.fuzzing.targets import TARGETS
from tests.support import ROOT


def _save(name, seed, details, folder):
    steered = isinstance(seed, bytes)
    case, stem = case_of(TARGETS[name], seed), folder / f"{name}-{crc32(seed) if steered else seed}"
    folder.mkdir(parents=True, exist_ok=True)
    stem.with_suffix(".bin").write_bytes(case.data)
    replay = f"python -m tests.fuzzing {name} "
    replay += f"--choices={seed.hex()}" if steered else f"--blind --seed {seed} --inputs 1"
    notes = f"{replay}\n{case.action.__name__}{case.arguments!a}\n\n{details}"
    stem.with_suffix(".txt").write_text(notes, errors="backslashreplace")
    return stem.with_suffix(".txt")


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.fuzzing", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"all, or some of: {', '.join(TARGETS)}")
    parser.add_argument(
        "--seconds", type=float, default=20, help="of processor time for each target (default 20)"
    )
    parser.add_argument("--inputs", type=int, default=10**12, help="the most for each target")
    parser.add_argument("--seed", type=int, help="the number of the first input (default random)")
    parser.add_argument("--blind", action="store_true", help="number the inputs, without atheris")
    parser.add_argument("--choices", type=bytes.fromhex, help="replay an input that atheris chose")
    parser.add_argument("--save", type=Path, default=ROOT / "build" / "fuzz", help="for findings")
    options = parser.parse_args(argv)
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"no target is called {', '.join(sorted(unknown))}")
    if options.inputs < 1:
        parser.error("--inputs must be at least 1")
    first = random.randrange(10**9) if options.seed is None else options.seed
    seeds = range(first, first + options.inputs) if options.choices is None else [options.choices]
    guided = not options.blind and options.choices is None and find_spec("atheris")

    print(f"seed {first}, {'guided by atheris' if guided else 'blind'}")
    print(f"{'target':16}{'inputs':>9}{'refused':>9}{'seconds':>9}{'findings':>9}")
    inputs = findings = 0
    for name in options.targets or TARGETS:
        sys.stdout.flush()
        corpus = options.save.absolute() / "corpus" / name if guided else None
        totals = fuzz(TARGETS[name], seeds, options.seconds, corpus)
        found = totals.findings.total()
        print(f"{name:16}{totals.inputs:9}{totals.refused:9}{totals.seconds:9.1f}{found:9}")
        for kind, (seed, details) in totals.examples.items():
            saved = _save(name, seed, details, options.save)
            print(f"  {totals.findings[kind]} x {kind}: {saved}")
        inputs, findings = inputs + totals.inputs, findings + found
    print(f"{inputs} inputs, {findings} findings")
    return 1 if findings else 0


if __name__ == "__main__":
    sys.exit(main())
