"""Many small files to a request: the format, the receiver's promises for each, and the sender."""

import base64
import errno
import gzip
import json
import os
import select
import subprocess
import threading

import anyio
import httpx
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.service import bundle_format
from fitsstream.service.receiver import bundles, logbook, web
from fitsstream.service.sender import bundles as sending
from fitsstream.stages import compress, keep
from tests.service.sites import nginx, sent
from tests.support import COMMAND, primary, ragged
from tests.support.network import (
    HTTP,
    Proxy,
    connect,
    each_backend,
    ending,
    flipped,
    frame,
    put,
    receiving,
    sha256,
    until,
)

A, B, C = frame(1), frame(2), frame(3)
KIND = "application/vnd.fitsstream.bundle"


def bundle_of(*files):
    """Each is a name and bytes, and perhaps the bytes whose digest is given."""
    listed = [{"name": f[0], "bytes": len(f[1]), "sha256": sha256(f[-1])} for f in files]
    return json.dumps(listed).encode() + b"\n" + b"".join(file[1] for file in files)


def post(url, body, **headers):
    headers["Content-Type"] = KIND
    return httpx.post(url, content=body, headers=headers, trust_env=False, timeout=60)


def statuses(reply):
    return [answer and answer["status"] for answer in reply.raise_for_status().json()]


def night(path, count, size=20_000):
    files = {f"{'abc'[n % 3]}/{n:03}.fits": frame(n, size) for n in range(count)}
    for name, data in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(data)
    return files


def went_alone(site):
    return len(list(site.path.glob(".fitsstream/uploads/*.json")))


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_a_bundle_is_the_same_however_it_is_cut(step):
    files = [("a", b""), ("b", b"one\n"), ("c", b""), ("é", b"\ntwo"), ("e", b"")]
    body, unbundler, found = bundle_of(*files), bundle_format.Unbundler(), {}
    for at in range(0, len(body), step):
        for number, data in unbundler.feed(body[at : at + step]):
            found[number] = found.get(number, b"") + data
    unbundler.close()
    assert [(unbundler.members[n].name, data) for n, data in found.items()] == files


@each_backend
def test_each_file_fares_as_it_would_by_put(backend, tmp_path):
    files = [
        ("good.fits", A),
        ("cut.fits", A[:9000]),
        ("stale.fits", flipped(B, 9000)),
        ("harmed.fits", flipped(B, 9000), B),
        ("good.fits", A),
        ("good.fits", B),
        ("good.fits/under", B),
        ("deep/packed.fits.gz", gzip.compress(C, mtime=0)),
        ("deep", C),
        ("empty.fits", b""),
        ("../up.fits", A),
        ("out/led.fits", A),
        ("link.fits", A),
        ("large.fits", frame(4, 200_000)),
        ("boast.fits", primary(axes=(10**6,))),
        ("last.fits", C),
    ]
    options = {"backend": backend, "max_size": 100_000, "keywords": ["FRAME"]}
    (tmp_path / "outside").mkdir()
    for way in ("bundle", "put"):
        (tmp_path / way / "n").mkdir(parents=True)
        (tmp_path / way / "n/out").symlink_to(tmp_path / "outside")
        (tmp_path / way / "n/link.fits").symlink_to(tmp_path / "outside/new")
    heard = []
    with receiving(tmp_path / "bundle", HTTP, on_receipt=heard.append, **options) as site:
        reply = post(f"{site.url}/n/", iter(ragged(bundle_of(*files), 1)))
    with receiving(tmp_path / "put", HTTP, **options) as other:
        alone = [put(f"{other.url}/n/{f[0]}", f[1], "-H", digest_header(f[-1])) for f in files]
    expected = [201, 422, 201, 422, 200, 409, 409, 201, 409, 422, 400, 400, 400, 413, 413, 201]
    assert statuses(reply) == [each.status for each in alone] == expected
    assert site.files() == other.files() and len(site.files()) == 4
    assert sorted(site.quarantined()) == sorted(other.quarantined())
    for answer, single in zip(reply.json(), alone, strict=True):
        assert lasting(answer.get("receipt") or {"error": answer["error"]}) == lasting(single.json)
    receipts = [json.dumps(each["receipt"]) for each in reply.json() if "receipt" in each]
    assert sorted(map(json.dumps, site.log())) == sorted(receipts)
    assert [each.to_json() for each in heard] == receipts
    assert not site.unfinished() and not os.listdir(tmp_path / "outside")


