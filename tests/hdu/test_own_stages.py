"""Stages written with hdu_stage, judged by astropy and fitsverify."""

import io
import sqlite3
import threading
import time

import anyio
import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from tests.support import assert_valid, astropy_open, big_file, piped, ragged, sample_file
from tests.support.backends import Counting, on_every_backend, output_on

PHA = np.random.default_rng(1).integers(0, 1024, 5000).astype("i4")
CUBE = np.arange(3 * 400 * 500, dtype="i4").reshape(3, 400, 500)


def saved(*hdus):
    fits.HDUList(list(hdus)).writeto(file := io.BytesIO(), checksum=True)
    return file.getvalue()


def events_table(count=5000):
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("TIME", "D", "s", array=np.arange(count) / 4),
            fits.Column("PHA", "J", "chan", null=-1, array=PHA[:count]),
            fits.Column("X", "E", coord_type="RA---TAN", array=PHA[:count] / 2),
            fits.Column("V", "PI()", array=[np.arange(n % 4) for n in range(count)]),
        ],
        name="EVENTS",
    )
    table.header.update(TLMAX2=1023, TDMAX2=1023, OBJECT="Crab")
    return table


EVENTS = saved(fits.PrimaryHDU(CUBE[0, :4, :5]), events_table())


@fs.hdu_stage
def brightest(hdu, column: str, *, above: float = 0.0):
    """Keep the rows that are bright in a column."""
    if column not in hdu.columns:
        raise fs.MisfitError(f"it needs a column {column}")
    yield fs.Table((batch[batch[column] > above] for batch in hdu.batches()), header=hdu.header)


@fs.hdu_stage
async def brightest_async(hdu, column: str, *, above: float = 0.0):
    if column not in hdu.columns:
        raise fs.MisfitError(f"it needs a column {column}")
    await anyio.sleep(0)
    kept = (batch[batch[column] > above] async for batch in hdu.batches())
    yield fs.Table(kept, header=hdu.header)


@fs.hdu_stage
def replaced(hdu, make):
    yield from make(hdu)


@on_every_backend
@pytest.mark.parametrize("stage", [brightest, brightest_async])
def test_a_filter_gives_what_where_gives(stage, backend, tmp_path):
    out = output_on(backend, ragged(EVENTS), stage("pha", above=900))
    assert out == piped(EVENTS, stages.where("PHA > 900"))
    assert_valid(out, tmp_path)
    with astropy_open(out) as hdus:
        assert hdus[1].data["PHA"].tolist() == PHA[PHA > 900].tolist()
        assert list(map(len, hdus[1].data["V"])) == (np.flatnonzero(PHA > 900) % 4).tolist()
        assert (hdus[1].header["TLMAX2"], "TDMAX2" in hdus[1].header) == (1023, False)


def test_misfits_pass_unless_they_were_chosen():
    with pytest.raises(fs.MisfitError, match="HDU 0: brightest: it needs a column PHA"):
        piped(EVENTS, brightest("PHA", hdu=0))
    with pytest.raises(fs.StageError, match=r"brightest fits no HDU: .*a column NOPE"):
        piped(EVENTS, brightest("NOPE"))
    with pytest.raises(fs.StageError, match="no HDU matches GTI"):
        piped(EVENTS, brightest("PHA", hdu="GTI"))


def test_a_misfit_after_reading_is_an_error_and_not_half_an_hdu():
    def late(hdu):
        hdu.read()
        raise fs.MisfitError("too faint")
        yield

    with pytest.raises(fs.StageError, match="replaced: too faint; hdu= chooses"):
        piped(EVENTS, replaced(late))


def test_the_misfit_of_an_earlier_stage_is_not_passed_over():
    @fs.stage
    async def picky(events):
        async for event in events:
            if isinstance(event, fs.DataEvent):
                raise fs.MisfitError("not this data")
            yield event

    with pytest.raises(fs.MisfitError, match="not this data"):
        piped(EVENTS, picky(), stages.checksum(), stages.cutout("1:2"))


def test_new_columns_join_those_that_keep_their_keywords(tmp_path):
    def make(hdu):
        batches = (
            {"KEV": b["PHA"] * 0.01, "X": b["X"] + 1, "CHANNEL": b["PHA"], "V": b["V"]}
            for b in hdu.batches()
        )
        yield fs.Table(batches, header=hdu.header, units={"kev": "keV"})

    assert_valid(out := piped(ragged(EVENTS), replaced(make, hdu=1)), tmp_path)
    with astropy_open(out) as hdus:
        header, rows = hdus[1].header, hdus[1].data
        assert rows.names == ["KEV", "X", "CHANNEL", "V"]
        wanted = {
            "TUNIT1": "keV",
            "TCTYP2": "RA---TAN",
            "TUNIT3": "chan",
            "TNULL3": -1,
            "TLMAX3": 1023,
        }
        assert {key: header[key] for key in wanted} == wanted
        assert not {"TLMAX2", "TUNIT2", "TCTYP3", "CHECKSUM", "DATASUM"} & set(header)
        assert np.array_equal(rows["KEV"], PHA * 0.01) and np.array_equal(rows["CHANNEL"], PHA)
        assert rows["V"][7].tolist() == [0, 1, 2]


