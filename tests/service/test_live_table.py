import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import fitsio
import numpy as np
import pytest
from astropy import units

import fitsstream as fs
from fitsstream.service import LiveTable, live_table
from tests.support import assert_valid, astropy_open
from tests.support.arrays import saved, table_hdu
from tests.support.network import started


def batch(start, stop, ragged=False):
    numbers = np.arange(start, stop)
    arrays = {"V": [np.arange(n % 4, dtype="f4") for n in numbers]} if ragged else {}
    return {"N": numbers, "T": numbers / 2, **arrays}


def numbers_in(*paths):
    """Column N of every table, by CFITSIO."""
    found = []
    for path in paths:
        with fitsio.FITS(path) as file:
            found += [n for hdu in file[1:] if hdu.get_nrows() for n in hdu["N"][:].tolist()]
    return found


each_kind = pytest.mark.parametrize("ragged", [False, True], ids=["fixed", "heap"])


@each_kind
def test_the_file_is_valid_after_every_flush(ragged, tmp_path):
    options = {"name": "HK", "header": {"TELESCOP": "T1"}, "units": {"T": "s"}}
    with LiveTable(tmp_path / "hk.fits", **options) as table:
        for start, stop in ((0, 1), (1, 180), (180, 181), (181, 1000)):
            table.append(batch(start, stop, ragged))
            assert start == 0 or numbers_in(table.path) == list(range(start))
            table.flush()
            assert_valid(table.path.read_bytes(), tmp_path)
            assert numbers_in(table.path) == list(range(stop))
    with astropy_open((tmp_path / "hk-000001.fits").read_bytes()) as hdus:
        assert len(hdus) == (5 if ragged else 2)
        assert [hdus[-1].header[key] for key in ("EXTNAME", "TELESCOP", "TUNIT2")] == [
            "HK",
            "T1",
            "s",
        ]
        assert not ragged or hdus[-1].data["V"][-1].tolist() == [0, 1, 2]


