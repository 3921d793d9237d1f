import gzip
import struct

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.tape import TapeSink, read_tape
from tests.support import ragged
from tests.support.tapes import MARK, aws, blocks, files_of, picture, simh, unlabelled, whole

A, B = picture(12, 1), picture(3, 2)
BUILDERS = pytest.mark.parametrize("build", [simh, aws])


def word(value):
    return struct.pack("<I", value)


PRIVATE_MARKERS = [word(top << 24) for top in range(0x70, 0x80)]


@BUILDERS
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_image_is_recognised_and_read_in_any_chunks(build, pack):
    image = pack(build(unlabelled(A, B)))
    assert whole(image) == whole(ragged(image)) == [A, B]


@BUILDERS
def test_an_image_is_read_byte_by_byte(build):
    assert whole([bytes([byte]) for byte in build(unlabelled(B))]) == [B]


@pytest.mark.parametrize(("container", "build"), [("tap", simh), ("aws", aws)])
def test_what_is_written_is_the_layout(container, build):
    out = bytearray()
    fs.read(A, B).run(TapeSink(out, container=container))
    assert out == build(unlabelled(A, B))


@pytest.mark.parametrize(("container", "build"), [("tap", simh), ("aws", aws)])
def test_long_and_odd_blocks(container, build):
    data, out = picture(60), bytearray()
    fs.read(data).run(TapeSink(out, container=container, block_size=131071))
    assert out == build(unlabelled(blocks(data.ljust(2 * 131071, b"\0"), 131071)))
    assert whole(bytes(out)) == [data]


def test_aws_blocks_split_over_chunks():
    assert whole(aws(unlabelled(A, B), chunk=4096)) == [A, B]


def test_simh_gaps_and_private_records_are_skipped():
    first, second = blocks(A)
    half_gap = b"\xff\xff" + word(0xFFFFFFFE)
    private = [word(kind << 28 | 3) + b"abc\0" + word(kind << 28 | 3) for kind in (1, 6, 9, 14)]
    image = b"".join(
        [word(0xFFFFFFFE), simh([first]), half_gap, *private, word(0x70000123), simh([second])]
    )
    assert whole(image + simh([MARK, MARK]) + word(0xFFFFFFFF)) == [A]


def test_a_length_that_looks_like_zlib_is_a_length():
    assert whole(simh(unlabelled(b"x" * 0x0178, B)), codes=["short-file"]) == [B]


@pytest.mark.parametrize("end", [b"", word(0xFFFFFFFF)])
def test_one_last_mark_is_read_with_a_warning(end):
    assert whole(simh([B, MARK]) + end, codes=["no-end-of-tape"]) == [B]


@BUILDERS
def test_two_marks_end_the_tape(build):
    assert whole(build([B, MARK, MARK, *blocks(A), MARK]), codes=["after-the-end"]) == [B]
    assert whole(build([B, MARK, MARK, MARK, MARK])) == [B]


@BUILDERS
@given(st.data())
def test_a_cut_names_its_offset_and_keeps_the_files_before(build, data):
    frames = unlabelled(B, A, B)
    image, ends = build(frames), [len(build(frames[:n])) for n in (2, 5, 7)]
    edges = [len(build(frames[:n])) + d for n in range(1, 8) for d in (-1, 0, 1)]
    at = data.draw(st.integers(1, len(image) - 1) | st.sampled_from(edges))
    files, warnings, error = files_of(read_tape(image[:at]))
    assert [each for _, each in files] == [B, A, B][: sum(at >= end for end in ends)]
    if at in ends:  # nothing tells this from a tape that was closed with one mark
        assert (error, [each.code for each in warnings]) == (None, ["no-end-of-tape"])
    elif at >= 6 or build is simh:  # fewer bytes do not say which container they are
        assert isinstance(error, fs.TruncatedError)
        assert error.offset == at
    else:
        assert isinstance(error, fs.FormatError)


@BUILDERS
@given(st.data())
def test_garbled_framing_never_gives_a_wrong_file(build, data):
    frames = unlabelled(B, A, B)
    image = bytearray(build(frames))
    start = len(build(frames[: data.draw(st.integers(2, 5))]))
    image[start + data.draw(st.integers(0, 3))] ^= data.draw(st.integers(1, 255))
    assume(build is aws or image[start : start + 4] not in PRIVATE_MARKERS)  # not garbled
    files, _, error = files_of(read_tape(bytes(image)))
    assert [each for _, each in files] in ([B], [B, A])
    assert isinstance(error, fs.FormatError)
    assert start <= error.offset <= len(image)


def test_a_mark_that_became_a_private_marker_costs_no_file():
    for marker in PRIVATE_MARKERS:
        image = simh(unlabelled(B, A)[:-2]) + marker + simh(unlabelled(B))
        files, warnings, error = files_of(read_tape(image))
        assert ([each for _, each in files], error) == ([B, A, B], None)
        assert [each.code for each in warnings] == ["uneven-blocks"]


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        (word(8) + b"12345678" + word(9), "opens with the word 0x8 and closes with 0x9"),
        (word(0x0FFFFFF0), "expected a block's length, found 0x0ffffff0"),
        (word(0xF0000001), "expected a block's length, found 0xf0000001"),
    ],
)
def test_garbled_simh(tail, message):
    good = simh([B, MARK])
    files, _, error = files_of(read_tape(good + tail))
    assert (len(files), error.offset) == (1, len(good))
    assert message in str(error)


def test_a_cut_or_spoilt_gzip_wrapper_is_an_error():
    packed = gzip.compress(simh(unlabelled(B, A)))
    files, _, error = files_of(read_tape(packed[:-5000]))
    assert [data for _, data in files] == [B]
    assert "gzip stream ends" in str(error)
    assert error.offset > len(B)
    wrong_crc = [packed[:-8], bytes(4), packed[-4:]]
    assert "gzip stream is damaged" in str(files_of(read_tape(wrong_crc))[2])


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (B, "expected a tape image, found a plain FITS file"),
        (b"<!DOCTYPE html><html>", "expected a tape image, found an HTML page"),
        (b"\x10\0\0\0\xa1\0" + bytes(16), "compressed HET"),
        (b"", "no FITS file among the tape's 0 files"),
    ],
)
def test_what_is_no_image_is_named(image, message, tmp_path):
    (tmp_path / "x.aws").write_bytes(image)
    with pytest.raises(fs.FormatError, match=message):
        fs.read(tmp_path / "x.aws").run(bytearray())
