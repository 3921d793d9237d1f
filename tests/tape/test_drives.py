"""One set of tests for the simulated drive, and for DeviceDrive over a stand-in for st(4)."""

import pytest
import trio
import trio.testing

import fitsstream as fs
from fitsstream.tape import BadBlockError, DeviceDrive, Reel, SimulatedDrive, TapeSink, read_tape
from tests.support.drives import St
from tests.support.tapes import (
    MARK,
    Bad,
    aws,
    blocks,
    files_of,
    picture,
    section,
    simh,
    simh_frames,
    unlabelled,
    volume,
    whole,
)

A, B = picture(25, 1), picture(3, 2)


@pytest.fixture(params=["tap", "aws", "st"])
def load(request, tmp_path, devices):
    """Gives a drive that holds these frames."""
    opened = []

    def load(frames=(), protected=False):
        if request.param == "st":
            devices.append(St(frames, protected))
            opened.append(DeviceDrive(f"/dev/nst{len(opened)}"))
        else:
            path = tmp_path / f"{len(opened)}.{request.param}"
            path.write_bytes({"tap": simh, "aws": aws}[request.param](frames))
            opened.append(SimulatedDrive(path, write_protected=protected))
        return opened[-1]

    yield load
    for drive in opened:
        drive.close()


async def rest(drive):
    return [] if (frame := await drive.read()) is None else [frame, *await rest(drive)]


FRAMES = [b"a", b"bb", MARK, b"ccc", MARK, MARK, b"d"]


@pytest.mark.anyio
async def test_what_is_written_is_read(load):
    drive = load()
    assert drive.at_beginning
    for frame in FRAMES:
        await (drive.write(frame) if frame else drive.write_mark())
    assert not drive.at_beginning
    await drive.rewind()
    assert drive.at_beginning
    assert await rest(drive) == FRAMES
    assert await drive.read() is None


@pytest.mark.anyio
async def test_spacing(load):
    drive = load(FRAMES)
    assert await drive.space_blocks(1)
    assert await drive.read() == b"bb"
    assert await drive.space_blocks(-2)
    assert drive.at_beginning
    assert not await drive.space_blocks(-1)
    assert not await drive.space_blocks(5)  # stops beyond the mark
    assert await drive.read() == b"ccc"
    assert not await drive.space_blocks(-2)  # and before it
    assert await drive.read() == MARK
    assert await drive.space_files(2)
    assert await drive.read() == b"d"
    assert await drive.space_files(-3)
    assert await rest(drive) == FRAMES[2:]
    assert not await drive.space_files(-4)
    assert drive.at_beginning
    assert not await drive.space_files(4)
    assert await drive.read() is None


@pytest.mark.anyio
async def test_a_write_cuts_off_what_follows(load):
    drive = load(FRAMES)
    await drive.space_blocks(1)
    await drive.write(b"new")
    await drive.rewind()
    assert await rest(drive) == [b"a", b"new"]


@pytest.mark.anyio
async def test_write_protection(load):
    drive = load(FRAMES, protected=True)
    for attempt in (drive.write(b"x"), drive.write_mark(), fs.read(B).write(drive, overwrite=True)):
        with pytest.raises(fs.TransportError, match="write-protected"):
            await attempt
    assert await rest(drive) == FRAMES


@pytest.mark.anyio
async def test_a_drive_is_a_sink_and_a_source(load):
    drive, out = load(), bytearray()
    await fs.read(A).write(drive)
    with pytest.raises(fs.TransportError, match="not blank"):
        await fs.read(B).write(drive)
    await fs.read(B).write(TapeSink(drive, append=True, blocking_factor=1))
    await drive.rewind()
    assert await rest(drive) == unlabelled(A, blocks(B, 2880))
    await fs.read(drive).write(out)
    assert out == A + B
    await fs.read(B).write(drive, overwrite=True)
    await drive.rewind()
    assert await rest(drive) == unlabelled(B)


@pytest.mark.parametrize("before", [[], unlabelled(B), volume("V", section("OLD", B))])
def test_a_failed_write_leaves_a_tape_of_whole_files(load, before):
    drive = load(before)
    with pytest.raises(fs.TruncatedError):
        fs.read(B, A[:60000]).run(TapeSink(drive, append=True))
    assert whole(drive) == [B] * (2 if before else 1)


def test_a_failure_before_any_file_costs_a_drive_nothing(load):
    drive = load(unlabelled(B))
    with pytest.raises(fs.FormatError):
        fs.read(b"no FITS").run(TapeSink(drive, label="NEW"), overwrite=True)
    assert whole(drive) == [B]


def test_an_empty_labelled_file_does_not_end_the_tape(load):
    drive = load(volume("V", section("EMPTY", []), section("B", B, 2)))
    assert whole(drive, codes=["short-file"]) == [B]