def digest_header(data):
    return f"Repr-Digest: sha-256=:{base64.b64encode(bytes.fromhex(sha256(data))).decode()}:"


def lasting(receipt):
    return {key: receipt[key] for key in receipt.keys() - {"time", "peer", "quarantine"}}


@each_backend
@pytest.mark.parametrize("on_the_loop", [False, True])
def test_stages_and_strictness_hold_for_each_file(on_the_loop, backend, tmp_path):
    @fs.hdu_stage
    def wayward(hdu):
        if hdu.header.get("FRAME") == 3:
            raise KeyError("boom")
        yield hdu

    @fs.stage
    async def napping(events):
        async for event in events:
            await anyio.sleep(0)
            yield event

    stages = keep("FRAME != 2") | wayward(hdu=0) | compress()
    stages = stages | napping() if on_the_loop else stages
    files = [("a", A), ("b", B), ("c", C), ("stale", flipped(A, 9000)), ("d.gz", A), ("a", A)]
    with receiving(tmp_path, HTTP, stages=stages, strict=True, backend=backend) as site:
        reply = post(site.url, bundle_of(*files))
    assert statuses(reply) == [201, 200, 500, 422, 201, 200]
    assert reply.json()[1]["receipt"]["status"] == "consumed"
    assert list(site.files()) == ["a", "d.gz"]
    with fits.open(tmp_path / "a") as plain, fits.open(tmp_path / "d.gz") as packed:
        for hdus in (plain, packed):
            assert isinstance(hdus[1], fits.CompImageHDU)
            assert hdus[1].data.tobytes() == A[5760:25760]
    assert [data for data, _ in site.quarantined()] == [C, flipped(A, 9000)]
    assert not os.listdir(tmp_path / ".fitsstream/incoming")


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "ends before its list"),
        (A[:2880] + b"\n", 400, "line of JSON"),
        (b"[]\n", 400, "line of JSON"),
        (b"[" * 60_000 + b"\n", 400, "line of JSON"),
        (b" " * 70_000, 413, "list is over"),
        (bundle_of(("a", b"")).replace(b": 0", b": -1"), 400, "file 1 of the bundle"),
        (bundle_of(("a", b"")).replace(b": 0", b": 1048576"), 413, "over 1048576 bytes"),
        (bundle_of(*[("a", b"")] * 257), 413, "over 256 files"),
    ],
    ids=range(8),
)
def test_what_is_no_bundle_is_refused_whole(body, status, words, tmp_path):
    with receiving(tmp_path, HTTP) as site:
        reply = post(site.url, body)
    assert (reply.status_code, site.log()) == (status, []) and words in reply.json()["error"]


def test_the_token_and_the_digest_of_the_list_are_checked(tmp_path):
    body = bundle_of(("a", A))
    bearer = {"Authorization": "Bearer sesame"}
    digest = {"Fitsstream-List-Sha256": sha256(body[: -len(A)])}
    with receiving(tmp_path, HTTP, token="sesame") as site:
        assert post(site.url, body, **digest).status_code == 401
        assert post(site.url, body.replace(b'"a"', b'"A"'), **bearer, **digest).status_code == 460
        assert site.files() == {}
        assert statuses(post(site.url, body, **bearer, **digest)) == [201]
        assert post(site.url, bundle_of(("b", B)) + b"x", **bearer).status_code == 400


def begun(site, body, count):
    head = f"POST / HTTP/1.1\r\nHost: x\r\nContent-Type: {KIND}\r\nConnection: close\r\n"
    (sock := connect(site.url)).sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode())
    sock.sendall(body[:count])
    return sock


@each_backend
def test_files_before_a_cut_stand_and_the_cut_one_is_quarantined(backend, tmp_path):
    body = bundle_of(("a", A), ("b", B), ("c", C))
    with receiving(tmp_path, HTTP, backend=backend) as site:
        with begun(site, body, len(body) - len(C) - 100):
            until(lambda: site.unfinished() == len(A + B) - 100)
        assert [line["name"] for line in site.log(2)] == ["a", "b"]
        stalled = begun(site, bundle_of(("c", C), ("b", B)), -100)
        until(lambda: site.unfinished() == len(C + B) - 100)
    stalled.close()
    assert (site.files(), site.unfinished()) == ({"a": A}, 0)
    assert [data for data, _ in site.quarantined()] == [B[:-100]] * 2


