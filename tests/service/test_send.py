import gzip
import json
import os
import pty
import subprocess
import time
from contextlib import suppress

import anyio
import pytest

import fitsstream as fs
from fitsstream.service import Receiver, send
from fitsstream.service.receiver import intake
from fitsstream.service.sender import outgoing
from tests.service.sites import sent
from tests.support import COMMAND, cli, piped, ragged
from tests.support.network import (
    HTTP,
    TCP,
    Folder,
    Proxy,
    certificates,
    flipped,
    frame,
    free_port,
    receiving,
    seeded_faults,
    sha256,
    started,
    until,
)

A, B, C = frame(1), frame(2), frame(3)
BIG = frame(4, 6_000_000)


def saved(folder, **files):
    for name, data in files.items():
        (folder / f"{name}.fits").write_bytes(data)
    return [folder / f"{name}.fits" for name in files]


@pytest.mark.anyio
async def test_files_keep_their_names_and_a_second_run_sends_nothing(tmp_path):
    paths, progress = saved(tmp_path, a=A, b=gzip.compress(B), big=BIG), []
    total = sum(each.stat().st_size for each in paths)
    async with Receiver(tmp_path / "in", HTTP, token="t") as receiver:
        to = {"to": receiver.urls[0] + "/night/", "token": "t"}
        receipts = await send(*paths, **to, on_progress=lambda *done: progress.append(done))
        assert await send(*paths, **to) == receipts
        (tmp_path / "in/night/a.fits").unlink()
        assert (await send(*paths, **to))[0] != receipts[0]
        with pytest.raises(fs.TransportError, match="401"):
            await send(paths[0], to=receiver.urls[0])
    assert Folder(tmp_path / "in").files() == {f"night/{p.name}": p.read_bytes() for p in paths}
    assert [each.sha256 for each in receipts] == [sha256(p.read_bytes()) for p in paths]
    assert len(Folder(tmp_path / "in").log()) == 4
    assert progress[-1] == (total, total)


@pytest.mark.anyio
async def test_the_digest_of_a_part_is_taken_once_and_ahead(tmp_path, monkeypatch):
    taken, progress = [], [0]

    async def noted(file, start, stop, digest=outgoing.OutgoingFile.digest_between):
        taken.append((start, stop, progress[-1]))
        return await digest(file, start, stop)

    monkeypatch.setattr(outgoing.OutgoingFile, "digest_between", noted)
    [path] = saved(tmp_path, big=BIG)
    async with Receiver(tmp_path / "in", HTTP) as receiver:
        await send(path, to=receiver.urls[0], on_progress=lambda done, _: progress.append(done))
    assert taken.pop(0) == (0, len(BIG), 0)  # of the whole
    starts, stops, sent = zip(*taken, strict=True)
    assert len(taken) > 2 and (*starts, len(BIG)) == (0, *stops)
    assert all(done < start for start, done in zip(starts[1:], sent[1:], strict=True))
    assert Folder(tmp_path / "in").files() == {"big.fits": BIG}


@pytest.mark.anyio
@pytest.mark.parametrize("url", [HTTP, TCP])
async def test_a_stream_is_sent_file_by_file(url, tmp_path):
    async with Receiver(tmp_path, url, name="{FRAME}.fits") as receiver:
        await send(ragged(gzip.compress(A + BIG + B), most=99_999), to=receiver.urls[0])
    assert Folder(tmp_path).files() == {"1.fits": A, "4.fits": BIG, "2.fits": B}


@pytest.mark.anyio
async def test_a_live_stream_is_delivered_as_it_goes_and_may_fall_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(outgoing, "_QUIET", 0.02)
    delivered = anyio.Event()

    async def camera():
        yield A
        await delivered.wait()
        yield B[:9000]
        await anyio.sleep(1.2)
        yield B[9000:]

    async with Receiver(tmp_path, HTTP, idle=0.8) as receiver:
        to = receiver.urls[0]
        await send(camera(), to=to, file_gap=0.05, on_receipt=lambda _: delivered.set())
    assert list(Folder(tmp_path).files().values()) == [A, B]


