import pytest

import fitsstream as fs
from tests.support import extension, primary


def head(raw, **options):
    return fs.HeaderEvent(fs.Header.from_bytes(raw), **options)


START, END = fs.FileStart(), fs.FileEnd()
FOUR = head(primary(axes=(4,)))


def serialize(*events, patch=None):
    serializer = fs.Serializer(patch)
    data = b"".join(serializer.feed(event) for event in events)
    serializer.close()
    return data


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([FOUR], "expected FileStart, found HeaderEvent"),
        ([START, END], "expected HeaderEvent, found FileEnd"),
        ([START, FOUR, FOUR], "found HeaderEvent"),
        ([START, FOUR, fs.DataEvent(b"abc"), fs.HDUEnd()], "promises 4 data bytes.* 3 and 0 came"),
        ([START, FOUR, fs.DataEvent(b"abcde")], "5 and 0 came"),
        ([START, FOUR, fs.DataEvent(b"abcd"), fs.HeapEvent(b"x")], "4 and 1 came"),
        ([START, FOUR, fs.DataEvent("abcd")], "must be contiguous bytes"),
        ([START, FOUR, fs.DataEvent(b"abcd"), fs.HDUEnd()], "stop after HDUEnd"),
        ([START, head(extension("IMAGE"))], "must start with SIMPLE"),
        ([START, head(primary()), fs.HDUEnd(), head(primary())], "must start with XTENSION"),
        ([START, head(primary(bitpix=3))], "BITPIX is 3"),
        ([START, head(primary(), provisional=True)], "can patch"),
        ([START, head(primary()), fs.HDUEnd(header=FOUR.header)], "only if"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_faulty_events_are_refused(events, message):
    with pytest.raises(fs.StageError, match=message):
        serialize(*events)


def test_a_provisional_header_is_patched():
    patches = []
    opening = [START, head(primary(axes=(0,)), provisional=True), fs.DataEvent(b"abcd")]
    serialize(*opening, fs.HDUEnd(header=FOUR.header), END, patch=lambda *a: patches.append(a))
    assert patches == [(0, FOUR.header.to_bytes())]
    longer = fs.Header.from_bytes(primary(*["COMMENT"] * 40, axes=(4,)))
    with pytest.raises(fs.StageError, match="2880 bytes ends as 5760"):
        serialize(*opening, fs.HDUEnd(header=longer), patch=print)


def test_the_next_file_starts_on_a_record_boundary():
    short = [START, FOUR, fs.DataEvent(b"abcd"), fs.HDUEnd(b""), END]
    junk = [START, head(primary()), fs.HDUEnd(), fs.SpecialRecords(b"junk"), END]
    whole = primary(axes=(4,), data=b"abcd")
    assert serialize(*short, *junk, *short) == (
        whole + primary() + b"junk".ljust(2880, b"\0") + whole[:2884]
    )


def test_the_layout_follows_an_edit():
    event = head(primary(axes=(4,)))
    assert event.layout.size == 4
    event.header["NAXIS1"] = 9
    assert event.layout.size == 9
