"""The receiver over HTTP, with curl and tuspy as its clients."""

import base64
import gzip
import hashlib
import io
import json
import os
import subprocess
import sys
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families
from tusclient.client import TusClient
from tusclient.exceptions import TusCommunicationError

import fitsstream as fs
from fitsstream.stages import select, tap
from tests.support import extension, noise, piped, primary
from tests.support.network import (
    HTTP,
    TCP,
    certificates,
    connect,
    curl,
    each_backend,
    ending,
    flipped,
    frame,
    put,
    receiving,
    sha256,
    until,
)

A, B = frame(1), frame(2)
TUS = ("-H", "Tus-Resumable: 1.0.0")


def digest(data):
    return f"sha-256=:{base64.b64encode(hashlib.sha256(data).digest()).decode()}:"


@pytest.fixture
def site(tmp_path):
    with receiving(tmp_path / "in", HTTP) as site:
        yield site


@each_backend
def test_put_and_get(backend, tmp_path):
    big, packed = frame(3, 3_000_000), gzip.compress(B)
    with receiving(tmp_path, HTTP, backend=backend) as site:
        first = put(f"{site.url}/a.fits", A, "-H", f"Repr-Digest: {digest(A)}")
        chunked = curl("-T", "-", f"{site.url}/night%201/big.fits", stdin=big)
        assert (first.status, chunked.status) == (201, 201)
        assert chunked.headers["location"] == "/night%201/big.fits"
        assert [first.json, json.loads(chunked.body)] == site.log()
        assert put(f"{site.url}/b.fits.gz", packed).json["hdus"] == 2
        unnamed = put(f"{site.url}/", packed).json["name"]
        assert site.files() == {
            "a.fits": A,
            "night 1/big.fits": big,
            "b.fits.gz": packed,
            unnamed: B,
        }
        assert curl(f"{site.url}/night%201/big.fits").body == big
        assert piped(f"{site.url}/night 1/big.fits", select(0)) == piped(big, select(0))


def test_nothing_is_overwritten_and_nothing_is_stored_twice(site):
    url = f"{site.url}/a.fits"
    replies = [put(url, A), put(url, A), put(url, B), put(f"{url}/inside.fits", B)]
    assert [(each.status, each.json["status"]) for each in replies] == [
        (201, "stored"),
        (200, "duplicate"),
        (409, "quarantined"),
        (409, "quarantined"),
    ]
    assert site.files() == {"a.fits": A}
    with pytest.raises(fs.TransportError, match=r"409 Conflict: a\.fits exists, with other bytes"):
        fs.read(B).run(url)
    assert fs.read(A).run(url).bytes == len(A)


def test_a_duplicate_is_known_even_if_the_stages_never_give_the_same_twice(tmp_path):
    def stamp(event):
        if isinstance(event, fs.HeaderEvent):
            event.header["WHEN"] = time.monotonic_ns()

    with receiving(tmp_path, HTTP, stages=tap(stamp)) as site:
        replies = [put(f"{site.url}/a.fits.gz", data) for data in (A, A, B)]
    assert [each.status for each in replies] == [201, 200, 409]
    stored = site.files()["a.fits.gz"]
    assert b"WHEN" in gzip.decompress(stored)
    assert replies[0].json["stored_sha256"] == replies[1].json["stored_sha256"] == sha256(stored)


def test_bad_bytes_are_refused_and_kept(site):
    url = f"{site.url}/a.fits"
    for data, args, complaint in [
        (flipped(A, 9000), ["-H", f"Content-Digest: md5=:AA==:, {digest(A)}"], "the sender gave"),
        (A[:9000], [], "ends after"),
        (b"<html>" * 100_000, [], "an HTML page"),
        (gzip.compress(A)[:-4], [], "before its trailer"),
        (b"", [], "empty"),
    ]:
        reply = put(url, data, *args)
        assert (reply.status, complaint in reply.json["error"]) == (422, True), reply.json
        assert site.quarantined()[-1] == (data, reply.json["error"])
    assert put(url, A, "-H", "Repr-Digest: sha-256=abc").status == 400
    assert put(url, A, "-H", "Content-Range: bytes 0-5/9").status == 400
    assert site.files() == {}


