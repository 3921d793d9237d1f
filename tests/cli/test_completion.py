"""Completion, by pressing Tab in the real shells."""

import os
import pty
import select
import shlex
import subprocess
import time

import pytest

from fitsstream.cli.catalogue import STAGE_NAMES
from tests.support import COMMAND, ROOT, cli, tool

# What is typed before Tab, and the last word that the command then gets.
CASES = {
    "pip": "pipe",
    "tape ext": "extract",
    "pipe nig": "night one.fits",
    "pipe a b chec": "checksum",
    "pipe - - select SCI:2 set A=1 where 'X > 1' deco": "decompress",
    "pipe a b select --prom": "--promote",
    "pipe a b checksum --overw": "--overwrite",
    "pipe --format=parq": "--format=parquet",
    "pipe a b gti nig": "night one.fits",
    "pipe a b @ste": "@steps.txt",
    "pipe a b checksum nig": "nig",
}
SHELLS = {
    "bash": (["--norc", "-i"], 'eval "$(fitsstream completion bash)"'),
    "zsh": (["-f", "-i"], 'autoload compinit; compinit -u -D; eval "$(fitsstream completion zsh)"'),
    "fish": (["--no-config", "-i"], "fitsstream completion fish | source"),
}


@pytest.fixture
def home(tmp_path):
    """Its `fitsstream` is the real one for completion, and otherwise notes its last word."""
    (tmp_path / "night one.fits").touch()
    (tmp_path / "steps.txt").touch()
    (command := tmp_path / "bin" / "fitsstream").parent.mkdir()
    command.write_text(
        f'#!/bin/sh\n[ "$1" = completion ] && exec {shlex.join(COMMAND)} "$@"\n'
        'for word; do :; done\necho "$word" >> "$HOME/got"\n'
    )
    command.chmod(0o755)
    (tmp_path / "got").touch()
    return tmp_path


@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_in(shell, home):
    flags, setup = SHELLS[shell]
    ours, theirs = pty.openpty()
    path = f"{home}/bin:{os.environ['PATH']}"
    env = {"HOME": str(home), "PATH": path, "TERM": "xterm", "PYTHONPATH": str(ROOT)}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    child = subprocess.Popen(
        [tool("setsid"), "-c", tool(shell), *flags], cwd=home, env=env, **streams
    )
    screen = bytearray()

    def enter(keys):
        count, deadline = (home / "got").read_text().count("\n"), time.monotonic() + 60
        os.write(ours, keys.encode() + b"\n")
        while (got := (home / "got").read_text()).count("\n") == count:
            assert time.monotonic() < deadline, screen.decode(errors="replace")
            if select.select([ours], [], [], 0.02)[0]:
                screen.extend(os.read(ours, 1 << 16))
        return got.splitlines()[-1]

    try:
        enter(f"{setup}; fitsstream ready")
        assert {typed: enter(f"fitsstream {typed}\t") for typed in CASES} == CASES
    finally:
        child.kill()
        child.wait()
        os.close(ours)
        os.close(theirs)


def offered(line, **options):
    done = cli("completion", "fish", "--line", f"fitsstream {line}", **options)
    assert (done.returncode, done.stderr) == (0, b"")
    kind, *rows = done.stdout.decode().splitlines()
    return kind if kind == "files" else [row.split("\t")[0] for row in rows]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("pipe a b ", STAGE_NAMES),
        ("pipe --limit row=1G a ", "files"),
        ("pipe a b where che", "files"),  # its expression comes first
        ("pipe a b select 1 checksum --prom", []),
        ("pipe a b --format j", ["jsonl"]),
        ("pipe a b where 'X > ", "files"),
        ("receive inbox che", ["checksum"]),
        ("send a b che", "files"),
        ("send a b --then che", ["checksum"]),
        ("batch --workers ", []),
        ("nothing ", []),
    ],
)
def test_what_is_offered(line, expected):
    assert offered(line) == expected


def test_a_plug_in_on_the_line_brings_its_stages_and_options():
    line, folder = "pipe --plugin bright_stages.py a b", ROOT / "examples" / "plugin"
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    assert offered(f"{line} brig", **options) == ["brightest"]
    assert offered(f"{line} brightest X --ab", **options) == ["--above"]
