import gzip
import json
import subprocess
import sys

import pytest

from tests.support import (
    ROOT,
    assert_valid,
    cli,
    header_bytes,
    headers_of,
    peak_memory,
    primary,
    sample_file,
)
from tests.support.tapes import (
    Bad,
    aws,
    blocks,
    contents,
    picture,
    section,
    simh,
    unlabelled,
    volume,
)

A, B = picture(25, 1), sample_file()
DAMAGED = [blocks(A)[0], Bad(blocks(A)[1]), blocks(A)[2]]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "a.fits").write_bytes(A)
    (tmp_path / "b.fits").write_bytes(B)

    def run(line, stdin=b"", status=0):
        done = cli(*line.split(), stdin=stdin, cwd=tmp_path)
        assert done.returncode == status, done.stderr.decode()
        return done.stdout, done.stderr.decode()

    return run


def test_list(run, tmp_path):
    blocked = primary(BLOCKED=False, axes=(20000,), data=bytes(20000))
    files = [("M31\x1b", A), ("B", blocks(blocked, 8640)), ("README", b"%PDF-" * 900), ("X", b"x")]
    image = simh(volume("V1", *(section(name, data) for name, data in files)))
    (tmp_path / "x.tap").write_bytes(image)
    assert run("tape list --density 1600 x.tap")[0].decode().splitlines() == [
        "FILE  VOLUME  LABEL    BLOCKS  FACTOR  BYTES  HDUS  FEET  CONTENT",
        r"   1  V1      M31\x1b       3      10  72000     1   5.1  FITS",
        "   2  V1      B             3       3  23040     1   2.5  FITS",
        "   3  V1      README        1       -   4500     -   1.4  not FITS: a PDF document",
        "   4  V1      X             1       -      1     -   1.2  too short",
        "4 files, 8 blocks, 10.1 feet at 1600 bpi",
    ]


def test_list_from_a_pipe_as_json_with_damage(run):
    out, err = run("tape list --json -q -", gzip.compress(simh(unlabelled(DAMAGED, B))), status=1)
    first, second = map(json.loads, out.splitlines())
    assert first["damage"] == ["bad-block"]
    assert second == {
        "file": 2,
        "volumes": [],
        "label": None,
        "blocks": 1,
        "block_size": len(B),
        "factor": 9,
        "bytes": len(B),
        "hdus": 4,
        "feet": round((len(B) / 6250 + 0.3 + 3.3) / 12, 2),
        "kind": "fits",
        "damage": [],
    }
    assert "standard input (file 1), HDU 0: block 2 cannot be read" in err


def test_extract_from_a_pipe(run, tmp_path):
    assert run("tape extract --files 1,3-4 - out", aws(unlabelled(A, A, B, A))) == (b"", "")
    assert contents(tmp_path / "out") == {
        "file0001.fits": A,
        "file0003.fits": B,
        "file0004.fits": A,
    }


def test_extract_past_damage_and_then_with_salvage(run, tmp_path):
    (tmp_path / "x.tap").write_bytes(simh(unlabelled(*[DAMAGED] * 7, B)))
    err = run("tape extract x.tap out", status=1)[1]
    assert err.count("HDU 0: block 2 cannot be read [bad-block]") == 7
    assert contents(tmp_path / "out") == {"file0008.fits": B}
    run("tape extract --salvage --overwrite x.tap out", status=1)
    saved = contents(tmp_path / "out")
    assert len(saved) == 8
    history = headers_of(saved["file0001.fits"])[0]["HISTORY"]
    assert history == ["Salvaged: data bytes 25921-54720 were lost, and are zero"]


def test_a_cut_image_keeps_the_files_before(run, tmp_path):
    err = run("tape extract - out", simh(unlabelled(B, A))[:60000], status=1)[1]
    assert "standard input, byte 60000: the image ends after" in err
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["file0001.fits"]


def test_write_append_and_reblock(run, tmp_path):
    run("tape write x.tap a.fits")
    assert "exists" in run("tape write x.tap b.fits", status=3)[1]
    run("tape write --append x.tap -", stdin=B)
    assert (tmp_path / "x.tap").read_bytes() == simh(unlabelled(A, B))
    out, _ = run("tape write --blocking-factor 2 --container aws - x.tap")
    assert out == aws(unlabelled(blocks(A, 5760), blocks(B, 5760)))


def test_volumes(run, tmp_path):
    reels = "--feet 3 --density 1600 --next 2.aws --next 3.tap"
    run(f"tape write --label V1 {reels} 1.tap a.fits b.fits")
    assert not (tmp_path / "3.tap").exists()
    run("tape extract 1.tap 2.aws out")
    assert contents(tmp_path / "out") == {"A.fits": A, "B.fits": B}
    assert run("tape write - 1.tap 2.aws")[0] == simh(unlabelled(A, B))
    assert "out of order" in run("tape list 2.aws 1.tap", status=1)[1]


def test_a_tape_is_a_source_and_destination_of_other_commands(run, tmp_path):
    (tmp_path / "x.aws").write_bytes(aws(unlabelled(blocks(B, 2880), B)))
    run("pipe x.aws y.tap.gz select EVENTS")
    out, _ = run("info --json y.tap.gz")
    assert [json.loads(line)["name"] for line in out.splitlines()] == ["PRIMARY", "EVENTS"] * 2
    assert "[several-files]" in run("pipe x.aws both.fits")[1]
    assert (tmp_path / "both.fits").read_bytes() == B + B


@pytest.mark.parametrize(
    "line", ["tape write --label TOOLONG x.tap a.fits", "tape extract --files 0 x.tap out"]
)
def test_bad_usage(run, line):
    assert "Traceback" not in run(line, status=2)[1]


def test_memory_does_not_grow_with_the_tape(tmp_path):
    size = 2880 * 40_000  # 110 MiB
    (tmp_path / "head").write_bytes(header_bytes(SIMPLE=True, BITPIX=8, NAXIS=1, NAXIS1=size))
    script = (
        f"cd {tmp_path}; (cat head; head -c {size} /dev/zero) | fitsstream tape write - - "
        "| tee x.tap | fitsstream tape extract - out && fitsstream pipe x.tap - | cmp - out/*.fits"
    )
    assert peak_memory(script + " && rm -r x.tap out") < 60


@pytest.mark.parametrize("damaged", [False, True])
def test_the_rescue_example(damaged, tmp_path):
    image = simh(volume("V", section("A", DAMAGED if damaged else A), section("B", B, 2)))
    (tmp_path / "x.tap").write_bytes(image)
    command = [sys.executable, ROOT / "examples" / "tape_rescue.py", "out", "x.tap"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == damaged, done.stderr
    saved = contents(tmp_path / "out")
    assert list(saved) == ["A.fits", "B.fits", "rescue.log"]
    assert (b"block 2 cannot be read" in saved["rescue.log"]) == damaged
    assert (saved["A.fits"][2880:] != A[2880:]) == damaged
    assert "CHECKSUM" in headers_of(saved["A.fits"])[0]
    assert_valid(saved["A.fits"], tmp_path)


def test_swapped_arguments_do_not_cost_a_fits_file(run, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(A))
    for image in ("a.fits", "a.gz"):
        assert (
            "IMAGE comes before SRC" in run(f"tape write --overwrite {image} b.fits", status=2)[1]
        )
    assert (
        (tmp_path / "a.fits").read_bytes() == gzip.decompress((tmp_path / "a.gz").read_bytes()) == A
    )
