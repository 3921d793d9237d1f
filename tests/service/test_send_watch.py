"""A sender that watches a folder."""

import json
import subprocess

import anyio
import pytest

import fitsstream as fs
from fitsstream.service import Receiver, send
from tests.service.sites import plant, sent, tree
from tests.support import COMMAND
from tests.support.network import (
    HTTP,
    PATIENCE,
    TCP,
    Folder,
    frame,
    free_port,
    receiving,
    started,
    until,
)

A, B, C = frame(1), frame(2), frame(3)


@pytest.mark.anyio
async def test_it_takes_what_is_there_and_then_each_file_once_it_is_finished(tmp_path, caplog):
    night, names = plant(tmp_path / "night", {"a.fits": A, "log.txt": b"clouds"}), []
    site = Folder(tmp_path / "in")

    async def arrival(count):
        while len(names) < count:
            await anyio.sleep(0.01)

    async def watch():
        await send(night, to=to, watch=True, on_receipt=lambda receipt: names.append(receipt.name))

    async with Receiver(site.path, HTTP) as receiver:
        to = receiver.urls[0]
        with anyio.fail_after(PATIENCE):
            async with anyio.create_task_group() as group:
                group.start_soon(watch)
                await arrival(1)
                with open(night / "slow.fits", "wb", buffering=0) as slow:
                    slow.write(B[:2880])  # which is a whole FITS file
                    (night / "a.fits").touch()
                    plant(night, {"late/c.fits": C})
                    await arrival(2)
                    slow.write(B[2880:])
                await arrival(3)
                group.cancel_scope.cancel()
        assert await send(night, to=to, watch=True, idle=0.1, on_receipt=pytest.fail) == []
    assert names == ["a.fits", "late/c.fits", "slow.fits"]
    assert site.files() == {"a.fits": A, "slow.fits": B, "late/c.fits": C}
    assert "log.txt: not sent" in caplog.text


def test_it_outlives_a_receiver_that_is_down_and_ends_at_a_signal(tmp_path):
    night, url = plant(tmp_path / "night", {"a.fits": A}), f"http://127.0.0.1:{free_port()}"
    words = "send", "--watch", "--remove-sent", night, f"{url}#retries=0", "--then", "set", "N=1"
    with started(*COMMAND, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        for name, data in (("b.fits", B), ("c.fits", C)):
            plant(night, {name: data})
            assert any(b"the files wait" in line for line in job.stderr)
            with receiving(tmp_path / "in", url) as site:
                until(lambda: not list(night.iterdir()))
        job.terminate()
        out, _ = job.communicate(timeout=PATIENCE)
    assert job.returncode == 0
    assert list(site.files()) == ["a.fits", "b.fits", "c.fits"]
    assert sorted(json.loads(line)["name"] for line in out.splitlines()) == list(site.files())


def test_waiting_for_the_receiver_is_not_idleness(tmp_path, caplog):
    night, url = plant(tmp_path / "night", {"a.fits": A}), f"http://127.0.0.1:{free_port()}"
    with anyio.from_thread.start_blocking_portal() as portal:
        job = portal.start_task_soon(
            lambda: send(night, to=f"{url}#retries=0", watch=True, idle=0.05)
        )
        until(lambda: caplog.text.count("the files wait") >= 2 or job.done())
        with receiving(tmp_path / "in", url) as site:
            job.result(PATIENCE)
    assert site.files() == {"a.fits": A}


def test_a_bad_file_is_tried_once_and_a_bad_token_ends_it(tmp_path):
    night = plant(tmp_path / "night", {"a.fits": A, "cut.fits": B[:9000]})
    with receiving(tmp_path / "in", HTTP, token="t") as site:
        with pytest.raises(fs.TransportError, match="401"):
            sent(night, to=site.url, watch=True)
        with pytest.raises(fs.FitsError, match=r"these failed: cut\.fits"):
            sent(night, to=site.url, token="t", watch=True, idle=0.6, remove_sent=True)
    assert (site.files(), len(site.quarantined())) == ({"a.fits": A}, 1)
    assert list(tree(night)) == ["cut.fits"]


def test_a_file_that_a_bare_socket_refuses_does_not_hold_up_the_rest(tmp_path):
    night = plant(tmp_path / "night", {"a.fits": frame(1, 50_000), "b.fits": B})
    with (
        receiving(tmp_path / "in", TCP, max_size=len(B)) as site,
        pytest.raises(fs.TransportError, match=r"these failed: a\.fits"),
    ):
        sent(night, to=site.url, watch=True, idle=0.1, parallel=1)
    assert list(site.files().values()) == [B]
