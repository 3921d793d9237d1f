"""What all live sources share, through a feed that notes what it is told and when."""

import gzip
import io
import os
import signal

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from fitsstream.pipeline.feeds import Delivery, Feed
from fitsstream.stream.spool import Spool
from tests.support.arrays import saved, table_hdu
from tests.support.timed import values


def file(n, column="N"):
    primary = fits.PrimaryHDU(np.full((4, 4), n, "i2"), fits.Header({"SERIAL": n, "OBJECT": "M1"}))
    return saved(primary, table_hdu(**{column: ("J", [n])}, TIME=("D", [n])))


class Noting(Feed):
    """`heard` has, for each "done", the mark and what `look` saw then."""

    def __init__(self, *contents, look=lambda: None, prefix="f"):
        self.given, self.heard, self._look = 0, [], look
        self._contents, self._prefix = contents, prefix

    async def next(self, seconds):
        if self.given == len(self._contents):
            return None
        self.given += 1
        return Delivery(f"{self._prefix}{self.given}", self._contents[self.given - 1], self.given)

    async def done(self, mark):
        self.heard.append((mark, self._look()))

    @property
    def marks(self):
        return [mark for mark, _ in self.heard]


def live(feed, **options):
    return fs.read(feed, idle=0.02, **options)


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@fs.hdu_stage
def own(hdu):
    yield hdu


@fs.stage
async def passing(events):
    async for event in events:
        yield event


@pytest.mark.parametrize(
    "stage",
    [
        fs.Stage(),
        stages.checksum() | stages.where("N > 0") | stages.compress() | stages.decompress(),
        stages.keep("SERIAL > 0") | stages.select(0, promote=True) | stages.verify(),
        stages.segment(9, seconds=5),
        own(),
        passing(),
    ],
    ids=repr,
)
def test_done_follows_each_file_as_soon_as_it_is_in_the_folder(stage, run, tmp_path):
    feed = Noting(file(1), gzip.compress(file(2)), file(3), look=lambda: names(tmp_path))
    run(live(feed) | stage, tmp_path)
    assert feed.marks[-1] == 3
    for mark, there in feed.heard:
        assert {f"f{n + 1}.fits" for n in range(mark)} <= set(there)
    if "segment" not in repr(stage):  # which reads ahead
        assert [len(there) for _, there in feed.heard] == [1, 2, 3]


def test_a_file_that_is_not_wanted_is_done(run, tmp_path):
    feed = Noting(file(1), file(2), file(3))
    run(live(feed) | stages.keep("SERIAL == 2"), tmp_path)
    assert (feed.marks, names(tmp_path)) == ([1, 2, 3], ["f2.fits"])


@fs.stage
async def first_last(events):
    held, files = [], 0
    async for event in events:
        files += isinstance(event, fs.FileStart)
        if files == 1:
            held.append(event)
        else:
            yield event
    for event in held:
        yield event


@pytest.mark.parametrize("stage", [stages.concat(), first_last()], ids=repr)
def test_nothing_is_done_while_a_stage_holds_a_file(stage, run, tmp_path):
    feed = Noting(file(1), file(2), file(3), look=lambda: names(tmp_path))
    run(live(feed) | stage, tmp_path)
    assert feed.heard == [(3, names(tmp_path))] and "f1.fits" in names(tmp_path)


@pytest.mark.parametrize("name", ["all.fits", "all.fits.gz", "all.parquet", "all.tap"])
def test_a_sink_that_appears_at_the_end_is_waited_for(name, run, tmp_path):
    feed = Noting(file(1), file(2), look=lambda: names(tmp_path))
    run(live(feed) | stages.keep("SERIAL == 1"), tmp_path / name)
    assert feed.heard == [(2, [name])]


def test_a_stream_has_been_given_what_is_done(run):
    out = io.BytesIO()
    feed = Noting(file(1), file(2), look=lambda: len(out.getvalue()))
    run(live(feed), out)
    assert feed.heard == [(1, len(file(1))), (2, 2 * len(file(1)))]


