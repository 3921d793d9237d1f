"""The log and the folder agree, whatever fails while files are being named."""

import errno
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from fitsstream.core.errors import TransportError
from fitsstream.service import Receipt
from fitsstream.service.receiver import folder, ledger, logbook
from tests.support.network import HTTP, Folder, frame, put, receiving, sha256, started, until

A, B = frame(1), frame(2)
NAMES = ["a.fits", "night/b.fits", "night/deep/c.fits"]


def offered(place, name, data=A):
    with closing(place.new_part(name)) as part:
        part.append(data)
    digests = {"sha256": sha256(data), "stored_sha256": sha256(data)}
    return folder.Offer(Receipt(status="stored", name=name, **digests), str(part.path))


def opened(path):
    (place := folder.Folder(path, 1 << 30)).open()
    return closing(place)


def stored_lines(site):
    return sorted(line["name"] for line in site.log() if line["status"] == "stored")


def before_call(number, action, patch=setattr):
    """Have something happen before that call, of all that touch the disk. Gives the calls."""
    calls = []

    def counted(name, real):
        def call(*args, **options):
            calls.append(name)
            if len(calls) == number:
                action()
            return real(*args, **options)

        return call

    for name in ("open", "link", "rename", "unlink", "mkdir", "fsync", "pwrite", "ftruncate"):
        patch(os, name, counted(name, getattr(os, name)))
    return calls


def refuse(code):
    def action(*args):
        raise OSError(code, os.strerror(code))

    return action


@pytest.mark.parametrize("has_links", [True, False])
def test_whichever_call_fails_a_file_is_named_and_logged_or_neither(
    has_links, tmp_path, monkeypatch
):
    if not has_links:
        monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    failures = 0
    for number in range(1, 100):
        with opened(root := tmp_path / str(number)) as place:
            offers = [offered(place, name) for name in NAMES]
            with monkeypatch.context() as patch:
                calls = before_call(number, refuse(errno.ENOSPC), patch.setattr)
                outcomes = place.store_all(offers)
        accepted = [each.name for each in outcomes if isinstance(each, Receipt)]
        assert list(Folder(root).files()) == stored_lines(Folder(root)) == accepted
        for offer, outcome in zip(offers, outcomes, strict=True):
            if isinstance(outcome, TransportError):
                failures += 1
                assert "No space left" in str(outcome) and os.stat(offer.part).st_nlink == 1
        if len(calls) < number:
            break
    assert failures > 10 and accepted == NAMES


KILLED = """
import os, signal, sys
from tests.service.test_ledger import NAMES, before_call, offered, opened
for number in range(1, 40):
    if not (child := os.fork()):
        with opened(f"{sys.argv[1]}/{number}") as place:
            offers = [offered(place, name) for name in NAMES]
            before_call(number, lambda: os.kill(os.getpid(), signal.SIGKILL))
            place.store_all(offers)
            os._exit(0)
    if not os.waitpid(child, 0)[1]:
        os.kill(os.getpid(), signal.SIGKILL)
"""


def test_wherever_a_kill_falls_each_file_has_one_stored_line_after_a_restart(tmp_path):
    with started(sys.executable, "-c", KILLED, tmp_path) as process:
        assert process.wait(120) == -signal.SIGKILL
    repaired = 0
    for root in tmp_path.iterdir():
        site = Folder(root)
        named, logged = list(site.files()), stored_lines(site)
        repaired += named != logged
        for _ in range(2):
            with opened(root):
                assert stored_lines(site) == list(site.files()) == named
        assert len(site.quarantined()) == len(NAMES) - len(named) and not site.unfinished()
    assert repaired > 3


def test_a_crowd_shares_its_syncs_and_none_returns_before_them(tmp_path, monkeypatch):
    entered, disk, groups, real = threading.Event(), threading.Event(), [], logbook.Logbook.append

    def append(log, lines):
        groups.append(len(lines))
        entered.set()
        disk.wait(60)
        return real(log, lines)

    monkeypatch.setattr(logbook.Logbook, "append", append)
    with opened(tmp_path) as place, ThreadPoolExecutor(9) as pool:
        jobs = [pool.submit(place.store, offered(place, "first"))]
        entered.wait(60)
        jobs += [pool.submit(place.store, offered(place, "same")) for _ in range(2)]
        jobs += [pool.submit(place.store, offered(place, str(n))) for n in range(6)]
        until(lambda: len(place.ledger._waiting) == 8)
        assert not any(job.done() for job in jobs)
        disk.set()
        assert sorted(job.result().status for job in jobs) == ["duplicate"] + ["stored"] * 8
    assert groups == [1, 7, 1]


def test_with_no_descriptor_to_spare_files_are_still_logged(tmp_path, monkeypatch):
    with opened(tmp_path) as place:
        offers = [offered(place, name) for name in ("a.fits", "b.fits", "night/c.fits")]
        place.store(offers[0])
        with monkeypatch.context() as patch:
            patch.setattr(os, "open", refuse(errno.EMFILE))
            stored, error = place.store_all(offers[1:])
            place.quarantine(folder.Path(offers[2].part), Receipt(status="quarantined"))
    site = Folder(tmp_path)
    assert stored.accepted and "Too many open files" in str(error)
    assert [line["status"] for line in site.log()] == ["stored", "stored", "quarantined"]
    assert list(site.files()) == ["a.fits", "b.fits"]


def test_lines_that_found_no_room_are_written_when_there_is_some(tmp_path, monkeypatch):
    def move_away_and_fail(*args):
        if (tmp_path / "in/a.fits").exists():
            (tmp_path / "in/a.fits").rename(tmp_path / "taken.fits")
        refuse(errno.ENOSPC)()

    with opened(tmp_path / "in") as place:
        with monkeypatch.context() as patch:
            patch.setattr(logbook, "write_at", move_away_and_fail)
            [error] = place.store_all([offered(place, "a.fits")])
            place.ledger.log(Receipt(status="discarded", name="b.fits"))
        assert isinstance(error, TransportError) and not Folder(tmp_path / "in").log()
        place.store(offered(place, "c.fits"))
    assert [line["name"] for line in Folder(tmp_path / "in").log()] == [
        "a.fits",
        "b.fits",
        "c.fits",
    ]


def test_a_fault_in_one_thread_is_no_success_for_the_others(tmp_path, monkeypatch):
    with opened(tmp_path) as place:
        other = ledger.Entry(*offered(place, "a.fits")[:2])
        place.ledger._waiting.append([other])
        monkeypatch.setattr(ledger, "make_folders", None)
        with pytest.raises(TypeError):
            place.store(offered(place, "b.fits"))
    assert other.error is not None


@pytest.mark.parametrize(
    ("fate", "statuses"),
    [
        ("kept", ["stored", "duplicate", "duplicate"]),
        ("rotated", ["duplicate", "duplicate"]),
        ("lost", ["stored", "duplicate", "duplicate"]),
    ],
)
def test_a_file_that_is_sent_again_gets_a_stored_line_if_it_has_none(fate, statuses, tmp_path):
    with receiving(tmp_path, HTTP) as site:
        assert put(f"{site.url}/a.fits", A).status == 201
        if fate == "rotated":
            (tmp_path / "receipts.jsonl").rename(tmp_path / "older")
        elif fate == "lost":
            (tmp_path / "receipts.jsonl").write_bytes(b"")
        assert [put(f"{site.url}/a.fits", A).status for _ in range(2)] == [200, 200]
        assert [line["status"] for line in site.log()] == statuses
        assert put(f"{site.url}/a.fits", B).status == 409
