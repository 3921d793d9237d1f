import contextlib
import io
import itertools
import tarfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from tests.support import (
    astropy_open,
    card,
    corpus_bytes,
    corpus_file,
    corpus_names,
    corpus_rows,
    extension,
    header_bytes,
    noise,
    padded,
    primary,
    ragged,
    sample_file,
)


def parse(chunks, **options):
    parser = fs.Parser(**options)
    return [event for chunk in chunks for event in parser.feed(chunk)] + parser.close()


def joined(events):
    """The events, with neighbouring pieces of data as one."""
    out = []
    for event in events:
        if isinstance(event, fs.DataEvent | fs.HeapEvent):
            kind = (type(event), getattr(event, "gap", None))
            if isinstance(out[-1], list) and out[-1][0] == kind:
                assert event.offset == len(out[-1][1])
                out[-1][1] += event.data
            else:
                assert event.offset == 0
                out.append([kind, bytearray(event.data)])
        else:
            out.append(event)
    return out


def serialize(events):
    serializer = fs.Serializer()
    data = b"".join(serializer.feed(event) for event in events)
    serializer.close()
    return data


def codes(data):
    return {each.code for event in parse([data]) for each in getattr(event, "warnings", ())}


def table(*extra, width=4, **keywords):
    columns = {"TFIELDS": 1, "TTYPE1": "A", "TFORM1": "J"} | keywords
    return primary() + extension("BINTABLE", *extra, axes=(width, 0), **columns)


