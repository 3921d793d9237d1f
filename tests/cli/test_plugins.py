"""Users' stages on the command line, and chains in files."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fitsstream as fs
from fitsstream import stages
from tests.interop.batch_scripts import run_script
from tests.support import COMMAND, ROOT, astropy_open, cli, extension, headers_of, piped, primary
from tests.support.network import HTTP, put, receiver_process

EXAMPLE = ROOT / "examples" / "plugin" / "bright_stages.py"
fs.build(fs.Table({"PHA": np.arange(1000)}, name="EVENTS")).run(EVENTS := bytearray())
EVENTS = bytes(EVENTS)
BRIGHT = piped(EVENTS, stages.where("PHA > 900"))
WORDS = "brightest", "PHA", "--above", "900", "--hdu", "EVENTS"
MINE = '''\
import enum, json
from pathlib import Path
from typing import Literal, Optional
import fitsstream as fs
from fitsstream.stages import checksum, tap

print("loading")

class Side(enum.Enum):
    left = 1

@fs.hdu_stage
def echo_back(hdu, first: int, second=1.5, *rest: int, needed: str, loud=True, quiet: bool = False,
              side: Side = None, how: Literal["a", "b"] = "a", many: list[float] = (),
              path: Optional[Path] = None):
    """Say what was given.

    Args:
        first: The first
            of them.
        needed (str): It must be there.
    """
    print(repr([first, second, rest, needed, loud, quiet, side, how, many, path]))
    yield hdu

@fs.stage
async def fails(events, after: int = 0):
    async for event in events:
        if isinstance(event, fs.HeaderEvent) and event.index > after:
            open("/no/such/file")
        yield event

def sealed(site: str) -> fs.Stage:
    return fs.stages.set(SITE=site.upper()) | checksum()

def _hidden() -> fs.Stage: ...
'''


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FITSSTREAM_PLUGINS", raising=False)
    Path("mine.py").write_text(MINE)
    os.mkdir("raw")
    for name in "abc":
        Path(f"raw/{name}.fits").write_bytes(EVENTS)


def install(name, *lines):
    """What pip leaves of a package, in the current folder, where `python -m` looks."""
    os.mkdir(info := f"{name}-1.0.dist-info")
    Path(info, "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    Path(info, "entry_points.txt").write_text("\n".join(["[fitsstream.stages]", *lines]))


@pytest.mark.parametrize("way", ["file", "module", "variable", "entry point", "whole module"])
def test_between_two_pipes(way, monkeypatch):
    shutil.copy(EXAMPLE, ".")
    if way == "variable":
        monkeypatch.setenv("FITSSTREAM_PLUGINS", f"{EXAMPLE}{os.pathsep}mine.py")
    elif " " in way:
        install("bright", "brightest = bright_stages" + ":brightest" * (way == "entry point"))
    option = {"file": ["--plugin", EXAMPLE], "module": ["--plugin=bright_stages"]}.get(way, [])
    done = cli("pipe", "-", "-", *WORDS, *option, stdin=EVENTS)
    assert (done.returncode, done.stdout) == (0, BRIGHT), done.stderr
    assert b"brightest    Keep the rows" in cli("pipe", *option, "--help").stdout


def test_in_the_workers_of_a_batch():
    done = cli("batch", "--workers", 2, "--plugin", EXAMPLE, "raw", "out", *WORDS)
    assert done.returncode == 0, done.stderr
    assert [each.read_bytes() for each in Path("out").iterdir()] == [BRIGHT] * 3


def test_on_a_dask_cluster_that_has_never_seen_the_file(tmp_path):
    script = f"""
        import distributed
        with distributed.LocalCluster(
            n_workers=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={{"dashboard_address": "127.0.0.1:0"}},
        ) as cluster:
            words = "--scheduler", cluster.scheduler_address, "--plugin", "{EXAMPLE}"
            print(cli("batch", *words, "raw", "out", *{WORDS}).returncode)
    """
    assert run_script(script, tmp_path) == "0\n"
    assert [each.read_bytes() for each in Path("out").iterdir()] == [BRIGHT] * 3


def test_in_a_receiver():
    args = "--plugin", EXAMPLE, "--plugin", "mine.py", *WORDS, "fails", "--after", 1
    Path("mine.py").write_text(MINE.replace('print("loading")', ""))
    with receiver_process("site", HTTP, args=args) as site:
        put(f"{site.url}/good.fits", EVENTS)
        put(f"{site.url}/bad.fits", EVENTS + extension("IMAGE"))
        assert site.files() == {"good.fits": BRIGHT}
        ((_, reason),) = site.quarantined()
    assert "HDU 2: the stage fails raised FileNotFoundError" in reason and "line 30" in reason


def test_the_example_of_an_image_stage():
    source = primary(axes=(3,), data=b"\5\6\7")
    done = cli("pipe", "--plugin", EXAMPLE, "-", "-", "subtract", "-1.5", stdin=source)
    with astropy_open(done.stdout) as (hdu,):
        assert hdu.data.tolist() == [6.5, 7.5, 8.5]
        assert list(hdu.header["HISTORY"]) == ["-1.5 subtracted"]


@pytest.mark.parametrize(
    ("words", "given"),
    [
        ("3 --needed x", "[3, 1.5, (), 'x', True, False, None, 'a', (), None]"),
        ("3 --second 2 --needed x", "[3, 2.0, (), 'x', True, False, None, 'a', (), None]"),
        (
            "-3 4 5 6 --needed 7 --no-loud --quiet --side LEFT --how b --many 1,2 --path p",
            "[-3, 4.0, (5, 6), '7', False, True, <Side.left: 1>, 'b', [1.0, 2.0], PosixPath('p')]",
        ),
    ],
)
@pytest.mark.parametrize("opening", ["", "from __future__ import annotations\n"])
def test_arguments_come_from_the_signature_and_prints_stay_out_of_the_data(words, given, opening):
    Path("mine.py").write_text(opening + MINE)
    chain = "echo-back", *words.split(), "--hdu", 0, "sealed", "north"
    done = cli("pipe", "--plugin", "mine.py", "-", "-", *chain, stdin=EVENTS)
    assert done.stderr.decode().splitlines() == ["loading", given]
    assert done.stdout == piped(EVENTS, stages.set(SITE="NORTH"), stages.checksum())


def test_help_comes_from_the_docstring():
    text = " ".join(
        cli("pipe", "--plugin", "mine.py", "echo_back", "--help").stdout.decode().split()
    )
    for part in ("Say what was given.", "FIRST: The first of them.", "It must be there.", "--hdu"):
        assert part in text
    listing = cli("receive", "--plugin", "mine.py", "--help").stdout
    assert b"  sealed" in listing and b"hidden" not in listing and b"  tap" not in listing


STAGE = "import fitsstream as fs\n@fs.hdu_stage\ndef {}(hdu):\n    yield hdu\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "the plug-in bad.py cannot be loaded: there is no such file"),
        ("\nimport nothing_here", "No module named 'nothing_here', at {}, line 2"),
        ("def f(:", "SyntaxError: invalid syntax, at {}, line 1"),
        ("raise SystemExit(0)", "cannot be loaded: SystemExit"),
        ("x = 1", "the plug-in bad.py has no stage"),
        (STAGE.format("to_bintable"), "stage to-bintable, which is the name of a built-in"),
        (STAGE.format("brightest"), "and bad.py both have a stage brightest"),
    ],
)
def test_a_plugin_that_cannot_be_used(text, message):
    if text is not None:
        Path("bad.py").write_text(text)
    done = cli("pipe", "--plugin", EXAMPLE, "--plugin", "bad.py", "raw/a.fits", "out.fits")
    assert done.returncode == 2 and b"Traceback" not in done.stderr
    assert message.format(os.path.abspath("bad.py")) in done.stderr.decode()


def test_an_installed_plugin_that_is_broken_troubles_only_those_who_ask_for_it():
    shutil.copy(EXAMPLE, ".")
    install("bright", "brightest = bright_stages:brightest", "where = bright_stages:subtract")
    install("broken", "mended = nothing_here:mended")
    assert cli("pipe", "-", "-", *WORDS, "where", "PHA > 0", stdin=EVENTS).stdout == BRIGHT
    done = cli("pipe", "-", "-", "mended")
    assert done.returncode == 2 and b"nothing_here:mended of broken cannot be loaded" in done.stderr
    text = " ".join(cli("pipe", "--help").stdout.decode().split())
    assert "stage where, which is the name of a built-in" in text


def test_an_exception_names_the_stage_the_file_the_hdu_and_the_line():
    wanted = (
        "a.fits, HDU 1: the stage fails raised FileNotFoundError: [Errno 2] No such file or "
        f"directory: '/no/such/file', at {os.path.abspath('mine.py')}, line 30"
    )
    done = cli("pipe", "--plugin", "mine.py", "raw/a.fits", "out.fits", "fails")
    assert (done.returncode, os.path.exists("out.fits")) == (1, False)
    assert done.stderr.decode().endswith(f'{wanted}\n  open("/no/such/file")\n')
    done = cli("batch", "--json", "--plugin", "mine.py", "raw/a.fits", "out", "fails")
    assert json.loads(done.stdout)["error"].endswith(wanted)


def test_a_command_without_plugins_does_not_look_for_them():
    words = "pipe", "raw/a.fits", "o.fits", "select", "keep,1", "where", "PHA>1"
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *words]
    imports = subprocess.run(command, capture_output=True, check=True).stderr
    assert b"fitsstream.cli.chain" in imports
    assert b"importlib.metadata" not in imports and b"plugins" not in imports


@pytest.mark.parametrize("name", ["keep", "split", "brightest"])
def test_a_new_stage_does_not_change_what_an_old_command_means(name, monkeypatch):
    monkeypatch.setenv("FITSSTREAM_PLUGINS", str(EXAMPLE))
    source = primary(**{name.upper()[:8]: 1}) + extension("IMAGE", EXTNAME=name.upper())
    words = "select", name, "unset", name[:8], "history", name
    assert cli("pipe", "-", name, *words, stdin=source).returncode == 0
    first, second = headers_of(Path(name))
    assert (first["HISTORY"], name[:8] in first, second["EXTNAME"]) == ([name], False, name.upper())


def test_a_destination_that_was_forgotten_is_still_noticed():
    assert b"destination is missing" in cli("pipe", "raw", "keep", "EXPTIME > 1").stderr


CHAIN = """# The nightly chain, née Tuesday
where 'PHA > 900 &&
       #row > 0'   # a comment
