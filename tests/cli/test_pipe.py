import contextlib
import gzip
import os
import pty
import resource
import signal
import subprocess
import sys
import time

import pytest

from fitsstream.cli.catalogue import STAGE_NAMES
from fitsstream.stages import checksum, select, set
from tests.support import (
    COMMAND,
    big_file,
    cli,
    corpus_bytes,
    corpus_file,
    corpus_names,
    fresh_cli,
    headers_of,
    peak_memory,
    piped,
    primary,
    sample_file,
)

DATA = sample_file()
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def test_the_main_job():
    data = corpus_bytes("astropy/test0.fits")
    out = cli(
        "pipe", "-", "-", "select", "SCI:2", "set", "OBSERVER=Leavitt", "checksum", stdin=data
    )
    assert out.stdout == piped(data, select("SCI:2"), set(OBSERVER="Leavitt"), checksum())
    lines = cli("info", "-", stdin=out.stdout).stdout.decode().splitlines()
    assert " ".join(lines[2].split()) == "1 SCI:2 image 40 x 40 int16 3200"


@pytest.mark.parametrize("name", corpus_names())
def test_the_corpus_comes_through_byte_for_byte(name):
    done = cli("pipe", "-", "-", stdin=corpus_file(name).read_bytes())
    assert (done.returncode, done.stdout) == (0, corpus_bytes(name))


@pytest.mark.parametrize("name", ["medn_halph_fl_20050501_074655.fts", "na120701.091058.fits"])
def test_truncated_corpus_files_fail(name):
    assert cli("pipe", "-", "-", stdin=corpus_bytes(f"sunpy/{name}")).returncode == 1


def test_options_may_stand_anywhere(tmp_path):
    (tmp_path / "out").write_bytes(b"old")
    words = "- out set A=-1 B=2 --comment set --hdu=1 history checksum --overwrite unset OBJECT"
    assert cli("pipe", *words.split(), stdin=DATA, cwd=tmp_path).returncode == 0
    first, second, *_ = headers_of(tmp_path / "out")
    assert (second["A"], second["B"], second.card("B").comment) == (-1, 2, "set")
    assert (first["HISTORY"], "OBJECT" in first) == (["checksum"], False)


@pytest.mark.parametrize("name", STAGE_NAMES)
def test_each_stage_has_help_with_an_example(name):
    text = cli("pipe", name, "--help").stdout.decode()
    assert f" {name} [OPTIONS]" in text
    assert f" {name}" in text.partition("Example:")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-", "Missing argument 'DST'"),
        ("- - slect 1", "Did you mean select?"),
        ("- - select", "Missing argument"),
        ("- checksum", "The destination is missing"),
        ("- - set OBJECT=NGC 224", "If it belongs to set, put commas in a list, and quotes"),
        ("- - --wrong 1", "No such option"),
        ("- - select --wrong 1", "--wrong"),
        ("- - set NAXIS=3", "usage: set [OPTIONS]"),
        ("--limit header=big - -", "not a size"),
    ],
)
def test_bad_usage(words, message):
    done = cli("pipe", *words.split(), stdin=DATA)
    assert (done.returncode, done.stdout) == (2, b"")
    assert message in done.stderr.decode()


