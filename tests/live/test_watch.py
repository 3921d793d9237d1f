"""`fs.watch` and `batch --watch`, from end to end."""

import json
import os
import signal
import subprocess
import sys

import anyio
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from tests.live.watching import command, frame, group, killed_at_random, outputs
from tests.support import ROOT, assert_valid, cli
from tests.support.network import until

both_ways = pytest.mark.parametrize("way", ["python", "batch"])


def fill(folder, *numbers, **keywords):
    folder.mkdir(parents=True, exist_ok=True)
    for n in numbers:
        (folder / f"f{n}.fits").write_bytes(frame(n, **keywords))
    return folder


def batch(folder, *words):
    """The status, what became of each file, and the messages."""
    options = "--watch", "--idle", 0.1, "--json", "--workers", 1
    done = cli("batch", *options, *words, cwd=folder)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    told = [f"{each['status']} {os.path.relpath(each['output'], folder)}" for each in lines]
    return done.returncode, told, done.stderr.decode().replace(f"{folder}/", "")


@pytest.mark.parametrize("poll", [None, 0.02])
def test_files_that_come_meanwhile_and_a_restart(poll, run, tmp_path):
    def arrive(event):
        if isinstance(event, fs.HeaderEvent) and event.header.get("SERIAL") == 1:
            fill(tmp_path / "later", 3, size=2 << 20)

    out = fs.Folder(tmp_path / "out", name="{OBJECT}/{number}.fits")
    watch = fs.watch(fill(tmp_path, 1, 2), idle=0.1, poll=poll) | stages.tap(arrive)
    watch |= stages.keep("SERIAL != 2")
    assert run(watch, out).files + run(watch, out).files == 2
    assert [name[:2] for name in outputs(tmp_path / "out")] == ["M0", "M1"]
    (tmp_path / "out/M1/0001.fits").unlink()
    fill(tmp_path, 5)
    assert run(watch, out).files == 1
    assert (tmp_path / "out/M2/0001.fits").read_bytes() == frame(5)


def test_a_bad_file_is_told_of_once(run, tmp_path):
    (fill(tmp_path / "in", 1) / "cut.fits").write_bytes(frame(2)[:3000])
    watch = fs.watch(tmp_path / "in", idle=0.05)
    [warning] = run(watch, f"{tmp_path}/out/").warnings
    assert (warning.code, warning.source) == ("bad-file", f"{tmp_path}/in/cut.fits")
    assert outputs(tmp_path / "out") == ["f1.fits", "quarantine/cut.bad"]
    assert "bad-file" not in [each.code for each in run(watch, tmp_path / "out").warnings]


def test_a_file_may_be_rewritten_while_it_is_read(tmp_path):
    def rewrite(event):
        if isinstance(event, fs.HeaderEvent) and event.header.get("SERIAL") == 1:
            (tmp_path / "f1.fits").write_bytes(frame(2))

    watch = fs.watch(fill(tmp_path, 1, size=6 << 20), idle=0.05)
    (watch | stages.tap(rewrite)).run(out := bytearray())
    assert out == frame(1, 6 << 20) + frame(2)


def test_a_loop_remembers_only_with_a_record(tmp_path):
    def serials(last=None, **options):
        seen = []
        with (
            fs.watch(tmp_path / "*.fits", idle=0.05, **options) | stages.select(0)
        ).hdus() as hdus:
            for hdu in hdus:
                seen.append(hdu.header["SERIAL"])
                if seen[-1] == last:
                    break
        return seen

    record = fill(tmp_path, 1, 2, 3) / ".record"
    assert serials() == serials() == [1, 2, 3]
    assert (serials(2, record=record), serials(record=record)) == ([1, 2], [2, 3])


def test_two_folders_merged_into_one(tmp_path):
    watches = [fs.watch(fill(tmp_path / f"{n}", n), idle=0.05) for n in (1, 2)]
    assert [fs.merge(*watches).run(f"{tmp_path}/out/").files for _ in "ab"] == [2, 0]


@pytest.mark.anyio
async def test_a_watch_can_be_cancelled(tmp_path):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(fs.watch(fill(tmp_path / "in", 1)).write, f"{tmp_path}/out/")
        while not outputs(tmp_path / "out"):
            await anyio.sleep(0.01)
        tasks.cancel_scope.cancel()


def test_what_cannot_be_watched(tmp_path):
    for target, message in [
        (tmp_path / "none/*.fits", "none: cannot watch: there is no such folder"),
        (fill(tmp_path, 1) / "f1.fits", "--follow"),
        (tmp_path / "*.fits[EVENTS]", "give stages instead"),
        ("s3://bucket/night", "only a local folder"),
        (tmp_path, "choose another folder"),
    ]:
        with pytest.raises(fs.FitsError, match=message):
            fs.watch(target, idle=0.01).run(tmp_path)
    for options in {"poll": True}, {"poll": 0}, {"poll": "often"}, {"record": 3}:
        with pytest.raises(fs.UsageError):
            fs.watch(tmp_path, **options)
    assert cli("batch", "--idle", 1, tmp_path, "out", cwd=tmp_path).returncode == 2


