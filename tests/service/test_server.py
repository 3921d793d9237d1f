"""The receiver's HTTP connections, byte by byte."""

import re
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fitsstream.service.receiver.door import Door
from tests.support import ragged
from tests.support.network import (
    HTTP,
    TCP,
    certificates,
    connect,
    deliver,
    each_backend,
    frame,
    receiving,
    until,
)

A = frame(1, 100)
HEALTH = b"GET /health HTTP/1.1\r\nHost: x\r\n\r\n"


def head(line, *fields):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: x", *fields, "", ""]).encode()


CHUNKED = head("PUT /b", "Transfer-Encoding: chunked") + b"".join(
    b"%x\r\n%b\r\n" % (len(piece), piece) for piece in (A[:10], A[10:], b"")
)


def statuses(url, *chunks):
    return [int(each) for each in re.findall(rb"HTTP/1.1 (\d+)", deliver(url, *chunks)[0])]


@pytest.fixture
def site(tmp_path):
    with receiving(tmp_path, HTTP) as site:
        yield site


@each_backend
def test_requests_follow_each_other_however_they_are_cut(backend, tmp_path):
    sized = f"Content-Length: {len(A)}"
    requests = head("PUT /a", sized) + A + head("PUT /.no", sized) + A + CHUNKED
    requests += head("HEAD /a") + head("GET http://x/health")
    with receiving(tmp_path, HTTP, backend=backend) as site:
        assert statuses(site.url, requests) == [201, 400, 201, 200, 200]
        assert statuses(site.url, *ragged(requests)) == [200, 400, 200, 200, 200]
    assert site.files() == {"a": A, "b": A}


def test_a_body_is_asked_for_only_if_it_is_wanted(site):
    fields = f"Content-Length: {len(A)}", "Expect: 100-continue"
    with connect(site.url) as sock:
        sock.sendall(head("PUT /asked", *fields))
        assert sock.recv(999) == b"HTTP/1.1 100 Continue\r\n\r\n"
        sock.sendall(A)
        assert sock.recv(999).startswith(b"HTTP/1.1 201")
        sock.sendall(head("PUT /.no", *fields))
        assert re.match(rb"(?is)HTTP/1.1 400.*connection: close", sock.recv(999))


def test_a_refusal_reaches_a_client_that_sends_everything_first(site):
    size = 20_000_000
    request = head("PUT /.no", f"Content-Length: {size}", "Connection: close")
    assert statuses(site.url, request, bytes(size)) == [400]


def test_nothing_follows_a_request_that_is_malformed(site):
    assert statuses(site.url, b"SIMPLE  =\r\n\r\n" + HEALTH) == [400]
    assert statuses(site.url, b"GET /" + b"x" * 70_000) == [431]
    assert statuses(site.url, CHUNKED.replace(b"\r\n0\r\n", b"\r\nz\r\n") + HEALTH) == [400]
    both = head("GET /health", "Content-Length: 5", "Transfer-Encoding: chunked") + b"0\r\n\r\n"
    assert statuses(site.url, both + HEALTH) == [200]


def test_no_damage_to_a_request_is_an_error_of_the_receiver(site, caplog):
    @given(st.integers(0, 70), st.integers(0, 9), st.binary(max_size=9))
    def damage(at, lost, junk):
        assert 500 not in statuses(site.url, CHUNKED[:at] + junk + CHUNKED[at + lost :])

    damage()
    assert "ERROR" not in caplog.text
    assert statuses(site.url, HEALTH) == [200]


def test_no_listener_delays_its_replies(tmp_path, monkeypatch):
    found, admit, pem = {}, Door.admit, certificates(tmp_path)

    def noting(door, caller):
        option = caller.connection._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        found[caller.listener.url] = bool(option)
        return admit(door, caller)

    monkeypatch.setattr(Door, "admit", noting)
    urls = HTTP, TCP, f"tls://:0#cert={pem.server}", f"https://:0#cert={pem.server}"
    with receiving(tmp_path / "in", *urls) as site:
        for url in site.urls:
            with connect(url):
                until(lambda url=url: url in found)
    assert found == dict.fromkeys(site.urls, True)
