import gc
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.stages import checksum
from fitsstream.tape import SimulatedDrive, read_tape
from tests.support import assert_valid, astropy_open, extension, headers_of, noise, piped, primary
from tests.support.tapes import (
    MARK,
    Bad,
    blocks,
    files_of,
    picture,
    section,
    simh,
    unlabelled,
    volume,
)

GOOD = picture(3)
SIZE = 7 * 2880 - 100
DATA = {name: noise(SIZE, seed) for seed, name in enumerate(["ONE", "TWO", "THREE"])}
# Records: the primary is 1, and the extensions are 2-9, 10-17 and 18-25. Two make a block.
FILE = primary() + b"".join(
    extension("IMAGE", axes=(SIZE,), data=data, EXTNAME=name) for name, data in DATA.items()
)
BLOCKS = blocks(FILE, 5760)


def spoilt(changes, frames=BLOCKS):
    """Block numbers count from 1, and None drops the block."""
    changed = [changes.get(n, frame) for n, frame in enumerate(frames, 1)]
    return [frame for frame in changed if frame is not None]


def between_good_files(frames):
    return simh(unlabelled(GOOD, frames, GOOD))


def salvaged(frames):
    files, warnings, error = files_of(read_tape(between_good_files(frames), salvage=True))
    assert isinstance(error, fs.FormatError)
    assert warnings[-1].code == "salvaged"
    assert [files[0][1], files[-1][1]] == [GOOD, GOOD]
    return files[1][1]


def with_zeros(data, start, stop):
    return data[:start] + bytes(stop - start) + data[stop:]


def read_back(data):
    """By astropy: each HDU's data and HISTORY."""
    with astropy_open(data) as hdus:
        return {
            hdu.name: (
                np.asarray(hdu.data).tobytes() if hdu.size else b"",
                list(hdu.header.get("HISTORY", [])),
            )
            for hdu in hdus
        }


@pytest.mark.parametrize("as_source", [bytes, lambda image: [image]], ids=["stored", "streamed"])
@pytest.mark.parametrize(
    ("changes", "code", "hdu", "message"),
    [
        ({7: Bad(BLOCKS[6])}, "bad-block", 2, "block 7 cannot be read"),
        ({3: Bad(), 4: Bad()}, "bad-block", 1, "each of blocks 3-4 cannot be read"),
        ({1: Bad()}, "bad-block", 0, "block 1 cannot be read"),
        ({7: BLOCKS[6][:-30]}, "short-block", 2, "block 7 has 5730 bytes, where others have 5760"),
        ({7: BLOCKS[6][:2880]}, "short-block", 2, "block 7 has 2880 bytes"),
        ({12: BLOCKS[11][:-30]}, "short-block", 3, "block 12 has 5730 bytes"),
        ({5: BLOCKS[4][:2880]}, "short-block", 2, "block 5 has 2880 bytes"),
        ({13: BLOCKS[12][:1000]}, "short-block", 3, "block 13, of 1000 bytes, is the last"),
        ({13: BLOCKS[12][:-1]}, "short-block", 3, "ends within fill"),
        ({13: None}, "damaged-file", 3, "the input ends after 17280 of 20060 data bytes"),
        ({5: BLOCKS[4].replace(b"BITPIX", b"BITPIK")}, "damaged-file", 2, "no BITPIX"),
    ],
)
def test_damage_is_placed_and_costs_one_file(as_source, changes, code, hdu, message):
    image = between_good_files(spoilt(changes))
    files, (warning,), error = files_of(read_tape(as_source(image)))
    assert files == [("file0001", GOOD), ("file0003", GOOD)]
    assert (warning.code, warning.hdu) == (code, hdu)
    assert warning.source.endswith("(file 2)")
    assert message in warning.message
    assert type(error) is fs.FormatError
    assert message in str(error)


def test_each_fault_has_its_own_hdu():
    image = between_good_files(spoilt({3: BLOCKS[2][:77], 7: Bad(), 11: Bad(BLOCKS[10])}))
    warnings = files_of(read_tape(image))[1]
    assert sorted((each.hdu, each.code) for each in warnings) == [
        (1, "short-block"),
        (2, "bad-block"),
        (3, "bad-block"),
    ]


