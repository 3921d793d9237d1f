import math
from datetime import UTC, date, datetime

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from fitsstream import Card, FitsError, FormatError, Header
from fitsstream.core.card import value_quirk


def read(*records):
    return Header.from_bytes("".join(f"{each:80}" for each in records).encode()).cards[0]


@pytest.mark.parametrize(
    ("field", "value", "comment", "quirk"),
    [
        ("''", "", "", ""),
        ("'    '", " ", "", ""),
        ("         / undefined", None, "undefined", ""),
        ("'  O''Hara / x  ' / who", "  O'Hara / x", "who", ""),
        ("      'free'/tight", "free", "tight", ""),
        ("T", True, "", ""),
        ("                   F / no", False, "no", ""),
        ("+007", 7, "", ""),
        ("18446744073709551615", 2**64 - 1, "", ""),
        ("-123456789012345678901234567890", -123456789012345678901234567890, "", "huge-integer"),
        ("1.", 1.0, "", ""),
        ("-.5E+2", -50.0, "", ""),
        ("1.25D-2 / double", 0.0125, "double", ""),
        ("3E2", 300.0, "", ""),
        ("( 1 , -2.5D0 ) / z", 1 - 2.5j, "z", ""),
        (f"{'1.5':>20}{'-2.0E1':>20} / z", 1.5 - 20j, "z", "old-complex"),
        (f"{3:20}{4:20}", 3 + 4j, "", "old-complex"),
        (f"{42:20} the answer", 42, "the answer", "comment-without-slash"),
        ("'M31     '  a galaxy", "M31", "a galaxy", "comment-without-slash"),
        ("1.5e3", 1500.0, "", "lowercase-exponent"),
        ("1,5 / metres", 1.5, "metres", "decimal-comma"),
        ("12 Jan 1990 / when", "12 Jan 1990", "when", "unquoted-value"),
        ("2012-11-14T20:34:00", "2012-11-14T20:34:00", "", "unquoted-value"),
        ("INDEF", None, "", "not-a-number"),
        ("-inf", -math.inf, "", "not-a-number"),
        ("'never closed", "never closed", "", "unterminated-string"),
        ("'O'Hara' / who", "O'Hara", "who", "unescaped-quote"),
    ],
)
def test_value_fields(field, value, comment, quirk):
    card = read(f"KEY     = {field}")
    assert (card.value, type(card.value), card.comment) == (value, type(value), comment)
    assert value_quirk(card) == quirk


def test_nan_is_a_float():
    assert math.isnan(read("KEY     = NAN").value)


def test_commentary_has_text_even_after_an_equals_sign():
    assert read("COMMENT = 'x'").value == "= 'x'"
    assert read("NOTE      no indicator").is_commentary


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_text_in_other_encodings_is_read(encoding):
    assert Card.from_bytes("OBSERVER= 'Müller'".encode(encoding)).value == "Müller"


def test_continue():
    card = read("LONG    = 'one &' / a", "CONTINUE  'it''s &'", "CONTINUE  'three' / b")
    assert (card.value, card.comment) == ("one it's three", "a b")
    assert read("AMP     = 'ends in &'", "OTHER   = 1").value == "ends in &"
    assert read("SHORT   = 'done'", "CONTINUE  'orphan'").value == "done"


def test_unit():
    assert read("EXPTIME = 3. / [s] exposure").unit == "s"
    assert read("EXPTIME = 3. / exposure [s]").unit is None


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("14/10/96", datetime(1996, 10, 14)),
        ("01/02/03", datetime(1903, 2, 1)),
        ("2008-07-10", datetime(2008, 7, 10)),
        ("2008-07-10T01:02:03.25", datetime(2008, 7, 10, 1, 2, 3, 250000)),
        ("2016-12-31T23:59:60", datetime(2017, 1, 1)),
    ],
)
def test_dates(text, moment):
    assert Card("DATE", text).date == moment


@pytest.mark.parametrize("value", ["2008-13-01", "yesterday", 2008])
def test_what_is_not_a_date(value):
    with pytest.raises(FormatError, match="expected YYYY-MM-DD"):
        _ = Card("DATE", value).date


@pytest.mark.parametrize(
    ("arguments", "record"),
    [
        (("simple", True, "yes"), "SIMPLE  =                    T / yes"),
        (("N", np.int16(-3)), "N       =                   -3"),
        (("B", np.True_), "B       =                    T"),
        (("X", 1e22), "X       =              1.0E+22"),
        (("S", "ab", "c"), "S       = 'ab      '           / c"),
        (("S", np.str_("")), "S       = ''"),
        (("U", None), "U       ="),
        (("Z", 1 - 2j), "Z       =          (1.0, -2.0)"),
        (("DATE", date(2020, 1, 2)), "DATE    = '2020-01-02'"),
        (("DATE", datetime(2020, 1, 2, 3, tzinfo=UTC)), "DATE    = '2020-01-02T03:00:00'"),
        (("eso det  chip", 5), "HIERARCH ESO DET CHIP = 5"),
        (("HISTORY", "done"), "HISTORY done"),
    ],
)
def test_new_cards_are_in_standard_form(arguments, record):
    assert Card(*arguments).to_bytes() == record.ljust(80).encode()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("OBSERVER", "Ångström"), "'Å' .U.00C5 LATIN CAPITAL LETTER A WITH RING"),
        (("KEY", 1, "10 µm"), "comment of KEY contains 'µ'"),
        (("CLÉ", 1), "'É'"),
        (("KEY", "a\nb"), r"U\+000A"),
        (("KEY", math.nan), "cannot hold nan"),
        (("KEY", 10**5000), "more digits"),
        (("KEY", [1]), "type list"),
        (("END", 1), "cannot be a keyword"),
        (("K" * 75, 1), "does not fit"),
        (("K" * 75, "text"), "does not fit"),
    ],
    ids=lambda each: "",
)
def test_refusals(arguments, message):
    with pytest.raises(FitsError, match=message) as caught:
        Card(*arguments)
    assert isinstance(caught.value, ValueError)


printable = st.characters(min_codepoint=32, max_codepoint=126)
finite = {"allow_nan": False, "allow_infinity": False}
values = st.one_of(
    st.booleans(),
    st.integers(-(10**40), 10**40),
    st.floats(**finite),
    st.complex_numbers(**finite),
    st.text(printable, max_size=300).map(str.rstrip),
    st.text("'& a", min_size=60, max_size=200).map(str.rstrip),
)


@given(st.sampled_from(["K", "CAL-FILE", "ESO A B"]), values)
def test_values_survive_a_round_trip(keyword, value):
    header = Header.from_bytes(Header([Card(keyword, value, "c")]).to_bytes())
    assert len(header) == 1
    assert repr(header[keyword]) == repr(value)


@given(values.filter(lambda value: "'" not in str(value) and "&" not in str(value)))
def test_astropy_reads_our_cards(value):
    theirs = fits.Card.fromstring(Card("KEY", value).to_bytes().decode())
    assert theirs.rawvalue == value


def test_a_long_string_keeps_its_comment():
    card = Card("KEY", "x" * 130, "what it is for")
    assert fits.Card.fromstring(card.to_bytes().decode()).comment == "what it is for"