def test_a_sink_that_fails_has_nothing_done(run):
    class Full(io.RawIOBase):
        def write(self, data):
            raise OSError(28, "No space left on device")

    with pytest.raises(fs.TransportError):
        run(live(feed := Noting(file(1), file(2))), Full())
    assert feed.heard == []


def test_a_loop_is_through_with_a_file_when_it_asks_for_the_next():
    feed, seen = Noting(file(1), file(2), file(3), look=lambda: list(seen)), []
    feed.is_ready = True
    with live(feed).hdus() as hdus:
        for hdu in hdus:
            if hdu.header.get("SERIAL") == 3:
                break
            seen.append(hdu.index)
    assert feed.heard[-1] == (2, [0, 1, 0, 1])


def test_merged_sources_each_wait_for_the_sink(tmp_path):
    feeds = [Noting(file(1), file(2), look=lambda: names(tmp_path), prefix=p) for p in "ab"]
    fs.merge(*map(live, feeds)).run(tmp_path)
    for prefix, feed in zip("ab", feeds, strict=True):
        assert feed.marks[-1] == 2
        assert all(f"{prefix}{mark}.fits" in there for mark, there in feed.heard)


@fs.hdu_stage
def picky(hdu):
    if hdu.header.get("TTYPE1") == "M":
        raise fs.StageError("M will not do")
    yield hdu


def spooled(data):
    (spool := Spool()).append(data)
    return spool


@pytest.mark.parametrize("held", [bytes, spooled])
@pytest.mark.parametrize(
    "bad", [file(2)[:2890], gzip.compress(file(2))[:-20], b"junk", file(2, "M")]
)
@pytest.mark.parametrize("before", [fs.Stage(), passing()], ids=["anew", "all night"])
def test_a_bad_file_is_kept_aside_and_the_run_goes_on(before, bad, held, run, tmp_path):
    feed = Noting(held(file(1)), held(bad), held(file(3)))
    [warning] = run(live(feed) | before | picky(), tmp_path).warnings
    assert (warning.code, warning.source) == ("bad-file", "f2")
    assert names(tmp_path) == ["f1.fits", "f3.fits", "quarantine/f2.bad"]
    assert (tmp_path / "quarantine/f2.bad").read_bytes() == bad
    assert feed.marks == [1, 2, 3]


@pytest.mark.parametrize("bad", [file(2)[:8642], file(2, "M")], ids=len)
def test_no_part_of_a_bad_file_reaches_a_stream(bad, run):
    run(live(Noting(file(1), bad, file(3))) | picky(), out := bytearray())
    assert out == file(1) + file(3)


@pytest.mark.parametrize("bad", [file(2)[:8642], file(2, "M")], ids=len)
def test_a_bad_file_does_not_upset_a_join(bad, tmp_path):
    (live(Noting(file(1), bad, file(3))) | picky() | stages.concat()).run(tmp_path / "all.fits")
    assert values((tmp_path / "all.fits").read_bytes(), 1, "N") == [1, 3]


def test_a_refusal_that_would_lose_held_files_ends_the_run(tmp_path):
    feed = Noting(file(1), file(2, "M"), file(3))
    with pytest.raises(fs.StageError):
        (live(feed) | stages.concat()).run(tmp_path)
    assert feed.heard == []


def test_stages_that_refuse_every_file_use_none_up():
    report = (live(feed := Noting(file(1, "M"), file(2, "M"))) | picky()).run(bytearray())
    assert ([each.code for each in report.warnings], feed.heard) == (["bad-file"] * 2, [])


class Amending(Noting):
    def __init__(self, *contents, amend):
        super().__init__(*contents)
        self._amend = amend

    async def next(self, seconds):
        delivery = await super().next(seconds)
        return delivery and delivery._replace(**self._amend(delivery))


@pytest.mark.parametrize(("contents", "marks"), [([b"", b""], []), ([b"", file(2), b""], [2, 3])])
def test_options_that_fit_no_file_use_none_up(contents, marks):
    misfit = {"fault": "no such field", "may_be_mistyped": True}
    feed = Amending(*contents, amend=lambda delivery: {} if delivery.content else misfit)
    assert (len(live(feed).run(bytearray()).warnings), feed.marks) == (2, marks)


