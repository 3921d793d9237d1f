"""Folders, globs and lists as sources, and names for the files of a folder."""

import gzip
import json
import os
from pathlib import Path

import fsspec
import pytest

import fitsstream as fs
from fitsstream import stages
from tests.support import cli, extension, noise, primary
from tests.support.backends import on_every_backend, run_on
from tests.support.network import HTTP, receiving


def frame(**keywords):
    return primary(axes=(8,), data=noise(8, str(keywords)), **keywords)


NIGHT = {
    "a.fits": frame(OBJECT="M 31", EXPTIME=30),
    "b.FIT.gz": gzip.compress(frame(OBJECT="M42", EXPTIME=5)),
    "c.evt": frame(OBJECT="M42", EXPTIME=60),
    "deep/d é.pha.gz": gzip.compress(frame(EXPTIME=90)),
}
OTHERS = {"log.txt": b"clear", "log.gz": gzip.compress(b"clear"), ".e.fits": b"", "f.part": frame()}
PATHS = [f"night/{name}" for name in NIGHT]


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.makedirs("night/deep")
    for name, data in reversed((NIGHT | OTHERS).items()):
        Path("night", name).write_bytes(data)


def names(*sources):
    with fs.read(*sources).events() as events:
        return [event.name for event in events if isinstance(event, fs.FileStart)]


def tree(folder):
    return sorted(str(x.relative_to(folder)) for x in Path(folder).rglob("*") if x.is_file())


def test_a_folder_is_its_fits_files_by_name():
    assert names("night") == names("night/") == names(Path("night")) == PATHS


def test_globs():
    assert names("night/?.fits", "night/**/*.pha*") == [PATHS[0], PATHS[3]]
    os.rename("night", "old [1]")
    assert names("old [1]/a.*") == ["old [1]/a.fits"]
    with pytest.raises(fs.TransportError, match=r"\*.fit: no file matches"):
        names("*.fit")


def test_a_file_of_that_very_name_wins():
    for name in ("night/*.fits", "@list"):
        Path(name).write_bytes(frame())
        assert names(name) == [name]


def test_the_files_are_found_when_the_pipeline_runs():
    pipeline = fs.read("later/*.fits")
    os.rename("night", "later")
    assert pipeline.run("later/copy.fits").files == 1


def test_brackets_apply_to_each_file():
    with fs.read("night[1:3]").hdus() as hdus:
        assert [hdu.read().shape for hdu in hdus] == [(3,)] * 4
    assert cli("info", "night/*.fits[1:3]").stdout.split()[-3:] == [b"3", b"uint8", b"3"]


def test_a_glob_in_a_store():
    store = fsspec.filesystem("memory")
    store.pipe({"/many/2.fits": frame(), "/many/1.fits": frame(A=1), "/many/x": b""})
    try:
        assert fs.read("memory://many/*.fits").run(fs.Folder("memory://many/out")).files == 2
        assert store.cat("/many/out/1.fits") == frame(A=1)
    finally:
        store.rm("/many", recursive=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_list_as_people_save_it(encoding, end):
    lines = ["# the best", '"night/deep/d é.pha.gz"', "", " night\\c.evt  # flat", "night/*.fits,"]
    Path("list").write_bytes(end.join(lines).encode(encoding))
    assert names("@list") == [PATHS[3], PATHS[2], PATHS[0]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("night/z.fits", "list: line 3: there is no file night/z.fits"),
        ("night/z*", r"list: line 3: night/z\*: no file matches"),
        ("night/a.fits[0]", "list: line 3: CFITSIO's brackets go after"),
    ],
)
def test_a_fault_in_a_list_gives_its_line_before_anything_is_written(line, message):
    Path("list").write_text(f"night/a.fits\n\n{line}\n")
    with pytest.raises(fs.FitsError, match=message):
        fs.read("@list").run("out/")
    assert not os.path.exists("out")


def test_reports_name_each_file_and_go_on_past_one_that_is_missing():
    Path("list").write_text("gone.fits\nnight/c.evt")
    for command in ("info", "header", "stats"):
        done = cli(command, "--json", "@list", "night/*.fits", "none*", "night/deep")
        files = [json.loads(line)["file"] for line in done.stdout.splitlines()]
        assert (done.returncode, files) == (3, [PATHS[2], PATHS[0], PATHS[3]])
        assert (
            b"list: line 1: there is no file" in done.stderr and b"no file matches" in done.stderr
        )
    assert cli("verify", "night").stdout.count(b": ok") == 4
    assert cli("tape", "write", "t.tap", "night").returncode == 0
    assert len(names("t.tap")) == 4


