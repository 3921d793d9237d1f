"""Pulling a tree: from a receiver, over a bad link, and from a server whose listing is wrong."""

import itertools
import json
import os
import threading
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anyio
import pytest

import fitsstream as fs
from fitsstream.service.fetcher import fetching
from fitsstream.service.sender import holdings
from fitsstream.service.sender.tally import Tally
from tests.service.sites import manuals_location, nginx, plant, sent, tree
from tests.support import cli
from tests.support.network import HTTP, Proxy, curl, frame, receiving, sha256

A, B, C = frame(1), frame(2), frame(3)
BIG = frame(4, 4_000_000)
NIGHT = {"a.fits": A, "late/b c#?%41.fits": B, "late/deep/é.fits": C, "empty": b""}


def fetched(url, folder, backend="asyncio", **options):
    tally = Tally()
    anyio.run(partial(fetching.fetch, url, str(folder), tally, **options), backend=backend)
    return tally


def entry(name, data=A):
    return {"name": name, "bytes": len(data), "modified": "?", "stored_sha256": sha256(data)}


@contextmanager
def serving(page, body=A):
    """Lists what `page()` gives, and has `body` under every name, without ranges or a length."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            data = json.dumps({"version": 1} | page()).encode() if "limit=" in self.path else body
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + data)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        (thread := threading.Thread(target=server.serve_forever, args=[0.01])).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/#retries=1"
        finally:
            server.shutdown()
            thread.join()


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_tree_comes_through_nginx_and_a_second_run_moves_nothing(backend, tmp_path, monkeypatch):
    monkeypatch.setattr(holdings, "_PAGE", 3)
    plant(tmp_path / "in", {"elsewhere.fits": A} | {f"n/{k}": v for k, v in NIGHT.items()})
    os.utime(tmp_path / "in/n/a.fits", (1e9, 1e9))
    with (
        receiving(tmp_path / "in", HTTP, token="t") as site,
        nginx(tmp_path / "nginx", manuals_location(site.url)) as front,
    ):
        first, again = (
            fetched(front.url + "n", tmp_path / "out", backend, token="t") for _ in "12"
        )
        for url, token, words in (("n/", None, "401"), ("none/", "t", "404")):
            with pytest.raises(fs.TransportError, match=words):
                fetched(front.url + url, tmp_path / "none", token=token)
    assert tree(tmp_path / "out") == NIGHT and not (tmp_path / "none").exists()
    assert (first.ends, first.bytes, first.total) == ({"moved": 4}, 3 * len(A), 3 * len(A))
    assert (again.ends, again.bytes) == ({"there": 4}, 0)
    assert (tmp_path / "out/a.fits").stat().st_mtime == 1e9


def test_a_file_that_differs_is_replaced_only_if_asked(tmp_path):
    out = plant(tmp_path / "out", {"a.fits": C, "mine.txt": b"x"})
    with receiving(plant(tmp_path / "in", NIGHT), HTTP) as site:
        refused = cli("fetch", site.url, out)
        assert tree(out) == NIGHT | {"a.fits": C, "mine.txt": b"x"}
        replaced = cli("fetch", "--overwrite", site.url, out)
    assert refused.returncode == 3 and b"a.fits: the file exists, with other" in refused.stderr
    assert b"3 fetched (" in refused.stderr and b"1 failed" in refused.stderr
    assert replaced.returncode == 0 and b"a.fits: replaced" in replaced.stderr
    assert tree(out) == NIGHT | {"mine.txt": b"x"}


def test_cuts_and_flipped_bytes_cost_little_even_between_runs(tmp_path):
    faults = [(500_000, "flip"), (1_500_000, "close"), (2_500_000, "close"), (3_500_000, "flip")]
    with (
        receiving(plant(tmp_path / "in", {"big.fits": BIG}), HTTP) as site,
        Proxy(site.url, faults, upward=False) as proxy,
    ):
        with pytest.raises(fs.TransportError, match="not fetched"):
            fetched(f"{proxy.url}#retries=0", tmp_path / "out")
        [waiting] = os.listdir(tmp_path / "out")
        assert waiting.startswith(".")
        fetched(proxy.url, tmp_path / "out")
    assert (tree(tmp_path / "out"), proxy.faults) == ({"big.fits": BIG}, [])
    assert proxy.passed < 1.2 * len(BIG)


def test_a_damaged_listing_is_asked_for_again(tmp_path):
    with receiving(plant(tmp_path / "in", {"a.fits": A}), HTTP) as site:
        with Proxy(site.url, upward=False) as trial:
            curl(trial.url + "/")
        with Proxy(site.url, [(trial.passed - 2, "flip")], upward=False) as proxy:
            fetched(proxy.url, tmp_path / "out")
    assert (tree(tmp_path / "out"), proxy.faults) == ({"a.fits": A}, [])


def test_the_digest_of_a_part(tmp_path):
    with receiving(plant(tmp_path, {"a.fits": A}), HTTP) as site:
        spans = "5-9000", "9-5", "0-99999999", "0-99999", "x"
        good, *bad = (
            curl("-I", "-H", f"Fitsstream-Part: {s}", f"{site.url}/a.fits") for s in spans
        )
    assert good.headers["fitsstream-part-sha256"] == sha256(A[5:9000])
    assert [each.status for each in bad] == [400, 400, 416, 400]


def test_no_name_and_no_link_leads_out_of_the_folder(tmp_path, caplog):
    outside = plant(tmp_path / "outside", {"kept": b"kept"})
    (out := tmp_path / "out").mkdir()
    (out / "door").symlink_to(outside)
    (out / "link.fits").symlink_to(outside / "kept")
    (out / "loose.fits").symlink_to(outside / "new")
    os.mkfifo(out / "pipe.fits")
    names = ["../outside/a", f"{outside}/a", "x/../../outside/a", "..", "", "a\0", "a\\b", ".ssh/a"]
    names += ["door/a", "door/x/a", "link.fits", "loose.fits", "pipe.fits", "\ud800", "x" * 999]
    files = list(map(entry, [*names, "good.fits"]))
    with (
        serving(lambda: {"files": files, "next": None}) as url,
        pytest.raises(fs.TransportError, match="15 of 16 files not fetched"),
    ):
        fetched(url, out, overwrite=True)
    assert tree(outside) == {"kept": b"kept"} and os.listdir(outside) == ["kept"]
    assert sorted(os.listdir(tmp_path)) == ["out", "outside"]
    assert (out / "good.fits").read_bytes() == A and "door is a link" in caplog.text


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_in_place_of_an_unfinished_file_is_not_written_through(link, tmp_path):
    kept, listing = (
        plant(tmp_path, {"kept": b"kept"}) / "kept",
        {"files": [entry("a")], "next": None},
    )
    with serving(lambda: listing, A[:99]) as url, pytest.raises(fs.TransportError):
        fetched(url, tmp_path / "out")
    [part] = (tmp_path / "out").iterdir()
    part.unlink()
    link(kept, part)
    with serving(lambda: listing) as url:
        fetched(url, tmp_path / "out")
    assert (kept.read_bytes(), tree(tmp_path / "out")) == (b"kept", {"a": A})


@pytest.mark.parametrize(
    ("body", "words"), [(B, "listing's SHA-256"), (A + B, "bytes that the")], ids=["other", "more"]
)
def test_wrong_bytes_get_no_name(body, words, tmp_path, caplog):
    with (
        serving(lambda: {"files": [entry("a.fits")], "next": None}, body) as url,
        pytest.raises(fs.TransportError, match="not fetched"),
    ):
        fetched(url, tmp_path)
    assert words in caplog.text and not (tmp_path / "a.fits").exists()


@pytest.mark.parametrize(
    "page",
    [
        lambda number: {"files": [], "next": "same"},
        lambda number: {"files": [], "next": str(number)},
        lambda number: {"files": [entry(f"{number % 3}.fits")], "next": str(number)},
        lambda number: {"files": [entry(f"../{number}")], "next": str(number)},
    ],
    ids=["in place", "empty", "in a circle", "of no use"],
)
def test_paging_comes_to_an_end(page, tmp_path, monkeypatch):
    for module, name in ((holdings, "_FRUITLESS"), (holdings, "_PATIENCE"), (fetching, "_BARREN")):
        monkeypatch.setattr(module, name, 5)
    numbers = itertools.count()
    with serving(lambda: page(next(numbers))) as url:
        with pytest.raises(fs.TransportError, match=r"does not come to an end|gave up"):
            fetched(url, tmp_path / "out")
        with pytest.raises(fs.TransportError):
            sent(plant(tmp_path / "night", {"a.fits": A}), to=url)
    assert next(numbers) < 20