@pytest.mark.parametrize(
    "framing", [f"Content-Length: {len(A)}\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\nb40\r\n"]
)
def test_a_body_cut_between_hdus_is_no_file(framing, site):
    with connect(site.url) as sock:
        sock.sendall(f"PUT /a.fits HTTP/1.1\r\nHost: x\r\n{framing}".encode() + A[:2880])
        until(site.unfinished)
    assert "broke" in site.log(1)[0]["error"]
    assert (site.files(), site.quarantined()[0][0]) == ({}, A[:2880])


def test_names_that_would_leave_the_folder(site, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "secret.fits").write_bytes(B)
    (site.path / "link").symlink_to(outside)
    names = "../x a/../../x %2e%2e/x ..%2fx /x a//b a/ a%5cb a%00b a%0ab .fitsstream/version"
    more = ["quarantine/x", "receipts.jsonl", "health", "link/secret.fits", "link/new", "x" * 256]
    for name in [*names.split(), *more]:
        assert put(f"{site.url}/{name}", A).status == 400, name
    for name in ["../outside/secret.fits", "link/secret.fits", ".fitsstream/version"]:
        assert curl(f"{site.url}/{name}").status == 400, name
    for name in ["../x", "/x", "link/new"]:
        with pytest.raises(TusCommunicationError, match="400"):
            uploader(site.url, A, filename=name).upload()
    assert curl("-I", *TUS, f"{site.url}/uploads/../../version").status == 404
    assert (site.log(), os.listdir(outside)) == ([], ["secret.fits"])


def test_ranges_and_media_types(site):
    def array(*axes, **more):
        return primary(
            axes=axes, data=noise(int(all(axes)) * 2 ** sum(n > 1 for n in axes)), **more
        )

    for number, (data, kind) in enumerate(
        [
            (array(2, 2), "image/fits"),
            (array(2, 2, 2, 1), "image/fits"),
            (array(2, 2, 2, 2), "application/fits"),
            (array(2, 2) + extension("IMAGE"), "application/fits"),
            (primary(axes=(0, 2), data=b"ab", GROUPS=True, PCOUNT=0, GCOUNT=1), "application/fits"),
            (primary(), "application/fits"),
            (gzip.compress(A), "application/gzip"),
        ]
    ):
        assert put(f"{site.url}/{number}", data).status == 201
        assert curl("-I", f"{site.url}/{number}").headers["content-type"] == kind
    put(url := f"{site.url}/a.fits", A)
    part = curl("-r", "100-199", url)
    assert (part.status, part.body) == (206, A[100:200])
    assert part.headers["content-range"] == f"bytes 100-199/{len(A)}"
    assert curl("-r", "-10", "-H", f"If-Range: {part.headers['etag']}", url).body == A[-10:]
    assert curl("-r", "-10", "-H", 'If-Range: "old"', url).body == A
    assert curl("-r", f"{len(A)}-", url).status == 416
    assert [curl(f"{site.url}/absent").status, curl("-X", "DELETE", url).status] == [404, 405]


