import pickle

import pytest

from fitsstream import Card, Header
from tests.support import astropy_open, corpus_bytes, corpus_names, header_bytes, headers_of

RAW = header_bytes(
    "date    = 'lower'",
    "HIERARCH ESO DET CHIP = 'CCD-44' / which",
    "hierarch Short = 7",
    "A       = 2 / again",
    "HISTORY one",
    "HISTORY two",
    "XB      = 'misaligned B'",
    A=1,
)


@pytest.fixture(params=["as read", "listed"])
def header(request):
    header = Header.from_bytes(RAW)
    if request.param == "listed":
        assert len(header.cards) == 8
    return header


def test_look_up(header):
    assert header["a"] == 1
    assert header["DATE"] == "lower"
    assert header["eso det chip"] == header["HIERARCH ESO DET CHIP"] == "CCD-44"
    assert header["SHORT"] == 7
    assert header["HISTORY"] == ["one", "two"]
    assert header.card("ESO DET CHIP").comment == "which"
    assert "B" not in header
    assert header.get("COMMENT", 5) == 5
    with pytest.raises(KeyError):
        header["B"]


def test_bytes_order_and_duplicates_are_kept(header):
    assert header.to_bytes() == RAW
    assert [value for keyword, value in header.items() if keyword == "A"] == [1, 2]
    assert pickle.loads(pickle.dumps(header)) == header


def test_an_edit_touches_one_card(header):
    original = header.copy()
    header["ESO DET CHIP"] = "CCD-9"
    changed = [new for old, new in zip(original.cards, header.cards, strict=True) if old != new]
    assert changed == [Card("ESO DET CHIP", "CCD-9", "which")]
    assert original.to_bytes() == RAW


def test_adding_and_removing(header):
    header.set("NEW", 1.5, "c", after="A")
    header["LAST"] = (True, "end")
    header["HISTORY"] = "word " * 20
    del header["a"]
    assert header.keys()[:2] == ["NEW", "DATE"]
    assert header.card("LAST").comment == "end"
    assert " ".join(header["HISTORY"][2:]).split() == ["word"] * 20
    assert Header.from_bytes(header.to_bytes()).items() == header.items()
    with pytest.raises(KeyError):
        del header["A"]


@pytest.mark.parametrize(("cards", "size"), [(35, 2880), (36, 5760)])
def test_end_takes_a_place(cards, size):
    assert len(Header({f"K{n}": n for n in range(cards)}).to_bytes()) == size


@pytest.mark.parametrize(
    "name",
    corpus_names(lambda row: row["astropy_opens"] == "yes" and row["fitsverify_errors"] == "0"),
)
def test_values_agree_with_astropy(name):
    data = corpus_bytes(name)
    with astropy_open(data, disable_image_compression=True) as hdus:
        for ours, theirs in zip(headers_of(data), hdus, strict=True):
            for card in reversed(theirs.header.cards):
                if card.keyword not in ("", "COMMENT", "HISTORY", "CONTINUE"):
                    value = ours[card.rawkeyword]
                    if card.field_specifier is None:
                        expected = theirs.header[card.keyword]
                        # astropy does not tell the blank string from the null string.
                        assert (value if value != " " else "") == expected, card.keyword
