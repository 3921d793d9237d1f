import re
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, assert_valid, astropy_open, tool
from tests.support.network import (
    HTTP,
    TCP,
    Folder,
    deliver,
    frame,
    free_port,
    receiving,
    started,
    until,
)


def test_the_instrument(tmp_path):
    command = [sys.executable, ROOT / "examples" / "instrument.py", tmp_path]
    said = subprocess.run(command, capture_output=True, check=True, timeout=100).stdout.decode()
    assert said.startswith("frame 1 is reading out\n")
    frames = Folder(tmp_path / "frames").files()
    assert list(frames) == [f"M31-{n}.fits" for n in range(1, 6)]
    housekeeping = (tmp_path / "housekeeping-000001.fits").read_bytes()
    for data in (frames["M31-5.fits"], housekeeping):
        assert_valid(data, tmp_path)
    with astropy_open(frames["M31-5.fits"]) as [image], astropy_open(housekeeping) as table:
        assert (image.header["ORIGIN"], image.verify_checksum()) == ("example", 1)
        assert table["HK"].data["FRAME"].tolist() == [1, 2, 3, 4, 5]
        assert table["HK"].data["TEMP"][-1] == image.header["CCD-TEMP"]


def test_the_relay_holds_files_while_the_archive_is_down(tmp_path):
    files, archive = [frame(n) for n in range(3)], f"{HTTP[:-1]}{free_port()}"
    relay = ROOT / "examples" / "relay.py", TCP, tmp_path / "spool", f"{archive}#retries=0"
    with started(sys.executable, *relay, stdout=subprocess.PIPE) as process:
        url = process.stdout.readline().split()[-1].decode()
        assert deliver(url, *files) == (b"", True)
        assert process.stdout.readline().startswith(b"will try again")
        with receiving(tmp_path / "archive", archive) as site:
            until(lambda: not list((tmp_path / "spool").glob("*.fits")))  # names only, as they go
    assert Folder(tmp_path / "spool").files() == {}
    assert list(site.files().values()) == files


def test_the_systemd_unit_in_the_manual(tmp_path):
    page = (ROOT / "docs" / "receiver.md").read_text()
    unit = re.search(r"```ini\n(.*?)```", page, re.DOTALL)[1]
    here = str(Path(sys.executable).parent)
    (tmp_path / "fitsstream.service").write_text(unit.replace("/opt/fitsstream/bin", here))
    command = [tool("systemd-analyze"), "verify", tmp_path / "fitsstream.service"]
    done = subprocess.run(command, capture_output=True, timeout=100)
    assert (done.returncode, b"fitsstream.service" in done.stderr) == (0, False), done.stderr
