import gzip

import pytest

import fitsstream as fs
from fitsstream.pipeline.naming import safe_stem
from fitsstream.stages import checksum
from tests.support import cli, piped, ragged
from tests.support.tapes import contents, picture, section, simh, volume

A, B = picture(2, 1), picture(3, 2)


@pytest.mark.anyio
async def test_a_folder_gets_one_file_each(tmp_path):
    (tmp_path / "m31.fit.gz").write_bytes(gzip.compress(A + B))
    sources = fs.read(tmp_path / "m31.fit.gz", ragged(B))
    report = await (sources | checksum()).write(f"{tmp_path}/new/out/")
    a, b = piped(A, checksum()), piped(B, checksum())
    assert contents(tmp_path / "new/out") == {"m31.fits": a, "m31-2.fits": b, "list.fits": b}
    assert (report.files, report.bytes, report.warnings) == (3, len(a + b + b), ())


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("../../etc/passwd", "passwd"),
        ("..", ""),
        (".bashrc", "bashrc"),
        ("-rf *", "rf"),
        ("DK0:[1,2]M31.FTS", "DK0_1_2_M31"),
        ("a\x1b[2J\\b\0", "a_2J_b"),
        ("night/x.fits.fz", "x"),
        ("https://user:secret@example.org?key=a/b", "example.org"),
        ("x" * 300, "x" * 200),
        (None, ""),
    ],
)
def test_names_are_made_safe(name, stem):
    assert safe_stem(name) == stem


def test_names_never_clash(tmp_path):
    names = ["A", "a-3", "a", "A", "A-2", "/", "..", "../A"]
    files = [picture(2, seed) for seed in range(len(names))]
    (tmp_path / "x.tap").write_bytes(simh(volume("V", *map(section, names, files))))
    fs.read(tmp_path / "x.tap").run(f"{tmp_path}/out/")
    stems = ["A", "a-3", "a-2", "A-4", "A-2-2", "file", "file-2", "A-5"]
    assert contents(tmp_path / "out") == {f"{x}.fits": y for x, y in zip(stems, files, strict=True)}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "x.tap"]


def test_a_file_that_lacks_fill_does_not_spoil_the_next(tmp_path):
    fs.read(A[:-1000], B).run(tmp_path)
    assert contents(tmp_path) == {"bytes.fits": A[:-1000], "bytes-2.fits": B}


def test_whole_files_stay_and_a_cut_one_leaves_nothing(tmp_path):
    with pytest.raises(fs.TruncatedError):
        fs.read(A + B[:4000]).run(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["bytes.fits"]


def test_files_are_replaced_only_on_request_and_links_never(tmp_path):
    fs.read(A).run(tmp_path)
    with pytest.raises(fs.TransportError, match="exists"):
        fs.read(B).run(tmp_path)
    assert contents(tmp_path) == {"bytes.fits": A}
    (tmp_path / "bytes-2.fits").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(fs.TransportError, match="not a file"):
        fs.read(B, B).run(tmp_path, overwrite=True)
    assert (tmp_path / "bytes.fits").read_bytes() == B
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("name", ["x.fits", "x.fits.gz"])
def test_several_files_into_one_is_said_once(name, tmp_path):
    assert fs.read(A).run(tmp_path / name).warnings == ()
    (warning,) = fs.read(A, B, A).run(tmp_path / name, overwrite=True).warnings
    assert warning.code == "several-files"
    assert piped(tmp_path / name) == A + B + A


def test_streams_take_several_files_without_a_word():
    assert fs.read(A, B).run(bytearray()).warnings == fs.read(A, B).run("/dev/null").warnings == ()
    done = cli("pipe", "-", "-", stdin=A + B)
    assert (done.stdout, done.stderr) == (A + B, b"")
