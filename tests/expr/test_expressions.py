import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stages import compute, where
from tests.support import piped
from tests.support.arrays import fitscopy, objects, read_all, saved, table_hdu

rng = np.random.default_rng(1)
COUNT = 200
reals = rng.normal(0, 3, COUNT)
reals[::17], reals[1] = np.nan, 0.1
RANDOM = saved(
    table_hdu(
        keywords={"LIMIT": 2.5, "WORD": "b"},
        ROW=("J", np.arange(COUNT)),
        I=("J", rng.integers(-5, 9, COUNT), {"null": 8}),
        R=("E", reals),
        D=("D", rng.uniform(-80, 80, COUNT)),
        V=("6I", rng.integers(0, 5, (COUNT, 2, 3)), {"null": 4, "dim": "(3,2)"}),
        S=("2A", rng.choice(["a", "ab", "b", "B"], COUNT)),
        OK=("L", rng.random(COUNT) < 0.5),
        BITS=("5X", rng.random((COUNT, 5)) < 0.5),
        **{"A-B": ("I", rng.integers(0, 9, COUNT))},
    )
)


@pytest.mark.parametrize(
    "expression",
    [
        "I > 0 && R < 1 || !OK",
        "I.gt.0 .AND. .not.(R.le.1.)",
        "!(I > 0 || R > 0)",
        "!(I > 0 && R > 0)",
        "I =< 2 && R => -1",
        "I / 2 == -1",
        "I % 3 == -1",
        "isnull(7 / I)",
        "isnull(R / I)",
        "1 + I % 3 == 0",
        "I & 1 == 1",
        "(I | 2) * 2 == 6 || I ^^ 1 == 4",
        "-I ** 2 > 3",
        "2 ** I ^ 2 == 16",
        "R > 0.1",
        "R == 0.1",
        "R ~ 0.1",
        "(OK ? I : R) > 1",
        "(I = -1:3)",
        "(int) R == 0",
        "(float) I / 2 > 1",
        "#row % 7 == 0",
        "R > #LIMIT || D > limit",
        "$A-B$ >= 0x4",
        "S == 'ab' || S == #WORD",
        'S < "b" && S + "c" != "ac"',
        "strstr(S, 'b') == 2",
        "sum(V[2]) > 3",
        "V[3,2] == V[2,1]",
        "sum(V) > 9",
        "sum(V > 1) == 3",
        "min(V) > 0 || max(V) < 3",
        "average(V) > 1.5",
        "median(V) == 1",
        "stddev(V) > 1.2",
        "nvalid(V) == nelem(V)",
        "min(I, R) > 0",
        "max(I, 3) == 3",
        "isnull(sqrt(R)) && isnull(log(D))",
        "defnull(R, 9) > 3 || defnull(I, 0) == 0",
        "isnull(setnull(3, I))",
        "abs(sin(R) + cos(D * #deg)) > tanh(exp(R)) * arctan2(D, R)",
        "round(R) == floor(R) && ceil(R) > log10(abs(D))",
        "near(R, 1, 0.5)",
        "angsep(D, R * 9, 10, 20) < 45",
        "circle(0, 1, 30, D, R * 9)",
        "box(0, 1, 80, 20, 30, D, R * 9)",
        "ellipse(0, 1, 50, 10, 30, D, R * 9)",
        "BITS == b1xx0x",
        "BITS != h1x",
    ],
)
def test_where_equals_fitscopy(expression, tmp_path):
    theirs = read_all(fitscopy(RANDOM, f"[1][{expression}]", tmp_path))[1]["ROW"].tolist()
    assert read_all(piped(RANDOM, where(expression)))[1]["ROW"].tolist() == theirs
    assert len(theirs) < COUNT
    assert theirs or expression == "R == 0.1"  # a float32 is compared in double precision


SMALL = saved(
    table_hdu(
        K=("K", [2**62 + 1, -1, 3]),
        U=("K", np.array([2**64 - 1, 2**63 + 1, 0], "u8"), {"bzero": 2**63}),
        P=("PE()", objects([np.float32([1, np.nan, 3]), np.float32([]), np.float32([5])])),
        Z=("C", [1j, 2j, 3j]),
        ENERGY=("E", [1, 2, 3]),
        PAIR=("2E", np.ones((3, 2))),
    )
)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("K == 4611686018427387905 and not K < 0 or false", [True, False, False]),
        ("K & 0x4000000000000001", [2**62 + 1, 2**62 + 1, 1]),
        ("~K >> 62", [-2, 0, -1]),
        ("1 << 40", [2**40] * 3),
        ("U % 10", [5, 9, 0]),
        ("U > 9223372036854775808", [True, True, False]),
        ("U - 9223372036854775810", [float(2**63 - 3), -1.0, -float(2**63 + 2)]),
        ("K > 0 ? #null : K", [None, -1, None]),
        ("nelem(P)", [3, 0, 1]),
        ("sum(P)", [4, 0, 5]),
        ("defnull(max(P), -1)", [3, -1, 5]),
        ("defnull(P[3], 0) + defnull(P[K], 0)", [3, 0, 0]),
        ("defnull(P, 0) * ENERGY", [[1, 0, 3], [], [15]]),
        ("PAIR * ENERGY", [[1, 1], [2, 2], [3, 3]]),
        ("K > 3 ? 'big' : 'small'", ["big", "small", "small"]),
        ("1d2 // a comment\n + 1", [101] * 3),
        (" || ".join(f"K == {n}" for n in range(3000)), [False, False, True]),
    ],
    ids=lambda each: each[:30] if isinstance(each, str) else "",
)
def test_beyond_cfitsio(expression, expected):
    assert read_all(piped(SMALL, compute(f"NEW={expression}")))[1]["NEW"].tolist() == expected