@pytest.mark.anyio
@pytest.mark.parametrize("url", [HTTP, TCP])
async def test_a_name_with_brackets_is_sent_as_what_they_make(url, tmp_path):
    (tmp_path / "night" / "late").mkdir(parents=True)
    (tmp_path / "night" / "a.fits.gz").write_bytes(gzip.compress(BIG))
    (tmp_path / "night" / "late" / "b.fits").write_bytes(B)
    edit = "[0][col #SITE = 'summit']"
    async with Receiver(tmp_path / "in", url) as receiver:
        await send(f"{tmp_path}/night{edit}", to=receiver.urls[0])
    wanted = [piped(data, fs.stages.set(SITE="summit")) for data in (BIG, B)]
    files = Folder(tmp_path / "in").files()
    assert sorted(files.values()) == sorted(wanted)
    assert url == TCP or files == {"a.fits": wanted[0], "late/b.fits": wanted[1]}


def test_one_bad_source_stops_no_other(tmp_path):
    paths = saved(tmp_path, cut=A[:9000], a=A, empty=b"")
    with receiving(tmp_path / "in", HTTP) as site:
        with pytest.raises(fs.FormatError, match=r"cut\.fits: refused: .*ends after") as caught:
            sent(*paths, to=site.url, parallel=1)
        assert "empty" in caught.value.__notes__[0]
        with pytest.raises(fs.FormatError, match="no BITPIX"):
            sent(B.replace(b"BITPIX", b"BITPIZ") + C, to=site.url)
        with pytest.raises(fs.TransportError, match="No such file"):
            sent(tmp_path / "absent.fits", to=site.url + "/night/")
        with pytest.raises(fs.StageError, match="no HDU matches NONE"):
            sent(f"{paths[1]}[NONE]", to=site.url)
        with pytest.raises(ValueError, match="ends in /"):
            sent(*paths, to=site.url + "/one.fits")
    assert sorted(site.files().values()) == sorted([A, C])
    assert len(site.quarantined()) == 2  # each was tried once


def test_a_stream_that_fails_is_never_completed(tmp_path):
    def failing():
        yield A[:2880]
        raise OSError("the camera is off")

    with receiving(tmp_path, HTTP, TCP) as site:
        for url in (site.url + "/a.fits", site.url, site.urls[1]):
            with pytest.raises(fs.TransportError, match="the camera is off"):
                sent(failing(), to=url)
    assert site.files() == {}


def test_the_rate_limit_is_for_all_files_together(tmp_path):
    paths = saved(tmp_path, a=A, b=B, c=C)
    with receiving(tmp_path / "in", HTTP, TCP) as site:
        for url in site.urls:
            start = time.monotonic()
            sent(*paths, to=url, rate=10 * len(A))
            assert time.monotonic() - start >= 0.27
    assert len(site.files()) == 6


def test_several_are_under_way_at_once(tmp_path):
    begun = []

    async def waiting(data):
        begun.append(data)
        yield data[:100]
        with anyio.fail_after(60):
            while len(begun) < 3:
                await anyio.sleep(0.01)
        yield data[100:]

    with receiving(tmp_path, HTTP) as site:
        sent(*map(waiting, (A, B, C)), to=site.url, parallel=3)
    assert sorted(site.files().values()) == sorted([A, B, C])


@pytest.mark.parametrize(
    ("kind", "seed", "backend"), [("file", 1, "trio"), ("stream", 2, "asyncio")]
)
def test_after_cuts_and_stalls_only_a_little_is_sent_again(
    kind, seed, backend, tmp_path, monkeypatch
):
    monkeypatch.setattr(outgoing, "_STREAM_REQUEST", 1 << 20)
    source = saved(tmp_path, big=BIG)[0] if kind == "file" else ragged(BIG, seed, most=500_000)
    faults = seeded_faults(seed, len(BIG), ["cut", "stall", "close", "cut"])

    def catch_up():
        """As on a real link, and unlike loopback, little is in flight when the harm comes."""
        until(lambda: site.unfinished() > proxy.passed - 100_000 * (4 - len(proxy.faults)))

    with (
        receiving(tmp_path / "in", HTTP, backend=backend) as site,
        Proxy(site.url, faults, before_harm=catch_up) as proxy,
    ):
        job = send(source, to=f"{proxy.url}/big.fits#timeout=0.7")
        [receipt] = anyio.run(lambda: job, backend=backend)
    assert proxy.faults == []
    assert site.files() == {"big.fits": BIG}
    assert [line["sha256"] for line in site.log()] == [receipt.sha256] == [sha256(BIG)]
    assert proxy.passed < 1.1 * len(BIG)


