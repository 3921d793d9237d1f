import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from tests.support import extension, primary, ragged
from tests.support.arrays import read_all


def ascii_table(rows, *columns):
    """Each column is (name, TBCOL, TFORM), with a dict of further keywords if needed."""
    cards = {"TFIELDS": len(columns)}
    for n, (name, start, tform, *more) in enumerate(columns, 1):
        given = {"TTYPE": name, "TBCOL": start, "TFORM": tform} | (more[0] if more else {})
        cards |= {f"{key}{n}": value for key, value in given.items()}
    axes = (len(rows[0]), len(rows))
    return primary() + extension("TABLE", axes=axes, data="".join(rows).encode(), **cards)


def column(fields, tform, options=None, **keywords):
    width = int(tform[1:].partition(".")[0])
    data = ascii_table([each.ljust(width) for each in fields], ("C", 1, tform, keywords))
    with fs.read(data).hdus() as hdus:
        values = [hdu.read(**options or {}) for hdu in hdus][1]["C"]
        return [None if each != each else each for each in values.tolist()], hdus.warnings


REALS = {
    "1.5": 1.5,
    "  -.5": -0.5,
    "+3.": 3.0,
    "125": 1.25,
    "5": 0.05,
    "125E2": 125.0,
    "1.5D+2": 150.0,
    "1.5-3": 0.0015,
    "15+1": 1.5,
    "1.5e1": 15.0,
    "- 1.5": -1.5,
    "1.E999": np.inf,
    "": 0.0,
}


def test_the_fortran_rules():
    assert column(REALS, "F8.2") == (list(REALS.values()), [])
    for field, value in REALS.items():
        assert column([field], "D8.2")[0] == [value]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_reals_are_rounded_correctly(values):
    assert column([f"{each:.16E}".replace("E", "D") for each in values], "D25.16")[0] == values


def test_integers_to_the_ends_of_64_bits():
    values = [-(2**63), 2**63 - 1, 0]
    assert column([*map(str, values), " +7 ", "", str(2**63)], "I20")[0] == [*values, 7, 0, None]


@pytest.mark.parametrize("tform", ["I5", "F5.1"])
@pytest.mark.parametrize("field", ["***", "-", ".", "1E", "1.2.3", "nan", "1_0"])
def test_what_is_not_a_number_is_null_with_a_warning(tform, field):
    values, (warning,) = column(["0", field], tform)
    assert (values, warning.code) == ([0, None], "bad-number")
    assert f"row 2 of C holds '{field:5}'" in warning.message


@pytest.mark.parametrize("tform", ["I3", "F3.0"])
def test_blanks_and_nulls(tform):
    fields = ["", " 99", "4"]
    assert column(fields, tform, TNULL="99", TSCAL=2, TZERO=1) == ([1, None, 9], [])
    assert column(fields, tform, TNULL=" ") == ([None, 99, 4], [])
    assert column(fields, tform, {"blanks_as_nulls": True}) == ([None, 99, 4], [])
    assert column(fields, tform, {"raw": True}, TSCAL=2) == ([0, 99, 4], [])


# The columns of the AGK3 example in AIPS Memo 32, with rows made up to fit them.
AGK3 = ascii_table(
    [
        "+82 457 114 G5 15 30  57480 +82 15  6.18 1960.37 2 -005 +006 29.99 +82 459",
        "+82 4589.4     99 99 99.999 -99 99 99.99 1958.36 3 9999 9999 27.97        ",
    ],
    ("NO", 1, "A7"),
    ("MG", 8, "E4.1"),
    ("SP", 13, "A2", {"TNULL": " "}),
    ("RAH", 16, "I2", {"TNULL": "99"}),
    ("RAM", 19, "I2", {"TNULL": "99"}),
    ("RAS", 22, "E6.3", {"TNULL": "99.999"}),
    ("DECDSIGN", 29, "A1"),
    ("DECD", 30, "I2", {"TNULL": "99"}),
    ("DECM", 33, "I2", {"TNULL": "99"}),
    ("DECS", 36, "E5.2", {"TNULL": "99.99"}),
    ("EP", 42, "E7.2"),
    ("N", 50, "I1"),
    ("RA.PM", 52, "E4.3", {"TNULL": "9999"}),
    ("DEC.PM", 57, "E4.0", {"TSCAL": 0.001, "TNULL": "9999"}),
    ("DF(EP)", 62, "E5.2"),
    ("BD", 68, "A7", {"TNULL": " "}),
)


def test_the_agk3_catalogue():
    batch = read_all(ragged(AGK3))[1]
    rows = list(zip(*(batch[name].tolist() for name in batch.names), strict=True))
    first = ("+82 457", 11.4, "G5", 15, 30, 57.48, "+", 82, 15, 6.18, 1960.37, 2, -0.005, 0.006)
    assert rows[0] == (*first, 29.99, "+82 459")
    nulls = [
        name
        for name, cell in zip(batch.names, rows[1], strict=True)
        if cell is None or cell != cell
    ]
    assert nulls == ["SP", "RAH", "RAM", "RAS", "DECD", "DECM", "DECS", "RA.PM", "DEC.PM", "BD"]


def test_overlapping_fields():
    batch = read_all(ascii_table(["A123"], ("ALL", 1, "A4"), ("PART", 2, "I3"), ("OUT", 4, "I3")))[
        1
    ]
    assert (batch["ALL"][0], batch["PART"][0]) == ("A123", 123)
    with pytest.raises(fs.FormatError, match="OUT cannot be decoded: its field lies outside"):
        batch["OUT"]
