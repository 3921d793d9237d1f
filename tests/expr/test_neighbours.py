"""Offsets and running totals give the same, wherever the batches end."""

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.interop.cfitsio.names import translate
from fitsstream.stages import compute, pixels, where, window
from tests.expr.against_fitscopy import TABLE, alike, values
from tests.support import piped, ragged
from tests.support.arrays import assert_same, events, fitscopy, read_all, saved, table_hdu

COUNT = 3000
STEPS = np.ma.masked_equal(np.random.default_rng(0).integers(-9, 10, COUNT, "i4"), 9)
LOG = saved(table_hdu(STEP=("J", STEPS.data, {"null": 9}), ROW=("J", np.arange(COUNT))))
IMAGE = saved(fits.ImageHDU(STEPS.data.reshape(-1, 30), fits.Header({"BLANK": 9})))


def shifted(offset):
    places = np.arange(COUNT) + offset
    return np.ma.masked_where((places < 0) | (places >= COUNT), STEPS[places % COUNT])


EXPECTED = {
    "@{-1}": shifted(-1),
    "@{-700} + @{+450}": shifted(-700) + shifted(450),
    "@{2999}": shifted(2999),
    "@{-3000}": shifted(-3000),
    "accum(@)": STEPS.filled(0).cumsum(),
    "seqdiff(@)": np.ma.concatenate([STEPS[:1], STEPS[1:] - STEPS[:-1]]),
    "accum(@{3}) - accum(@) + #row": (
        shifted(3).filled(0).cumsum() - STEPS.filled(0).cumsum() + np.arange(1, COUNT + 1)
    ),
}


def chunks(data, seed):
    return ragged(data, seed, most=600)


def test_ragged_chunks_make_many_batches():
    with fs.read(chunks(LOG, 0)).hdus() as hdus:
        next(hdus)
        assert len([len(batch) for batch in next(hdus).batches()]) > 50


@pytest.fixture(params=["memory", "spools"])
def waiting_in(request, monkeypatch):
    if request.param == "spools":
        monkeypatch.setattr(window, "_IN_MEMORY", 1000)
        monkeypatch.setattr(window, "_SPOOL_SIZE", 2000)


@pytest.mark.usefixtures("waiting_in")
@pytest.mark.parametrize(("seed", "form"), list(enumerate(EXPECTED)))
def test_each_stage_carries_on_across_batches(seed, form):
    expected, text = EXPECTED[form], form.replace("@", "STEP")
    assert_same(read_all(piped(chunks(LOG, seed), compute(f"N={text}")))[1]["N"], expected)
    kept = read_all(piped(chunks(LOG, seed), where(f"{text} > 0")))[1]["ROW"]
    assert kept.tolist() == np.flatnonzero(np.ma.filled(expected > 0, False)).tolist()
    image = read_all(piped(chunks(IMAGE, seed), pixels(form.replace("@", "X"))))[1]
    assert_same(image.ravel(), expected)


@pytest.mark.usefixtures("waiting_in")
@pytest.mark.parametrize(
    ("data", "brackets"),
    [
        (LOG, "[1][STEP > STEP{-1} && accum(STEP) < 0]"),
        (LOG, "[1][col N = accum(STEP{2}); M = seqdiff(N)][M > M{-5}]"),
        (TABLE, "[1][col N = seqdiff(LEVELS{-1}) + accum(SPEC)]"),
        (TABLE, "[1][col N = SRC{-9} + CODE{4}]"),
        (TABLE, "[1][col N = FLAGS{-9} | STATUS{4}]"),
        (IMAGE, "[1][pixd X{-#NAXIS1} + accum(X)]"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_brackets_carry_on_as_fitscopy_does(data, brackets, tmp_path):
    ours = piped(chunks(data, 1), translate(f"-{brackets}").stage)
    assert alike(values(ours), values(fitscopy(data, brackets, tmp_path)))


@pytest.mark.usefixtures("waiting_in")
def test_a_table_with_a_heap():
    data = saved(events())
    given = read_all(data)[1]
    sums = np.array([row.sum() for row in given["WAVE"]])
    found = read_all(piped(chunks(data, 0), compute("N=sum(WAVE{-40})")))[1]
    assert found["N"].tolist() == [0] * 40 + sums[:-40].tolist()
    assert_same(found["WAVE"], given["WAVE"])
    for test, passes in {
        "TIME > TIME{-1} && ENERGY > 500": (given["ENERGY"] > 500) & (given["TIME"] > 0),
        "accum(TIME) < 900": given["TIME"].cumsum() < 900,
    }.items():
        assert_same(read_all(piped(chunks(data, 0), where(test)))[1], given[passes])


def test_each_hdu_starts_afresh():
    data = saved(*(table_hdu(name, A=("J", [1, 2, 3])) for name in "PQ"))
    stage = compute("N=accum(A) + defnull(A{-1}, 0)", hdu="P,Q")
    assert [each["N"].tolist() for each in read_all(piped(data, stage))[1:]] == [[1, 4, 8]] * 2