set --comment "the \\"site\\"" \\
    SITE=a#b
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_chain_in_a_file(encoding, end):
    Path("chain").write_bytes(CHAIN.replace("\n", end).encode(encoding))
    wanted = piped(BRIGHT, stages.set("SITE=a#b", comment='the "site"'), stages.checksum())
    assert cli("pipe", "-", "-", "@chain", "checksum", stdin=EVENTS).stdout == wanted


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_chain_from_a_word_processor_that_names_a_plugin_and_another_chain(encoding):
    Path("outer").write_text(f"--plugin '{EXAMPLE}'\n@inner")
    Path("inner").write_text("brightest\xa0\u201cPHA\u201d \u2013above \u2018900\u2019", encoding)
    assert cli("pipe", "-", "-", "@outer", stdin=EVENTS).stdout == BRIGHT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("checksum\n\nwehre A>1", "line 3: No such stage 'wehre'. Did you mean where?"),
        ("\nwhere 'A > 1\nchecksum", "line 2: this ' is never closed"),
        ("#\nwhere", "line 2: Missing argument"),
        ("checksum\nwhere 'A >'", "line 2: expected"),
        ("checksum\nsegment many", "line 2: Invalid value"),
        ("# nothing", "the chain has no stage"),
        ("\n@chain", "line 2: chain includes itself"),
    ],
)
def test_a_fault_in_a_chain_gives_its_line(text, message):
    Path("chain").write_text(text)
    done = cli("pipe", "-", "-", "@chain", "checksum")
    assert done.returncode == 2 and f"chain: {message}" in done.stderr.decode()
