import os

import pytest

import fitsstream as fs
from tests.support.arrays import events, saved
from tests.support.webservers import website

pytestmark = pytest.mark.anyio

TABLE = saved(events(50))


def server(status):
    def decide(visit):
        if visit.command != "PUT":
            return visit.say(404)
        visit.consent()
        list(visit.chunks())
        return visit.say(status)

    return website(decide)


async def test_a_server_that_refuses_at_the_end_leaves_no_file(tmp_path):
    with server(507) as site, pytest.raises(fs.TransportError, match="507"):
        await fs.read(TABLE).tee(tmp_path / "a.fits.gz", tmp_path / "a.csv", f"{site.url}/a.fits")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("overwrite", [False, True])
async def test_files_are_taken_back_if_the_last_cannot_be_named(overwrite, tmp_path):
    def source():
        yield TABLE
        (tmp_path / "last.fits").mkdir()

    (old := tmp_path / "old.fits").write_bytes(b"old")
    names = ["a.fits", "b.fits.gz", "c.csv", *["old.fits"] * overwrite, "last.fits"]
    with server(201) as site, pytest.raises(fs.TransportError, match=r"last\.fits") as caught:
        sinks = [*(tmp_path / name for name in names), url := f"{site.url}/a.fits"]
        await fs.read(source()).tee(*sinks, overwrite=overwrite)
    assert (sorted(os.listdir(tmp_path)), old.read_bytes()) == (["last.fits", "old.fits"], b"old")
    assert caught.value.__notes__ == [f"{url} was complete already, and could not be taken back"]


async def test_nothing_is_kept_of_what_was_replaced(tmp_path):
    (tmp_path / "a.fits").write_bytes(b"old")
    await fs.read(TABLE).tee(tmp_path / "a.fits", tmp_path / "b.fits", overwrite=True)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [TABLE] * 2
