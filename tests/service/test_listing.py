"""`GET /FOLDER/`, and the index behind it."""

import base64
import hashlib
import os
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor, wait

import httpx
import pytest

from fitsstream.service import Receipt
from fitsstream.service.receiver import index, listing, walking
from fitsstream.stages import select
from tests.support.network import (
    HTTP,
    each_backend,
    frame,
    peak_mib,
    put,
    receiver_process,
    receiving,
    sha256,
)

A, B = frame(1), frame(2)


def pages(url, **query):
    with httpx.Client(trust_env=False, timeout=60) as client:
        while True:
            page = client.get(url, params=query).raise_for_status().json()
            yield page["files"]
            if page["next"] is None:
                return
            assert page["next"] > query.get("after", "")
            query["after"] = page["next"]


def listed(url, **query):
    files = (each for page in pages(url, **query) for each in page)
    return [(each["name"], each["stored_sha256"], each["sha256"]) for each in files]


def status_of(url, **options):
    return httpx.get(url, trust_env=False, timeout=60, **options).status_code


def placed(path, data=b""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


@each_backend
def test_a_listing_has_the_stored_files_and_nothing_else(backend, tmp_path):
    root = tmp_path / "in"
    placed(tmp_path / "outside" / "secret.fits")
    with receiving(root, HTTP, backend=backend) as site:
        assert listed(f"{site.url}/") == []
        put(f"{site.url}/night/a.fits", A)
        put(f"{site.url}/cut.fits", A[:9000])
        for name in (".hidden", "night/.git/x", "receipts.jsonl.1", "odd\nname"):
            placed(root / name)
        os.mkfifo(root / "pipe")
        links = {"out": "../outside", "out.fits": "../outside/secret.fits", "q": "quarantine"}
        links |= {"log": "receipts.jsonl", "night/up": "..", "self": "self", "gone": "nothing"}
        for name, target in (links | {"latest": "night/a.fits"}).items():
            (root / name).symlink_to(target)
        whole = [("latest", sha256(A), None), ("night/a.fits", sha256(A), sha256(A))]
        assert listed(f"{site.url}/") == whole
        (root / "night/up").unlink()
        [[entry]] = pages(f"{site.url}/night/")
        assert (entry["name"], entry["bytes"]) == ("a.fits", len(A))
        assert entry["modified"].startswith(time.strftime("%Y", time.gmtime()))
        for path in ("none/", "night/a.fits/", "q/"):
            assert status_of(f"{site.url}/{path}") == 404
        for path in ("out/", "quarantine/", ".fitsstream/", "?limit=0", "?limit=many", "/"):
            assert status_of(f"{site.url}/{path}") == 400


def test_a_listing_needs_the_token(tmp_path):
    with receiving(tmp_path, HTTP, token="sesame") as site:
        assert status_of(f"{site.url}/") == 401
        assert status_of(f"{site.url}/", headers={"Authorization": "Bearer sesame"}) == 200


@pytest.mark.parametrize("limit", [1, 7, 20_000])
def test_pages_give_each_name_once_and_in_order(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(walking, "_BATCH", 3)
    monkeypatch.setattr(walking, "_WORTH_KEEPING", 1)
    monkeypatch.setattr(walking, "has_settled", lambda status: True)
    draw, folders = random.Random(1), ["", "a/", "a-b/", "a/a/", "a b/", "é/", "a0/"]
    files = ["a.fits", "a+", "a!", "a1", "b", "a&b=%41#?", "Ω"]
    names = sorted({draw.choice(folders) + draw.choice(files) for _ in range(60)})
    for name in names:
        placed(tmp_path / name, name.encode())
    with receiving(tmp_path, HTTP) as site:
        found = listed(f"{site.url}/", limit=limit)
        assert found == [(name, sha256(name.encode()), None) for name in names]
        assert max(map(len, pages(f"{site.url}/", limit=limit))) == min(limit, len(names))
        placed(tmp_path / "Ωz")
        rest = [name for name, _, _ in listed(f"{site.url}/", after="a/b")]
        assert rest == [name for name in names if name > "a/b"] + ["Ωz"]


def test_digests_are_of_the_file_as_it_is_now(tmp_path):
    with receiving(tmp_path, HTTP) as site:
        for name in "abc":
            put(f"{site.url}/{name}", A)
        reply = httpx.get(f"{site.url}/a", headers={"Range": "bytes=9-"}, trust_env=False)
        whole = base64.b64encode(hashlib.sha256(A).digest()).decode()
        assert reply.headers["repr-digest"] == f"sha-256=:{whole}:"
        before = (tmp_path / "a").stat()
        time.sleep(0.02)
        (tmp_path / "a").write_bytes(B)
        os.utime(tmp_path / "a", ns=(before.st_atime_ns, before.st_mtime_ns))
        (tmp_path / "b").unlink()
        assert "repr-digest" not in httpx.get(f"{site.url}/a", trust_env=False).headers
        assert listed(f"{site.url}/") == [("a", sha256(B), None), ("c", sha256(A), sha256(A))]


def test_what_the_receiver_stored_is_not_hashed_again_even_after_a_restart(tmp_path, monkeypatch):
    with receiving(tmp_path, HTTP) as site:
        put(f"{site.url}/a", A)
    monkeypatch.setattr(listing, "hashlib", None)
    monkeypatch.setattr(index, "receipt_from", None)
    with receiving(tmp_path, HTTP) as site:
        assert listed(f"{site.url}/") == [("a", sha256(A), sha256(A))]


@pytest.mark.parametrize("fate", ["kept", "deleted", "overwritten", "rotted"])
def test_what_arrived_is_known_through_rotation_and_the_loss_of_the_index(fate, tmp_path):
    with receiving(tmp_path, HTTP, stages=select(0)) as site:
        first = put(f"{site.url}/a", A).json
        (tmp_path / "receipts.jsonl").rename(tmp_path / "receipts.jsonl.1")
        second = put(f"{site.url}/b", B).json
    cache = tmp_path / ".fitsstream" / "index.sqlite"
    if fate == "kept":
        (tmp_path / "receipts.jsonl.1").unlink()
    elif fate == "deleted":
        shutil.rmtree(cache.parent)
    else:
        cache.write_bytes(cache.read_bytes()[: 4096 * (fate == "rotted")].ljust(16384, b"x"))
    with receiving(tmp_path, HTTP, stages=select(0)) as site:
        listed(f"{site.url}/")  # which may be the first to meet the damage
        expected = [
            (each["name"], each["stored_sha256"], each["sha256"]) for each in (first, second)
        ]
        assert listed(f"{site.url}/") == expected
    assert first["stored_sha256"] != first["sha256"] == sha256(A)


def test_a_file_is_synced_before_it_is_listed_unless_the_log_speaks_for_it(tmp_path, monkeypatch):
    placed(tmp_path / "logged", A)
    receipt = Receipt(status="stored", name="logged", sha256=sha256(A), stored_sha256=sha256(A))
    placed(tmp_path / "receipts.jsonl", receipt.to_json().encode() + b"\n")
    placed(tmp_path / "new/copied", B)
    synced = []
    with receiving(tmp_path, HTTP) as site:
        monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.fstat(fd).st_ino))
        assert len(listed(f"{site.url}/")) == 2
    assert synced == [(tmp_path / name).stat().st_ino for name in ("new/copied", "new")]


