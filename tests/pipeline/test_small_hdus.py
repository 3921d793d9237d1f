"""Small HDUs are gathered and spared the patch, and come out as large ones do."""

import os
import select
import subprocess

import pytest

import fitsstream as fs
from fitsstream import stages
from fitsstream.transports.files import FileSink
from tests.support import COMMAND, astropy_open, extension, noise, piped, primary, ragged


def table(rows):
    return extension(
        "BINTABLE", axes=(1, rows), data=noise(rows), TFIELDS=1, TTYPE1="A", TFORM1="B"
    )


@pytest.fixture
def calls(monkeypatch):
    made = []

    def spy(name):
        method = getattr(FileSink, name)
        monkeypatch.setattr(FileSink, name, lambda *args: made.append(name) or method(*args))

    spy("write")
    spy("patch")
    return made


@pytest.mark.parametrize("filtered", [False, True])
def test_sizes_around_the_edge(filtered, tmp_path):
    sizes = [0, 7, 65535, 65536, 65537, 3, 300_000, 2880, 65536]
    given = primary() + b"".join(map(table, sizes))
    chain = stages.rows("1:") | stages.checksum() if filtered else stages.checksum()
    (fs.read(ragged(given, most=40_000)) | chain).run(path := tmp_path / "out.fits")
    assert path.read_bytes() == piped(given, chain)
    with astropy_open(path.read_bytes()) as hdus:
        for hdu, size in zip(hdus[1:], sizes, strict=True):
            assert (hdu.verify_checksum(), hdu.verify_datasum()) == (1, 1)
            assert hdu.data["A"].tobytes() == noise(size)


def test_few_writes_and_a_patch_only_for_what_is_large(calls, tmp_path):
    given = primary() + table(50) * 200 + table(100_000)
    (fs.read(given) | stages.where("A >= 0") | stages.checksum()).run(tmp_path / "out.fits")
    assert calls.count("patch") == 1
    assert calls.count("write") < 20


def test_a_pipe_gets_each_hdu_before_the_next_comes():
    command = [*COMMAND, "pipe", "-", "-", "checksum"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        for hdu in (primary(), table(5), table(9)):
            child.stdin.write(hdu)
            child.stdin.flush()
            due = len(hdu)
            while due:
                assert select.select([child.stdout], [], [], 60)[0]
                piece = os.read(child.stdout.fileno(), due)
                assert piece
                due -= len(piece)
    assert child.returncode == 0
