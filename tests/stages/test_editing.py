import pytest

import fitsstream as fs
from fitsstream.stages import checksum, history, set, unset
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_bytes,
    fitsverify,
    headers_of,
    piped,
    sample_file,
)

DATA = sample_file()


@pytest.mark.parametrize(
    ("assignment", "value"),
    [
        ("K=Leavitt", "Leavitt"),
        ("K=42", 42),
        ("K=-1.5e3", -1500.0),
        ("K=T", True),
        ("K=false", False),
        ("K='42'", "42"),
        ("K=007", "007"),
        ("K=1/2", "1/2"),
        ("K=1,5", "1,5"),
        ("K=nan", "nan"),
        ("K=12E3456", "12E3456"),
        ("K=2020-01-02", "2020-01-02"),
        ("K=(1, 2)", 1 + 2j),
        ("K=it's a=b", "it's a=b"),
        ("K=", ""),
        ("object=3372", "3372"),
        ("FILTER=F", "F"),
        ("ESO DET CHIP=3", 3),
        ("K=" + "long " * 40 + "end", "long " * 40 + "end"),
    ],
)
def test_values_are_typed_as_a_person_means_them(assignment, value, tmp_path):
    out = piped(DATA, set(assignment))
    with astropy_open(out) as hdus:
        assert repr(hdus[0].header[assignment.partition("=")[0]]) == repr(value)
    assert fitsverify(out, tmp_path) == ([], [])


def test_python_values_comments_and_choice_of_hdu():
    out = headers_of(piped(DATA, set({"DATE-OBS": "2020-01-02"}, N="5", comment="c", hdu="SCI")))
    assert [header.get("N") for header in out] == [None, "5", "5", None]
    assert out[1].card("DATE-OBS").comment == "c"


def test_unset_and_history():
    out = headers_of(piped(DATA, unset("object,EXT*", hdu="*"), history("x " * 50)))
    assert [key for key in out[0] if key.startswith(("OBJ", "EXT"))] == ["EXTEND"]
    assert "EXTNAME" not in out[1]
    assert len(out[0]["HISTORY"]) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: set("naxis1=3"), "NAXIS1 gives the HDU its structure"),
        (lambda: set(TFORM2="E"), "TFORM2"),
        (lambda: set("HIERARCH BITPIX=8"), "BITPIX"),
        (lambda: unset("A,PCOUNT"), "PCOUNT"),
        (lambda: set("CHECKSUM=x"), "checksum stage"),
        (lambda: set("BZERO=none"), "must be a number"),
        (lambda: set("OBSERVER"), "expected KEY=VALUE"),
        (lambda: history("café"), "é"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(fs.StageError, match=message):
        make()


@pytest.mark.parametrize("stage", [set(A=1, hdu="*"), history("y" * 4000), unset("DATASUM")])
def test_an_edit_keeps_checksum_true_without_spooling(stage, tmp_path):
    summed = corpus_bytes("PINT/sgr1830.orb")
    out = piped(summed, stage, limits=fs.Limits(spool=0))
    assert out != summed
    assert all("CHECKSUM" in header for header in headers_of(out))
    assert_valid(out, tmp_path)


def test_an_edit_does_not_hide_damaged_data(tmp_path):
    damaged = bytearray(piped(DATA, checksum()))
    damaged[2880] ^= 1
    assert len(fitsverify(piped(damaged, set(A=1)), tmp_path)[1]) == 2