def test_a_damaged_tape_commits_no_single_file(tmp_path):
    image = simh(unlabelled(GOOD, spoilt({2: Bad()}), GOOD, spoilt({2: Bad()})))
    with pytest.raises(fs.FormatError, match="the damaged files are 2, 4"):
        read_tape(image, salvage=True).run(tmp_path / "out.tap")
    assert list(tmp_path.iterdir()) == []


def test_strict_stops_at_the_damage():
    files, _, error = files_of(read_tape(between_good_files(spoilt({2: Bad()})), strict=True))
    assert len(files) == 1
    assert "[bad-block]" in str(error)


@pytest.mark.parametrize(
    ("changes", "start", "stop"),
    [
        ({7: Bad(BLOCKS[6])}, 5760, 11520),
        ({7: Bad()}, 5760, 11520),
        ({7: Bad(b"scrap")}, 5760, 11520),
        ({6: Bad(), 7: Bad()}, 0, 11520),
        ({7: BLOCKS[6][:101]}, 5861, 11520),
        ({7: BLOCKS[6][:2880]}, 8640, 11520),
    ],
)
def test_salvage_zeroes_what_was_lost_and_says_so(changes, start, stop, tmp_path):
    saved = salvaged(spoilt(changes))
    assert read_back(saved) == {
        "PRIMARY": (b"", []),
        "ONE": (DATA["ONE"], []),
        "TWO": (
            with_zeros(DATA["TWO"], start, stop),
            [f"Salvaged: data bytes {start + 1}-{stop} were lost, and are zero"],
        ),
        "THREE": (DATA["THREE"], []),
    }
    assert_valid(saved, tmp_path)


@pytest.mark.parametrize(
    ("last", "start"), [(Bad(), 17280), (Bad(BLOCKS[12]), 17280), (BLOCKS[12][:9], 17289)]
)
def test_salvage_of_the_last_block(last, start):
    data, history = read_back(salvaged(spoilt({13: last})))["THREE"]
    assert data == with_zeros(DATA["THREE"], start, SIZE)
    assert f"data bytes {start + 1}-{SIZE} were lost" in history[0]


def test_a_lost_header_costs_its_hdu_only(tmp_path):
    saved = salvaged(spoilt({5: Bad()}))
    found = read_back(saved)
    assert list(found) == ["PRIMARY", "ONE", "THREE"]
    assert found["THREE"] == (DATA["THREE"], [])
    assert found["ONE"] == (
        with_zeros(DATA["ONE"], 17280, SIZE),
        [
            "Salvaged: data bytes 17281-20060 were lost, and are zero",
            "Salvaged: HDUs after this one were lost with tape block 5",
        ],
    )
    assert_valid(saved, tmp_path)


def test_a_lost_primary_gets_a_stand_in(tmp_path):
    saved = salvaged(spoilt({1: Bad()}))
    found = read_back(saved)
    assert list(found) == ["PRIMARY", "TWO", "THREE"]
    assert "the primary HDU was lost" in found["PRIMARY"][1][0]
    assert_valid(saved, tmp_path)


def test_nothing_is_made_of_a_file_without_a_header():
    image = between_good_files(spoilt({1: Bad()}, blocks(picture(25))))
    files, warnings, _ = files_of(read_tape(image, salvage=True))
    assert [name for name, _ in files] == ["file0001", "file0003"]
    assert warnings[-1].message == "no HDU could be saved"


def test_a_loss_whose_place_is_unknown_is_not_filled():
    found = read_back(salvaged(spoilt({11: None})))
    assert list(found) == ["PRIMARY", "ONE", "TWO"]
    assert "incomplete, and is left out" in found["TWO"][1][0]


def test_data_that_may_have_slipped_says_so():
    image = simh(volume("V", section("F", spoilt({3: None}), count=13)))
    ((_, saved),), _, _ = files_of(read_tape(image, salvage=True))
    found = read_back(saved)
    assert "may be out of place" in found["ONE"][1][0]
    assert found["THREE"][0] == DATA["THREE"]


