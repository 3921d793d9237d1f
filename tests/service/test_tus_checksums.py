"""The checksum extension of tus, and where an upload is to be found."""

import base64
import hashlib
import io
from urllib.parse import urljoin

import pytest
from tusclient.client import TusClient

from tests.service.sites import manuals_location, nginx
from tests.support.network import (
    HTTP,
    connect,
    curl,
    each_backend,
    flipped,
    frame,
    receiver_process,
    receiving,
    until,
)

A = frame(1)
TUS = ("-H", "Tus-Resumable: 1.0.0")
KIND = "Content-Type: application/offset+octet-stream"


def checksum(data):
    return f"sha256 {base64.b64encode(hashlib.sha256(data).digest()).decode()}"


def location(url, *more):
    about = "-H", f"Upload-Length: {len(A)}", "-H", "Upload-Metadata: filename YQ=="
    return curl("-X", "POST", *TUS, *about, *more, url).headers["location"]


def patch(url, offset, data, stated):
    fields = "-H", KIND, "-H", f"Upload-Offset: {offset}", "-H", f"Upload-Checksum: {stated}"
    return curl("-X", "PATCH", *TUS, *fields, "--data-binary", "@-", url, stdin=data).status


def offset_of(url):
    return int(curl("-I", *TUS, url).headers["upload-offset"])


@each_backend
def test_a_damaged_piece_costs_only_itself(backend, tmp_path):
    with receiving(tmp_path, HTTP, backend=backend) as site:
        offered = curl("-X", "OPTIONS", site.url).headers
        assert "checksum" in offered["tus-extension"].split(",")
        assert "sha256" in offered["tus-checksum-algorithm"].split(",")
        url = urljoin(site.url, location(site.url))
        for start, piece in [(0, A[:7000]), (7000, A[7000:])]:
            assert patch(url, start, flipped(piece, 3), checksum(piece)) == 460
            for wrong in ("crc32 AAAAAA==", "sha256 AAAA", "sha256 !", "sha256"):
                assert patch(url, start, piece, wrong) == 400
            assert offset_of(url) == start
            assert patch(url, start, piece, checksum(piece)) == 204
    assert (site.files(), [line["status"] for line in site.log()]) == ({"a": A}, ["stored"])


@pytest.mark.parametrize("killed", [False, True])
def test_half_a_piece_does_not_count(killed, tmp_path):
    with receiver_process(tmp_path, HTTP) as site:
        url = urljoin(site.url, path := location(site.url))
        assert patch(url, 0, A[:3000], checksum(A[:3000])) == 204
        fields = [f"PATCH {path} HTTP/1.1", "Host: x", TUS[1], KIND, "Upload-Offset: 3000"]
        fields += [f"Upload-Checksum: {checksum(A[3000:])}", f"Content-Length: {len(A) - 3000}"]
        with connect(url) as sock:
            sock.sendall("\r\n".join([*fields, "", ""]).encode() + bytes(6000))
            until(lambda: site.unfinished() == 9000)
            if killed:
                site.process.kill()
                site.process.wait()
        assert killed or offset_of(url) == 3000
    with receiving(tmp_path, site.url) as site:
        assert offset_of(url) == 3000
        assert patch(url, 3000, A[3000:], checksum(A[3000:])) == 204
    assert site.files() == {"a": A}


def test_tuspy_sends_its_checksums(tmp_path):
    with receiving(tmp_path, HTTP) as site:
        options = {"chunk_size": 7000, "upload_checksum": True, "metadata": {"filename": "a"}}
        TusClient(f"{site.url}/x/y/").uploader(file_stream=io.BytesIO(A), **options).upload()
    assert site.files() == {"x/y/a": A}


def test_the_location_is_a_path_from_the_root(tmp_path):
    with receiving(tmp_path, HTTP) as site:
        for path, prefix in [("/", ""), ("/a/b/", ""), ("/", "//example.org"), ("/", "a:b")]:
            found = location(site.url + path, "-H", f"X-Forwarded-Prefix: {prefix}")
            assert found.rpartition("/")[0] == "/uploads"


def test_tuspy_gets_through_the_manuals_nginx(tmp_path):
    with (
        receiving(tmp_path / "in", HTTP) as site,
        nginx(tmp_path / "nginx", manuals_location(site.url)) as front,
    ):
        options = {"chunk_size": 7000, "metadata": {"filename": "a"}}
        TusClient(f"{front.url}x/").uploader(file_stream=io.BytesIO(A), **options).upload()
    assert site.files() == {"x/a": A}
