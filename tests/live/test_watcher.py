"""When a file is taken. The watcher is turned by hand, so nothing here depends on timing."""

import errno
import os
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest

import fitsstream as fs
from fitsstream.live.folders import changes, watcher
from fitsstream.live.folders.record import Record
from fitsstream.live.folders.scope import Scope
from tests.live.watching import frame


class Watch:
    def __init__(self, stack, clock, pattern, poll=None, outputs=()):
        self.record, self.told, self._clock = stack.enter_context(closing(Record(None))), [], clock
        made = watcher.Watcher(Scope(str(pattern), outputs), self.record, poll, self.told.append)
        self.watcher = stack.enter_context(closing(made))

    def after(self, seconds=0.1):
        """The names that are taken when so much time has passed."""
        self._clock.now += seconds
        taken = []
        while (arrival := self.watcher.take()) or not self.watcher.pause:
            if arrival:
                copy = arrival.copy(None)
                self.record.take(arrival.within, arrival.stamp, copy.digest, 0)
                taken += [arrival.within] * (copy.digest != arrival.known)
        return taken


@pytest.fixture
def watch(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=1.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(watcher, "time", clock)
    monkeypatch.setattr(changes, "time", clock)
    with ExitStack() as stack:
        yield lambda pattern=tmp_path, **options: Watch(stack, clock, pattern, **options)


@pytest.fixture
def anothers(monkeypatch):
    """As for files of another user, of whose writers the kernel says nothing."""
    monkeypatch.setattr(watcher, "has_writer", lambda fd, device: None)


def put(path, n=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(frame(n))
    return path


def begun(path):
    """It looks whole, and is still open."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (file := open(path, "wb", buffering=0)).write(frame(0)[:2880])  # noqa: SIM115
    return file


@pytest.mark.parametrize("case", ["early", "late", "subfolder", "moved folder", "renamed"])
def test_a_file_that_is_open_is_not_taken(case, watch, tmp_path):
    root, name = tmp_path / "in", "a/b/f.fits" if "folder" in case else "f.fits"
    root.mkdir()
    if case != "early":
        seen = watch(root)
        assert seen.after() == []
    with begun((tmp_path if case in ("moved folder", "renamed") else root) / name):
        if case == "early":
            seen = watch(root)
        elif case in ("moved folder", "renamed"):
            os.rename(tmp_path / name.split("/")[0], root / name.split("/")[0])
        assert seen.after() == seen.after(3600) == []
        assert not seen.watcher.is_busy
    assert (seen.after(), seen.after(3600)) == ([name], [])


def test_the_last_of_two_writers_counts(watch, tmp_path):
    seen = watch()
    with begun(tmp_path / "f.fits"):
        open(tmp_path / "f.fits", "ab").close()
        assert seen.after() == []
    assert seen.after() == ["f.fits"]


def test_files_that_are_there_come_first_and_by_name(watch, tmp_path):
    for name in ("b/a.fits", "z.fits", "a.fits"):
        put(tmp_path / name)
    seen = watch()
    assert seen.after() == ["a.fits", "z.fits", "b/a.fits"]
    os.rename(put(tmp_path / ".hidden"), tmp_path / "renamed.fits")
    os.link(tmp_path / "a.fits", tmp_path / "linked.fits")
    os.symlink("a.fits", tmp_path / "pointing.fits")
    assert seen.after() == ["renamed.fits", "linked.fits", "pointing.fits"]


def test_without_the_kernels_answer_a_close_or_stillness_counts(anothers, watch, tmp_path):
    put(tmp_path / "old.fits")
    seen = watch()
    assert seen.after() == [] and seen.watcher.is_busy
    with begun(tmp_path / "new.fits"):
        assert (seen.after(9), seen.after(2), seen.after(3600)) == ([], ["old.fits"], [])
    os.rename(put(tmp_path / "x.part"), tmp_path / "x.fits")
    assert seen.after() == ["new.fits", "x.fits"]


def test_anothers_file_may_be_opened_long_before_it_is_written(anothers, watch, tmp_path):
    seen = watch()
    assert seen.after() == []
    with open(tmp_path / "f.fits", "wb") as file:
        assert seen.after() == seen.after(3600) == []
        file.write(frame(0))
    assert seen.after() == ["f.fits"]


def test_polling_waits_for_stillness(anothers, watch, tmp_path):
    seen = watch(poll=5)
    assert seen.after() == []
    with begun(tmp_path / "a/f.fits") as file:
        for _ in range(4):
            assert seen.after(4) == [] and seen.watcher.is_busy
            file.write(bytes(2880))
    assert (seen.after(4), seen.after(4), seen.after(2)) == ([], [], ["a/f.fits"])
    assert seen.after(60) == [] and not seen.watcher.is_busy and seen.watcher.fd is None


def test_polling_still_heeds_a_local_writer(watch, tmp_path):
    with begun(tmp_path / "f.fits"):
        seen = watch(poll=1)
        assert seen.after() == seen.after(60) == []
    assert seen.after() == ["f.fits"]


@pytest.mark.parametrize("why", ["network", "max_user_watches"])
def test_it_polls_by_itself_where_it_must(why, watch, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    if why == "network":
        monkeypatch.setattr(changes, "is_shared", lambda device: True)
    else:
        monkeypatch.setattr(changes.INotify, "add_watch", refuse)
    seen = watch()
    assert seen.after() == []
    put(tmp_path / "f.fits")
    assert (seen.after(2), seen.after(11)) == ([], ["f.fits"])
    assert [(each.code, why in each.message) for each in seen.told] == [("polling", True)]


def test_temporary_names_and_other_files_are_left(watch, tmp_path):
    seen = watch()
    assert seen.after() == []
    for name in [
        ".f.fits.Xy12ab",
        "f.fits.part",
        "f.fits.tmp",
        "f.TMP",
        "f.fits.tmp.412",
        "f.fits~",
        "#f.fits#",
        ".f.fits.swp",
        "f.fits.filepart",
        "f.fits.crdownload",
        ".hidden/f.fits",
        "night.tmp/f.fits",
        "quarantine/f.bad",
    ]:
        put(tmp_path / name)
    (tmp_path / "night.log").write_text("clear skies")
    os.mkfifo(tmp_path / "pipe.fits")
    os.symlink("nowhere", tmp_path / "dangling.fits")
    os.symlink(".", tmp_path / "circle")
    assert seen.after() == seen.after(60) == []
    os.rename(tmp_path / "night.tmp", tmp_path / "night")
    assert seen.after() == ["night/f.fits"]


def test_an_unusual_name_has_a_moment_to_become_the_real_one(watch, tmp_path):
    put(tmp_path / "tmpk2x9"), put(tmp_path / "spectrum.pha")
    seen = watch()
    assert seen.after() == []
    os.rename(tmp_path / "tmpk2x9", tmp_path / "f.fits")
    assert (seen.after(), seen.after(2)) == (["f.fits"], ["spectrum.pha"])


def test_an_empty_file_holds_its_name(watch, tmp_path):
    seen = watch()
    assert seen.after() == []
    (tmp_path / "a.fits").touch(), (tmp_path / "b.fits").touch()
    assert seen.after() == []
    put(tmp_path / "a.fits")
    assert (seen.after(), seen.after(11)) == (["a.fits"], ["b.fits"])


def test_other_bytes_make_a_new_file_and_other_times_do_not(watch, tmp_path):
    times = os.stat(path := put(tmp_path / "f.fits"))
    seen = watch()
    assert seen.after() == ["f.fits"]
    os.utime(path, (5, 5)), os.chmod(path, 0o600)
    assert seen.after() == []
    for n in (1, 2):
        os.utime(put(path, n), ns=(times.st_atime_ns, times.st_mtime_ns))
        assert seen.after() == ["f.fits"]


def test_a_copy_is_of_the_file_that_was_finished(watch, tmp_path):
    path, seen = put(tmp_path / "f.fits"), watch()
    arrival = seen.watcher.take()
    with begun(path):
        assert arrival.copy(None) is None
    path.unlink()
    assert arrival.copy(None) is None


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*.fits", "a.fits"),
        ("n?/*", "n1/b.fits n1/c.dat"),
        ("**/[ad].fits", "a.fits n1/x/d.fits"),
        ("n1/**", "b.fits c.dat x/d.fits"),
        ("*/x/*.fits", "n1/x/d.fits"),
    ],
)
def test_a_glob(pattern, expected, watch, tmp_path):
    (tmp_path / "n1").mkdir()
    seen = watch(tmp_path / pattern)
    assert seen.after() == []
    for name in ("a.fits", "n1/b.fits", "n1/c.dat", "n1/x/d.fits", ".e.fits", "n1/f.part"):
        put(tmp_path / name)
    assert sorted(seen.after() + seen.after()) == expected.split()


def test_folders_that_move(watch, tmp_path):
    put((root := tmp_path / "in") / "a/b/1.fits")
    seen = watch(root)
    assert seen.after() == ["a/b/1.fits"]
    os.rename(root / "a", root / "c")
    put(root / "c/b/2.fits")
    assert seen.after() + seen.after() == ["c/b/1.fits", "c/b/2.fits"]
    os.rename(root / "c", tmp_path / "away")
    put(tmp_path / "away/b/3.fits"), put(root / "c/b/4.fits")
    assert seen.after() + seen.after() == ["c/b/4.fits"]
    assert Path(f"/proc/self/fdinfo/{seen.watcher.fd}").read_text().count("inotify wd") == 3


@pytest.mark.parametrize("away", [shutil.rmtree, lambda path: os.rename(path, f"{path}-old")])
def test_the_folder_itself_may_be_replaced(away, watch, tmp_path):
    put((root := tmp_path / "in") / "1.fits")
    seen = watch(root)
    assert seen.after() == ["1.fits"]
    away(root)
    assert seen.after(2) == seen.after(2) == []
    put(root / "2.fits")
    assert seen.after(2) == ["2.fits"]
    put(root / "3.fits")
    assert (seen.after(), [each.code for each in seen.told]) == (["3.fits"], ["unreadable-folder"])


def test_the_kernels_queue_overflows(watch, tmp_path):
    seen = watch()
    assert seen.after() == []
    room = int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())
    with open(tmp_path / ".a", "wb", 0) as one, open(tmp_path / ".b", "wb", 0) as other:
        for _ in range(room // 2 + 1):
            one.write(b"x"), other.write(b"x")
    put(tmp_path / "lost.fits"), put(tmp_path / "new/lost.fits")
    assert seen.after() == ["lost.fits", "new/lost.fits"]
    put(tmp_path / "new/heard.fits")
    assert seen.after() == ["new/heard.fits"]


def test_a_flood_is_not_held_in_memory(watch, tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_MOST_WAITING", 8)
    seen = watch()
    assert seen.after() == []
    names = [put(tmp_path / f"{n:03}.fits").name for n in range(100)]
    seen.watcher.take(in_hand=names)
    assert len(seen.watcher._waiting) == 8
    assert sorted(seen.after()) == names


def test_a_record_is_of_one_run_and_one_version(tmp_path):
    path = str(tmp_path / "record")
    with closing(Record(path)), pytest.raises(fs.TransportError, match="another run"):
        Record(path)
    for pragma, message in ("user_version", "another version"), ("application_id", "not the"):
        with closing(sqlite3.connect(path)) as base:
            base.execute(f"PRAGMA {pragma} = 99")
        with pytest.raises(fs.TransportError, match=message):
            Record(path)
    with pytest.raises(fs.TransportError, match=r"f\.fits: cannot keep the record"):
        Record(str(put(tmp_path / "f.fits")))
    assert (tmp_path / "f.fits").read_bytes() == frame(0)