def test_salvage_of_a_cut_image():
    image = simh([GOOD, MARK, *BLOCKS[:7]])[:-3000]
    files, _, error = files_of(read_tape(image, salvage=True))
    assert (type(error), error.offset) == (fs.TruncatedError, len(image))
    data, history = read_back(files[1][1])["TWO"]
    assert data == with_zeros(DATA["TWO"], 5760, SIZE)
    assert "HDUs may be missing" in history[1]


def test_a_header_cannot_ask_for_endless_zeros():
    image = simh([primary(axes=(1 << 50,))])
    assert files_of(read_tape(image, salvage=True))[0] == []


def test_salvage_leaves_no_stale_sums(tmp_path):
    frames = blocks(piped(FILE, checksum()), 2880)
    saved = salvaged(spoilt({10: Bad(), 20: Bad()}, frames))
    assert ["CHECKSUM" in header for header in headers_of(saved)] == [True, True, False]
    assert_valid(saved, tmp_path)


def test_history_may_need_another_header_record():
    full = primary(*["COMMENT full"] * 30, axes=(9000,), data=noise(9000))
    saved = salvaged(spoilt({3: Bad()}, blocks(full, 2880)))
    assert len(saved) == len(full) + 2880
    assert read_back(saved)["PRIMARY"][0] == with_zeros(noise(9000), 2880, 5760)


@pytest.mark.anyio
async def test_salvage_from_a_drive_through_a_stage(tmp_path):
    with SimulatedDrive(bad_blocks=[2]) as drive:
        await fs.read(picture(25), GOOD).write(drive)
        with pytest.raises(fs.FormatError, match="block 2 cannot be read"):
            await (read_tape(drive, salvage=True) | checksum()).write(tmp_path)
    saved = (tmp_path / "file0001.fits").read_bytes()
    assert saved[2880:] == with_zeros(picture(25), 28800, 57600)[2880:]
    assert (tmp_path / "file0002.fits").exists()
    assert_valid(saved, tmp_path)


def _harm(n):
    block = BLOCKS[n - 1]
    most = len(block) - (101 if n == len(BLOCKS) else 1)  # a file with no fill at all is whole
    harms = st.sampled_from([Bad(), Bad(block)]) | st.integers(1, most).map(
        lambda size: block[:size]
    )
    return st.tuples(st.just(n), harms)


@given(st.lists(st.integers(1, len(BLOCKS)).flatmap(_harm), min_size=1, max_size=3).map(dict))
def test_every_salvaged_byte_is_true_or_declared(changes):
    image = between_good_files(spoilt(changes))
    assert [data for _, data in files_of(read_tape(image))[0]] == [GOOD, GOOD]
    files, _, error = files_of(read_tape(image, salvage=True))
    assert error is not None
    for name, (data, history) in read_back(files[1][1]).items():
        if name in DATA:
            expected = DATA[name]
            for first, last in re.findall(r"bytes (\d+)-(\d+)", " ".join(history)):
                expected = with_zeros(expected, int(first) - 1, int(last))
            assert data == expected


@pytest.mark.parametrize("lost", [1, 100, 2880, 8800, 20000])
def test_a_short_first_block_of_two_has_no_other_to_be_measured_by(lost):
    first, second = blocks(picture(14))
    image = between_good_files([first[:-lost], second])
    files, _, error = files_of(read_tape(image, salvage=True))
    assert [data for _, data in files] == [GOOD, GOOD]
    assert "(file 2)" in str(error)


@pytest.mark.parametrize("records", [9, 28])
def test_a_loss_as_long_as_the_next_hdu_does_not_add_up(records):
    data = primary(axes=(records * 2880,), data=noise(records * 2880))
    first, *others = blocks(data + extension("IMAGE", axes=(5760,), data=noise(5760)))
    files, (warning,), _ = files_of(read_tape(between_good_files([first[:-8640], *others])))
    assert (len(files), warning.code, warning.hdu) == (2, "short-block", 0)


def test_files_that_were_read_leave_nothing_for_the_collector():
    # The command line collects rarely, so a cycle for each file would grow with the tape.
    image = simh(unlabelled(*[GOOD, spoilt({1: Bad()}), spoilt({13: None})] * 20))
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is fs.Parser for each in gc.get_objects())
        assert len(files_of(read_tape(image))[0]) == 20
        assert sum(type(each) is fs.Parser for each in gc.get_objects()) == before
    finally:
        gc.enable()