def test_batch_into_the_watched_folder(tmp_path):
    fill(tmp_path, 1, 2), fill(tmp_path / "deep", 3)
    (tmp_path / "cut.fits").write_bytes(frame(4)[:3000])
    words = ".", "out", "keep", "SERIAL != 2"
    status, told, said = batch(tmp_path, *words)
    assert (status, told) == (
        0,
        ["failed out/cut.fits", "done out/f1.fits", "skipped out/f2.fits", "done out/deep/f3.fits"],
    )
    assert said.count("\n") == 2 and "the file is kept as out/quarantine/cut.bad" in said
    (tmp_path / "f1.fits").write_bytes(frame(5))
    assert batch(tmp_path, "--poll", 0.05, *words)[:2] == (0, ["done out/f1-2.fits"])
    (tmp_path / "f1.fits").write_bytes(frame(6))
    assert batch(tmp_path, "--overwrite", *words)[:2] == (0, ["done out/f1.fits"])
    assert (tmp_path / "out/f1.fits").read_bytes() == frame(6)
    assert outputs(tmp_path / "out") == [
        *("deep/f3.fits", "f1-2.fits", "f1.fits", "quarantine/cut.bad")
    ]


def test_batch_numbers_a_name_that_comes_again(tmp_path):
    fill(tmp_path / "in", 1, 4, 7)
    assert cli("batch", "--name", "{OBJECT}.fits.gz", "in/f1.fits", "out", cwd=tmp_path).stderr
    told = batch(tmp_path, "--name", "{OBJECT}.fits.gz", "in/*.fits", "out")[1]
    assert told == ["skipped out/M1.fits.gz", "done out/M1-2.fits.gz", "done out/M1-3.fits.gz"]


def test_batch_splits_and_writes_to_a_store(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    fill(tmp_path / "in/deep", 1)
    assert batch(tmp_path, "in", "out", "split")[1] == ["done out/deep/f1.fits"]
    words = "--name", "{OBJECT}.fits", "in", f"file://{tmp_path}/store"
    (tmp_path / "store").mkdir()
    assert [len(batch(tmp_path, *words)[1]) for _ in "ab"] == [1, 0]
    assert outputs(tmp_path / "store") == ["M1.fits"]


def test_batch_uses_up_no_file_for_a_fault_that_is_not_the_files(tmp_path):
    fill(tmp_path / "in", 1)
    assert batch(tmp_path, "in", "out", "where", "TIEM > 0")[:2] == (0, ["failed out/f1.fits"])
    assert batch(tmp_path, "--strict", "in", "out", "where", "TIEM > 0")[:2] == (1, [])
    (tmp_path / "out/f1.fits").mkdir()
    assert batch(tmp_path, "in", "out")[:2] == (3, ["failed out/f1.fits"])
    (tmp_path / "out/f1.fits").rmdir()
    assert batch(tmp_path, "in", "out")[:2] == (0, ["done out/f1.fits"])


def test_batch_outlives_its_workers(tmp_path):
    fill(tmp_path / "in", 1, FATAL=True), fill(tmp_path / "in", 2, REFUSE=True)
    words = command("batch", fill(tmp_path / "in", 3).parent, idle=0.1)
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, timeout=100)
    assert done.returncode == 0 and b"died, with status 7" in done.stderr
    assert outputs(tmp_path / "out") == ["M0/f3.fits", "quarantine/f2.bad"]


@both_ways
def test_sigterm_to_the_whole_group_finishes_the_files_in_hand(way, tmp_path):
    with group(command(way, tmp_path), tmp_path) as process:
        fill(tmp_path / "in", 1, GATE="gate")
        until((tmp_path / "gate.reached").exists)
        os.killpg(process.pid, signal.SIGTERM)
        (tmp_path / "gate").touch()
        assert process.wait(60) == 0
    assert outputs(tmp_path / "out") == ["M1/f1.fits"]


@both_ways
def test_a_kill_between_an_output_and_its_record_repeats_nothing(way, tmp_path):
    die = (
        "import os; link = os.link;"
        "os.link = lambda old, new: link(old, new) or new.endswith('f1.fits') and os._exit(9)"
    )
    fill(tmp_path / "in", 1)
    with group(command(way, tmp_path, before=die), tmp_path) as process:
        assert process.wait(60) == 9
    assert outputs(tmp_path / "out") == ["M1/f1.fits"]
    subprocess.run(command(way, tmp_path, idle=0.1), cwd=tmp_path, check=True, timeout=100)
    assert outputs(tmp_path / "out") == ["M1/f1.fits"]


@both_ways
def test_a_few_kills(way, tmp_path):
    killed_at_random(way, tmp_path, files=60, kills=3)


@pytest.mark.large
@both_ways
def test_thirty_kills_among_two_thousand_files(way, tmp_path):
    killed_at_random(way, tmp_path, files=2000, kills=30)


def test_the_example(tmp_path):
    words = [sys.executable, ROOT / "examples" / "watched_night.py", tmp_path]
    said = subprocess.run(words, capture_output=True, check=True, timeout=100).stdout
    assert said.endswith(b"5 frames filed\n")
    targets = enumerate(["M31", "M31", "M42", "M42", "NGC_7000"], 1)
    assert outputs(tmp_path / "archive") == [f"{name}/frame-{n}.fits.fz" for n, name in targets]
    made, taken = tmp_path / "archive/M42/frame-3.fits.fz", tmp_path / "incoming/frame-3.fits"
    assert (fits.getdata(made, memmap=False) == fits.getdata(taken, memmap=False)).all()
    assert_valid(made.read_bytes(), tmp_path)


def test_a_file_that_keep_drops_does_not_vouch_for_a_mistyped_stage(tmp_path):
    fill(tmp_path / "in", 1, 2, 3)
    chain = "in", "out", "keep", "SERIAL != 2", "select"
    assert [each.split()[0] for each in batch(tmp_path, *chain, "TYPO")[1]].count("failed") == 2
    assert {"done out/f1.fits", "done out/f3.fits"} <= set(batch(tmp_path, *chain, "0")[1])


def test_standard_output_is_no_folder_to_watch_into(tmp_path):
    assert batch(tmp_path, fill(tmp_path / "in", 1), "-")[0] == 2
    assert not (tmp_path / "-").exists()
