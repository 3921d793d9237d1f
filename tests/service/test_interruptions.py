"""Sending, receiving, live tables and batches, when stopped, leave nothing behind either."""

import multiprocessing
import os
import threading
from functools import partial
from types import SimpleNamespace

import anyio
import pytest
from astropy.io import fits

from fitsstream import stages
from fitsstream.interop import batch
from fitsstream.runtime.looped import from_threads
from fitsstream.service import LiveTable, Receiver, send
from fitsstream.service.fetcher.fetching import fetch
from fitsstream.service.sender.tally import Tally
from tests.service.sites import plant, sent, tree
from tests.support.network import HTTP, TCP, Folder, connect, ending, frame, receiver_process, until
from tests.support.stopping import FAILURES, WRITING, Boom, boom, in_data, leaving_nothing, tripwire

pytestmark = pytest.mark.usefixtures("workplace")
A = frame(1)
ON_A_LOOP = [way for way in WRITING if "run" not in way]


def as_pipeline(work):
    """So that the ways to stop a pipeline can stop `work(trip)`."""
    return lambda trip: SimpleNamespace(write=lambda sink: work(trip))


def test_a_sender():
    async def sending(url, trip):
        async def stream():
            yield A[:9000]
            await anyio.sleep(0.05)
            trip()
            await anyio.sleep_forever()

        await send(stream(), to=url)

    with receiver_process("in", HTTP, TCP) as site:
        for url in (*site.urls, site.url + "/a.fits"):
            for way in ON_A_LOOP:
                with leaving_nothing(f"{way}, to {url}") as (_, kept):
                    kept.append(WRITING[way](as_pipeline(partial(sending, url)), None))
    assert site.files() == {}


SENDINGS = {
    "in bundles": {},
    "through stages": {"then": stages.checksum()},
    "watching": {"watch": True},
    "removing": {"remove_sent": True},
}


@pytest.mark.parametrize("name", SENDINGS)
def test_a_sender_of_a_folder(name, tmp_path):
    """It is stopped at its first receipt, while a large file is on its way."""

    async def sending(folder, trip):
        await send(folder, to=site.url, rate=1 << 20, on_receipt=lambda _: trip(), **SENDINGS[name])

    with receiver_process("in", HTTP) as site:
        for n, way in enumerate(ON_A_LOOP):
            files = {f"{n}/{k}.fits": frame(10 * n + k, 9000) for k in range(3)}
            files[f"{n}/z.fits"] = frame(n, 20_000_000)
            night = plant(tmp_path / f"night{n}", files)
            with leaving_nothing(way) as (_, kept):
                kept.append(WRITING[way](as_pipeline(partial(sending, night)), None))
            assert set(files) <= {*tree(night), *site.files()}
            assert f"{n}/z.fits" not in site.files()


def test_a_fetch_leaves_only_hidden_parts_to_go_on_from(tmp_path):
    async def fetching(folder, trip):
        def look(tally):
            if tally.bytes and not tripped:
                tripped.append(True)
                trip()

        tripped = []
        await fetch(site.url + "/", folder, Tally(look), rate=1 << 20)

    files = {f"{n}.fits": frame(n, 3_000_000) for n in range(2)}
    with receiver_process("in", HTTP) as site:
        sent(plant(tmp_path / "night", files), to=site.url)
        for way in ON_A_LOOP:
            with leaving_nothing(way) as (_, kept):
                kept.append(WRITING[way](as_pipeline(partial(fetching, way)), None))
            assert all(name.startswith(".") for name in tree(way))
        anyio.run(fetch, site.url + "/", way, Tally())
    assert tree(way) == files


@pytest.mark.parametrize("way", ON_A_LOOP)
@pytest.mark.parametrize("url", [TCP, HTTP])
def test_a_receiver(url, way):
    opening = f"PUT /a.fits HTTP/1.1\r\nHost: x\r\nContent-Length: {len(A)}\r\n\r\n".encode()

    def begin(url):
        with connect(url) as sock:
            sock.sendall(opening * url.startswith("http") + A[:9000])
            ending(sock)

    async def receiving(trip):
        arrived = anyio.Event()
        stages = tripwire(from_threads(arrived.set), in_data)  # which runs on a thread
        async with Receiver("in", url, stages=stages, grace=0 if way in FAILURES else 1000) as site:
            (thread := threading.Thread(target=begin, args=site.urls)).start()
            stack.callback(thread.join)
            await arrived.wait()
            trip()
            await anyio.sleep_forever()

    with leaving_nothing(way) as (stack, kept):
        kept.append(WRITING[way](as_pipeline(receiving), None))
    folder = Folder("in")
    assert (folder.files(), folder.unfinished()) == ({}, 0)
    assert [data for data, _ in folder.quarantined()] == [A[:9000]]


def test_a_live_table_keeps_the_rows_that_it_was_given():
    with leaving_nothing("an error"), pytest.raises(Boom), LiveTable("hk.fits") as table:
        table.append({"T": [1.0]})
        table.flush()
        table.append({"T": [2.0]})
        boom()
    assert sorted(os.listdir()) == ["hk-000001.fits", "out"]
    assert fits.getdata("hk-000001.fits", memmap=False)["T"].tolist() == [1.0, 2.0]


def test_a_batch_ends_its_workers_and_removes_what_they_had_begun(tmp_path):
    (tmp_path / "a.fits").write_bytes(A)
    os.mkfifo("stalled.fits")

    def interrupt(outcome, count):
        until(lambda: len(os.listdir("done")) == 2)
        raise KeyboardInterrupt

    with open("stalled.fits", "r+b", buffering=0) as fifo, pytest.raises(KeyboardInterrupt):
        fifo.write(A[:9000])
        batch(["a.fits", "stalled.fits"], "done", workers=2, on_outcome=interrupt)
    assert (os.listdir("done"), multiprocessing.active_children()) == (["a.fits"], [])
