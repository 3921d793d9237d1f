"""The whole language against fitscopy: in the stages, in brackets, and at random."""

import io
import math
import re
from collections import Counter

import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stages import columns, compute, pixels, where
from tests.expr.against_fitscopy import IMAGE, TABLE, alike, outcome, run, values
from tests.support import assert_valid, headers_of, only_large, piped
from tests.support.arrays import fitscopy, saved, table_hdu


def named(data, brackets, tmp_path):
    """What a name gives, and its warnings."""
    (tmp_path / "ours.fits").write_bytes(data)
    report = fs.read(f"{tmp_path}/ours.fits{brackets}").run(out := io.BytesIO())
    return out.getvalue(), [each.message for each in report.warnings]


def computed(data, expression):
    return values(piped(data, compute(f"N={expression}"), columns("N")))


@pytest.mark.parametrize(
    "expression",
    [
        *["FLAGS", "FLAGS & b1x1", "!STATUS", "FLAGS + STATUS", "FLAGS | STATUS{-1}", "b101"],
        *["FLAGS > bxxx01xxx", "(FLAGS + b1x) == bxxxxxxx1x1", "(bx1 + FLAGS) == b11xxxxxxxx"],
        *["PI{-2} + PHA{#BIAS}", "PHA{100}", "SRC{-1}", "GOOD{+1}", "MAP{-1}[2,1]"],
        *["accum(PI)", "seqdiff(ENERGY)", "accum(SPEC > 3)", "accum(FLAGS)"],
        *["{1, GRADE, MAP}", "array(TIME, {2, 2})", "axiselem(MAP, 2)", "SPEC[GRADE % 4 + 1]"],
        *["strmid(SRC, 2, 3) + '!'", "strstr(SRC, 'a')", "GOOD ? SRC : #snull", "nelem(SRC)"],
    ],
)
def test_compute_and_col_equal_fitscopy(expression, tmp_path):
    brackets = f"[1][col N = {expression}]"
    theirs = fitscopy(TABLE, brackets, tmp_path)
    ours, warnings = named(TABLE, brackets, tmp_path)
    assert warnings == []
    assert_valid(ours, tmp_path)
    for output in (ours, piped(TABLE, compute(f"N={expression}"), columns("N"))):
        assert alike(values(output), values(theirs))
        forms = [headers_of(each)[1]["TFORM1"].replace("J", "K") for each in (output, theirs)]
        assert forms[0] == forms[1]


def test_col_keeps_one_bit_as_a_bit(tmp_path):
    ours, _ = named(TABLE, "[1][col N = FLAGS[GRADE + 1]]", tmp_path)
    theirs = fitscopy(TABLE, "[1][col N = FLAGS[GRADE + 1]]", tmp_path)
    assert headers_of(ours)[1]["TFORM1"] == headers_of(theirs)[1]["TFORM1"] == "1X"
    assert alike(values(ours), values(theirs))


@pytest.mark.parametrize(
    "expression", ["median({X{-1}, X, X{1}})", "X{#NAXIS1} - X", "accum(X)", "seqdiff(X) + #row"]
)
def test_pixels_and_pix_equal_fitscopy(expression, tmp_path):
    theirs = values(fitscopy(IMAGE, f"[1][pixd {expression}]", tmp_path))
    assert alike(values(named(IMAGE, f"[1][pixd {expression}]", tmp_path)[0]), theirs)
    assert alike(values(piped(IMAGE, pixels(expression))), theirs)


def test_a_pixel_cannot_be_a_vector(tmp_path):
    with pytest.raises(fs.StageError, match="a vector; reduce it"):
        piped(IMAGE, pixels("{X, X}"))
    with pytest.raises(fs.StageError, match="a vector; reduce it"):
        named(IMAGE, "[1][pix {X, X}]", tmp_path)


@pytest.mark.parametrize(
    ("clause", "same", "reason"),
    [
        ("N = TICK / 7", "(int) (TICK / 7.0)", "integers of .*TICK.* as doubles"),
        ("N = TICK", "(int) (TICK * 1.0)", "exact integers"),
        ("N = PHA * 100000000", "PHA * 1e8", "to 32 bits"),
        ("N = accum(GOOD)", "accum(GOOD ? 1 : 0)", "stray bytes"),
        ("N = defnull(SRC{1}, 'z')", "#row < 60 ? SRC{1} : 'z'", "nulls at random"),
        ("N = (accum(GRADE) = 1:99)", "accum(GRADE) >= 1 && accum(GRADE) <= 99", "twice"),
        ("N = 1.5d2 + PHA", "150.0 + PHA", "reads 1.5d2 as 1.5"),
        ("N(B) = FLAGS", None, "a bit in each element"),
    ],
)
def test_where_cfitsio_is_wrong_there_is_a_warning(clause, same, reason, tmp_path):
    ours, warnings = named(TABLE, f"[1][col {clause}]", tmp_path)
    assert any(re.search(reason, each) for each in warnings), warnings
    if same:
        assert alike(values(ours), values(fitscopy(TABLE, f"[1][col N = {same}]", tmp_path)))


@pytest.mark.parametrize("test", ["TICK > 1000", "COUNT % 2 == 0 && ENERGY > 1", "TICK / 1 > 9"])
def test_no_warning_while_the_answers_agree(test):
    assert not run(TABLE, where(test))[1]


EXTREMES = saved(
    table_hdu(
        ROW=("J", range(4)),
        BIG=("K", [2**53 + 1, 2**53, 5, -7]),
        TINY=("E", [1e-40, 0, 1, 3]),
        ENDLESS=("D", [np.inf, 0, 1, 3]),
    )
)


@pytest.mark.parametrize(
    "test",
    [
        *["BIG > 5", f"BIG > {2**53 - 1}", f"BIG > {2**53}", "BIG % 2 == 1"],
        *["TINY > 0", "TINY > 1e-41", "TINY < 2", "ENDLESS > 2", "ENDLESS < 2", "2 < ENDLESS"],
    ],
)
def test_a_filter_warns_exactly_when_the_rows_differ(test, tmp_path):
    theirs = values(fitscopy(EXTREMES, f"[1][{test}]", tmp_path))
    ours, warned = run(EXTREMES, where(test))
    assert warned != alike(values(ours), theirs)


@pytest.mark.parametrize("first", [0, *only_large(75)])
def test_random_expressions_never_differ_in_silence(first, tmp_path):
    outcomes = [outcome(seed, tmp_path) for seed in range(first, first + 75)]
    assert [each for each in outcomes if each[0] in ("refused", "different in silence")] == []
    assert Counter(found for found, _ in outcomes)["the same"] > 55


@pytest.mark.parametrize("name", ["erf", "erfc", "gamma"])
def test_special_functions_equal_those_of_python(name):
    given = np.random.default_rng(0).uniform(-12, 25, 400)
    expected = list(map(getattr(math, name), given))
    found = computed(saved(table_hdu(A=("D", given))), f"{name}(A)")
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_random_numbers_have_their_distributions():
    data = saved(table_hdu(V=("2E", np.zeros((20000, 2)))))
    moments = {"random()": (0.5, 1 / 12), "randomn()": (0, 1), "randomp(2.5)": (2.5, 2.5)}
    for call, expected in moments.items():
        drawn = computed(data, call)
        assert (drawn.mean(), drawn.var()) == pytest.approx(expected, rel=0.1, abs=0.07)
    assert not np.diff(computed(data, "V + random()")).any()
    assert np.diff(computed(data, "V + random(V)")).all()
