"""The ways of real servers: early refusals, redirects, mirrors, logins and proxies."""

import base64
import os
import select
import ssl
import sys
import threading
from types import SimpleNamespace

import anyio
import httpx
import pytest
import trustme

import fitsstream as fs
from fitsstream.stages import select as select_hdus
from fitsstream.transports.net import hearing, tls, webclient
from fitsstream.transports.net.routes import proxy_for
from tests.support import big_file, extension, piped
from tests.support.network import (
    HTTP,
    PATIENCE,
    certificates,
    connect,
    frame,
    free_port,
    receiving,
    until,
)
from tests.support.webservers import OLD, website

DATA, LARGE = frame(), big_file(40)


@pytest.fixture(autouse=True)
def alone(monkeypatch, tmp_path):
    for name in [each for each in os.environ if each.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(webclient, "_FIRST_PAUSE", 0.002)
    monkeypatch.setattr(hearing, "_PATIENCE", PATIENCE)


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    return certificates(tmp_path_factory.mktemp("pem"))


def on_put(decide):
    return lambda visit: decide(visit) if visit.command == "PUT" else visit.say(404)


def storing(files):
    def decide(visit):
        if visit.command != "PUT":
            return visit.say(200 if visit.path in files else 404)
        if visit.headers["Expect"]:
            visit.consent()
        files[visit.path] = b"".join(visit.chunks())
        return visit.say(201)

    return decide


@pytest.mark.anyio
@pytest.mark.parametrize("secure", [False, True])
async def test_a_refusal_comes_before_any_of_the_body(secure, pem):
    taken = []

    def refuse(visit):
        visit.say(403, b'{"error": "not you"}')
        taken.append(visit.rfile.read())

    with website(on_put(refuse), secure and pem.server) as site:
        with pytest.raises(fs.TransportError, match="403 Forbidden: not you"):
            await fs.read(LARGE).write(f"{site.url}/a.fits#ca={pem.ca}")
        assert until(lambda: taken) == [b""]


@pytest.mark.anyio
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("idle", [False, True])
async def test_a_refusal_midway_is_heard_though_the_server_reads_no_more(secure, idle, pem):
    over = threading.Event()

    def refuse(visit):
        visit.consent()
        next(visit.chunks())
        visit.say(413)
        over.wait(PATIENCE)

    async def source():
        yield LARGE[:28800] if idle else LARGE
        await anyio.sleep_forever()

    with website(on_put(refuse), secure and pem.server) as site:
        with pytest.raises(fs.TransportError, match="413"):
            await fs.read(source()).write(f"{site.url}/a.fits#ca={pem.ca},timeout=inf")
        over.set()


@pytest.mark.anyio
@pytest.mark.parametrize("way", [301, 307, 308, 417, "late", "silent"])
async def test_a_put_arrives_whole_by_any_way(way, monkeypatch):
    files, data = {}, DATA if way == "late" else big_file(9)
    if way == "silent":
        monkeypatch.setattr(hearing, "_PATIENCE", 0.01)

    def decide(visit):
        if way == "silent":
            del visit.headers["Expect"]
        if visit.path.startswith("/pool") or not visit.headers["Expect"]:
            return storing(files)(visit)
        if way == "late":
            visit.consent()
            list(visit.chunks())
        return visit.say(307 if way == "late" else way, Location="/pool/a.fits")

    with website(on_put(decide)) as site:
        await fs.read(data).write(f"{site.url}/a.fits")
    assert files == {"/a.fits" if way in (417, "silent") else "/pool/a.fits": data}


@pytest.mark.parametrize(
    ("status", "place", "complaint"),
    [
        (302, "/login?secret", "302 Found, pointing to /login$"),
        (303, "/x/a.fits", "303"),
        (307, "/a.fits", "without end"),
        (307, "ftp://127.0.0.1/a.fits", "pointing to ftp"),
    ],
)
def test_a_put_does_not_go_just_anywhere(status, place, complaint):
    with (
        website(on_put(lambda visit: visit.say(status, Location=place))) as site,
        pytest.raises(fs.TransportError, match=complaint),
    ):
        fs.read(DATA).run(f"{site.url}/a.fits")


def test_a_put_does_not_leave_tls(pem):
    with (
        website(storing({})) as bare,
        website(on_put(lambda it: it.say(307, Location=f"{bare.url}/a")), pem.server) as site,
        pytest.raises(fs.TransportError, match="307"),
    ):
        fs.read(DATA).run(f"{site.url}/a#ca={pem.ca}")
    assert bare.visits == []


def test_a_server_that_ignores_if_none_match_keeps_its_file():
    with website(storing(files := {"/a.fits": b"old"})) as site:
        with pytest.raises(fs.TransportError, match="it exists; --overwrite"):
            fs.read(DATA).run(f"{site.url}/a.fits")
        assert files == {"/a.fits": b"old"}
        fs.read(DATA).run(f"{site.url}/a.fits", overwrite=True)
    assert files == {"/a.fits": DATA}


@pytest.mark.parametrize("status", [403, 405, 501, 503])
def test_a_server_that_will_not_say_whether_a_file_exists(status):
    store = storing(files := {})
    with website(lambda it: store(it) if it.command == "PUT" else it.say(status)) as site:
        if status == 503:
            with pytest.raises(fs.TransportError, match="not known whether the file exists"):
                fs.read(DATA).run(f"{site.url}/a.fits")
        else:
            fs.read(DATA).run(f"{site.url}/a.fits")
    assert bool(files) == (status != 503)


def test_a_receiver_takes_the_same_file_twice_and_no_other(tmp_path):
    with receiving(tmp_path / "in", HTTP) as site:
        for _ in range(2):
            fs.read(DATA).run(url := f"{site.url.rstrip('/')}/a.fits")
        with pytest.raises(fs.TransportError):
            fs.read(frame(1)).run(url)
        assert site.files() == {"a.fits": DATA}


@pytest.mark.parametrize(
    ("tag", "date", "same"),
    [('W/"1"', OLD, True), ('W/"2"', OLD, False), ('W/"1"', OLD.replace("37", "38"), False)],
)
def test_a_weak_tag_leaves_it_to_the_date(tag, date, same):
    def decide(visit):
        later = len(site.visits) > 1
        visit.give(DATA, 9000, ETag=tag if later else 'W/"1"', Last_Modified=date if later else OLD)

    with website(decide) as site:
        if same:
            assert piped(site.url) == DATA
        else:
            with pytest.raises(fs.TransportError, match="has changed"):
                piped(site.url)
    asked = site.visits[1].headers
    assert (asked["If-Range"], asked["If-Unmodified-Since"]) == (None, OLD)


def mirrors(data, cut=None, lasting=True, date=lambda path: OLD, name=lambda turn: "a.fits"):
    seen = []

    def decide(visit):
        seen.append(visit.path)
        if visit.path == "/":
            return visit.say(302, Location=f"/{len(seen)}/{name(len(seen))}")
        if not lasting and seen.count(visit.path) > 1:
            return visit.say(403)
        return visit.give(data, cut, ETag=f'"{visit.path}"', Last_Modified=date(visit.path))

    return decide


@pytest.mark.parametrize("lasting", [True, False])
def test_skipping_keeps_to_one_mirror_while_it_lasts(lasting):
    last = extension("IMAGE", axes=(3,), data=b"abc", EXTNAME="LAST")
    with website(mirrors(LARGE + last, lasting=lasting)) as site:
        assert piped(f"{site.url}/", select_hdus("LAST")).endswith(last)
    paths = [each.path for each in site.visits]
    assert paths == ["/", "/1/a.fits", "/1/a.fits", *["/", "/4/a.fits"] * (not lasting)]


@pytest.mark.parametrize(
    "unlike", [{"date": lambda path: OLD.replace("7", path[1])}, {"name": "{}.fits".format}]
)
def test_mirrors_that_may_differ_are_not_spliced(unlike):
    with (
        website(mirrors(DATA, 9000, lasting=False, **unlike)) as site,
        pytest.raises(fs.TransportError, match="may not be the same"),
    ):
        piped(f"{site.url}/")


def test_a_range_of_unknown_length_is_not_taken_for_the_end():
    def decide(visit):
        start = int((visit.headers["Range"] or "bytes=0-")[6:-1])
        if not start:
            chunked = {"Transfer_Encoding": "chunked", "Content_Length": None}
            return visit.say(200, b"10\r\n" + DATA[:16] + b"\r\n", ETag='"1"', **chunked)
        if start == len(DATA):
            return visit.say(416, Content_Range=f"bytes */{start}")
        stop = 2880 if start < 2880 else len(DATA)
        return visit.say(206, DATA[start:stop], Content_Range=f"BYTES {start}-{stop - 1}/*")

    with website(decide) as site:
        assert piped(site.url) == DATA


def test_what_a_proxy_has_done_to_a_file():
    with website(lambda visit: visit.say(203, DATA)) as site:
        assert piped(site.url) == DATA
    with (
        website(lambda visit: visit.say(200, b"...", Content_Encoding="br")) as site,
        pytest.raises(fs.TransportError, match="encoded as br"),
    ):
        piped(site.url)


@pytest.mark.parametrize(
    ("asked", "seconds"),
    [
        ("90", 90),
        ("Sun, 06 Nov 1994 08:50:37 GMT", 60),
        ("Sunday, 06-Nov-94 08:50:37 GMT", 60),
        ("Sun Nov  6 08:50:37 1994", 60),
        ("Sat, 05 Nov 1994 08:50:37 GMT", 0),
        ("soon", 0),
        ("9" * 30, None),
    ],
)
def test_retry_after_goes_by_the_clock_of_the_server(asked, seconds, monkeypatch):
    pauses = []

    async def sleep(pause):
        pauses.append(round(pause))

    monkeypatch.setattr(webclient, "anyio", SimpleNamespace(**vars(anyio) | {"sleep": sleep}))

    def decide(visit):
        return visit.say(200, DATA) if pauses else visit.say(503, Date=OLD, Retry_After=asked)

    with website(decide) as site:
        if seconds is None:
            with pytest.raises(fs.TransportError, match="asks to be left alone"):
                piped(site.url)
        else:
            assert (piped(site.url), pauses) == (DATA, [seconds])


def logins(site):
    given = (each.headers["Authorization"] for each in site.visits)
    return [each and base64.b64decode(each.split()[1]).decode() for each in given]


@pytest.mark.parametrize(
    ("host", "entry", "there"),
    [
        ("127.0.0.1", "", None),
        ("localhost", "default login anyone password any", None),
        ("localhost", "machine localhost login far password own", "far:own"),
    ],
)
@pytest.mark.parametrize("given", ["", "you:p%40ss@"])
def test_a_password_goes_only_to_its_own_server(host, entry, there, given, tmp_path):
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login me password mine\n{entry}\n")
    with website(lambda visit: visit.give(DATA, 9000, ETag='"1"')) as far:
        places = {"/": "/next", "/next": far.url.replace("127.0.0.1", host)}
        with website(lambda visit: visit.say(302, Location=places[visit.path])) as near:
            assert piped(near.url.replace("//", f"//{given}")) == DATA
    assert logins(near) == ["you:p@ss" if given else "me:mine"] * 2
    assert logins(far) == [there] * 2


def test_a_bad_netrc_matters_only_if_a_password_is_wanted(tmp_path):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password open sesame")
    with website(lambda visit: visit.say(int(visit.path[1:]), DATA)) as site:
        assert piped(f"{site.url}/200") == DATA
        with pytest.raises(fs.TransportError, match=r"401.*netrc is not understood near line 1$"):
            piped(f"{site.url}/401")


@pytest.mark.parametrize(
    "value", ["http://me:sesame@127.0.0.1:1x", "ftp://127.0.0.1", "http://", "127.0.0.1:99999"]
)
def test_an_unusable_proxy_matters_only_where_it_applies(value, monkeypatch):
    with website(lambda visit: visit.say(200, DATA)) as site:
        monkeypatch.setenv("https_proxy", value)
        assert piped(site.url) == DATA
        monkeypatch.setenv("http_proxy", value)
        with pytest.raises(fs.UsageError, match="variable http_proxy names no proxy") as caught:
            piped(site.url)
        assert "sesame" not in str(caught.value)
        monkeypatch.setenv("no_proxy", "[odd, 127.0.0.0/8")
        assert piped(site.url) == DATA


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_a_proxy_that_is_not_there_is_named(scheme, monkeypatch):
    monkeypatch.setenv("all_proxy", f"{scheme}://127.0.0.1:{free_port()}")
    with pytest.raises(fs.FitsError, match="all_proxy names"):
        piped(f"http://127.0.0.1:{free_port()}/a.fits")


@pytest.mark.parametrize(
    ("exempt", "direct"),
    [
        ("*", True),
        ("b.test", True),
        (".B.test", True),
        ("a.b.test:80", True),
        ("::1,x", False),
        ("a.b.test:81", False),
        ("ab.test", False),
        ("est", False),
        ("https://b.test", False),
    ],
)
def test_no_proxy(exempt, direct):
    way = proxy_for(httpx.URL("http://a.b.test/"), {"http": "proxy", "no": exempt})
    assert (way is None) == direct


def test_a_put_through_a_tunnel(pem, monkeypatch):
    def tunnel(visit):
        with connect(site.url) as far:
            visit.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            ends = {far: visit.connection, visit.connection: far}
            while data := (end := select.select(ends, [], [], PATIENCE)[0][0]).recv(1 << 16):
                ends[end].sendall(data)

    with website(storing(files := {}), pem.server) as site, website(tunnel) as proxy:
        monkeypatch.setenv("https_proxy", proxy.url.replace("//", "//me:pass@"))
        fs.read(DATA).run(f"{site.url}/a.fits#ca={pem.ca}")
    assert files == {"/a.fits": DATA}
    assert proxy.visits[-1].headers["Proxy-Authorization"] == "Basic bWU6cGFzcw=="
    assert site.visits[-1].headers["Proxy-Authorization"] is None


@pytest.mark.parametrize("scheme", ["https", "tls"])
def test_a_lax_authority_gets_advice(scheme, tmp_path, monkeypatch):
    from cryptography import x509

    add, default = x509.CertificateBuilder.add_extension, ssl.create_default_context

    def but_key_usage(builder, extension, critical):
        return (
            builder if isinstance(extension, x509.KeyUsage) else add(builder, extension, critical)
        )

    def strict(**options):
        (context := default(**options)).verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(x509.CertificateBuilder, "add_extension", but_key_usage)
    if sys.version_info < (3, 13):
        monkeypatch.setattr(ssl, "create_default_context", strict)
        monkeypatch.setattr(tls, "sys", SimpleNamespace(version_info=(3, 13)))
    (authority := trustme.CA()).cert_pem.write_to_path(ca := tmp_path / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own")
    with website(lambda visit: visit.say(200, DATA), tmp_path / "own") as site:
        url = site.url.replace("https", scheme)
        with pytest.raises(fs.TransportError, match=r"key usage.*keyUsage=critical,keyCertSign"):
            piped(f"{url}#ca={ca}")
        with pytest.raises(fs.TransportError, match=r"verify failed[^;]*$"):
            piped(url)