def test_without_a_header_columns_keep_their_own_keywords_and_nothing_else(tmp_path):
    out = piped(
        EVENTS, replaced(lambda h: [fs.Table((b[:3] for b in h.batches()), name="FEW")], hdu=1)
    )
    assert_valid(out, tmp_path)
    with astropy_open(out) as hdus:
        assert (hdus[1].name, hdus[1].header["TLMAX2"]) == ("FEW", 1023)
        assert "OBJECT" not in hdus[1].header
        assert hdus[1].data["PHA"].tolist() == PHA[:3].tolist()


def test_a_table_with_no_rows_gains_the_new_column_too():
    def make(hdu):
        yield fs.Table(({**b, "TWICE": 2 * b["X"]} for b in hdu.batches()), header=hdu.header)

    with astropy_open(piped(EVENTS, stages.where("PHA < 0"), replaced(make, hdu=1))) as hdus:
        assert (hdus[1].columns.names[-1], len(hdus[1].data)) == ("TWICE", 0)


def test_a_column_cannot_be_changed_in_place_and_then_be_lost():
    def make(hdu):
        for batch in hdu.batches():
            batch["X"][:] = 0
            yield fs.Table(batch, header=hdu.header)

    with pytest.raises(ValueError, match="read-only"):
        piped(EVENTS, replaced(make, hdu=1))


def test_a_table_of_stated_length_is_checked():
    def make(hdu):
        yield fs.Table(({"X": b["X"]} for b in hdu.batches()), rows=4)

    with pytest.raises(fs.StageError, match="was to have 4 rows, but 5000 came"):
        piped(EVENTS, replaced(make, hdu=1))


@on_every_backend
def test_the_slabs_of_a_cube_make_a_cube_again(backend, tmp_path):
    def halve(hdu):
        yield fs.Image((slab.data / 2 for slab in hdu.batches()), header=hdu.header)

    source = saved(fits.PrimaryHDU(CUBE, fits.Header({"BUNIT": "adu", "DATAMAX": 9})))
    assert_valid(out := output_on(backend, source, replaced(halve)), tmp_path)
    with astropy_open(out) as hdus:
        assert len(hdus) == 1 and np.array_equal(hdus[0].data, CUBE / 2)
        assert (hdus[0].header["BUNIT"], "DATAMAX" in hdus[0].header) == ("adu", False)


def test_what_is_yielded_takes_the_role_of_its_place(tmp_path):
    def before(hdu):
        yield fs.Table({"N": [1]}, name="FIRST", header=hdu.header)
        yield hdu

    def after(hdu):
        pixels = hdu.read()
        yield fs.Image(pixels[0], header=hdu.header)
        yield fs.Image(pixels * 2, header=hdu.header, name="TWICE")

    def picture(hdu):
        yield fs.Image(np.bincount(hdu.read()["PHA"]), header=hdu.header)

    for make, hdu, shapes in [
        (before, 0, [None, (1,), (4, 5), (5000,)]),
        (after, 0, [(5,), (4, 5), (5000,)]),
        (lambda hdu: (), 0, [None, (5000,)]),
        (lambda hdu: (), 1, [(4, 5)]),
        (picture, 1, [(4, 5), (1024,)]),
    ]:
        assert_valid(out := piped(EVENTS, replaced(make, hdu=hdu)), tmp_path)
        with astropy_open(out) as hdus:
            assert [getattr(each.data, "shape", None) for each in hdus] == shapes


def marked(hdu):
    hdu.header["SITE"] = "north"
    hdu.header["HISTORY"] = "marked"
    yield hdu


@pytest.mark.parametrize(
    "earlier", [[], [stages.checksum()], [stages.compress()], [stages.where("PHA > 5")]], ids=str
)
def test_an_edit_of_the_header_keeps_the_data_and_its_sums(earlier, tmp_path):
    plain, out = piped(EVENTS, *earlier), piped(EVENTS, *earlier, replaced(marked))
    assert_valid(out, tmp_path)
    options = {"disable_image_compression": True}
    with astropy_open(plain, **options) as old, astropy_open(out, **options) as new:
        assert [each.header["SITE"] for each in new] == ["north"] * len(old)
        for one, other in zip(old, new, strict=True):
            before, after = one.fileinfo(), other.fileinfo()
            size = before["datSpan"]
            assert out[after["datLoc"] :][:size] == plain[before["datLoc"] :][:size]
            assert set(other.header) - set(one.header) == {"SITE", "HISTORY"}


