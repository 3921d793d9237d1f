"""An error gives one hint at most, and doing what it says works."""

import os
import re

import pytest

import fitsstream as fs
from fitsstream import stages
from tests.support import cli, extension, primary, sample_file


@pytest.fixture
def run(tmp_path):
    (tmp_path / "raw").mkdir()
    for name in "abc":
        (tmp_path / "raw" / f"{name}.fits").write_bytes(sample_file())

    def run(words):
        done = cli(*words.split(), cwd=tmp_path)
        return done.returncode, done.stderr.decode()

    return run


@pytest.mark.parametrize("command", ["pipe", "batch"])
@pytest.mark.parametrize("spread", ["raw/a.fits raw/b.fits", "raw/a.fits raw/b.fits raw/c.fits"])
def test_a_glob_that_the_shell_has_spread(run, tmp_path, command, spread):
    status, said = run(f"{command} {spread} out/ checksum")
    advice = re.search(r"put it in quotes, as in '(.*)' (.*)", said)
    assert (status, said.count("\n")) == (2, 1)
    assert run(f"{command} {advice[1]} {advice[2]} checksum")[0] == 0
    assert sorted(os.listdir(tmp_path / "out")) == ["a.fits", "b.fits", "c.fits"]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("pipe raw/a.fits new.fits zzz", "The stages are select, "),
        ("pipe raw/a.fits new.fits raw/c.fits", "The stages are select, "),
        ("receive raw/a.fits raw/b.fits", "The stages are select, "),
        ("pipe raw/a.fits raw/b.fits chekcsum", "Did you mean checksum?"),
        ("pipe raw/a.fits new.fits --overwrit", "Did you mean --overwrite?"),
        ("pipe raw/a.fits new.fits select --promot 1", "Did you mean --promote?"),
        ("batch raw out select --zzz 1", "`fitsstream pipe select --help` lists them"),
        ("pipe raw/a.fits new.fits where sqr(N)>1", "did you mean sqrt"),
        ("info --jsn raw/a.fits", "--json"),
        ("pipe raw/a.fits new.fits select", "usage: fitsstream pipe SRC DST select"),
        ("pipe raw/a.fits new.fits histogram COUNTS", "rename this one first"),
        ("diff raw/a.fits", "usage: fitsstream diff"),
    ],
)
def test_one_hint(run, words, hint):
    status, said = run(words)
    assert status == 2 and said.startswith("fitsstream: error: ") and hint in said
    assert (
        len(re.findall(r"(?i)did you mean|possible options|--help|stages are|glob|rename", said))
        == 1
    )


QUIRKS = primary("low     = 1", "DUP     = 1", "DUP     = 2", "A       = 1e3", "B       = 2e3")
QUIRKS += extension("IMAGE", "C       = 3e3", axes=(4,), data=b"abcd")[:-100]


@pytest.mark.parametrize("before", [[], [stages.set(OBSERVER="Leavitt")], [stages.checksum()]])
def test_verify_does_not_repeat_what_the_reader_said(before):
    def codes(*more):
        pipeline = fs.read(QUIRKS)
        for each in (*before, *more):
            pipeline |= each
        return [(each.hdu, each.code) for each in pipeline.run(bytearray()).warnings]

    assert len(codes()) == 5
    assert codes(stages.verify(report_only=True)) == codes()


def test_verify_still_tells_what_the_reader_did_not():
    pipeline = fs.read(QUIRKS, check_cards=False) | stages.verify(report_only=True)
    assert "lowercase-exponent" in [each.code for each in pipeline.run(bytearray()).warnings]