def test_bundles_wait_in_spools_for_a_place_that_slow_senders_cannot_take(tmp_path, monkeypatch):
    monkeypatch.setattr("fitsstream.service.receiver.site._BUNDLES", 2)
    slow = bundle_of(("slow", A))
    with receiving(tmp_path, HTTP) as site, begun(site, slow, -100) as first:
        until(site.unfinished)
        with begun(site, later := bundle_of(("later", B)), -100) as second:
            assert statuses(post(site.url, bundle_of(("b", B), ("c", C)))) == [201, 201]
            assert site.unfinished() <= len(A) - 100
            assert post(site.url, iter([bytes((1 << 20) + 1)])).status_code == 413
            for sock, body in ((second, later), (first, slow)):
                sock.sendall(body[-100:])
                assert b'"status": 201' in ending(sock)[0]
    assert site.files() == {"b": B, "c": C, "later": B, "slow": A}


def test_all_is_synced_before_any_naming_and_the_log_once_before_the_reply(tmp_path, monkeypatch):
    steps, real, disk = [], (os.fsync, os.link), threading.Event()

    def fsync(fd):
        steps.append(os.readlink(f"/proc/self/fd/{fd}").rpartition(".")[2])
        assert steps[-1] != "jsonl" or disk.wait(60)
        real[0](fd)

    with receiving(tmp_path / "x.folder", HTTP) as site:
        put(f"{site.url}/first", A)
        monkeypatch.setattr(os, "fsync", fsync)
        monkeypatch.setattr(os, "link", lambda *paths: (steps.append("link"), real[1](*paths)))
        with begun(site, bundle_of(("a", A), ("b", B), ("c", C)), None) as sock:
            until(lambda: "jsonl" in steps)
            is_answered = select.select([sock], [], [], 0.1)[0]
            disk.set()
            assert ending(sock)[0].startswith(b"HTTP/1.1 200") and not is_answered
        assert steps == ["part"] * 3 + ["link"] * 3 + ["folder", "jsonl"]


@each_backend
def test_a_folder_goes_in_bundles_past_bad_and_large_files(backend, tmp_path):
    files, progress, heard = night(tmp_path / "out", 60), [], []
    (tmp_path / "out/a/large.fits").write_bytes(large := frame(1, 1_100_000))
    (tmp_path / "out/b/cut.fits").write_bytes(A[:9000])
    options = {"on_progress": lambda *both: progress.append(both), "on_receipt": heard.append}
    refusal = pytest.raises(fs.FormatError, match=r"b/cut\.fits: refused")
    with receiving(tmp_path / "in", HTTP, backend=backend) as site, refusal:
        sent(tmp_path / "out", to=site.url, backend=backend, **options)
    assert site.files() == (files := files | {"a/large.fits": large})
    assert {each.name: each.sha256 for each in heard} == {n: sha256(d) for n, d in files.items()}
    assert (len(heard), went_alone(site), len(site.quarantined())) == (61, 1, 1)
    assert progress[-1][0] == progress[-1][1] >= sum(map(len, files.values()))


def test_many_named_files_go_in_bundles_and_a_few_get_their_first_receipts_again(tmp_path):
    paths = [tmp_path / name for name in night(tmp_path, 24)]
    with receiving(tmp_path / "in", HTTP) as site:
        done = subprocess.run([*COMMAND, "send", *paths, site.url], capture_output=True, check=True)
        assert (len(done.stdout.splitlines()), len(site.files()), went_alone(site)) == (24, 24, 0)
        first = sent(*paths[:3], to=f"{site.url}/few/", parallel=1)
        assert sent(*paths[:3], to=f"{site.url}/few/", parallel=1) == first


