import re
import subprocess

import pytest

import fitsstream as fs
from fitsstream.tape import Reel, TapeSink, read_tape
from fitsstream.tape.labels import next_volume
from tests.support import tool
from tests.support.tapes import (
    MARK,
    Bad,
    aws,
    blocks,
    file_label,
    files_of,
    label,
    picture,
    section,
    simh,
    simh_frames,
    unlabelled,
    volume,
    whole,
)

A, B, C = picture(35, 1), picture(3, 2), picture(12, 3)


@pytest.mark.parametrize("build", [simh, aws])
@pytest.mark.parametrize("code", ["ascii", "cp037"])
def test_labels_name_the_files(build, code):
    sections = section("M31.FITS", A, encoding=code), section("M33", B, 2, encoding=code)
    image = build(volume("NIGHT1", *sections, encoding=code))
    assert files_of(read_tape(image)) == ([("M31.FITS", A), ("M33", B)], [], None)


def test_optional_labels_may_be_absent_or_present():
    opening = [label("VOL1X"), label("UVL1 mine"), file_label("HDR1", "B"), MARK]
    closing = [file_label("EOF1", "B", count=1), label("EOF3"), label("UTLa mine"), MARK]
    second = section("C", C, 2)
    second[2:2] = [label("HDR3"), label("HDR9"), label("UHL1 mine")]
    assert whole(simh([*opening, B, MARK, *closing, *second, MARK])) == [B, C]


def test_the_labels_that_are_written(tmp_path):
    (tmp_path / "m31.fits").write_bytes(C)
    fs.read(tmp_path / "m31.fits").run(TapeSink(out := bytearray(), label="n1", blocking_factor=5))
    vol1, hdr1, hdr2, mark, *data, eof1, eof2, last, end = simh_frames(bytes(out))
    assert [mark, *data, last, end] == [MARK, *blocks(C, 14400), MARK, MARK, MARK]
    assert vol1 == b"VOL1N1".ljust(79) + b"3"
    fields = rb"M31\.FITS {9}N1 {4}000100010001000\d{5} 00000 %06dFITSSTREAM {10}"
    assert re.fullmatch(b"HDR1" + fields % 0, hdr1)
    assert re.fullmatch(b"EOF1" + fields % 3, eof1)
    assert (hdr2[:15], eof2[:15], len(hdr2)) == (b"HDR2F1440002880", b"EOF2F1440002880", 80)


@pytest.mark.parametrize("count", [1, 3])
def test_a_wrong_block_count_is_damage(count):
    image = simh(volume("V", section("C", C, count=count), section("B", B, 2)))
    files, (warning,), error = files_of(read_tape(image))
    assert files == [("B", B)]
    assert warning.code == "block-count"
    assert f"counts {count} blocks, but 2 were read" in warning.message
    assert "(file 1)" in str(error)


def test_a_missing_trailer_is_damage():
    image = simh(volume("V", section("C", C)[:-3], section("B", B, 2)))
    files, (warning,), _ = files_of(read_tape(image))
    assert (files, warning.code) == ([("B", B)], "block-count")


@pytest.mark.parametrize(("spoilt", "name"), [(0, "C"), (1, "file0001"), (7, "C")])
def test_a_bad_label_costs_no_data(spoilt, name):
    frames = volume("V", section("C", C), section("B", B, 2))
    frames[spoilt] = Bad(frames[spoilt])
    files, warnings, error = files_of(read_tape(simh(frames)))
    assert (files, error) == ([(name, C), ("B", B)], None)
    assert [each.code for each in warnings] == ["bad-label"]


def test_a_labelled_tape_cut_at_any_frame_is_an_error_but_between_files():
    frames = volume("V", section("C", C), section("B", B, 2))
    for count in range(2, len(frames)):
        image = simh(frames[:count])
        files, warnings, error = files_of(read_tape(image))
        assert len(files) == (count >= 10) + (count >= 18)
        if count in (10, 18):
            assert [each.code for each in warnings] == ["no-end-of-tape"]
        else:
            assert (type(error), error.offset) == (fs.TruncatedError, len(image))


@pytest.fixture
def reels():
    parts = blocks(A)
    return [
        simh(volume("V1", section("B", B), section("A", parts[:1], 2, 1, "EOV"))),
        aws(volume("V2", section("A", parts[1:3], 2, 2, "EOV"))),
        simh(volume("V3", section("A", parts[3:], 2, 3), section("C", C, 3))),
    ]


def test_a_file_goes_on_over_volumes(reels):
    assert whole(*reels) == whole(*([each] for each in reels)) == [B, A, C]


