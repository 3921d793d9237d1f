import gzip
import os
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

import fitsstream as fs
from fitsstream.stages import select
from fitsstream.transports.net import webclient
from fitsstream.transports.net.urls import read_token
from tests.support import big_file, cli, extension, piped, primary, sample_file
from tests.support.network import (
    Proxy,
    certificates,
    frame,
    free_port,
    seeded_faults,
)
from tests.support.nginx import running_nginx

BIG = big_file(3)

NGINX = """
  access_log off; root {root}/www;
  server {{
    listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl;
    ssl_certificate {pem.server}; ssl_certificate_key {pem.server};
    location /dated/ {{ alias {root}/www/; etag off; }}
    location /whole/ {{ alias {root}/www/; max_ranges 0; }}
    location /moved {{ return 302 /big.fits; }}
    location /up/ {{ dav_methods PUT; create_full_put_path on; client_max_body_size 0; }}
  }}
"""


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(webclient, "_FIRST_PAUSE", 0.002)


@pytest.fixture(scope="module")
def nginx(tmp_path_factory):
    root, plain, secure = tmp_path_factory.mktemp("nginx"), free_port(), free_port()
    (www := root / "www").mkdir()
    (www / "big.fits").write_bytes(BIG)
    os.utime(www / "big.fits", (1e9, 1e9))
    pem = certificates(root)
    settings = NGINX.format(root=root, plain=plain, secure=secure, pem=pem)
    with running_nginx(root, settings, plain, secure):
        url, tls = f"http://127.0.0.1:{plain}", f"https://127.0.0.1:{secure}"
        yield SimpleNamespace(url=url, tls=tls, www=www, pem=pem)


@pytest.mark.anyio
@pytest.mark.parametrize("path", ["big.fits", "dated/big.fits"])
async def test_a_download_resumes_where_it_broke(nginx, path):
    faults = seeded_faults(1, len(BIG), ["cut", "close", "stall", "cut", "close"])
    with Proxy(nginx.url, faults, upward=False) as proxy:
        await fs.read(f"{proxy.url}/{path}#timeout=0.3").write(out := bytearray())
    assert out == BIG
    assert proxy.faults == []
    assert proxy.passed < 1.5 * len(BIG)


def test_a_server_without_ranges_is_read_again_from_the_start(nginx):
    with Proxy(nginx.url, [(10**6, "close")], upward=False) as proxy:
        assert piped(f"{proxy.url}/whole/big.fits") == BIG
    assert proxy.passed > len(BIG) + 10**6


@pytest.mark.parametrize("folder", ["", "dated/", "whole/"])
def test_two_versions_are_never_spliced(nginx, folder, tmp_path):
    def replace(size=10**6):
        (nginx.www / "new").write_bytes(frame(2, size))
        (nginx.www / "new").replace(nginx.www / "changing.fits")

    (nginx.www / "changing.fits").write_bytes(frame(1, 10**6))
    os.utime(nginx.www / "changing.fits", (1e9, 1e9))
    with (
        Proxy(nginx.url, [(900_000, replace)], upward=False) as proxy,
        pytest.raises(fs.TransportError, match="has changed on the server"),
    ):
        fs.read(f"{proxy.url}/{folder}changing.fits").run(tmp_path / "out.fits")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.anyio
async def test_unwanted_data_is_skipped_by_range(nginx):
    size, last = 2880 * 2**20, extension("IMAGE", axes=(3,), data=b"abc", EXTNAME="LAST")
    with open(nginx.www / "sparse.fits", "wb") as file:
        file.write(primary() + extension("IMAGE", axes=(size,)))
        file.seek(size, os.SEEK_CUR)
        file.write(last)
    with Proxy(nginx.url, upward=False) as proxy:
        await (fs.read(f"{proxy.url}/sparse.fits") | select("LAST")).write(out := bytearray())
    assert out.endswith(last)
    assert proxy.passed < size / 100


def test_https_redirects_and_refusals(nginx):
    assert piped(f"{nginx.tls}/moved#ca={nginx.pem.ca}") == BIG
    with pytest.raises(fs.TransportError, match=r"certificate verify failed[^;]*$"):
        piped(f"{nginx.tls}/big.fits")
    with pytest.raises(fs.TransportError, match=r"cannot connect: [^;]*$"):
        piped(f"http://127.0.0.1:{free_port()}/a.fits")
    with pytest.raises(fs.TransportError) as caught:
        piped(nginx.url.replace("//", "//me:secret@") + "/absent.fits?signature=secret")
    assert str(caught.value) == f"{nginx.url}/absent.fits: the server answers 404 Not Found"


@pytest.mark.anyio
async def test_put_is_whole_or_nothing(nginx, anyio_backend):
    url, folder = f"{nginx.url}/up/{anyio_backend}", nginx.www / "up" / anyio_backend
    with pytest.raises(fs.TruncatedError):
        await fs.read(BIG + b"XTENSION").write(f"{url}/cut.fits")
    await fs.read(BIG).write(f"{url}/a.fits.gz#timeout=30")
    assert os.listdir(folder) == ["a.fits.gz"]
    assert gzip.decompress((folder / "a.fits.gz").read_bytes()) == BIG
    with pytest.raises(fs.TransportError, match="405"):
        await fs.read(frame()).write(f"{nginx.url}/a.fits")