BAD = {
    "empty": b"",
    "an HTML page": b"<html>Not found</html>",
    "into a header": DATA[:6000],
    "of 3001 data bytes": DATA[:9000],
    "BITPIX is 12": primary(bitpix=12),
    "NAXIS1 is -5": primary(axes=(-5,)),
    "no END card within": DATA[:80] + b" " * (65 << 20),
    "of 1125899906842624 data bytes": primary(axes=(2**25, 2**25), data=bytes(9000)),
    "gzip stream is damaged": gzip.compress(DATA)[:-8] + bytes(8),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_gets_one_line_and_no_file(message, tmp_path):
    done = cli("pipe", "-", tmp_path / "out.fits", stdin=BAD[message])
    (line,) = done.stderr.decode().splitlines()
    assert line.startswith("fitsstream: error: standard input")
    assert message in line
    assert (done.returncode, os.listdir(tmp_path)) == (1, [])


@pytest.mark.parametrize("words", ["out.fits", "- checksum"])
def test_a_disk_that_fills(words, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    done = fresh_cli("pipe", "-", *words.split(), stdin=big_file(6), cwd=tmp_path, preexec_fn=limit)
    (line,) = done.stderr.decode().splitlines()
    assert "File too large" in line
    assert (done.returncode, os.listdir(tmp_path)) == (3, [])


def test_warnings_strict_and_quiet():
    data = primary("A       = text") * 8
    lines = cli("pipe", "-", "-", stdin=data).stderr.decode().splitlines()
    assert len(lines) == 6
    assert lines[-1] == "fitsstream: warning: 3 more of the same kind [unquoted-value]"
    assert cli("pipe", "-q", "-", "-", stdin=data).stderr == b""
    assert cli("pipe", "--strict", "-", "-", stdin=data).returncode == 1


@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_standard_streams_that_are_files(mode, tmp_path):
    (tmp_path / "in").write_bytes(DATA)
    with open(tmp_path / "in", "rb") as source, open(tmp_path / "out", mode) as sink:
        subprocess.run([*COMMAND, "pipe", "-", "-", "checksum"], stdin=source, stdout=sink)
    assert (tmp_path / "out").read_bytes() == piped(DATA, checksum())


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def with_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_on_an_idle_pipe_ends_it_and_leaves_nothing(number, tmp_path):
    command = [*COMMAND, "pipe", "-", tmp_path / "out.fits"]
    with subprocess.Popen(command, preexec_fn=with_ctrl_c, **PIPES) as child:
        child.stdin.write(big_file(3)[:-9000])
        child.stdin.flush()
        wait_for(lambda: os.listdir(tmp_path))
        child.send_signal(number)
        assert child.wait(10) == 128 + number
        assert (child.stderr.read(), os.listdir(tmp_path)) == (b"", [])


@pytest.mark.parametrize("words", ["info -", "header -", "header -k OBJECT -"])
def test_reports_are_live_and_end_on_ctrl_c(words):
    with subprocess.Popen([*COMMAND, *words.split()], preexec_fn=with_ctrl_c, **PIPES) as child:
        child.stdin.write(DATA[:2880])
        child.stdin.flush()
        assert b"HDU" in child.stdout.readline()
        child.send_signal(signal.SIGINT)
        assert (child.wait(10), child.stderr.read()) == (130, b"")


@pytest.mark.parametrize("words", ["pipe in -", "header in", "info in"])
def test_a_closed_pipe_ends_it_quietly(words, tmp_path):
    (tmp_path / "in").write_bytes(DATA * 1000)
    with subprocess.Popen([*COMMAND, *words.split()], cwd=tmp_path, **PIPES) as child:
        assert child.stdout.read(10)
        child.stdout.close()
        assert (child.wait(30), child.stderr.read()) == (0, b"")


@contextlib.contextmanager
def terminal():
    near, far = pty.openpty()
    with open(near, "rb", buffering=0) as screen, open(far, "wb") as device:
        os.set_blocking(near, False)
        yield screen, device


def test_binary_output_to_a_terminal_is_refused():
    with terminal() as (screen, device):
        done = subprocess.run([*COMMAND, "pipe", "-", "-"], stdout=device, stderr=subprocess.PIPE)
        assert (done.returncode, screen.read()) == (2, None)
        assert b"terminal" in done.stderr


def test_a_terminal_shows_progress_with_a_rate():
    command, shown = [*COMMAND, "pipe", "-", "/dev/null"], bytearray()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with (
        terminal() as (screen, device),
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=device, env=environment) as child,
    ):

        def rate_is_shown():
            child.stdin.write(DATA)
            shown.extend(screen.read() or b"")
            return b"B/s" in shown

        wait_for(rate_is_shown)
    assert child.returncode == 0


@pytest.mark.parametrize("words", ["info -", "header -", "pipe - -", "pipe - - select 1 set A=1"])
def test_numpy_is_not_imported(words):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *words.split()]
    done = subprocess.run(command, input=gzip.compress(DATA), capture_output=True, check=True)
    assert b"fitsstream.core.parser" in done.stderr
    assert b"numpy" not in done.stderr
    assert b"rich" not in done.stderr


def test_memory_does_not_depend_on_the_size_of_an_hdu(tmp_path):
    (tmp_path / "head").write_bytes(primary(axes=(2880, 100_000)))
    zeros = f"(cat {tmp_path}/head; head -c 288000000 /dev/zero)"
    assert peak_memory(f"{zeros} | fitsstream pipe - - checksum | fitsstream info -") < 64


@pytest.mark.parametrize(("name", "advice"), [("a.fz", b"compress"), ("a.tsv", b".csv")])
def test_a_suffix_that_promises_more_than_fits_gets_a_warning(name, advice, tmp_path):
    (tmp_path / "in.fits").write_bytes(DATA)
    done = cli("pipe", "in.fits", name, cwd=tmp_path)
    assert (done.returncode, advice in done.stderr) == (0, True)
    assert (tmp_path / name).read_bytes() == DATA
