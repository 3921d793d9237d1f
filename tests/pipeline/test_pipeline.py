import pickle
from dataclasses import replace

import anyio
import pytest

import fitsstream as fs
from fitsstream.stages import checksum, history, select, set, tap
from tests.support import assert_valid, headers_of, piped, primary, ragged, sample_file

pytestmark = pytest.mark.anyio
DATA = sample_file()


@fs.stage
async def tag(events, site):
    async for event in events:
        if isinstance(event, fs.HeaderEvent):
            event.header["SITE"] = site
        yield event


@fs.stage
async def logged(events, log, name):
    try:
        async for event in events:
            yield event
    finally:
        await anyio.sleep(0)  # closing is shielded, so this works after a cancellation too
        log.append(name)


async def endless(log):
    try:
        while True:
            log.append("read")
            yield DATA
    finally:
        log.append("source")


async def test_the_report():
    report = await fs.read(DATA, primary("A       = text")).write(bytearray())
    assert (report.files, report.hdus, report.bytes) == (2, 5, len(DATA) + 2880)
    assert [(each.code, each.hdu) for each in report.warnings] == [("unquoted-value", 0)]


async def test_a_recipe_can_be_pickled_and_run_twice():
    stage = pickle.loads(pickle.dumps(select("SCI") | set(A=1) | history("x") | tag("north")))
    pipeline, first, second = fs.read(DATA) | stage, bytearray(), bytearray()
    await pipeline.write(first)
    await pipeline.write(second)
    assert first == second
    assert [header["SITE"] for header in headers_of(first)] == ["north"] * 3


async def test_blocking_calls_work_inside_a_running_loop():
    assert piped(DATA) == DATA
    with (fs.read(DATA) | select(0)).events() as events:
        assert [type(event).__name__ for event in events][-2:] == ["HDUEnd", "FileEnd"]


@pytest.mark.parametrize("leave", ["break", "cancel", "raise"])
async def test_leaving_closes_everything_downstream_first(leave):
    log = []
    pipeline = fs.read(endless(log)) | logged(log, "first") | logged(log, "second")
    with anyio.CancelScope() as scope:
        try:
            async with pipeline.events() as events:
                await anext(events)
                if leave == "cancel":
                    scope.cancel()
                    await anyio.sleep(1)
                if leave == "raise":
                    raise KeyError("mine")
        except KeyError:
            log.append("bare error")
    closed = [each for each in log if each != "read"]
    assert closed == ["second", "first", "source"] + ["bare error"] * (leave == "raise")


def test_leaving_a_blocking_loop_closes_everything():
    log = []
    with (fs.read(endless(log)) | logged(log, "stage")).events() as events:
        next(events)
    assert [each for each in log if each != "read"] == ["stage", "source"]


async def test_read_ahead_is_there_and_is_bounded():
    log = []
    async with fs.read(endless(log), read_ahead=3).events() as events:
        await anext(events)
        await anyio.wait_all_tasks_blocked()
        assert len(log) == 1 + 3


async def test_a_slow_sink_slows_the_source():
    log = []

    async def stalled(data):
        await anyio.sleep_forever()

    async with anyio.create_task_group() as group:
        group.start_soon(fs.read(endless(log)).write, stalled)
        await anyio.wait_all_tasks_blocked()
        assert len(log) * len(DATA) < 3 << 20
        group.cancel_scope.cancel()


async def test_a_header_reaches_the_sink_before_its_data_is_sent():
    arrived = anyio.Event()

    async def source():
        yield DATA[:2880]
        await arrived.wait()
        yield DATA[2880:]

    with anyio.fail_after(10):
        report = await fs.read(source()).write(lambda data: arrived.set())
    assert report.hdus == 4


async def test_a_source_in_memory_can_be_cancelled():
    def forever():
        while True:
            yield DATA

    with anyio.move_on_after(0.05) as scope:
        await fs.read(forever()).write(len)
    assert scope.cancelled_caught


