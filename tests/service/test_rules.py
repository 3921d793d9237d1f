"""What a receiver refuses or warns of: sizes that stages make, names, and token files."""

import bz2
import gzip
import io

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.service import Receiver
from fitsstream.stages import decompress, split
from tests.support import cli, extension, noise, primary
from tests.support.network import HTTP, TCP, curl, deliver, frame, put, receiver_process, receiving

A = frame(1)


def tiled(side, count):
    hdus = [fits.CompImageHDU(np.zeros((side, side), "i4")) for _ in range(count)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(out := io.BytesIO())
    return out.getvalue()


@fs.hdu_stage
def endless(hdu, heap: bool):
    rows = {"X": [np.zeros(9000), np.zeros(1)] if heap else np.zeros(9000)}
    yield fs.Table(iter(lambda: rows, None))


@pytest.mark.parametrize(
    ("stages", "data"),
    [
        (decompress(), tiled(600, 1)),
        (decompress(), tiled(250, 5)),
        (decompress() | split(), tiled(250, 5)),
        (endless(False), A),
        (endless(True), A),
    ],
    ids=["one HDU", "many HDUs", "many files", "rows", "spool"],
)
def test_the_size_limit_counts_what_stages_make(stages, data, tmp_path):
    with receiving(tmp_path, HTTP, TCP, stages=stages, max_size=10**6) as site:
        for name in ("a.fits", "a.fits.gz"):
            reply = put(f"{site.url}/{name}", data)
            assert (reply.status, "limit of 1000000 bytes" in reply.json["error"]) == (413, True)
        assert b"limit of 1000000 bytes" in deliver(site.urls[1], data)[0]
    assert (site.files(), list(tmp_path.glob(".fitsstream/incoming/*"))) == ({}, [])


def test_several_files_within_the_limit_are_stored_with_a_warning(tmp_path):
    data = primary() + extension("IMAGE", axes=(9,), data=noise(9)) * 2
    with receiving(tmp_path, HTTP, stages=split(), max_size=len(data)) as site:
        receipt = put(f"{site.url}/a", data).json
    assert (receipt["status"], receipt["warnings"][0]["code"]) == ("stored", "several-files")


def test_a_suffix_that_is_not_true_of_the_bytes_is_warned_of(tmp_path):
    sent = {"a.gz": A, "b.gz": bz2.compress(A), "c.xz": A, "d.gz": gzip.compress(A), "e.fits": A}
    with receiving(tmp_path, HTTP) as site:
        receipts = [put(f"{site.url}/{name}", data).json for name, data in sent.items()]
    codes = [[each["code"] for each in receipt["warnings"]] for receipt in receipts]
    assert (codes, site.files()) == ([["misleading-suffix"]] * 3 + [[]] * 2, sent)


@pytest.mark.parametrize("name", ["{EXPTIME:.0f}", "{OBJECT!r}", "{A=}", "{ }", "{ÖBJECT}", "{}"])
def test_a_template_that_could_name_nothing(name, tmp_path):
    with pytest.raises(ValueError, match="braces"):
        Receiver(tmp_path, TCP, name=f"{name}.fits")


@pytest.mark.parametrize("name", ["file/{A}", "file/below/{A}", "link/{A}"])
def test_a_template_whose_folder_cannot_be_used(name, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to(tmp_path.parent)
    done = cli("receive", "--listen", TCP, "--name", name, tmp_path)
    assert (done.returncode, name.encode() in done.stderr) == (2, True)


def test_token_files_as_editors_save_them(tmp_path):
    (tmp_path / "a.fits").write_bytes(A)
    for encoding in ("utf-16", "utf-8-sig"):
        (tmp_path / encoding).write_bytes("sesame \r\n".encode(encoding))
    args = "--token-file", tmp_path / "utf-16"
    with receiver_process(tmp_path / "in", HTTP, args=args) as site:
        assert curl("-H", "Authorization: Bearer sesame", f"{site.url}/metrics").status == 200
        done = cli("send", "--token-file", tmp_path / "utf-8-sig", tmp_path / "a.fits", site.url)
    assert (done.returncode, site.files()) == (0, {"a.fits": A})
