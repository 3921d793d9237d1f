"""The lines that the manual offers in place of other tools' work, and give what those give."""

import re
import shlex
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import fitsstream as fs
from fitsstream.cli.main import fitsstream as command_line
from tests.support import ROOT, cli, tool

PAGE = (ROOT / "docs" / "other-tools.md").read_text(encoding="utf-8")
ROWS = re.findall(r"(?m)^\| `(.*?)` \| `(.*)` \|$", PAGE.replace(r"\|", "|"))


def run(line):
    if line.startswith("fitsstream batch"):  # its workers would leave this process a pipe
        assert cli(*shlex.split(line)[1:]).returncode == 0
    elif line.startswith("fitsstream "):
        result = CliRunner().invoke(command_line, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    else:
        exec(line, {"fs": fs, "st": fs.stages, "np": np})


def first_data(path):
    with fits.open(path, memmap=False) as hdus:
        return next(hdu.data for hdu in hdus if hdu.size).tolist()


def test_no_row_is_missed():
    assert len(ROWS) == PAGE.count("\n| `") > 30


@pytest.mark.parametrize(("theirs", "ours"), ROWS, ids=[theirs for theirs, _ in ROWS])
def test_a_row(theirs, ours, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("raw", "sample.fits.gz"):
        (tmp_path / name).symlink_to(demo / name)
    for line in re.search(r"(?s)```sh\n(.*?)```", PAGE)[1].splitlines():
        run(line)
    if "image.fits.fz" in theirs:
        run("fitsstream pipe image.fits image.fits.fz compress")
    run(ours)
    program, *words = shlex.split(theirs)
    if program in ("fitscopy", "funpack"):
        (tmp_path / "out.fits").rename("ours.fits")
        subprocess.run([tool(program), *words], check=True, timeout=100)
        assert first_data("ours.fits") == first_data("out.fits")
