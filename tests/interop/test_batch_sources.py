"""URLs and brackets as the sources of a batch, and other jobs beside it."""

import json
import os
import subprocess

import pytest

import fitsstream as fs
from fitsstream.interop import batch, to_dask
from fitsstream.interop.jobs.planning import listed, outputs
from tests.support import COMMAND, cli, piped
from tests.support.arrays import events, saved
from tests.support.network import frame, started, until
from tests.support.webservers import website

TABLE = saved(events(50))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names(*sources):
    return [os.path.basename(output) for _, output in outputs(listed(sources, "out"), "out")]


def test_what_the_output_of_a_url_is_called():
    site = "http://127.0.0.1:1"
    assert names(f"{site}/a.fits?X-Amz-Signature=1#retries=2") == ["a.fits"]
    assert names(f"{site}/get?f=..%2Fb.fits.gz&x=1", f"{site}/?f=c.fits") == ["b.fits.gz", "c.fits"]
    one, two = names(f"{site}/cut.cgi?ra=1&token=a", f"{site}/cut.cgi?ra=2")
    assert one != two and one.startswith("cut-") and one.endswith(".fits")
    assert names(f"{site}/cut.cgi?ra=1&token=renewed") == [one]
    assert len(set(names(f"{site}/a.fits?v=1", f"{site}/a.fits?v=2"))) == 2
    with pytest.raises(fs.UsageError, match="would both be written") as caught:
        names(f"{site}/a.fits?sig=sesame", f"{site}/a.fits?sig=other")
    assert "sesame" not in str(caught.value)


@pytest.mark.parametrize("name", [None, "{name}.fits"])
def test_a_later_run_does_not_take_another_query_for_done(name, tmp_path):
    with website(lambda visit: visit.say(200, frame(int(visit.path[-1])))) as site:
        batch([f"{site.url}/cut?id=1"], "out", name=name, workers=1)
        urls = [f"{site.url}/cut?id={n}" for n in (1, 2)]
        outcomes = batch(urls, "out", name=name, workers=1)
    assert [each.status for each in outcomes] == ["skipped", "done"]
    assert {each.read_bytes() for each in (tmp_path / "out").iterdir()} == {frame(1), frame(2)}


def test_brackets_in_a_list(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.fits").write_bytes(TABLE)
    lines = ["a.fits[1][ENERGY/2 > 300 && #ROW*2 < 60]", "b.fits[1][#ROW < 3]", "b.fits+1"]
    (tmp_path / "list").write_text("".join(f"{line} # why [not]\n" for line in lines) + "c.fits[[]")
    *good, bad = batch("@list", "out", workers=1)
    assert (good[0].output, bad.status) == (str(tmp_path / "out/a.fits"), "failed")
    for line, outcome in zip(lines, good, strict=True):
        assert outcome.output.endswith(".fits") and piped(outcome.output) == piped(line)
    with pytest.raises(fs.UsageError, match="its own output"):
        batch(lines[:1], ".", overwrite=True)


def test_brackets_after_a_glob_are_a_set_only_if_that_matches(tmp_path):
    for name in ("a.fits", "b.fits", "n1", "n3"):
        (tmp_path / name).write_bytes(TABLE)
    for given, found in {
        "*.fits[1][X*2>1]": ["a.fits[1][X*2>1]", "b.fits[1][X*2>1]"],
        "a.fits[1]": ["a.fits[1]"],
        "n[12]": ["n1"],
        "*[12]": ["n1"],
    }.items():
        assert list(listed(given, "out").values()) == found


def test_only_the_leavings_of_a_dead_job_are_removed(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "a.fits").write_bytes(TABLE)
    words = [*COMMAND, "pipe", "--overwrite", "-", "out/a.fits"]
    with started(*words, stdin=subprocess.PIPE):
        [dead] = until(lambda: os.listdir("out"))
    with started(*words, stdin=subprocess.PIPE) as other:
        until(lambda: len(os.listdir("out")) == 2)
        batch(["a.fits"], "out", workers=1)
        assert dead not in os.listdir("out")
        other.communicate(frame())
    assert (other.returncode, os.listdir("out"), piped("out/a.fits")) == (0, ["a.fits"], frame())


def test_dask_keys_change_with_the_file_and_only_then(tmp_path):
    (path := tmp_path / "t.fits").write_bytes(TABLE)
    os.utime(path, (1e9, 1e9))
    before = to_dask(path).__dask_keys__()
    assert to_dask(path).__dask_keys__() == before
    path.write_bytes(saved(events(50, seed=9)))
    os.utime(path, (1e9, 1e9))
    assert set(to_dask(path).__dask_keys__()).isdisjoint(before)


def test_json_has_no_secrets(tmp_path):
    with website(
        lambda visit: visit.say(200, TABLE[: -9 if "cut" in visit.path else None])
    ) as site:
        urls = [f"{site.url}/get?sig=sesame&file={name}.fits" for name in ("a", "cut")]
        urls = [each.replace("//", "//me:sesame@") for each in urls]
        (tmp_path / "list").write_text("\n".join(urls))
        done = cli("batch", "--json", "--strict", "--workers", 1, "@list", "out")
        assert "sesame" not in repr(batch(urls[:1], "out"))
    assert b"sesame" not in done.stdout + done.stderr
    sources = [json.loads(line)["source"] for line in done.stdout.splitlines()]
    assert sources == [f"{site.url}/get?file=a.fits", f"{site.url}/get?file=cut.fits"]
