"""A short seeded run of every target, and proof that the runner sees each kind of failure."""

import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.fuzzing.targets import TARGETS
from tests.support import ROOT, only_large

SABOTAGE = """
import os, signal, sys
import numpy as np
import fitsstream as fs
from tests.fuzzing import __main__ as command, guidance, running, targets

running.PATIENCE = 0.2
{}
sys.exit(command.main())
"""
TARGET = """
def act(data):
    {action}

def {name}(rng, act=act):
    return targets.Case(act, b"the input")

targets.TARGETS["{name}"] = {name}
"""
FAILURES = {
    "key": ("{}[0]", "KeyError"),
    "division": ("np.ones(1) / 0", "RuntimeWarning"),
    "loop": ("while True: pass", "Hang"),
    "wait": ("os.read(os.pipe()[0], 1)", "Hang"),
    "resident": ("np.ones(200 << 20, 'u1')", "MemoryError"),
    "kill": ("os.kill(os.getpid(), signal.SIGKILL)", "exit status -9"),
}
if sys.platform == "linux":  # only there is the address space capped
    FAILURES["reserved"] = ("np.empty(1 << 30, 'u1')", "MemoryError")


def run(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=110)


def test_a_short_run_finds_nothing(tmp_path):
    done = run("-m", "tests.fuzzing", "--blind", "--seed", 0, "--inputs", 80, "--save", tmp_path)
    details = "".join(path.read_text() for path in tmp_path.glob("*.txt"))
    assert done.returncode == 0, done.stdout + done.stderr + details
    rows = {name: rest for name, *rest in map(str.split, done.stdout.splitlines()[2:-1])}
    assert list(rows) == list(TARGETS)
    for name, (inputs, refused, _, _) in rows.items():
        assert 0 < int(refused) < int(inputs) == 80, f"{name} tries only one side of the checks"


def test_each_kind_of_failure_is_reported_and_saved(tmp_path):
    made = "".join(TARGET.format(name=name, action=each[0]) for name, each in FAILURES.items())
    options = ("--blind", "--seed", 7, "--inputs", 1, "--save", tmp_path)
    done = run("-c", SABOTAGE.format(made), *FAILURES, *options)
    assert done.returncode == 1, done.stderr
    for name, (_, kind) in FAILURES.items():
        assert re.search(f"^{name} .*\n  1 x {kind}", done.stdout, re.MULTILINE), done.stdout
        assert (tmp_path / f"{name}-7.bin").read_bytes() == b"the input"


@pytest.mark.skipif(not find_spec("atheris"), reason="atheris is for Linux on x86-64")
@pytest.mark.parametrize("watched", ["fitsstream.core", *only_large("fitsstream")])
def test_atheris_keeps_what_reaches_new_code_and_its_findings_replay(watched, tmp_path):
    action = "{True: 0}[fs.Card.from_bytes(b'A       = ' + data).value != '']"
    target = TARGET.format(name="sabotaged", action=action)
    script = SABOTAGE.format(f"guidance.WATCHED = {watched!r}{target}")
    script = script.replace('b"the input"', 'bytes(rng.choice(b"\'1 ") for _ in range(2))')
    options = ("--seed", 0, "--inputs", 200, "--save", tmp_path)
    done = run("-c", script, "sabotaged", *options)
    assert done.returncode == 1 and "200 inputs" in done.stdout, done.stdout + done.stderr
    [saved] = tmp_path.glob("*.txt")
    assert saved.with_suffix(".bin").read_bytes() in (b"''", b"' ")
    choices = saved.read_text().split("\n")[0].split()[-1]
    again = run("-c", script, "sabotaged", choices, "--save", tmp_path)
    assert "1 x KeyError" in again.stdout and "1 inputs" in again.stdout
    assert any(len(each.name) == 40 for each in (tmp_path / "corpus" / "sabotaged").iterdir())