@pytest.mark.parametrize("fault", ["no offer", "refused", "nonsense", "wrong digests"])
def test_files_go_alone_where_bundles_do_not_work(fault, tmp_path, monkeypatch):
    files, real = night(tmp_path / "out", 6), bundle_format.reply_of
    if fault == "no offer":
        monkeypatch.setattr(web, "OFFER_HEADER", "Other")
        monkeypatch.setattr(sending.Bundles, "_post", None)
    elif fault == "refused":
        monkeypatch.setattr(web, "is_bundle", lambda request: False)
    elif fault == "nonsense":
        monkeypatch.setattr(bundle_format, "reply_of", lambda answers: "<html>")
    else:
        wrong = lambda answers: real(answers).replace('"sha256": "', '"sha256": "0')  # noqa: E731
        monkeypatch.setattr(bundle_format, "reply_of", wrong)
    with receiving(tmp_path / "in", HTTP) as site:
        receipts = sent(tmp_path / "out", to=f"{site.url}#retries=1", parallel=1)
    assert (site.files(), went_alone(site)) == (files, 6)
    assert [each.sha256 for each in receipts] == [sha256(files[name]) for name in sorted(files)]


def test_files_that_there_was_no_time_for_are_sent_again(tmp_path, monkeypatch):
    monkeypatch.setattr(bundles, "_SECONDS", -1)
    files, progress = night(tmp_path / "out", 4), []
    with receiving(tmp_path / "in", HTTP) as site:
        assert statuses(post(site.url, bundle_of(("x", A), ("y", B)))) == [201, None]
        sent(tmp_path / "out", to=site.url, parallel=1, on_progress=lambda n, _: progress.append(n))
    assert site.files() == files | {"x": A}
    assert (len(site.log()), went_alone(site), site.unfinished()) == (5, 0, 0)
    assert progress[-1] == sum(map(len, files.values()))


def test_a_file_that_found_the_disk_full_is_tried_again(tmp_path, monkeypatch):
    files, real = night(tmp_path / "out", 4), logbook.write_at

    def full_once(*args):
        monkeypatch.setattr(logbook, "write_at", real)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(logbook, "write_at", full_once)
    with receiving(tmp_path / "in", HTTP) as site:
        sent(tmp_path / "out", to=site.url, parallel=1)
    assert site.files() == files
    assert [line["status"] for line in site.log()] == ["quarantined"] * 4 + ["stored"] * 4


def test_a_file_that_grows_after_its_digest_is_not_sent_in_part(tmp_path, monkeypatch):
    files, real = night(tmp_path / "out", 3), sending._contents

    def grown(group):
        (tmp_path / "out/b/001.fits").write_bytes(files.pop("b/001.fits") + A[2880:])
        return real(group)

    monkeypatch.setattr(sending, "_contents", grown)
    with receiving(tmp_path / "in", HTTP) as site, pytest.raises(fs.FitsError, match="changed"):
        sent(tmp_path / "out", to=site.url, parallel=1)
    assert site.files() == files


@pytest.mark.parametrize("upward", [True, False])
def test_every_file_arrives_whole_through_cuts_and_flips(upward, tmp_path):
    files = night(tmp_path / "out", 60)
    faults = [(1500, "flip"), (200_000, "flip"), (400_000, "cut"), (900_000, "cut")]
    faults = faults if upward else [(3000, "cut"), (9000, "cut")]
    with receiving(tmp_path / "in", HTTP) as site, Proxy(site.url, faults, upward) as proxy:
        sent(tmp_path / "out", to=proxy.url, parallel=1)
    assert (site.files(), proxy.faults) == (files, [])
    assert sorted(line["name"] for line in site.log() if line["status"] == "stored") == sorted(
        files
    )
    assert went_alone(site) <= 1 and proxy.passed < 2 * sum(map(len, files.values()))


@pytest.mark.parametrize("setting", ["", "client_max_body_size 300k;"])
def test_bundles_pass_through_nginx_on_a_sub_path(setting, tmp_path):
    files = night(tmp_path / "out", 30, 100_000)
    with receiving(tmp_path / "in", HTTP) as site:
        location = f"{setting} location /ingest/ {{ proxy_pass {site.url}/; }}"
        with nginx(tmp_path / "nginx", location) as front:
            sent(tmp_path / "out", to=f"{front.url}one%20night/", parallel=2)
    assert site.files() == {f"one night/{name}": data for name, data in files.items()}
    assert (len(site.log()), went_alone(site)) == (30, 0)
    assert ("too large body" in (tmp_path / "nginx/error.log").read_text()) == bool(setting)
