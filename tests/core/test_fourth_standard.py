"""What FITS 4.0 says of long strings on reserved keywords, of years, and of TIMEOFFS."""

from datetime import datetime
from fractions import Fraction

import numpy as np
import pytest

import fitsstream as fs
from fitsstream import stages
from fitsstream.core.card import is_wrongly_continued
from fitsstream.core.errors import CardError
from fitsstream.keywords.clock import Clock
from fitsstream.keywords.reserved import Type, type_of
from tests.support import headers_of
from tests.support.arrays import saved
from tests.support.timed import good, photons, run, values
from tests.support.verification import table

INTERPRETED = [
    *("XTENSION", "EXTNAME", "BUNIT", "DATE-OBS", "TIMESYS", "TTYPE12", "TFORM1", "TUNIT3"),
    *("TDIM1", "PTYPE1", "CTYPE1A", "CUNIT2", "CNAME1", "WCSNAMEB", "PS1_0", "TCTYP3", "2CNA4A"),
]
DESCRIPTIVE = ["OBJECT", "ORIGIN", "AUTHOR", "REFERENC", "OBSERVER", "TELESCOP", "INSTRUME"]


@pytest.mark.parametrize("keyword", INTERPRETED)
def test_a_keyword_that_is_interpreted_takes_one_card(keyword):
    assert type_of(keyword) is Type.TEXT
    assert len(fs.Card(keyword, "x" * 68 + " ", "no room").to_bytes()) == 80
    for value in ("x" * 69, "'" * 35):
        with pytest.raises(CardError, match=f"{keyword} can have 68 characters"):
            fs.Card(keyword, value)


@pytest.mark.parametrize("keyword", ["TITLE", "TCOMM1", "DATENOTE", "SPECTRUM", "ESO OBJECT"])
def test_other_keywords_go_on(keyword):
    card = fs.Card(keyword, "x" * 69)
    assert (card.value, is_wrongly_continued(card)) == ("x" * 69, False)


@pytest.mark.parametrize("keyword", DESCRIPTIVE)
def test_a_long_description_is_refused_by_set_and_gets_a_warning_from_build(keyword):
    with pytest.raises(fs.UsageError, match=f"set: {keyword} can have 68"):
        stages.set({keyword: "x" * 69})
    report = fs.build(header={keyword: "x" * 69}).run(out := bytearray())
    assert [each.code for each in report.warnings] == ["reserved-continue"]
    assert headers_of(bytes(out))[0][keyword] == "x" * 69


@pytest.mark.parametrize(
    "hdu",
    [
        fs.Image(np.ones(2), name="x" * 69),
        fs.Image(np.ones(2), header={"BUNIT": "x" * 69}),
        fs.Table({"A": np.ones(2)}, name="x" * 69),
        fs.Table({"'" * 35: np.ones(2)}),
    ],
)
def test_build_refuses_a_long_name(hdu):
    with pytest.raises(fs.FitsError, match="can have 68 characters"):
        fs.build(hdu).run(bytearray())


@pytest.mark.parametrize(
    "stage",
    [stages.where("V > 0"), stages.compute("W=V*2"), stages.columns("W=V"), stages.repair()],
    ids=repr,
)
def test_a_file_that_continues_one_still_passes_through_stages(stage):
    cards = []
    for keyword in ("EXTNAME ", "TUNIT1  "):
        cards += [f"{keyword}= '{'m' * 60}&'", f"CONTINUE  '{'m' * 20}'"]
    (fs.read(table("J", [b"1234"], *cards)) | stage).run(out := bytearray())
    assert [headers_of(bytes(out))[1][key] for key in ("EXTNAME", "TUNIT1")] == ["m" * 80] * 2


def test_a_year_of_five_digits_is_a_date_if_python_has_that_year():
    assert fs.Card("DATE-OBS", "+02020-02-29T01:02:03").date == datetime(2020, 2, 29, 1, 2, 3)
    with pytest.raises(fs.FormatError, match="beyond the years"):
        _ = fs.Card("DATE-OBS", "+12020-02-29").date


@pytest.mark.parametrize(
    ("date", "mjd"),
    [
        ("-04713-11-24T12:00:00", Fraction("-2400000.5")),
        ("0000-01-01", -678941),
        ("1998-01-01T00:00:43.2", Fraction("50814.0005")),
        ("+10000-01-01", 2973484),
    ],
)
def test_any_year_can_be_the_epoch(date, mjd):
    assert Clock.of(fs.Header({"DATEREF": date})).epoch == mjd


def test_timeoffs_is_added_to_the_times_of_its_table():
    events = saved(photons([1, 12, 19, 52], TIMEOFFS=40.0))
    out, _ = run(events, stages.gti(saved(good([(50, 60)]))))
    assert values(out, 1, "TIME") == [12, 19]
