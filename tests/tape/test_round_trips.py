"""FITS on tape, when nothing is damaged."""

import gzip
import os
import re
import subprocess
import sys
from functools import cache

import anyio
import pytest

import fitsstream as fs
from fitsstream.stages import checksum, select
from fitsstream.tape import Reel, TapeSink, read_tape
from tests.support import (
    astropy_open,
    corpus_bytes,
    corpus_file,
    corpus_names,
    extension,
    noise,
    padded,
    piped,
    primary,
    ragged,
    sample_file,
    tool,
)
from tests.support.tapes import (
    MARK,
    aws,
    blocks,
    contents,
    files_of,
    picture,
    simh,
    simh_frames,
    unlabelled,
    whole,
)

A, B = picture(25, 1), picture(3, 2)
WAYS = [
    (factor, kind, label)
    for factor in range(1, 11)
    for kind in ("tap", "aws")
    for label in (None, "CORPUS")
]


@cache
def corpus():
    return [corpus_bytes(name) for name in corpus_names()]


def come_back(files, *paths, **how):
    fs.read(*files, check_cards=False).run(TapeSink(*paths, **how))
    used = [path for path in paths if path.exists()]
    back, _, error = files_of(read_tape(*used, check_cards=False))
    assert error is None
    assert [data == padded(file) for (_, data), file in zip(back, files, strict=True)] == [
        True
    ] * len(files)
    return used


@pytest.mark.parametrize(("factor", "kind", "label"), WAYS)
def test_the_corpus_comes_back(factor, kind, label, tmp_path):
    # Each way takes a tenth of the files, so each file goes four ways; on request, all forty.
    step = 1 if os.environ.get("FITSSTREAM_EXHAUSTIVE") else 10
    files = corpus()[WAYS.index((factor, kind, label)) % step :: step]
    (path,) = come_back(files, tmp_path / f"x.{kind}", blocking_factor=factor, label=label)
    path.unlink()


@pytest.mark.parametrize("kind", ["tap", "aws"])
def test_the_corpus_comes_back_from_short_reels(kind, tmp_path):
    paths = [tmp_path / f"{n}.{kind}" for n in range(20)]
    used = come_back(corpus(), *paths, label="REEL01", reel=Reel(feet=200, density=1600))
    assert 10 < len(used) < 20


def outside_counts(path):
    """The blocks between each mark and the next, as mtdump or tapemap counts them."""
    if path.suffix == ".aws":
        text = subprocess.run([tool("tapemap"), path], capture_output=True, text=True).stdout
        assert text.endswith("End of tape.\n")
        return [int(count) for count in re.findall(r"Blocks=(\d+)", text)]
    text = subprocess.run([tool("mtdump"), path], capture_output=True, text=True).stdout
    *files, after = re.split(r"end of (?:tape file \d+|logical tape)", text)
    assert "record" not in after
    return [each.count(", record ") for each in files]