@pytest.mark.parametrize(
    ("order", "kept", "message"),
    [
        (
            (0, 2, 1),
            [B, C],
            r"out of order: expected section 2, .*\(volume V3\) has section 3 of 'A'",
        ),
        ((1, 2), [C], r"\(volume V2\) has section 2 of 'A', .* out of order, or one is missing"),
        ((2, 0, 1), [C, B], "section 2 did not come before: the volumes are out of order"),
        ((0,), [B], "no volume with section 2 was given"),
    ],
)
def test_volumes_out_of_order_are_named_as_such(reels, order, kept, message):
    files, _, error = files_of(read_tape(*(reels[n] for n in order)))
    assert [data for _, data in files] == kept
    assert re.search(message, str(error))


def test_a_full_reel_is_closed_with_eov(tmp_path):
    outs = [bytearray() for _ in range(4)]
    fs.read(A).run(TapeSink(*outs, label="V09", reel=Reel(feet=3, density=1600)))
    first, second, *unused = (simh_frames(bytes(out)) for out in outs)
    assert unused == [[], []]
    assert [frame[:4] for frame in first[-6:]] == [first[5][:4], b"", b"EOV1", b"EOV2", b"", b""]
    assert (first[-4][27:31], first[-4][54:60]) == (b"0001", b"000002")
    assert (second[0][:7], second[1][21:35]) == (b"VOL1V10", b"V09   00020001")
    assert (second[-4][:4], second[-4][54:60]) == (b"EOF1", b"000002")
    assert first[4:6] + second[4:6] == blocks(A)


@pytest.mark.parametrize(("name", "message"), [(None, "only a labelled"), ("V", "no further")])
def test_running_out_of_tape_leaves_no_image(name, message, tmp_path):
    with pytest.raises(fs.TransportError, match=f"the reel is full.*{message}"):
        fs.read(A).run(TapeSink(tmp_path / "x.tap", label=name, reel=Reel(feet=1)))
    assert list(tmp_path.iterdir()) == []


def test_volume_names_count_on():
    names = ["VOL001", "A9", "NIGHT", "SURVEY", "TAPE99"]
    assert list(map(next_volume, names)) == ["VOL002", "A10", "NIGHT2", "SURVE2", "TAP100"]


@pytest.mark.parametrize("name", ["x.tap", "x.aws", "x.aws.gz"])
@pytest.mark.parametrize("volume_name", [None, "V1"])
def test_append(name, volume_name, tmp_path):
    path = tmp_path / name
    fs.read(A).run(TapeSink(path, label=volume_name, append=True))
    fs.read(B, C).run(TapeSink(path, append=True))
    names = ["BYTES.FITS"] * 3 if volume_name else ["file0001", "file0002", "file0003"]
    assert files_of(fs.read(path)) == (list(zip(names, [A, B, C], strict=True)), [], None)


def test_append_keeps_the_code_the_set_and_the_sequence(tmp_path):
    old = volume("V", section("C", C, 7, encoding="cp037"), encoding="cp037")
    (path := tmp_path / "x.tap").write_bytes(simh(old))
    fs.read(B).run(TapeSink(path, append=True))
    frames = simh_frames(path.read_bytes())
    assert frames[: len(old) - 1] == old[:-1]
    assert frames[len(old) - 1].decode("cp037")[:35] == "HDR1BYTES.FITS       SET00100010008"


def test_append_to_a_tape_that_hercules_initialised(tmp_path):
    path = tmp_path / "new.aws"
    subprocess.run([tool("hetinit"), "-d", path, "IBM001"], check=True, capture_output=True)
    fs.read(C).run(TapeSink(path, append=True, label="IBM001"))
    assert whole(path) == [C]
    subprocess.run([tool("hetget"), path, tmp_path / "got", "1"], check=True, capture_output=True)
    assert (tmp_path / "got").read_bytes() == C


@pytest.mark.parametrize(
    ("old", "name", "message"),
    [
        (simh(unlabelled(B)), "V", "the tape has no labels"),
        (simh(volume("OTHER", section("B", B))), "V", "the tape is OTHER"),
        (simh(volume("V", section("B", B, trailer="EOV"))), None, "on another volume"),
        (simh(unlabelled(B))[:-100], None, "the image ends"),
        (simh(unlabelled(B, [], B)), None, "appending would drop it"),
    ],
    ids=["unlabelled", "another", "continued", "cut", "more"],
)
def test_a_refused_append_leaves_the_image_alone(old, name, message, tmp_path):
    (path := tmp_path / "x.tap").write_bytes(old)
    with pytest.raises(fs.FitsError, match=message):
        fs.read(C).run(TapeSink(path, label=name, append=True))
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [old]
