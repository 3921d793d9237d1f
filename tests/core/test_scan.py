"""Every short cut through a header gives what the plain way, card by card, gives."""

import pickle
import random
import re
from contextlib import contextmanager

import pytest

import fitsstream as fs
from fitsstream.core import excerpts, layout, outline, quirks
from fitsstream.core.card import Card, read_card
from fitsstream.core.header import find_end, outline_of
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.verify import header_repairs
from fitsstream.verify.headers import header_faults
from fitsstream.verify.subject import Subject
from tests.fuzzing import mutations
from tests.support import corpus_bytes, corpus_file, corpus_names, extension, primary

ODD_RECORDS = [
    *("lower   = 1", "LOWER   = 1e5", " INDENT = 1", "A=  5", "SEVEN77= 5", "NUL\0\0\0\0\0= 1"),
    *("TWO WORD= 1", "TIGHT   =1", "FREE    text", "COMMENT = 1", "comment = 1", "        = 1"),
    *("HIERARCH A B = 1", "HIERARCH a  b= 'x&'", "HIERARCH OBJECT = 5", "hierarch X = T"),
    *("HIERARCH no value", "HIERARCH= 5", "HIERARCH= 5 / a=b", "HIERARCH  = 1", "HIERARCH Q = 1,5"),
    *("HIERARCH TFORM1 = 'J'", "HIERARCH COMMENT = 1", "HIERARCH CONTINUE = 1", "\xdf       = 1"),
    *("LONG    = 'goes on&'", "TTYPE1  = 'A&'", "CONTINUE  'on&'", "CONTINUE  'x", "CONTINUE= 1"),
    *("BIG     = 9223372036854775808", "BIG     = -9223372036854775809", "BIG     = " + "9" * 20),
    *("Q       = 'it''s'", "Q       = 'it's'", "Q       = 'a' 'b'", "Q       = '", "Q       = '''"),
    *("N       = 1.E", "N       = +.5D-3/", "N       = .", "N       = 1 2", "N       = TF"),
    *("Q       = 'open", "Q       = ' / x", "COMMENT ' / x", "N       = 1 E5", "N       = 1.5F3"),
    *("DP1     = 'AXIS.1: 1'", "DP1     = 'AXIS.2: 2'", "LINE\n   = 1", "N       = 1 / a\nb", ""),
]
CHARACTERS = b" ='/&.+-0159EDTFedk\0\n\t\x7f\xe9"


def headers_in(name):
    parser = fs.Parser(check_cards=False)
    found = [each for each in parser.feed(corpus_bytes(name)) if type(each) is fs.HeaderEvent]
    return [each.header.to_bytes() for each in found[:3] if len(each.header) < 250]