@pytest.mark.parametrize(
    ("expression", "message", "caret"),
    [
        ("K > 1 && ENRGY > 5", "no column ENRGY; did you mean ENERGY?", 9),
        ("K > #NAXSI1", "no keyword NAXSI1; did you mean NAXIS1?", 4),
        ("K >", "expected a value, found the end", 3),
        ("(K > 1", r"expected \)", 6),
        ("K 1", "expected an operator, found 1", 2),
        ("K = 1", "equality is ==", 2),
        ("K > 'a", "this ' is never closed", 4),
        ("K @ 1", "unexpected character '@'", 2),
        ("K{K} > 0", "a row offset must be a constant", 1),
        ("K{1.5} > 0", "a row offset must be one integer", 1),
        ("NAXIS{1} > 0", "only a column", 5),
        ("PAIR[1]{1} > 0", "straight after a column's name", 7),
        ("K == b1", "a bit mask goes with a column of bits", 2),
        ("sum({K, 'a'}) > 0", "cannot mix text", 4),
        ("sum({K, P}) > 0", "varying length", 4),
        ("sum(array(K, K)) > 0", "must be a constant", 4),
        ("sum(array(K, {2, 0})) > 0", "a length of 1 or more", 4),
        ("sum(array(PAIR, 2)) > 0", "a single value", 4),
        ("naxes(PAIR, K) > 0", "the number of an axis is a constant", 0),
        ("strmid('abc', -1, 2) == 'a'", "position in strmid is -1", 0),
        ("strmid('abc', 1, 0) == 'a'", "length in strmid is 0", 0),
        ("accum('a') > 0", "found text", 0),
        ("K ** 2 > 0", "passes 64 bits", 2),
        ("K * K > 0", "passes 64 bits", 2),
        ("sqr(K) > 1", "no function sqr; did you mean sqrt?", 0),
        ("near(K, 1)", "near takes 3 arguments", 0),
        ("K == 'a'", "integer and text do not go together", 2),
        ("K && ENERGY > 1", "expected logical, found integer", 2),
        ("ENERGY & 1 > 0", "expected integer, found real", 7),
        ("PAIR[3] > 0", "index 3 is outside 1 to 2", 4),
        ("K[1] > 0", "only a vector", 1),
        ("sum(P + PAIR) > 0", "vectors differ", 6),
        ("Z > 0", "complex", 0),
        ("__import__('os')", "no function __import__", 0),
    ],
)
def test_a_mistake_gets_a_caret(expression, message, caret):
    with pytest.raises(fs.StageError, match=message) as caught:
        piped(SMALL, where(expression))
    assert caught.value.__notes__ == [f"  {expression}\n  {' ' * caret}^"]


@pytest.mark.parametrize(
    ("expression", "message"), [("K + 1", "is integer"), ("PAIR > 1", "vector")]
)
def test_a_filter_must_be_one_logical(expression, message):
    with pytest.raises(fs.StageError, match=message):
        piped(SMALL, where(expression))


def test_grouping_that_surprises_is_pointed_out():
    def codes(expression):
        return [each.code for each in (fs.read(SMALL) | where(expression)).run(len).warnings]

    assert codes("exp(-ENERGY**2) > 0") == codes("1 + ENERGY % 2 > 0") == ["precedence"]
    assert codes("-(ENERGY**2) + (-ENERGY)**2 > ENERGY % 2 + 1") == []


def test_the_nesting_limit():
    def nested(depth):
        return where("(" * depth + "true" + ")" * depth)

    assert len(read_all(piped(SMALL, nested(100)))[1]) == 3
    assert piped(SMALL, nested(101), limits=fs.Limits(expression=101))
    for depth, limit in ((101, 100), (5000, 9000)):
        with pytest.raises(fs.LimitError, match="nested"):
            piped(SMALL, nested(depth), limits=fs.Limits(expression=limit))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_an_expression_file_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "f").write_bytes("// énergie\r\nENERGY > 1 &&\r\n\tK > 0\r\n".encode(encoding))
    assert read_all(piped(SMALL, where(f"@{tmp_path / 'f'}")))[1]["K"].tolist() == [3]