def test_token_health_and_metrics(tmp_path):
    bearer = ("-H", "Authorization: Bearer sesame")
    with receiving(tmp_path, HTTP, token="sesame") as site:
        url = f"{site.url}/a.fits"
        for args in [
            (),
            ("-H", "Authorization: Bearer sesam"),
            ("-H", "Authorization: Basic sesame"),
        ]:
            reply = put(url, A, *args)
            assert (reply.status, reply.headers["www-authenticate"]) == (401, "Bearer")
        assert put(url, flipped(A, 9000), *bearer).status == 201
        assert put(f"{site.url}/b.fits", A[:100], *bearer).status == 422
        assert [curl(f"{site.url}/{path}").status for path in ("a.fits", "metrics", "health")] == [
            401,
            401,
            200,
        ]
        text = curl(*bearer, f"{site.url}/metrics").body.decode()
    samples = {
        (sample.name.removeprefix("fitsstream_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples.pop(("connections",)) >= 1
    assert {key: value for key, value in samples.items() if value} == {
        ("files_total", "stored"): 1,
        ("files_total", "quarantined"): 1,
        ("received_bytes_total",): len(A) + 100,
        ("warnings_total",): 2,
        ("refusals_total",): 5,
    }


@each_backend
def test_https_with_client_certificates(backend, tmp_path):
    pem = certificates(tmp_path)
    with receiving(
        tmp_path / "in", f"https://:0#cert={pem.server},ca={pem.ca}", backend=backend
    ) as site:
        trust = f"{site.url}/a.fits", A, "--cacert", pem.ca
        assert put(*trust).status is None
        assert put(*trust, "--cert", pem.stranger).status is None
        assert site.log() == []
        assert put(*trust, "--cert", pem.client).status == 201
        assert piped(f"{site.url}/a.fits#ca={pem.ca},cert={pem.client}") == A


@each_backend
def test_idle_connections_are_cut_at_every_step(backend, tmp_path):
    with open(tmp_path / "big.fits", "wb") as file:
        file.write(primary(axes=(2880 * 10**5,)))
        file.truncate(2880 * (10**5 + 1))
    with receiving(tmp_path, HTTP, idle=0.6, backend=backend) as site:
        silent, halting, stalled, deaf = (connect(site.url) for _ in range(4))
        with silent, halting, stalled, deaf:
            halting.sendall(b"PUT /a.fits HTT")
            stalled.sendall(
                b"PUT /a.fits HTTP/1.1\r\nHost: x\r\nContent-Length: 9999\r\n\r\nSIMPLE"
            )
            deaf.sendall(b"GET /big.fits HTTP/1.1\r\nHost: x\r\n\r\n")
            assert ending(silent)[0] == ending(halting)[0] == b""
            assert ending(stalled)[0].startswith(b"HTTP/1.1 408")
            until(lambda: b"connections 1\n" in curl(f"{site.url}/metrics").body)
    assert site.quarantined() == [(b"SIMPLE", "the sender was idle for 0.6 seconds")]


def test_size_and_connection_limits(tmp_path):
    with receiving(tmp_path, HTTP, TCP, max_size=10_000, max_connections=1) as site:

        def admitted(attempt):
            return until(lambda: (reply := attempt()).status != 503 and reply)

        url = f"{site.url}/a.fits"
        assert put(url, A).json == {"error": "the file is over the limit of 10000 bytes"}
        assert admitted(lambda: curl("-T", "-", url, stdin=A)).status == 413
        creation = "-X", "POST", *TUS, "-H", "Upload-Length: 10001", site.url
        assert admitted(lambda: curl(*creation)).status == 413
    with receiving(tmp_path, HTTP, TCP, max_connections=1) as site, connect(site.urls[1]) as sock:
        sock.sendall(A[:100])
        until(site.unfinished)
        reply = put(f"{site.url}/a.fits", A)
        assert (reply.status, reply.headers["retry-after"]) == (503, "1")
        assert "limit of 1 connections" in reply.json["error"]
        assert curl(f"{site.url}/health").status == 200


def uploader(base, data, url=None, **metadata):
    client = TusClient(base + "/")
    return client.uploader(
        file_stream=io.BytesIO(data), url=url, chunk_size=7000, metadata=metadata
    )


@each_backend
def test_tuspy_resumes_after_both_ends_restart(backend, tmp_path):
    with receiving(tmp_path, HTTP, backend=backend) as site:
        first = uploader(site.url + "/night", A, filename="a.fits", sha256=sha256(A))
        first.upload(stop_at=14_000)
    assert (site.files(), site.log()) == ({}, [])
    with receiving(tmp_path, site.url, backend=backend) as site:
        second = uploader(site.url, A, url=first.url)
        assert second.offset == 14_000
        second.upload()
        assert site.files() == {"night/a.fits": A}
        assert [json.loads(second.request.response_headers["fitsstream-receipt"])] == site.log()
        assert uploader(site.url, A, url=first.url).offset == len(A)
    assert site.unfinished() == 0


def test_tuspy_hears_of_a_wrong_digest(site):
    damaged = uploader(site.url, flipped(A, 9000), filename="a.fits", sha256=sha256(A))
    with pytest.raises(TusCommunicationError, match="422"):
        damaged.upload()
    with pytest.raises(TusCommunicationError, match="410"):
        damaged.get_offset()
    assert (site.files(), site.quarantined()[0][0]) == ({}, flipped(A, 9000))


def test_the_rules_of_tus(site):
    def create(*headers):
        return curl("-X", "POST", *TUS, *(x for each in headers for x in ("-H", each)), site.url)

    def patch(offset, data, *args, kind="application/offset+octet-stream"):
        headers = "-H", f"Upload-Offset: {offset}", "-H", f"Content-Type: {kind}"
        return curl("-X", "PATCH", *TUS, *headers, "--data-binary", "@-", url, *args, stdin=data)

    offered = curl("-X", "OPTIONS", site.url).headers
    assert (offered["tus-version"], offered["tus-max-size"]) == ("1.0.0", str(2**40))
    assert "creation" in offered["tus-extension"].split(",")
    old = curl("-X", "POST", "-H", "Tus-Resumable: 0.2.2", "-H", "Upload-Length: 9", site.url)
    assert (old.status, old.headers["tus-version"]) == (412, "1.0.0")
    for wrong in (
        [],
        ["Upload-Length: -1"],
        ["Upload-Defer-Length: 2"],
        ["Upload-Length: 9", "Upload-Metadata: a !"],
    ):
        assert create(*wrong).status == 400
    made = create("Upload-Defer-Length: 1", "Upload-Metadata: filename YQ==,flag")
    assert (made.status, made.headers["tus-resumable"]) == (201, "1.0.0")
    url = site.url + made.headers["location"]
    assert patch(0, A[:100], kind="text/plain").status == 415
    assert patch(1, A[:100]).status == 409
    overridden = patch(0, A[:100], "-X", "POST", "-H", "X-HTTP-Method-Override: PATCH")
    assert (overridden.status, overridden.headers["upload-offset"]) == (204, "100")
    assert patch(100, b"", "-H", "Upload-Length: 99").status == 400
    expected = {"upload-offset": "100", "upload-defer-length": "1", "cache-control": "no-store"}
    expected["upload-metadata"] = "filename YQ==,flag"
    assert expected.items() <= curl("-I", *TUS, url).headers.items()
    assert patch(100, A[100:200], "-H", f"Upload-Length: {len(A)}").status == 204
    assert patch(200, b"", "-H", f"Upload-Length: {len(A) + 1}").status == 400
    assert patch(200, A[200:] + b"more").status == 400
    offset = int(curl("-I", *TUS, url).headers["upload-offset"])
    assert patch(offset, A[offset:]).status == 204
    assert site.files() == {"a": A}
    assert curl("-I", *TUS, f"{site.url}/uploads/{'0' * 32}").status == 404


def test_an_upload_outlasts_the_idle_limit_and_expires_into_quarantine(tmp_path):
    ended = []

    @fs.stage
    async def watched(events):
        try:
            async for event in events:
                yield event
        finally:
            ended.append(True)

    with receiving(tmp_path, HTTP, idle=0.5, stages=watched()) as site:
        resumed, left = (uploader(site.url, data, filename="a.fits") for data in (A, B))
        resumed.upload(stop_at=7000)
        left.upload(stop_at=7000)
        until(lambda: len(ended) >= 2)
        resumed.upload()
    for path in tmp_path.glob(".fitsstream/uploads/*"):
        os.utime(path, (0, time.time() - 7.01 * 86400))
    with receiving(tmp_path, HTTP) as site:
        assert site.log(2)[1]["name"] == "a.fits"
        until(lambda: not os.listdir(tmp_path / ".fitsstream" / "uploads"))
    assert site.files() == {"a.fits": A}
    assert site.quarantined() == [(B[:7000], "the upload was not continued for 7 days")]


def test_without_the_extra_sockets_work_and_http_says_what_to_install(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["httpx", "h11", "starlette"]))
import anyio, fitsstream as fs
from fitsstream.service import Receiver, send

async def main():
    async with Receiver("in", "tcp://:0") as receiver:
        await send("a.fits", to=receiver.urls[0])
    for attempt in (
        Receiver("in", "http://:0").__aenter__(),
        send("a.fits", to="http://:1"),
        fs.read("http://:1/a.fits").write(bytearray()),
    ):
        try:
            await attempt
        except fs.FitsError as error:
            print(error)

anyio.run(main)
"""
    (tmp_path / "a.fits").write_bytes(A)
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.count(b": pip install 'fitsstream[http]'\n") == 3, done.stderr
    assert [each.read_bytes() for each in tmp_path.glob("in/*.fits")] == [A]