def mutated(rng, raw):
    for _ in range(rng.randint(1, 4)):
        if (choice := rng.random()) < 0.3:
            raw = mutations.card(rng, raw, [*mutations.KEYWORDS, *mutations.COLUMN_KEYWORDS])
            continue
        body = bytearray(raw[: find_end(raw)])
        at = rng.randrange(len(body) // 80 or 1) * 80
        if choice < 0.65:
            added = rng.choices(ODD_RECORDS, k=rng.randint(1, 3)) * rng.randint(1, 2)
            body[at + 80 : at + 80] = "".join(each.ljust(80) for each in added).encode("latin-1")
        elif body:
            body[at + rng.choice([rng.randrange(11), rng.randrange(80), 29])] = rng.choice(
                CHARACTERS
            )
        raw = fs.Header.from_bytes(body).to_bytes()
    return raw


@pytest.fixture(scope="module")
def samples():
    """Each header comes before its mutations, which would be given what is remembered of it."""
    rng = random.Random(17)
    names = [name for name in corpus_names() if corpus_file(name).stat().st_size < 300_000]
    real = [primary(), extension("IMAGE"), *(raw for name in names for raw in headers_in(name))]
    return [each for raw in real for each in (raw, *(mutated(rng, raw) for _ in range(4)))]


@contextmanager
def plain_way():
    with pytest.MonkeyPatch.context() as patch:
        for module in (quirks, header_repairs):
            patch.setattr(module, "doubtful_records", lambda _, known: range(len(known.keywords)))
        patch.setattr(quirks, "_signs_of_clashes", lambda _: [b""])
        patch.setattr(quirks, "_FIXED_OPENING", re.compile(b"(?!)"))
        patch.setattr(layout, "_settled_by", lambda _: None)
        patch.setattr(outline, "REMEMBERED", 0)
        patch.setattr(excerpts, "REMEMBERED", 0)
        patch.setattr(excerpts.Excerpt, "of", lambda _, header: header.to_bytes())
        patch.setattr(Subject, "recalled", lambda hdu, rule, _: rule(hdu))
        yield


def listed(raw):
    header = fs.Header.from_bytes(raw)
    assert len(header.cards) == len(header)
    return header


def verdict(header):
    try:
        shape = fs.Layout.of(header)
        found = quirks.find_quirks(header, shape, find_end(header.to_bytes()))
        faults = header_faults(header, shape)
        mended = header_repairs.mend_header(header, shape)
        return shape, found, faults, mended, shape.kind in TABULAR and Schema.of(header, shape)
    except fs.FormatError as error:
        return str(error)


def test_the_same_layouts_quirks_faults_repairs_and_columns(samples):
    quick = [verdict(fs.Header.from_bytes(raw)) for raw in samples]
    with plain_way():
        for raw, found in zip(samples, quick, strict=True):
            assert found == verdict(listed(raw)), raw
    codes = {code for each in quick if type(each) is tuple for code, _ in each[1]}
    assert len(codes) >= 22


def test_the_same_keywords_and_cards(samples):
    for raw in samples:
        end, header, cards = find_end(raw), fs.Header.from_bytes(raw), []
        records = [Card.from_bytes(raw[at : at + 80]) for at in range(0, end, 80)]
        assert outline_of(header).keywords == [each.keyword for each in records]
        at = 0
        while at < end:
            cards.append(read_card(raw, at))
            at += len(cards[-1].to_bytes())
        assert header.copy().keys() == [each.keyword for each in cards]
        assert header.copy().cards == tuple(cards)
        for keyword, card in {each.keyword: each for each in reversed(cards)}.items():
            if re.fullmatch("[A-Z0-9_-]+( [A-Z0-9]+)?", keyword) and "HIERARCH " not in keyword:
                assert header.card(keyword) == card


def test_the_same_edits(samples):
    rng = random.Random(3)
    for raw in samples[::2]:
        quick, plain = fs.Header.from_bytes(raw), listed(raw)
        present = [each for each in plain if re.fullmatch("[A-Z0-9 ]+", each)]
        for _ in range(rng.choice([1, 3, 15])):
            keyword = rng.choice(
                [*present[-9:], "NEW", "A B", "HISTORY", "LONG", "CHECKSUM", "DP1"]
            )
            value = rng.choice([1, 2.5, "a&", "long " * 30, "AXIS.1: 3", None])
            outcomes = []
            for header in (quick, plain):
                try:
                    if value is None and keyword in header:
                        del header[keyword]
                    else:
                        header.set(keyword, value)
                    outcomes.append((header.to_bytes(), repr(header.get(keyword))))
                except fs.FitsError as error:
                    outcomes.append(str(error))
            assert outcomes[0] == outcomes[1], (raw, keyword, value)


def test_right_records_are_passed_at_once():
    right = ["A       = 'it''s' / x", "B       = -1.5E+03", "HIERARCH C D = T/", "COMMENT ='", "E"]
    raw = primary(*right, "F       = 1e3", *right, "G       = 1 / caf\xe9")
    known = outline_of(fs.Header.from_bytes(raw))
    assert [known.keywords[at] for at in quirks.doubtful_records(raw, known)] == ["F", "G"]


def test_equal_cards_can_be_told_apart():
    header = fs.Header.from_bytes(primary("COMMENT again", "COMMENT again"))
    last = header.cards[-1]
    assert header.remove(lambda card: card is last) == 1


def test_an_edit_leaves_copies_alone_and_survives_pickling():
    header = fs.Header.from_bytes(primary(A=1))
    twin = header.copy()
    header["A"], header["B"] = 2, 3
    assert (twin["A"], "B" in twin) == (1, False)
    assert pickle.loads(pickle.dumps(header)).items()[-2:] == [("A", 2), ("B", 3)]