def test_no_wrapper_unpacks_to_more_than_the_feed_allows():
    packed, most = gzip.compress(file(1)), len(file(1))
    contents = packed, gzip.compress(file(2) * 2), gzip.compress(packed + bytes(most))
    feed = Amending(*contents, amend=lambda delivery: {"unpacks_to": most})
    report = live(feed).run(out := bytearray())
    assert out == file(1)
    assert [f"the {most} bytes allowed" in each.message for each in report.warnings] == [True] * 2


@pytest.mark.parametrize("after", [fs.Stage(), stages.concat(), passing()], ids=repr)
@pytest.mark.parametrize(
    "mistyped",
    [stages.where("TIEM > 0"), stages.select("EVENT"), stages.keep("SERIAL > 0") | stages.bin("Z")],
    ids=repr,
)
def test_a_mistyped_stage_spoils_no_file_and_uses_none_up(mistyped, after, run, tmp_path):
    feed = Noting(file(1), file(0), file(2))
    run(live(feed) | mistyped | after, tmp_path)
    assert feed.heard == []
    assert all(name.startswith("quarantine/") for name in names(tmp_path))
    assert (tmp_path / "quarantine/f3.bad").read_bytes() == file(2)


def test_once_a_stage_has_fitted_other_files_pass_it_with_a_warning():
    feed = Noting(file(1), file(2, "M"))
    [warning] = (live(feed) | stages.where("N > 0")).run(out := bytearray()).warnings
    assert (warning.code, warning.source) == ("no-fit", "f2")
    assert (out, feed.marks) == (file(1) + file(2, "M"), [1, 2])


def test_a_stage_that_runs_all_night_says_at_once_that_it_does_not_fit():
    told = []
    feed = Noting(file(1), file(2), look=lambda: len(told))
    with pytest.raises(fs.StageError, match="fits no HDU"):
        (live(feed, on_warning=told.append) | passing() | stages.where("TIEM > 0")).run(bytearray())
    assert feed.heard == [(1, 1), (2, 2)] and "did you mean TIME" in told[0].message


def test_strictness_stops_at_a_bad_file(tmp_path):
    with pytest.raises(fs.FormatError, match="f2"):
        live(feed := Noting(file(1), b"junk"), strict=True).run(tmp_path)
    assert feed.marks == [1]


@pytest.mark.parametrize("name", [None, "{OBJECT}.fits.gz", "{OBJECT}/all.csv"])
def test_a_file_that_comes_again_is_not_doubled_and_none_is_replaced(name, tmp_path):
    folder = fs.Folder(tmp_path, name=name)
    (live(Noting(file(1), file(2))) | stages.checksum()).run(folder)
    before = {each: (tmp_path / each).read_bytes() for each in names(tmp_path)}
    (live(Noting(file(1), file(2), file(3))) | stages.checksum()).run(folder)
    (live(Noting(file(4))) | stages.checksum()).run(folder)
    assert (len(before), len(names(tmp_path))) == (2, 4)
    assert all((tmp_path / each).read_bytes() == data for each, data in before.items())


def test_sigterm_ends_the_run_after_the_file_in_hand(run, tmp_path):
    def terminate(event):
        if isinstance(event, fs.HeaderEvent) and event.header.get("SERIAL") == 2:
            os.kill(os.getpid(), signal.SIGTERM)

    feed = Noting(file(1), file(2), file(3))
    run(fs.read(feed) | stages.tap(terminate), tmp_path / "night.fits")
    assert ((tmp_path / "night.fits").read_bytes(), feed.marks) == (file(1) + file(2), [2])
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_an_idle_feed_is_stopped_and_may_still_give_what_it_has(run):
    class Late(Noting):
        def stop(self):
            self.is_busy = self.given < 2

        async def next(self, seconds):
            return await super().next(seconds) if self.is_busy else None

    run(live(Late(file(1), file(2), file(3))), out := bytearray())
    assert out == file(1) + file(2)


def test_a_live_source_stands_alone():
    with pytest.raises(fs.UsageError, match="merge"):
        fs.read(Noting(), file(1)).run(bytearray())