@pytest.mark.parametrize("kind", ["tap", "aws"])
@pytest.mark.parametrize("factor", [1, 3, 10])
def test_outside_tools_count_the_same_blocks_and_marks(kind, factor, tmp_path):
    a, b = -(-25 // factor), -(-3 // factor)
    fs.read(A, B).run(TapeSink(plain := tmp_path / f"plain.{kind}", blocking_factor=factor))
    assert outside_counts(plain) == [a, b, 0]
    fs.read(A, B).run(TapeSink(path := tmp_path / f"x.{kind}", blocking_factor=factor, label="V"))
    assert outside_counts(path) == [3, a, 2, 2, b, 2, 0]


@pytest.mark.parametrize("factor", range(1, 11))
def test_the_last_block_is_cut_to_whole_records(factor):
    fs.read(A).run(TapeSink(out := bytearray(), blocking_factor=factor))
    assert simh_frames(bytes(out)) == [*blocks(A, 2880 * factor), MARK, MARK]


def test_a_file_gains_its_last_fill_and_the_next_gains_nothing():
    table = primary() + extension("TABLE", axes=(4, 1), data=b"1234", TFIELDS=0)
    report = fs.read(A[:-1000], table[:-2876], B).run(TapeSink(out := bytearray()))
    assert out == simh(unlabelled(A, table, B))
    assert (report.files, report.hdus, report.bytes) == (3, 4, len(A + table + B))


@pytest.mark.parametrize("size", [512, 1000, 8192, 32768])
@pytest.mark.parametrize("label", [None, "V"])
def test_fixed_blocks_are_filled_with_zeros_which_are_dropped(size, label):
    zeros = primary(axes=(5760,), data=bytes(5760))
    special = B + noise(2880)
    fs.read(A, zeros, special).run(TapeSink(out := bytearray(), block_size=size, label=label))
    frames = simh_frames(bytes(out))
    assert {len(frame) for frame in frames} == {0, size}
    assert A + bytes(-len(A) % size) in b"".join(frames)
    assert whole(bytes(out), codes=["special-records"]) == [A, zeros, special]


def test_a_file_that_was_written_without_fill_is_whole():
    assert whole(simh(unlabelled(A[:-1000])), codes=["missing-fill"]) == [A[:-1000]]


def test_zeros_that_are_the_files_own_are_kept():
    data = B + bytes(7 * 2880)
    assert whole(simh(unlabelled(data)), codes=["trailing-fill"]) == [data]


def test_other_files_are_passed_over():
    tar = bytes(257) + b"ustar" + bytes(10000)
    image = simh(unlabelled([], B[:2879], tar, B))
    files, warnings, error = files_of(read_tape(image))
    assert (files, error) == ([("file0004", B)], None)
    assert [(each.code, each.message) for each in warnings] == [
        ("short-file", "passed over: found only 0 bytes"),
        ("short-file", "passed over: found only 2879 bytes"),
        ("not-fits", "passed over: found a tar archive"),
    ]


def test_blocks_may_differ_in_size():
    by_hdu = [A[:2880], *blocks(A[2880:]), extension("IMAGE")]
    assert whole(simh(unlabelled(by_hdu)), codes=["uneven-blocks"]) == [A + extension("IMAGE")]
    assert whole(simh(unlabelled(ragged(A))), codes=["uneven-blocks"]) == [A]


def test_choosing_files():
    files = [picture(2, seed) for seed in range(1, 9)]
    image = simh(unlabelled(*files))
    assert whole(image, files="1-3,7") == [*files[:3], files[6]]
    assert whole([image[:-20]], files=[2, 1]) == files[:2]  # the cut is never reached
    with pytest.raises(fs.StageError, match="there is no file 9: the tape has 8"):
        read_tape(image, files="8-9").run(bytearray())


@pytest.mark.parametrize(
    "make",
    [
        *(lambda files=files: read_tape("x.tap", files=files) for files in ("0", "3-1", "a", [])),
        lambda: TapeSink(),
        lambda: TapeSink("x.tap", blocking_factor=11),
        lambda: TapeSink("x.tap", label="TOOLONG"),
        lambda: TapeSink("x.tap", block_size=28800),
        lambda: TapeSink("x.tap", container="tar"),
        lambda: TapeSink("x.tap", "y.tap"),
        lambda: TapeSink("x.tap", "./x.tap", label="V"),
    ],
)
def test_bad_arguments_are_refused_at_once(make):
    with pytest.raises(fs.StageError):
        make()


@pytest.mark.anyio
async def test_a_tape_is_filtered_from_a_pipe_into_a_tape(tmp_path):
    sample, (source, feed) = sample_file(), os.pipe()

    def send():
        with open(feed, "wb", buffering=0) as pipe:
            for chunk in ragged(gzip.compress(aws(unlabelled(sample, sample)))):
                pipe.write(chunk)

    async with anyio.create_task_group() as group:
        group.start_soon(anyio.to_thread.run_sync, send)
        with open(source, "rb") as pipe:
            await (read_tape(pipe) | select("SCI") | checksum()).write(tmp_path / "x.tap.gz")
    expected = piped(sample, select("SCI"), checksum())
    assert gzip.decompress((tmp_path / "x.tap.gz").read_bytes()) == simh(
        unlabelled(expected, expected)
    )


@pytest.mark.anyio
async def test_a_file_is_given_out_before_the_next_arrives():
    send, receive = anyio.create_memory_object_stream(1)
    send.send_nowait(simh([B, MARK]))
    with send, receive, anyio.fail_after(30):
        async with read_tape(receive).events() as events:
            kinds = [type(await anext(events)) for _ in range(5)]
    assert kinds == [fs.FileStart, fs.HeaderEvent, fs.DataEvent, fs.HDUEnd, fs.FileEnd]


def test_an_image_in_a_file_needs_no_spool(tmp_path):
    (path := tmp_path / "x.tap").write_bytes(simh(unlabelled(A)))
    assert whole(path, limits=fs.Limits(spool=0)) == [A]
    with pytest.raises(fs.LimitError):
        read_tape([path.read_bytes()], limits=fs.Limits(spool=0)).run(bytearray())


def test_a_tape_is_reblocked_in_place(tmp_path):
    (path := tmp_path / "x.aws").write_bytes(aws(unlabelled(blocks(A, 2880))))
    with pytest.raises(fs.TransportError, match="exists"):
        fs.read(path).run(path)
    fs.read(path).run(path, overwrite=True)
    assert contents(tmp_path) == {"x.aws": aws(unlabelled(A))}


def test_an_image_on_a_stream_is_seen_to_be_cut():
    with pytest.raises(fs.FormatError):
        fs.read(B, b"no FITS").run(TapeSink(out := bytearray()))
    files, _, error = files_of(read_tape(bytes(out)))
    assert (len(files), type(error)) == (1, fs.TruncatedError)


@pytest.mark.parametrize(
    ("name", "table"), [("dddtsuvdata.fits", "AIPS AN:1"), ("mddtsapcln.fits", "aips cc:1")]
)
def test_aips_tables_in_fits_come_off_a_tape_by_name_and_version(name, table, tmp_path):
    original = corpus_file(f"blackbox-images/{name}").read_bytes()
    (tmp_path / "x.aws").write_bytes(aws(unlabelled(original)))
    chosen = piped(tmp_path / "x.aws", select(table))
    with astropy_open(chosen) as got, astropy_open(original) as wanted:
        assert got[-1].data.tobytes() == wanted[table[:-2].upper(), 1].data.tobytes()


def test_ordinary_runs_import_no_tape_code_and_tapes_no_numpy(tmp_path):
    (tmp_path / "b.fits").write_bytes(B)
    script = """if True:
        import sys, fitsstream as fs
        fs.read("b.fits").run(bytearray())
        assert not [name for name in sys.modules if ".tape" in name]
        fs.read("b.fits").run("b.tap")
        fs.read("b.tap").run("c.fits")
        assert not {"numpy", "anyio"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
