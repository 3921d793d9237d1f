"""What is easily typed, and does not mean what it seems to."""

import numpy as np
import pytest
from astropy.io import fits

from tests.support import cli, fresh_cli
from tests.support.arrays import saved, table_hdu


def test_a_glob_that_takes_in_the_last_output_warns(tmp_path):
    for name in ("p0.fits", "p1.fits"):
        (tmp_path / name).write_bytes(saved(fits.PrimaryHDU(np.ones((2, 2)))))
    words = "pipe", "--overwrite", "p*.fits", "pm.fits", "stack"
    assert cli(*words, cwd=tmp_path).stderr == b""
    assert b"pm.fits" in (told := cli(*words, cwd=tmp_path).stderr) and b"[own-output]" in told


def test_arithmetic_that_is_also_a_columns_name_warns():
    table = saved(table_hdu(**{"B": ("E", [2]), "V": ("E", [1]), "B-V": ("E", [0])}))
    for test, warns in [("b-v > 0", True), ("$B-V$ > 0", False), ("B - V > 0", False)]:
        done = cli("pipe", "-", "-", "where", test, stdin=table)
        assert (done.returncode, b"[odd-name]" in done.stderr) == (0, warns)


def test_a_name_with_a_blank_is_shown_between_dollars():
    assert b"$V mag$" in cli("pipe", "-", "-", "where", "V mag < 5").stderr


def test_a_keyword_of_the_primary_is_offered_by_inheritance():
    head = fits.PrimaryHDU(header=fits.Header({"EXPTIME": 2.0}))
    frame = saved(head, fits.ImageHDU(np.ones((2, 2)), name="SCI"))
    told = cli("pipe", "-", "-", "pixels", "X / #EXPTIME", stdin=frame).stderr.decode()
    assert (advice := "set INHERIT=T --hdu SCI") in told
    assert (
        cli("pipe", "-", "-", *advice.split(), "pixels", "X / #EXPTIME", stdin=frame).returncode
        == 0
    )


@pytest.mark.parametrize("rest", [f"* {9 * 10**18}", f"+ {2**63 - 2}", f"* -1 - {2**63 - 1}"])
def test_integers_that_would_wrap_round_are_refused(rest):
    one, two = (saved(table_hdu(N=("J", values, {"null": 9}))) for values in ([1, 9], [1, 2]))
    assert cli("pipe", "-", "-", "compute", f"M=N {rest}", stdin=two).stderr.count(b"64 bits") == 1
    assert b"64 bits" not in cli("pipe", "-", "-", "compute", f"M=N {rest}", stdin=one).stderr


def test_a_file_that_a_plug_in_leaves_open_is_written_out(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import sys, fitsstream as fs\n"
        "sys.log = open('log', 'w')\n"
        "@fs.hdu_stage\n"
        "def note(hdu):\n"
        "    sys.log.write('seen')\n"
        "    yield hdu\n"
    )
    words = "pipe", "--plugin", "mine.py", "-", "-", "note"
    assert fresh_cli(*words, stdin=saved(fits.PrimaryHDU()), cwd=tmp_path).returncode == 0
    assert (tmp_path / "log").read_text() == "seen"