@each_kind
def test_every_moment_of_a_flush_leaves_the_flushed_rows(ragged, tmp_path, monkeypatch):
    write_at, moments = live_table.write_at, []

    def halting(fd, data, offset):
        for size in (len(data) // 2, len(data)) if len(data) > 160 else (len(data),):
            write_at(fd, data[:size], offset)
            moments.append(table.path.read_bytes())

    with LiveTable(tmp_path / "hk.fits") as table:
        table.append(batch(0, 100, ragged))
        table.flush()
        table.append(batch(100, 900, ragged))
        with monkeypatch.context() as patch:
            patch.setattr(live_table, "write_at", halting)
            table.flush()
    counts = []
    for moment in moments:
        (tmp_path / "killed.fits").write_bytes(moment)
        with fs.read(moment).hdus() as hdus:
            ours = [n for hdu in hdus if hdu.index for n in hdu.read()["N"].tolist()]
        assert ours == list(range(len(ours)))
        assert fitsio.read(tmp_path / "killed.fits", ext=1)["N"][:100].tolist() == ours[:100]
        with astropy_open(moment) as hdus:
            assert [n for hdu in hdus[1:] for n in hdu.data["N"].tolist()] == ours
        counts.append(len(ours))
    assert counts == [100, 100, 100, 900]


def test_after_a_kill_every_flushed_row_is_there_and_numbering_goes_on(tmp_path):
    script = """
import numpy as np
from fitsstream.service import LiveTable
table = LiveTable("hk.fits", max_size=30_000)
for n in range(0, 10**7, 500):
    table.append({"N": np.arange(n, n + 500)})
    table.flush()
    print(n + 500, flush=True)
"""
    with started(sys.executable, "-c", script, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        said = [process.stdout.readline() for _ in range(20)]
        process.kill()
        flushed = int([*said, *process.stdout][-1])
    paths = sorted(tmp_path.glob("hk-*.fits"))
    found = [n for path in paths for n in fitsio.read(path, ext=1)["N"].tolist()]
    assert found[:flushed] == list(range(flushed))
    with LiveTable(tmp_path / "hk.fits") as table:
        table.append(batch(0, 1))
        table.flush()
        assert table.path.name == f"hk-{len(paths) + 1:06}.fits"


@each_kind
def test_it_rolls_over_by_size(ragged, tmp_path):
    finished = []
    with LiveTable(tmp_path / "hk.fits", max_size=30_000, on_finished=finished.append) as table:
        for start in range(0, 4000, 250):
            table.append(batch(start, start + 250, ragged))
            table.flush()
    assert finished == sorted(tmp_path.iterdir())
    assert all(15_000 < path.stat().st_size <= 30_000 for path in finished[:-1])
    assert len(finished) >= 3
    assert numbers_in(*finished) == list(range(4000))


def test_it_rolls_over_by_time(tmp_path, monkeypatch):
    clock, finished = [1000.0], []
    monkeypatch.setattr(live_table, "monotonic", lambda: clock[0])
    with LiveTable(tmp_path / "hk.fits", max_seconds=60, on_finished=finished.append) as table:
        for number, wait in enumerate((0, 59, 1, 30)):
            clock[0] += wait
            table.append(batch(number, number + 1))
        clock[0] += 30
        table.flush()  # which finishes a file even though no row has come
        assert [numbers_in(path) for path in finished] == [[0, 1], [2, 3]]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_full_disk_spoils_nothing_and_loses_nothing(tmp_path, monkeypatch):
    def failing(fd, data, offset):
        os.pwrite(fd, data[:5000], offset)
        raise OSError(errno.ENOSPC, "No space left on device")

    with LiveTable(tmp_path / "hk.fits") as table:
        table.append(batch(0, 10))
        table.flush()
        before = table.path.read_bytes()
        table.append(batch(10, 1000))
        with monkeypatch.context() as patch, pytest.raises(fs.TransportError, match="No space"):
            patch.setattr(live_table, "write_at", failing)
            table.flush()
        assert table.path.read_bytes() == before
    assert numbers_in(tmp_path / "hk-000001.fits") == list(range(1000))


def test_rows_do_not_pile_up_and_a_wrong_batch_is_refused(tmp_path):
    with LiveTable(tmp_path / "hk.fits") as table:
        table.append(batch(0, 70_000))
        assert len(numbers_in(table.path)) == 70_000
        with pytest.raises(fs.StageError, match="columns"):
            table.append({"OTHER": [1]})
    with pytest.raises(ValueError, match="closed"):
        table.append(batch(0, 1))
    with pytest.raises(ValueError, match="packed"):
        LiveTable(tmp_path / "hk.fits.gz")


def test_units_come_with_the_batches_and_must_not_change(tmp_path):
    data = saved(table_hdu(T=("D", [77.0], {"unit": "K"}), P=("D", [1.0], {"unit": "Pa"})))
    with (
        LiveTable(tmp_path / "hk.fits", units={"P": "N/m2"}) as table,
        fs.read(data).hdus() as hdus,
    ):
        table.append(next(hdu for hdu in hdus if hdu.index).read())
        table.append({"T": [78.0] * units.K, "P": [2.0]})
        with pytest.raises(fs.StageError, match="T is in mK, but the first batch had it in K"):
            table.append({"T": [79.0] * units.mK, "P": [3.0]})
    with astropy_open((tmp_path / "hk-000001.fits").read_bytes()) as hdus:
        assert (hdus[1].columns.units, hdus[1].data["T"].tolist()) == (["K", "N/m2"], [77, 78])
        assert "GROWING" not in hdus[0].header


@each_kind
def test_a_follower_gets_each_flush_as_it_comes_and_ends_with_the_table(ragged, tmp_path):
    seen, cards = [], {f"KEY{n}": n for n in range(40)}
    with LiveTable(tmp_path / "hk.fits", header=cards) as table:
        table.append(batch(0, 10, ragged))
        table.flush()
        with fs.read(table.path, follow=True).hdus() as hdus:
            for hdu in filter(lambda hdu: hdu.index, hdus):
                seen.append(hdu.read()["N"].tolist())
                if (count := len(seen)) < 3:
                    table.append(batch(10 * count, 10 * count + 10, ragged))
                    table.flush() if count < 2 else table.close()
    assert seen == np.arange(30).reshape(3, 10).tolist()


@each_kind
def test_a_follower_misses_no_row_of_a_writer_that_never_pauses(ragged, tmp_path):
    def write():
        with table:
            for start in range(1, 30_001, 100):
                table.append(batch(start, start + 100, ragged))
                table.flush()

    (table := LiveTable(tmp_path / "hk.fits")).append(batch(0, 1, ragged))
    table.flush()
    with ThreadPoolExecutor() as pool, fs.read(table.path, follow=True).events() as events:
        first, writing = next(events), pool.submit(write)
        serializer = fs.Serializer()
        (tmp_path / "out.fits").write_bytes(b"".join(map(serializer.feed, [first, *events])))
        writing.result()
    assert numbers_in(tmp_path / "out.fits") == list(range(30_001))


def test_following_another_table_that_grows_in_place_is_an_error(tmp_path):
    fitsio.write(path := tmp_path / "theirs.fits", batch(0, 10))
    with (
        pytest.raises(fs.TransportError, match="changed in place"),
        fs.read(path, follow=True, idle=0.1).events() as events,
    ):
        for event in events:
            if isinstance(event, fs.DataEvent):
                with fitsio.FITS(path, "rw") as file:
                    file[1].append(batch(10, 20))