def test_a_lost_receipt_is_fetched_again(tmp_path):
    [path] = saved(tmp_path, a=A)
    with (
        receiving(tmp_path / "in", HTTP) as site,
        Proxy(site.url, [(700, "cut")], upward=False) as proxy,
    ):
        [receipt] = sent(path, to=proxy.url)
    assert (proxy.faults, [receipt.name], len(site.log())) == ([], list(site.files()), 1)


@pytest.mark.parametrize("harmed", [b"BITPIX", b"FRAME", A[9000:9008]])
def test_a_flipped_byte_never_gets_a_name_and_the_file_goes_again(harmed, tmp_path):
    [path] = saved(tmp_path, a=A)
    with receiving(tmp_path / "trial", HTTP) as site, Proxy(site.url) as proxy:
        sent(path, to=proxy.url)
    place = proxy.passed - len(A) + A.index(harmed) + 2
    with receiving(tmp_path / "in", HTTP) as site, Proxy(site.url, [(place, "flip")]) as proxy:
        sent(path, to=proxy.url)
    assert site.files() == {"a.fits": A}
    assert [data for data, _ in site.quarantined()] == [flipped(A, A.index(harmed) + 2)]


def test_a_receipt_with_another_digest_is_a_failure(tmp_path, monkeypatch):
    real = intake.Receipt
    monkeypatch.setattr(intake, "Receipt", lambda **fields: real(**fields | {"sha256": "0" * 64}))
    with receiving(tmp_path / "in", HTTP) as site:
        for source, name in ((saved(tmp_path, a=A)[0], "a.fits"), ([A], "b.fits")):
            with pytest.raises(fs.TransportError, match="receipt's SHA-256"):
                sent(source, to=f"{site.url}/{name}#retries=1")
        with pytest.raises(fs.TransportError, match="other bytes"):
            fs.read(A).run(f"{site.url}/c.fits")


def test_the_command_line(tmp_path, monkeypatch):
    pem, paths = certificates(tmp_path), saved(tmp_path, a=A, b=B, cut=C[:9000])
    monkeypatch.setenv("FITSSTREAM_TOKEN", "sesame")
    with receiving(tmp_path / "in", f"https://:0#cert={pem.server}", token="sesame") as site:
        url = f"{site.url}#ca={pem.ca}"
        done = cli("send", *paths[:2], "-", url, stdin=C)
        assert (done.returncode, done.stderr) == (0, b"")
        receipts = list(map(json.loads, done.stdout.splitlines()))
        assert sorted(receipts, key=str) == sorted(site.log(3), key=str)
        assert cli("send", paths[2], url).returncode == 1
    done = cli("send", paths[0], f"http://:{free_port()}#retries=1")
    assert done.returncode == 3
    assert b"trying again" in done.stderr and b"gave up after 1 retries" in done.stderr


def test_progress_is_drawn_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    command = [*COMMAND, "send", "--rate", "40K", *saved(tmp_path, a=A)]
    with receiving(tmp_path / "in", TCP) as site, open(screen, "rb", 0) as drawn:
        environment = os.environ | {"TERM": "xterm"}
        with started(
            *command, site.url, stdout=subprocess.DEVNULL, stderr=terminal, env=environment
        ) as process:
            os.close(terminal)
            shown = b""
            with suppress(OSError):
                while chunk := drawn.read(9999):
                    shown += chunk
            assert process.wait(60) == 0
    assert b"sending" in shown and b"/25.9 kB" in shown