GROUPS = primary(axes=(0, 3, 2), bitpix=-32, data=noise(160), GROUPS=True, PCOUNT=2, GCOUNT=5)
STRUCTURES = {
    "no axes": (primary(), "image", 0),
    "an empty axis": (primary(axes=(5, 0)), "image", 0),
    "999 axes": (primary(axes=(1,) * 998 + (3,), bitpix=64, data=noise(24)), "image", 24),
    "groups": (GROUPS, "groups", 160),
    **{
        name: (primary() + extension(name, axes=(4, 2), data=b"12345678", TFIELDS=0), kind, 8)
        for name, kind in {
            "IMAGE": "image",
            "IUEIMAGE": "image",
            "TABLE": "table",
            "BINTABLE": "bintable",
            "A3DTABLE": "bintable",
            "DUMP": "other",
        }.items()
    },
    "FOREIGN": (primary() + extension("FOREIGN", data=noise(77), PCOUNT=77), "other", 77),
    "unknown": (
        primary() + extension("NEW", axes=(3, 2), bitpix=16, data=noise(80), PCOUNT=4, GCOUNT=4),
        "other",
        80,
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_structures_whole_and_byte_by_byte(name):
    data, kind, size = STRUCTURES[name]
    events = parse([data])
    last = [event for event in events if isinstance(event, fs.HeaderEvent)][-1]
    assert (last.layout.kind, last.layout.size) == (kind, size)
    assert not any(isinstance(event, fs.SpecialRecords) for event in events)
    assert joined(parse(data[at : at + 1] for at in range(len(data)))) == joined(events)
    assert serialize(events) == data


def test_heap_events_tell_the_gap():
    heap = [each for each in parse([sample_file()]) if isinstance(each, fs.HeapEvent)]
    assert [(each.gap, bytes(each.data)) for each in heap] == [(True, bytes(5)), (False, b"aabbcc")]


STREAM = sample_file() + padded(b"special") + GROUPS + primary(axes=(3,), data=b"abc")[:-100]


def test_files_follow_one_another():
    events = parse([STREAM])
    places = [(each.index, each.offset) for each in events if isinstance(each, fs.HeaderEvent)]
    assert places == [(0, 0), (1, 5760), (2, 14400), (3, 20160), (0, 0), (0, 0)]
    assert events.count(fs.FileEnd()) == events.count(fs.FileStart()) == 3
    assert serialize(events) == STREAM


def test_a_file_without_fill_does_not_swallow_the_next():
    first = primary(axes=(3,), data=b"abc")
    assert serialize(parse(ragged(first[:2883] + GROUPS))) == first + GROUPS


@given(st.lists(st.integers(0, len(STREAM)), max_size=30))
def test_any_chunking_gives_the_same_events(cuts):
    edges = [0, *sorted(cuts), len(STREAM)]
    chunks = [STREAM[a:b] for a, b in itertools.pairwise(edges)]
    assert joined(parse(chunks)) == joined(parse([STREAM]))


def test_a_cut_at_any_byte_is_an_error_or_a_complete_prefix():
    data = sample_file()
    with astropy_open(data) as hdus:
        places = [(hdus.fileinfo(n), hdu.size) for n, hdu in enumerate(hdus)]
    complete = {
        cut
        for place, size in places
        for cut in range(place["datLoc"] + size, place["datLoc"] + place["datSpan"] + 1)
    }
    for cut in range(1, len(data) + 1):
        try:
            out = serialize(parse([data[:cut]], check_cards=False))
        except fs.TruncatedError:
            assert cut not in complete
        else:
            assert cut in complete
            assert out == data[:cut]


@given(st.lists(st.tuples(st.integers(0, 35 * 80), st.binary(min_size=1, max_size=4)), max_size=4))
def test_damage_is_read_exactly_or_refused(changes):
    data = bytearray(sample_file())
    for at, new in changes:
        data[20160 + at // 3 : 20160 + at // 3 + len(new)] = new
    with contextlib.suppress(fs.FormatError):
        assert serialize(parse([data])) == data


def test_events_come_as_soon_as_their_bytes_are_in():
    data, parser = primary(axes=(4,), data=b"abcd"), fs.Parser()
    steps = [data[:2879], data[2879:2880], data[2880:2881], data[2881:-1], data[-1:]]
    assert [[type(event).__name__ for event in parser.feed(step)] for step in steps] == [
        [],
        ["FileStart", "HeaderEvent"],
        ["DataEvent"],
        ["DataEvent"],
        ["HDUEnd"],
    ]
    assert parser.close() == [fs.FileEnd()]


def test_data_is_a_lasting_view():
    data = primary(axes=(4,), data=b"abcd")
    event = fs.Parser().feed(data)[2]
    assert event.data.obj is data
    assert event.data.readonly
    buffer = bytearray(data)
    event = fs.Parser().feed(buffer)[2]
    buffer[:] = bytes(len(buffer))
    assert event.data == b"abcd"


def test_events_before_a_fault_are_not_lost():
    parser = fs.Parser(name="f.fits")
    assert len(parser.feed(primary() + extension("IMAGE", bitpix=7))) == 3
    with pytest.raises(fs.FormatError, match=r"f\.fits, HDU 1, byte 2880: BITPIX is 7, expected 8"):
        parser.feed(b"")


def test_alike_headers_do_not_share_a_layout_wrongly():
    def late_count(pcount):
        cards = {"XTENSION": "NEW", "BITPIX": 8, "NAXIS": 0, "A": 1, "B": 2, "PCOUNT": pcount}
        return header_bytes(**cards) + padded(bytes(pcount))

    events = parse([primary() + late_count(5) + late_count(3000)])
    assert [e.layout.size for e in events if isinstance(e, fs.HeaderEvent)] == [0, 5, 3000]


ASCII = {"axes": (6, 0), "TFIELDS": 2, "TTYPE1": "A", "TTYPE2": "B", "TBCOL1": 1, "TFORM1": "I4"}
QUIRKS = {
    "missing-fill": primary(axes=(3,), data=b"abc")[:2883],
    "data-fill": primary(axes=(3,), data=b"abcd"),
    "trailing-fill": primary() + bytes(100),
    "special-records": primary() + b"junk",
    "stray-header": primary() + b"\n" + extension("IMAGE")[:-1],
    "free-format": primary().replace(card("SIMPLE", True), b"SIMPLE  =  T".ljust(80)),
    "simple-false": primary(SIMPLE=False),
    "mandatory-order": header_bytes(SIMPLE=True, NAXIS=0, BITPIX=8),
    "missing-count": primary() + header_bytes(XTENSION="IMAGE", BITPIX=8, NAXIS=0),
    "missing-extend": header_bytes(SIMPLE=True, BITPIX=8, NAXIS=0) + extension("IMAGE"),
    "bad-structure": primary() + extension("BINTABLE", axes=(0,)),
    "bad-theap": table(PCOUNT=4, THEAP=9) + bytes(2880),
    "header-fill": primary().rstrip().ljust(2880, b"\0"),
    "illegal-byte": primary("COMMENT a\tb"),
    "illegal-keyword": primary("a.b/c   = 1"),
    "duplicate-keyword": primary("HIERARCH A B = 1", "HIERARCH a b = 2"),
    "hierarch-continue": primary("HIERARCH A B = 'x&'", "CONTINUE  'y'"),
    "blank-on-float": primary(bitpix=-32, BLANK=0),
    "value-indicator": primary("A       =1"),
    "unquoted-value": primary("A       = text"),
    "not-a-number": primary("A       = INDEF"),
    "unterminated-string": primary("A       = 'text"),
    "unescaped-quote": primary("A       = 'it's'"),
    "lowercase-exponent": primary("A       = 1.0e3"),
    "decimal-comma": primary("A       = 1,5"),
    "huge-integer": primary(A=99999999999999999999),
    "comment-without-slash": primary(f"A       = {1:20} one"),
    "old-complex": primary(f"A       = {1:20}{2:20}"),
    "bad-column": table(TFORM1="Z"),
    "unnamed-column": table(TTYPE1=""),
    "duplicate-column": table(width=8, TFIELDS=2, TTYPE2="a", TFORM2="J"),
    "column-name": table(TTYPE1="B-V"),
    "row-width": table(width=6),
    "tdim-mismatch": table(width=16, TFORM1="4J", TDIM1="(3)"),
    "overlapping-fields": primary() + extension("TABLE", **ASCII, TBCOL2=3, TFORM2="I4"),
}


@pytest.mark.parametrize("code", QUIRKS)
def test_each_quirk_is_read_with_its_warning(code):
    data = QUIRKS[code]
    assert codes(data) == {code}
    assert serialize(parse(ragged(data))) == data
    with pytest.raises(fs.FormatError, match=rf"\[{code}\]"):
        parse([data], strict=True)


def test_a_conforming_file_has_no_warnings():
    assert codes(sample_file() + GROUPS + table(width=0, TFORM1="0J")) == set()


CORPUS_CODES = {
    "missing-pcount-gcount": {"missing-count"},
    "duplicate-keyword": {"duplicate-keyword"},
    "unquoted-value": {"unquoted-value", "not-a-number"},
    "simple-not-true": {"simple-false"},
    "trailing-blanks": {"trailing-fill"},
    "trailing-garbage": {"special-records"},
    "missing-final-padding": {"missing-fill"},
    "unterminated-string": {"unterminated-string"},
    "lowercase-exponent": {"lowercase-exponent"},
    "control-char-header": {"illegal-byte"},
    "wrong-data-fill": {"data-fill"},
    "illegal-keyword": {"illegal-keyword"},
    "free-format-mandatory": {"free-format"},
    "blank-on-float": {"blank-on-float"},
}


@pytest.mark.parametrize("name", corpus_names())
def test_corpus_in_ragged_chunks(name):
    data = corpus_bytes(name)
    assert serialize(parse(ragged(data, most=50_000))) == data
    (features,) = (row["features"] for row in corpus_rows() if row["path"] == name)
    found = codes(data)
    for quirk, accepted in CORPUS_CODES.items():
        assert f"quirk:{quirk}" not in features or found & accepted, quirk


def test_missing_data_is_not_missing_fill():
    with pytest.raises(fs.TruncatedError, match="after 180 of 262144 data bytes"):
        parse([corpus_file("sunpy/na120701.091058.fits").read_bytes()])


def tar():
    with io.BytesIO() as buffer:
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            archive.addfile(tarfile.TarInfo("a.fits"))
        return buffer.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "the input is empty"),
        (b"\n<!DOCTYPE html><html>404", "an HTML page"),
        (tar(), "a tar archive"),
        (b"PK\x03\x04", "a zip archive"),
        (b"hello", "text that starts 'hello'"),
        (extension("IMAGE"), "no primary HDU"),
        (primary(axes=(-1,)), "NAXIS1 is -1"),
        (primary(axes=(2.5,)), "NAXIS1 is 2.5"),
        (primary(NAXIS=1000), "NAXIS is 1000, expected 0 to 999"),
        (primary(NAXIS=1), "no NAXIS1 card"),
        (primary(bitpix="wide"), "BITPIX is 'wide'"),
        (primary(axes=(10**19,) * 999), r"more than 2\*\*63"),
        (primary(axes=(10**15,)), "after 0 of 1000000000000000 data bytes"),
        (primary()[:500], "500 bytes into a header"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_input_is_named(data, message):
    with pytest.raises(fs.FormatError, match=message):
        parse(ragged(data))


@pytest.mark.parametrize("chunks", [ragged, lambda data: [data]])
def test_the_header_limit(chunks):
    data = primary(*["COMMENT"] * 40)
    assert parse(chunks(data), limits=fs.Limits(header=5760))
    with pytest.raises(fs.LimitError, match="no END card within the header limit of 5759"):
        parse(chunks(data), limits=fs.Limits(header=5759))