def test_long_work_is_spread_over_pages(tmp_path, monkeypatch):
    with receiving(tmp_path, HTTP) as site:
        for name in "abc":
            put(f"{site.url}/{name}", A)
    shutil.rmtree(tmp_path / ".fitsstream")
    monkeypatch.setattr(listing, "_SECONDS", -1)
    monkeypatch.setattr(listing, "CHUNK", len(A) // 3)
    monkeypatch.setattr(index, "_LINES_AT_ONCE", 2)
    with receiving(tmp_path, HTTP) as site:
        found = [[(e["stored_sha256"], e["sha256"]) for e in p] for p in pages(f"{site.url}/")]
    assert found == [[], *[[], [], [(sha256(A), sha256(A))]] * 3, []]


@pytest.mark.large
def test_a_night_of_two_hundred_thousand_files_is_listed_in_bounded_memory(tmp_path):
    count, digest, waits = 200_000, sha256(b""), []
    with open(tmp_path / "receipts.jsonl", "w") as log:
        for number in range(count):
            (tmp_path / (name := f"{number:06}.fits")).touch()
            receipt = Receipt(status="stored", name=name, sha256=name, stored_sha256=digest)
            print(receipt.to_json(), file=log)
    with receiver_process(tmp_path, HTTP) as site, ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            job = pool.submit(listed, f"{site.url}/", limit=10_000)
            while wait([job], 0.2).not_done:
                reply = httpx.get(f"{site.url}/health", trust_env=False, timeout=60)
                waits.append(reply.raise_for_status().elapsed.total_seconds())
            assert job.result() == [(f"{n:06}.fits", digest, f"{n:06}.fits") for n in range(count)]
        assert peak_mib(site.process) < 96 and max(waits) < 2