async def test_errors_arrive_bare_and_in_their_turn():
    async def failing():
        yield DATA
        raise ConnectionResetError(104, "Connection reset by peer")

    seen = []
    with pytest.raises(fs.TransportError, match="cannot read: Connection reset"):
        await (fs.read(failing()) | tap(seen.append)).write(bytearray())
    assert sum(isinstance(event, fs.HDUEnd) for event in seen) == 4
    with pytest.raises(ZeroDivisionError):
        await (fs.read(DATA) | tap(lambda event: 1 / 0)).write(bytearray())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda event: None if isinstance(event, fs.DataEvent) else event, "0 and 0 came"),
        (lambda event: None if isinstance(event, fs.FileEnd) else event, "before FileEnd"),
        (lambda event: b"bytes", "faulty yielded bytes"),
    ],
)
async def test_a_faulty_stage_gets_an_error_and_no_file(change, message, tmp_path):
    @fs.stage
    async def faulty(events):
        async for event in events:
            if event := change(event):
                yield event

    with pytest.raises(fs.StageError, match=message):
        await (fs.read(DATA) | faulty()).write(tmp_path / "out.fits")
    assert list(tmp_path.iterdir()) == []


def test_mistakes_in_composing():
    with pytest.raises(TypeError, match=r"as in checksum\(\)"):
        fs.read(DATA) | checksum
    with pytest.raises(TypeError, match="site"):
        tag()
    with pytest.raises(fs.StageError, match="async generator"):
        fs.stage(len)


@pytest.mark.parametrize("stages", [(checksum(), tag("x")), (checksum(), tag("x"), checksum())])
def test_an_edit_to_a_provisional_header_reaches_the_final_one(stages, tmp_path):
    out = piped(ragged(DATA), *stages)
    assert [header["SITE"] for header in headers_of(out)] == ["x"] * 4
    assert out == piped(piped(DATA, checksum()), *stages[1:])
    assert_valid(out, tmp_path)


def test_a_stage_may_change_the_size_of_the_data(tmp_path):
    @fs.stage
    async def doubled(events):
        async for event in events:
            if isinstance(event, fs.HeaderEvent):
                header, size = event.header, 0
                event = replace(event, provisional=True)
            elif isinstance(event, fs.DataEvent):
                size += 2 * len(event.data)
                event = fs.DataEvent(bytes(event.data) * 2)
            elif isinstance(event, fs.HDUEnd):
                header["NAXIS1"] = size
                event = replace(event, header=header)
            yield event

    out = piped(primary(axes=(1500,), data=b"x" * 1500), doubled(), set(A=1))
    assert out[2880:] == (b"x" * 3000).ljust(5760, b"\0")
    assert_valid(out, tmp_path)


async def test_a_stage_can_warn():
    @fs.stage
    async def fussy(events):
        async for event in events:
            if isinstance(event, fs.HeaderEvent) and event.index == 2:
                events.warn("too-small", "ten pixels")
            yield event

    report = await (fs.read(DATA) | fussy()).write(len)
    assert list(map(str, report.warnings)) == ["<bytes>, HDU 2, byte 14400: ten pixels [too-small]"]
    with pytest.raises(fs.FormatError, match="too-small"):
        await (fs.read(DATA, strict=True) | fussy()).write(len)


async def test_merge_switches_only_between_files():
    async def slowly(data):
        for chunk in ragged(data):
            await anyio.sleep(0)
            yield chunk

    other, out = primary(axes=(9000,), data=b"x" * 9000), bytearray()
    await fs.merge(slowly(DATA * 3), fs.read(slowly(other * 3)) | select(0)).write(out)
    assert (out.count(DATA), out.count(other), len(out)) == (3, 3, 3 * len(DATA + other))


async def test_merge_is_not_held_up_by_an_idle_input_and_closes_it():
    log = []

    async def idle():
        try:
            await anyio.sleep_forever()
            yield b""
        finally:
            log.append("closed")

    with pytest.raises(fs.TruncatedError):
        await (fs.merge(idle(), DATA + DATA[:99]) | tap(log.append)).write(len)
    assert fs.FileEnd() in log
    assert log[-1] == "closed"