def test_a_stage_sees_through_tiles_and_leaves_them_if_it_passes_them():
    packed = piped(EVENTS, stages.compress())
    assert piped(packed, replaced(lambda hdu: [hdu])) == packed
    out = piped(packed, replaced(lambda hdu: [fs.Image(-hdu.read(), header=hdu.header)], hdu=1))
    with astropy_open(out) as hdus:
        assert type(hdus[1]) is fits.ImageHDU and np.array_equal(hdus[1].data, -CUBE[0, :4, :5])


def test_counts_are_true_once_the_data_has_been_read():
    seen = []

    def count(hdu):
        hdu.header["MINE"] = 1
        seen.append((sum(map(len, hdu.batches())), hdu.header["NAXIS2"], hdu.header["MINE"]))
        return ()

    piped(EVENTS, stages.columns("PHA"), stages.where("PHA > 900"), replaced(count, hdu=1))
    assert seen == [((PHA > 900).sum(), (PHA > 900).sum(), 1)]


def read_then_pass(hdu):
    hdu.read()
    yield hdu


def resize(hdu):
    hdu.header["NAXIS1"] = 1
    yield hdu


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (read_then_pass, "yielded an HDU whose data has streamed past"),
        (lambda hdu: [hdu, hdu], "yielded an HDU whose data has streamed past"),
        (resize, "edited NAXIS1"),
        (lambda hdu: [hdu.read()], "yielded ndarray, not an Image, a Table or the HDU"),
        (lambda hdu: [fs.Table(iter([None]))], "got None"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(fs.StageError, match=message):
        piped(EVENTS, replaced(make, hdu=0))


def test_only_a_generator_of_an_hdu_can_be_a_stage():
    def clash(first, hdu):
        yield first

    with pytest.raises(fs.UsageError, match="must be a generator"):
        fs.hdu_stage(lambda hdu: hdu)
    with pytest.raises(fs.UsageError, match="no other argument named hdu"):
        fs.hdu_stage(clash)
    with pytest.raises(TypeError, match="column"):
        brightest()


@fs.stage(headers_only=True)
async def idle(events):
    async for event in events:
        yield event


@on_every_backend
@pytest.mark.parametrize(
    "stage", [idle(), replaced(marked), stages.decompress(), stages.rebin(1, hdu=2)], ids=str
)
def test_data_that_nobody_wants_is_not_read(stage, backend):
    small = piped(sample_file(), stages.select(2))[2880:]
    file = Counting(big_file(20) + small)
    out = output_on(backend, file, stage, stages.select(2))
    assert file.count < 100_000
    assert out == piped(file.getvalue(), stage, stages.tap(id), stages.select(2))


def test_a_skip_of_an_hdu_that_a_stage_adds_does_not_reach_the_source():
    @fs.stage(headers_only=True)
    async def prefixed(events):
        async for event in events:
            if isinstance(event, fs.HeaderEvent) and event.index == 1:
                extra = event.header.copy()
                extra["NAXIS1"], extra["EXTNAME"] = 0, "EXTRA"
                yield fs.HeaderEvent(extra, offset=event.offset)
                yield fs.HDUEnd()
            yield event

    assert piped(Counting(big_file(3)), prefixed(), stages.drop("EXTRA")) == big_file(3)


def test_hdus_are_counted_anew_after_a_stage_drops_or_adds_one():
    def twice(hdu):
        yield fs.Image(np.zeros(2), name="NEW")
        yield hdu

    @fs.stage
    async def without_the_second(events):
        index = None
        async for event in events:
            index = event.index if isinstance(event, fs.HeaderEvent) else index
            if index != 1:
                yield event

    pipeline = fs.read(sample_file(), sample_file()) | replaced(twice, hdu=2) | without_the_second()
    with pipeline.hdus() as hdus:
        found = [(hdu.index, hdu.name) for hdu in hdus]
    assert found == [(0, "PRIMARY"), (1, "NEW"), (2, "SCI"), (3, "EVENTS")] * 2


@pytest.mark.anyio
@pytest.mark.parametrize("kind", ["generator", "batches", "map_batches"])
async def test_a_users_function_does_not_block_the_loop(kind):
    asked, answered = threading.Event(), threading.Event()

    def slow(value):
        asked.set()
        assert answered.wait(20)
        return value

    async def answer():
        while not asked.is_set():
            await anyio.sleep(0.001)
        answered.set()

    stage = {
        "generator": replaced(lambda hdu: [slow(hdu)], hdu=1),
        "batches": replaced(lambda hdu: [fs.Table(map(slow, hdu.batches()))], hdu=1),
        "map_batches": stages.map_batches(slow, hdu=1),
    }[kind]
    async with anyio.create_task_group() as group:
        group.start_soon(answer)
        assert (await (fs.read(EVENTS) | stage).write(bytearray())).hdus == 2


@pytest.mark.anyio
async def test_a_generator_keeps_one_thread_and_is_closed_on_it():
    closed = []

    def log(hdu):
        database = sqlite3.connect(":memory:")  # which refuses any other thread
        try:
            yield fs.Table(b for b in hdu.batches() if database.execute("select 1"))
        finally:
            closed.append(database.close())

    with anyio.CancelScope() as scope:
        pipeline = fs.read(EVENTS) | replaced(log, hdu=1)
        await (pipeline | stages.tap(lambda e: type(e) is fs.HeapEvent and scope.cancel())).write(
            lambda data: anyio.sleep(0)
        )
    assert closed == [None]


@pytest.mark.anyio
async def test_a_cancellation_reaches_a_generator_that_waits_for_data():
    before, waiting, left = set(threading.enumerate()), threading.Event(), []

    async def stalling():
        yield EVENTS[:20_000]
        while not waiting.is_set():
            await anyio.sleep(0.001)
        scope.cancel()
        await anyio.sleep_forever()

    def wait(hdu):
        try:
            waiting.set()
            yield fs.Table(hdu.read())
        finally:
            left.append(time.sleep(0.02))

    with anyio.CancelScope() as scope:
        await (fs.read(stalling()) | replaced(wait, hdu=1)).write(bytearray())
    assert scope.cancelled_caught and left == [None]
    assert set(threading.enumerate()) <= before


@on_every_backend
def test_arrow_data_made_from_the_hdu_can_be_yielded(backend):
    stage = replaced(lambda hdu: [fs.Table(hdu.to_arrow())], hdu=1)
    with astropy_open(output_on(backend, EVENTS, stage)) as hdus:
        assert hdus[1].data["PHA"].tolist() == PHA.tolist()


@on_every_backend
def test_an_exception_names_the_stage_the_file_the_hdu_and_the_line(backend, tmp_path):
    def divide(hdu):
        yield fs.Table({"N": [len(batch) // 0]} for batch in hdu.batches())

    (path := tmp_path / "ev.fits").write_bytes(EVENTS)
    with pytest.raises(ZeroDivisionError) as caught:
        output_on(backend, path, idle(), replaced(divide, hdu=1), idle())
    (note,) = caught.value.__notes__
    line = divide.__code__.co_firstlineno + 1
    assert note.startswith(f"{path}, HDU 1: in the stage replaced, at {__file__}, line {line}: ")


@on_every_backend
@pytest.mark.parametrize("kind", ["plain", "async"])
def test_workers_run_at_once_and_keep_their_order(kind, backend):
    together, lock, running = threading.Barrier(3, timeout=20), threading.Lock(), [0, 0]

    def count(step):
        with lock:
            running[0] += step
            running[1] = max(running)

    def plain(pixels):
        count(1)
        time.sleep(together.wait() * 0.01)
        count(-1)
        return pixels + 1

    async def waiting(pixels):
        return await anyio.to_thread.run_sync(plain, pixels)

    stage = stages.map_batches(plain if kind == "plain" else waiting, workers=3)
    with astropy_open(output_on(backend, saved(fits.PrimaryHDU(CUBE)), stage)) as hdus:
        assert np.array_equal(hdus[0].data, CUBE + 1)
    assert running == [0, 3]


def test_rows_of_a_batch():
    with fs.read(EVENTS).hdus() as hdus:
        assert next(hdus).columns == []
        hdu = next(hdus)
        assert hdu.columns == ["TIME", "PHA", "X", "V"] and "time" in hdu.columns
        batch = hdu.read()
    assert batch[10:13]["PHA"].tolist() == PHA[10:13].tolist() and batch[10:13].start == 10
    assert batch[[7, 2]]["V"].tolist() == [[0, 1, 2], [0, 1]]
    assert len(batch[np.where(PHA > 900)]) == (PHA > 900).sum()
    assert batch[::-1]["TIME"][0] == 4999 / 4
    assert len(batch[np.ma.array(np.ones(5000, bool), mask=PHA > 900)]) == (PHA <= 900).sum()
    batch["X"][0] = -5
    assert batch[:1]["X"].tolist() == [-5]
    with pytest.raises(IndexError, match="2 values, for a batch of 5000"):
        batch[np.array([True, False])]
    with pytest.raises(TypeError, match=r"column\(i\)"):
        batch[3]
