import functools
import gzip
import http.server
import io
import os
import subprocess
import threading

import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stages import compress, pixels, stack
from tests.keywords.files import named, through, written
from tests.support import COMMAND, assert_valid, astropy_open, cli, piped, ragged
from tests.support.backends import on_every_backend, output_on
from tests.support.frames import assert_close, noisy

RAW, BIAS = noisy(2, 4, 6, dtype="u2")
NET = RAW.astype(int) - BIAS


def less(source, other, **options):
    return through(source, pixels("X - B", image={"B": other}, **options))[0]


@on_every_backend
def test_two_images_in_ragged_chunks_for_each_file(backend, tmp_path):
    raw, bias = noisy(2, 300, 500, dtype="u2")
    flat = noisy(300, 500, nulls=0.01) / 1000
    (tmp_path / "flat.fits").write_bytes(written(data=flat))
    images = {"bias": ragged(written(data=bias), most=99_000), "F": tmp_path / "flat.fits"}
    source = ragged(written(data=raw) * 2, most=99_000)
    out = output_on(backend, source, pixels("(X - BIAS) / F", image=images), strict=True)
    assert out[: len(out) // 2] == out[len(out) // 2 :]
    assert_close(astropy_open(out[: len(out) // 2])[0].data, (raw - bias.astype("f8")) / flat)
    assert_valid(out[: len(out) // 2], tmp_path)


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8"])
def test_unsigned_pixels_do_not_wrap(dtype):
    small, large = (written(data=np.array([[n]], dtype)) for n in (3, 200))
    assert less(small, large)[0].data == -197


def test_nulls_spread():
    ours = written(data=np.array([[-1, 5, 7]], "i2"), BLANK=-1)
    theirs = written(data=np.array([[1, 9, -1]], "i2"), BLANK=9)
    assert_close(less(ours, theirs)[0].data, np.array([[np.nan, np.nan, 8]]))


@pytest.mark.parametrize(
    "source",
    [
        lambda: gzip.compress(written(data=BIAS)),
        lambda: piped(written(data=BIAS), compress()),
        lambda: io.BytesIO(written(named("MASK", BIAS))),
        lambda: fs.read(written(data=BIAS) * 3) | stack(method="median"),
        lambda: fs.build(fs.Image(BIAS)),
    ],
    ids=["gzip", "tiles", "a mask in an open file", "a pipeline", "an array"],
)
def test_any_source(source):
    np.testing.assert_array_equal(less(piped(written(data=RAW), compress()), source())[1].data, NET)


def test_a_url(tmp_path):
    (tmp_path / "bias.fits").write_bytes(written(data=BIAS))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            out = less(written(data=RAW), f"http://127.0.0.1:{server.server_port}/bias.fits")
        finally:
            server.shutdown()
    np.testing.assert_array_equal(out[0].data, NET)


def test_two_pipes_from_one_writer_are_read_in_step(tmp_path):
    raw, bias = noisy(2, 1500, 1000)
    files, (reading, writing) = (written(data=raw), written(data=bias)), os.pipe()
    words = ["pipe", "-", tmp_path / "out", "pixels", "X - B", f"--image=B=/dev/fd/{reading}"]
    with (
        subprocess.Popen([*COMMAND, *words], stdin=subprocess.PIPE, pass_fds=[reading]) as child,
        open(writing, "wb") as side,
    ):
        os.close(reading)
        for at in range(0, len(files[0]), 1 << 14):
            for pipe, data in zip((child.stdin, side), files, strict=True):
                pipe.write(data[at : at + (1 << 14)])
                pipe.flush()
    assert_close(astropy_open((tmp_path / "out").read_bytes())[0].data, raw - bias)


def chips(*labels):
    """The last letter or digit of each label is also its value."""
    hdus = []
    for label in labels:
        name, _, version = label.partition(":")
        cards = {"EXTVER": int(version)} if version else {}
        hdus.append(named(name, np.full((2, 3), ord(label[-1]), "i2"), **cards))
    return written(*hdus)


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ("A B", "B A", [0, 0]),
        ("SCI:1 SCI:2", "SCI:2 DQ:2 SCI:1 DQ:1", [0, 0]),
        ("CCD1 CCD2", "IM3 ERR3 IM7", [-2, -5]),
    ],
)
def test_extensions_pair_by_name_and_version_else_by_order(ours, theirs, expected):
    out = less(chips(*ours.split()), chips(*theirs.split()))
    assert [each.data[0, 0] for each in out[1:]] == expected


@pytest.mark.parametrize("theirs", ["A", "B C"])
def test_an_image_never_serves_two_chips_unasked(theirs):
    with pytest.raises(fs.StageError, match="no image left to go with B"):
        less(chips("A", "B"), chips(*theirs.split()))


def test_names_choose_the_images(tmp_path):
    (path := tmp_path / "other.fits").write_bytes(chips("A", "E"))
    assert [each.data[0, 0] for each in less(chips("A", "B"), f"{path}[E]")[1:]] == [-4, -3]
    assert less(chips("A", "B"), chips("D"), hdu="B")["B"].data[0, 0] == -2
    assert less(chips("A", "B"), chips("C", "G"), hdu="B")["B"].data[0, 0] == -5
    assert less(written(data=np.ones((2, 2), "i2")), f"{path}[A][1:2,*]")[0].data[0, 0] == -64


@pytest.mark.parametrize(
    ("shape", "other"),
    [((900, 13, 17), (13, 17)), ((2, 2, 400, 350), (1, 400, 350)), ((3, 2, 4, 5), (2, 4, 5))],
)
def test_a_plane_applies_to_each_plane(shape, other):
    cube, plane = noisy(*shape), noisy(*other, seed=1)
    assert_close(less(written(data=cube), [written(data=plane)])[0].data, cube - plane)


@pytest.mark.parametrize("shape", [(6, 4), (24,), (6,), (1, 6), (2, 4, 6)])
def test_unlike_shapes_are_refused_with_both_names(shape, tmp_path):
    (tmp_path / "raw.fits").write_bytes(written(data=RAW))
    (tmp_path / "bias.fits").write_bytes(written(data=noisy(*shape)))
    sizes = " x ".join(map(str, shape[::-1]))
    with pytest.raises(fs.StageError, match=rf"raw\.fits is 6 x 4, .*bias\.fits, is {sizes}$"):
        less(tmp_path / "raw.fits", tmp_path / "bias.fits")


def test_a_damaged_source_gives_no_output(tmp_path):
    packed = bytearray(gzip.compress(written(named("MORE", noisy(900, 900)), data=BIAS), 0))
    packed[2900] ^= 1
    for name, data in (("crc.gz", packed), ("cut", written(data=BIAS)[:2890])):
        (tmp_path / name).write_bytes(data)
        stage = pixels("X - B", image={"B": tmp_path / name})
        with pytest.raises(fs.FormatError, match=name):
            (fs.read(written(data=RAW)) | stage).run(tmp_path / "out")
        assert not (tmp_path / "out").exists()
    with pytest.raises(fs.StageError, match="more than one file"):
        less(written(data=RAW), written(data=BIAS) * 2)


def test_keywords_and_neighbours_beside_images():
    stage = pixels("X - B{1} * #B", image={"B": written(data=BIAS)})
    out, _ = through(written(data=RAW, B=2.0), stage)
    assert_close(out[0].data.ravel(), RAW.ravel() - 2 * np.append(BIAS.ravel()[1:], np.nan))
    late = noisy(600, 500)
    out, _ = through(written(data=late), pixels("B{-140000}", image={"B": written(data=late)}))
    assert_close(out[0].data.ravel()[140000:], late.ravel()[:-140000])
    with pytest.raises(fs.StageError, match=r"no image or keyword BAIS.*BIAS"):
        through(written(data=RAW), pixels("X - BAIS", image={"BIAS": written(data=BIAS)}))


def test_uncertainties_follow_a_linear_expression():
    errors, flat = noisy(2, 4, 6, seed=3)
    source = written(named("ERR", errors), named("VAR", errors), named("DQ", RAW), data=RAW)
    images = {"B": written(data=BIAS), "FLAT": written(data=flat)}
    out, told = through(source, pixels("(B - X) / FLAT", image=images))
    assert_close(out["ERR"].data, errors / flat)
    assert_close(out["VAR"].data, errors / flat.astype("f8") ** 2)
    assert (out["DQ"].data.tolist(), told) == (RAW.tolist(), "")
    assert "ERR is still for the old" in through(source, pixels("FLAT / X", image=images))[1]
    told = through(source, pixels("X - B", image={"B": source}))[1]
    assert "ERR does not include the standard deviation of B" in told
    assert "DQ does not include the mask of B" in told


def test_a_batch_shares_an_image_from_a_pipe(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "tmp").mkdir()
    for n in range(3):
        (tmp_path / "in" / f"{n}.fits").write_bytes(written(data=RAW + n))
    (tmp_path / "flat").write_bytes(written(data=np.full((4, 6), 2.0)))
    words = [
        "batch",
        "--workers",
        "2",
        "in",
        "out",
        "pixels",
        "(X-B)/FLAT",
        "--image",
        "B=-",
        "--image",
        "FLAT=flat",
    ]
    environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
    done = cli(*words, stdin=written(data=BIAS), cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    for n in range(3):
        out = astropy_open((tmp_path / "out" / f"{n}.fits").read_bytes())
        assert_close(out[0].data, (NET + n) / 2)
    assert list((tmp_path / "tmp").iterdir()) == []


@pytest.mark.parametrize(
    "words", ["bias.fits", "X=a", "2B=a", "B=a --image B=b", "B=a --image b=b"]
)
def test_wrong_names(words):
    done = cli("pipe", "-", "-", "pixels", "X", "--image", *words.split())
    assert (done.returncode, b"Traceback" in done.stderr) == (2, False)