@pytest.mark.anyio
async def test_injected_bad_blocks(tmp_path):
    (tmp_path / "x.aws").write_bytes(aws(FRAMES))
    with SimulatedDrive(tmp_path / "x.aws", bad_blocks=[3]) as drive:
        await drive.space_files(1)
        with pytest.raises(BadBlockError) as caught:
            await drive.read()
        assert caught.value.size == 3
        assert await rest(drive) == FRAMES[4:]
        await drive.rewind()
        assert await drive.space_files(3)


async def capacity(size, **reel):
    """The blocks that start before the end-of-tape marker."""
    with SimulatedDrive(reel=Reel(**reel)) as drive:
        count = 0
        while not drive.at_end:
            await drive.write(bytes(size))
            count += 1
        return count


@pytest.mark.anyio
async def test_density_gaps_and_blocking_decide_what_fits():
    # Ten feet are 120 inches. At 1600 bpi, a record and its gap are 2.4, and ten records 18.6.
    assert await capacity(2880, feet=9.99, density=1600) == 50
    assert await capacity(28800, feet=9.99, density=1600) == 7
    assert await capacity(2880, feet=10, density=800) == 29  # 4.2 inches each
    assert await capacity(2880, feet=10, density=6250) == 158  # 0.7608
    assert await capacity(2880, feet=9.99, density=1600, gap=1.2) == 40


@pytest.mark.anyio
async def test_the_tape_ends_25_feet_after_its_marker():
    with SimulatedDrive(reel=Reel(feet=1, density=800, gap=0)) as drive:
        await drive.write(bytes(800 * 12 * 26))
        assert (drive.feet, drive.at_end) == (26, True)
        with pytest.raises(fs.TransportError, match="run off its reel"):
            await drive.write(b"x")


def test_speed_is_spent_on_the_loops_clock():
    async def main():
        with SimulatedDrive(reel=Reel(density=1600), speed=75) as drive:
            start = trio.current_time()
            for _ in range(10):
                await drive.write(bytes(28800))
            written = trio.current_time()
            await drive.rewind()
            return written - start, trio.current_time() - written

    times = trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    assert times == pytest.approx((186 / 75, 186 / 75))


@pytest.mark.parametrize("label", [None, "CART"])
@pytest.mark.parametrize("size", [512, 5760])
def test_a_fixed_block_drive_gets_fill_and_gives_none_back(label, size, tmp_path):
    with SimulatedDrive(tmp_path / "x.tap", block_size=size) as drive:
        fs.read(A, B).run(TapeSink(drive, label=label))
        assert whole(drive) == [A, B]
    assert {len(frame) for frame in simh_frames((tmp_path / "x.tap").read_bytes())} == {0, size}


@pytest.mark.parametrize(
    "make",
    [
        lambda: Reel(density=556),
        lambda: Reel(feet=0),
        lambda: SimulatedDrive("x.tap.gz"),
        lambda: SimulatedDrive("x.fits"),
        lambda: SimulatedDrive(speed=0),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match=r"expected|must|needs"):
        make()


def test_a_device_is_known_by_its_path(devices):
    devices.append(St())
    fs.read(A, B).run("/dev/nst0")
    assert devices[0].frames == unlabelled(A, B)
    assert [data for _, data in files_of(fs.read("/dev/nst0"))[0]] == [A, B]


def test_a_device_goes_on_to_the_next_at_enospc(devices):
    devices += St(room=10), St(room=10), St()
    fs.read(A, B).run(
        TapeSink("/dev/nst0", "/dev/nst1", "/dev/nst2", label="R1", blocking_factor=2)
    )
    assert [each.frames[0][:6] for each in devices] == [b"VOL1R1", b"VOL1R2", b"VOL1R3"]
    assert whole("/dev/nst0", "/dev/nst1", "/dev/nst2") == [A, B]


def test_a_device_in_fixed_block_mode(devices):
    devices.append(St(block_size=1024))
    fs.read(B).run("/dev/nst0")
    assert devices[0].frames == unlabelled(blocks(B.ljust(9 * 1024, b"\0"), 1024))
    assert whole("/dev/nst0") == [B]


def test_a_block_beyond_the_buffer_is_read_again(devices):
    data = picture(100)
    devices.append(St(unlabelled([data])))
    assert whole("/dev/nst0") == [data]


def test_a_devices_bad_block_costs_one_file(devices):
    first, _, third = blocks(A)
    devices.append(St(unlabelled([first, Bad(), third], B)))
    files, warnings, error = files_of(read_tape("/dev/nst0"))
    assert files == [("file0002", B)]
    assert str(warnings[0]) == "/dev/nst0 (file 1), HDU 0: block 2 cannot be read [bad-block]"
    assert isinstance(error, fs.FormatError)


def test_a_device_that_only_fails_is_given_up(devices):
    devices.append(St([Bad()] * 1000))
    assert isinstance(files_of(read_tape("/dev/nst0"))[2], fs.TransportError)
    assert devices[0].at == 101


def test_a_file_is_no_device(tmp_path):
    (tmp_path / "plain").touch()
    with pytest.raises(fs.TransportError, match="cannot use it as a tape drive"):
        DeviceDrive(tmp_path / "plain")