def test_the_command_line(nginx):
    done = cli("header", "-k", "EXTNAME", f"{nginx.url}/big.fits")
    assert (done.returncode, done.stdout.split()[-1]) == (0, b"BIG")


@contextmanager
def scripted(*replies):
    """A server that gives these raw replies in turn, and then the last again."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.headers)
            self.wfile.write(replies[min(len(requests), len(replies)) - 1])

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/a.fits", requests
        finally:
            server.shutdown()


def reply(status, body, *headers):
    return (
        "\r\n".join([f"HTTP/1.1 {status} X", "Connection: close", *headers, "", ""]).encode() + body
    )


DATA = sample_file()
LENGTH, TAG = f"Content-Length: {len(DATA)}", 'ETag: "1"'
NOW = "Sun, 06 Nov 1994 08:49:37 GMT"


def part(start, stop, tag=TAG):
    span = f"Content-Range: bytes {start}-{stop - 1}/{len(DATA)}"
    return reply(206, DATA[start:stop], span, f"Content-Length: {stop - start}", tag)


@pytest.mark.parametrize(
    "headers", [[], ['ETag: W/"1"'], [f"Last-Modified: {NOW}", f"Date: {NOW}"]]
)
def test_no_resuming_without_a_strong_validator(headers):
    with scripted(reply(200, DATA[:5760], LENGTH, *headers)) as (url, requests):
        with pytest.raises(fs.TransportError, match=r"byte 5760: .*cannot resume"):
            piped(url)
        assert len(requests) == 1


def test_ranges_that_are_short_or_early_are_used():
    first = reply(200, DATA[:100], LENGTH, TAG)
    with scripted(reply(503, b""), first, part(100, 200), part(150, len(DATA))) as (url, requests):
        assert piped(url) == DATA
    asked = [(each["Range"], each["If-Range"]) for each in requests[2:]]
    assert asked == [("bytes=100-", '"1"'), ("bytes=200-", '"1"')]


@pytest.mark.parametrize(
    ("second", "complaint"),
    [(part(100, len(DATA), 'ETag: "2"'), "has changed"), (part(101, len(DATA)), "a range other")],
    ids=["ignores If-Range", "leaves a hole"],
)
def test_a_wrong_range_is_refused(second, complaint):
    with (
        scripted(reply(200, DATA[:100], LENGTH, TAG), second) as (url, _),
        pytest.raises(fs.TransportError, match=complaint),
    ):
        piped(url)


def test_retries_are_bounded_and_back_off(monkeypatch):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    monkeypatch.setattr(
        webclient, "anyio", SimpleNamespace(**vars(webclient.anyio) | {"sleep": sleep})
    )
    with scripted(reply(503, b""), reply(429, b"", "Retry-After: 7"), reply(500, b"")) as (
        url,
        asked,
    ):
        with pytest.raises(fs.TransportError, match="500 X; gave up after 6 retries"):
            piped(f"{url}#retries=6")
        assert len(asked) == 7
    assert pauses.pop(1) == 7
    assert pauses == sorted(pauses)
    assert pauses[-1] >= 16 * pauses[0]


def test_a_silent_server_times_out():
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/a.fits#timeout=0.2,retries=0"
        with pytest.raises(fs.TransportError, match=r"idle for 0.2 seconds"):
            piped(url)
        with pytest.raises(fs.TransportError, match=r"idle for 0.2 seconds"):
            fs.read(frame()).run(url)


@pytest.mark.parametrize("end", ["", "\n", "\r\n", "\r", " \r\n\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_a_token_file_is_read_as_any_editor_saves_it(encoding, end, tmp_path):
    (path := tmp_path / "token").write_bytes(f"typed-word{end}".encode(encoding))
    assert read_token(str(path)) == "typed-word"


def test_a_token_goes_only_where_it_is_told_to(monkeypatch, tmp_path):
    monkeypatch.setenv("FITSSTREAM_TOKEN", "for-the-receiver")
    (tmp_path / "token").write_text("for-this-server\n", "utf-16")
    with scripted(reply(200, DATA, LENGTH)) as (far, seen_far):
        with scripted(reply(302, b"", f"Location: {far}")) as (near, seen_near):
            assert piped(near) == piped(f"{near}#token-file={tmp_path}/token") == DATA
        assert [each["Authorization"] for each in seen_near] == [None, "Bearer for-this-server"]
        assert [each["Authorization"] for each in seen_far] == [None, None]


def test_nginx_replaces_a_file_only_on_request(nginx):
    fs.read(frame(1)).run(url := f"{nginx.tls}/up/kept.fits#ca={nginx.pem.ca}")
    with pytest.raises(fs.TransportError, match="it exists"):
        fs.read(frame(2)).run(url)
    assert (nginx.www / "up/kept.fits").read_bytes() == frame(1)
    fs.read(frame(2)).run(url, overwrite=True)
    assert (nginx.www / "up/kept.fits").read_bytes() == frame(2)