def test_send_and_batch_keep_the_paths_within_a_folder():
    with receiving("site", HTTP) as site:
        assert cli("send", "night", site.url.rstrip("/") + "/").returncode == 0
        assert site.files() == NIGHT
    assert cli("batch", "--workers", 1, "night", "out").returncode == 0
    assert tree("out") == sorted(NIGHT)


@on_every_backend
def test_files_are_named_from_their_keywords(backend):
    pipeline = fs.read("night") | stages.keep("EXPTIME > 10")
    report = run_on(backend, pipeline, fs.Folder("out", name="{OBJECT}/{name}.fits.gz"))
    assert tree("out") == ["M42/c.evt.fits.gz", "M_31/a.fits.gz", "d_.pha.fits.gz"]
    assert gzip.decompress(Path("out/M_31/a.fits.gz").read_bytes()) == NIGHT["a.fits"]
    assert [(each.code, each.source) for each in report.warnings] == [("name-template", PATHS[3])]


def test_a_name_may_wait_for_a_later_header_or_a_count():
    rows = extension("BINTABLE", axes=(1, 5), data=b"\1\2\3\4\5", TFIELDS=1, TFORM1="B", TTYPE1="N")
    source = fs.read(primary() + rows) | stages.set(EXTNAME="T", hdu=1) | stages.where("N > 3")
    source.run(fs.Folder("out", name="{number}-{EXTNAME}-{NAXIS2}.csv"))
    assert Path("out/0001-T-2.csv").read_text().split() == ["N", "4", "5"]


def test_two_files_of_one_name_are_an_error_unless_one_may_replace_the_other():
    done = cli("pipe", "--name", "{OBJECT}.fits", "night", "out")
    assert done.returncode == 3 and b"night/b.FIT.gz and night/c.evt would both" in done.stderr
    assert Path("out/M42.fits").read_bytes() == gzip.decompress(NIGHT["b.FIT.gz"])
    done = cli("pipe", "--overwrite", "--name", "{OBJECT}.fits", "night", "out")
    assert done.returncode == 0 and done.stderr.count(b"[same-name]") == 1
    assert Path("out/M42.fits").read_bytes() == NIGHT["c.evt"]


def test_no_keyword_leads_out_of_the_folder():
    os.makedirs("out")
    os.symlink("../night", "out/link")
    sink = fs.Folder("out", name="{OBJECT}/x.fits")
    fs.read(frame(OBJECT="../night")).run(sink)
    with pytest.raises(fs.TransportError, match="not a file"):
        fs.read(frame(OBJECT="link")).run(sink)
    assert os.path.isfile("out/_._night/x.fits") and not os.path.exists("night/x.fits")
    for template in ("../{name}.fits", "/{name}", "{name", "{number:03d}"):
        with pytest.raises(fs.UsageError):
            fs.Folder("out", name=template)


@pytest.mark.parametrize("command", [["batch"], ["pipe", "--overwrite"]], ids=str)
def test_outputs_inside_the_source_are_not_read_again(command):
    for _ in range(2):
        assert cli(*command, "night", "night/out/", "split").returncode == 0
        assert len(tree("night/out")) == 4
    assert os.path.isdir("night/out/deep") == (command == ["batch"])


def statuses(*words):
    done = cli("batch", "--json", "--workers", 2, *words)
    found = map(json.loads, done.stdout.splitlines())
    return done.returncode, sorted(each["status"] for each in found)


def test_a_batch_names_keeps_and_resumes():
    os.remove("night/f.part")
    words = "--name", "{OBJECT}/{name}.fits", "night/?.*", "out", "keep", "EXPTIME > 10"
    assert statuses(*words) == (0, ["done", "done", "skipped"])
    os.remove("out/M_31/a.fits")
    assert statuses(*words) == (0, ["done", "skipped", "skipped"])
    assert tree("out") == ["M42/c.evt.fits", "M_31/a.fits"]
    assert statuses("--name", "{OBJECT}.fits", "night", "one") == (3, ["done"] * 3 + ["failed"])
    assert statuses("--strict", "night", "long", "keep", "EXPTIME > 60")[0] == 0
    assert tree("long") == ["deep/d é.pha.gz"]
