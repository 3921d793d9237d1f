import json
import os

import pytest

import fitsstream as fs
from fitsstream.interop import batch
from fitsstream.stages import compress, tap
from tests.interop.batch_scripts import STAGES, WORDS, run_script
from tests.support import cli, piped
from tests.support.arrays import events, saved
from tests.support.network import frame

FILES = {f"{n}.fits": saved(events(200, seed=n)) for n in range(6)}


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "raw").mkdir()
    for name, data in FILES.items():
        (tmp_path / "raw" / name).write_bytes(data)
    return tmp_path / "raw"


def assert_as_pipe_makes_them(folder, names=FILES):
    assert sorted(os.listdir(folder)) == sorted(names)
    for name in names:
        assert (folder / name).read_bytes() == piped(FILES[name], STAGES)


def statuses(done):
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    return {os.path.basename(each["output"]): each["status"] for each in reports}


def test_a_bad_file_is_reported_and_a_second_run_skips_what_is_done(raw, tmp_path):
    (raw / "3.fits").write_bytes(FILES["3.fits"][:9000])
    words = ["batch", "--json", "--workers", 2, raw / "*.fits", tmp_path / "out", *WORDS]
    done = cli(*words)
    assert (done.returncode, b"3.fits, HDU 1" in done.stderr) == (1, True)
    assert statuses(done) == dict.fromkeys(FILES, "done") | {"3.fits": "failed"}
    assert_as_pipe_makes_them(tmp_path / "out", set(FILES) - {"3.fits"})
    (raw / "3.fits").write_bytes(FILES["3.fits"])
    done = cli(*words)
    assert (done.returncode, statuses(done)) == (
        0,
        dict.fromkeys(FILES, "skipped") | {"3.fits": "done"},
    )
    assert_as_pipe_makes_them(tmp_path / "out")


def test_an_output_that_keeps_its_fz_gets_a_warning(tmp_path):
    (tmp_path / "a.fits.fz").write_bytes(piped(frame(), compress()))
    done = cli("batch", "*.fz", "plain", "decompress", cwd=tmp_path)
    assert done.returncode == 0 and b"[misleading-suffix]" in done.stderr
    done = cli("batch", "*.fz", "again", "decompress", "compress", cwd=tmp_path)
    assert done.returncode == 0 and b"warning" not in done.stderr


def test_a_list_as_people_save_it(raw, tmp_path):
    (tmp_path / "list").write_bytes(
        '# night one\r\n"raw/0.fits"\r\n\r\n raw/1.fits \r\nraw/1.fits'.encode("utf-16")
    )
    assert cli("batch", "--workers", 1, "@list", "out", *WORDS, cwd=tmp_path).returncode == 0
    assert_as_pipe_makes_them(tmp_path / "out", ["0.fits", "1.fits"])


def test_what_is_refused_before_the_start(raw, tmp_path):
    out = tmp_path / "out"
    for arguments, message in [
        (([raw / "0.fits", tmp_path / "0.fits"], out), "would both be written as 0.fits"),
        ((f"{raw}/*.fit", out), "names no files"),
        ((f"{raw}/*.fits", raw), "its own output"),
        ((f"{raw}/*.fits", raw.parent, tap(lambda event: None)), "cannot be sent"),
    ]:
        with pytest.raises(fs.StageError, match=message):
            batch(*arguments)
    assert os.listdir(tmp_path) == ["raw"]


def test_a_local_worker_that_dies_costs_at_most_its_file(raw, tmp_path):
    script = """
        found = batch("raw/*.fits", "out", STAGES | dies("killed", "4.fits"), workers=2)
        print([each.status for each in found], found[4].error)
    """
    printed = run_script(script, tmp_path)
    assert printed.startswith(str(["done"] * 4 + ["failed", "done"]))
    assert "4.fits: its worker process died, with status -9" in printed
    assert_as_pipe_makes_them(tmp_path / "out", set(FILES) - {"4.fits"})


def test_a_dask_cluster_that_loses_a_worker(raw, tmp_path):
    script = """
        import distributed
        with distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            address = cluster.scheduler_address
            stages = STAGES | dies(os.path.abspath("killed"))
            found = batch("raw/*.fits", "out", stages, scheduler=address)
            print(cli("batch", "--scheduler", address, "raw/*.fits", "again", *WORDS).returncode)
        print({each.status for each in found})
    """
    assert run_script(script, tmp_path).split() == ["0", "{'done'}"]
    assert (tmp_path / "killed").read_text() == "2.fits\n"
    assert_as_pipe_makes_them(tmp_path / "out")
    assert_as_pipe_makes_them(tmp_path / "again")
