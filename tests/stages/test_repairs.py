import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stages import checksum, repair, verify, where
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_bytes,
    corpus_names,
    extension,
    fitsverify,
    header_bytes,
    headers_of,
    piped,
    primary,
    ragged,
    sample_file,
)
from tests.support.arrays import assert_same, events, read_all, saved
from tests.support.verification import (
    ascii_table,
    codes,
    edited,
    findings,
    groups,
    image,
    span,
    table,
)

MENDABLE = {
    *("missing-fill", "header-fill", "data-fill", "trailing-fill", "special-records"),
    *("free-format", "mandatory-order", "missing-count", "prototype-extension", "bad-tform"),
    *("illegal-byte", "illegal-keyword", "value-indicator", "comment-without-slash"),
    *("unquoted-value", "unterminated-string", "unescaped-quote", "not-a-number"),
    *("lowercase-exponent", "old-complex", "stale-checksum", "stale-datasum"),
}


def repaired(data):
    out = bytearray()
    report = (fs.read(data) | repair()).run(out)
    return bytes(out), [each.message for each in report.warnings if each.code == "repaired"]


@pytest.mark.parametrize(
    ("given", "keyword", "value", "comment"),
    [
        ("KEY     = two words / note", "KEY", "two words", "note"),
        ("KEY     = 'open", "KEY", "open", ""),
        ("KEY     = '" + "x" * 69, "KEY", "x" * 69, ""),
        ("KEY     = 'O'Hara' / who", "KEY", "O'Hara", "who"),
        ("KEY     = 1.25e-3 / keep e", "KEY", 0.00125, "keep e"),
        ("KEY     = 'a' note", "KEY", "a", "note"),
        ("KEY     =5", "KEY", 5, ""),
        ("KEY     = INDEF", "KEY", None, ""),
        ("KEY     = -Inf", "KEY", "-Inf", ""),
        (f"KEY     = {1.5:20}{2.5:20}", "KEY", 1.5 + 2.5j, ""),
        ("KEY     = 'Mü\tn' / 5 °", "KEY", "Mu n", "5 ?"),
        (b"KEY     = 'M\xfcn'", "KEY", "Mun", ""),
        ("key     = 1", "KEY", 1, ""),
        ("P.I.    = 'A' / who", "P.I.", "A", "who"),
        ("OBJECT  = 0123 / id", "OBJECT", "0123", "id"),
        ("OBJECT  =", "OBJECT", "", ""),
        ("EQUINOX = '2000.0'", "EQUINOX", 2000.0, ""),
    ],
)
def test_a_card_keeps_its_meaning(given, keyword, value, comment, tmp_path):
    out, changes = repaired(image(given))
    assert len(changes) == 1 and changes[0].startswith(f"card 7, {keyword}: ")
    assert_valid(out, tmp_path)
    assert codes(out) == []
    header = astropy_open(out)[0].header
    assert (header[keyword], header.comments[keyword]) == (value, comment)


def test_no_text_is_lost():
    comment = "a comment that fills the whole of the rest of the card, to 80"
    [header] = headers_of(repaired(image(f"A.B     = 'x' / {comment}", "odd text here"))[0])
    assert header["COMMENT"] == [comment, "odd text here"]


@pytest.mark.parametrize(
    "data",
    [
        image()[:2890],
        image()[:-1] + b"x",
        image() + b"junk" * 2000,
        primary()[:-1] + b"\0",
        ascii_table("A1", [b"a"])[:-1] + b"\0",
        edited(image(), "SIMPLE", "SIMPLE  =  T"),
        edited(image(), "BITPIX", "BITPIX  = '16'"),
        edited(image(), "NAXIS1", "NAXIS1  = 2.0"),
        edited(groups(), "GCOUNT", "GCOUNT  = 2"),
        header_bytes(SIMPLE=True, OBJECT="x", NAXIS=0, BITPIX=8),
        primary() + header_bytes(XTENSION="IMAGE", BITPIX=8, NAXIS=0, OBJECT="x"),
        primary() + extension("IUEIMAGE", axes=(1,), data=b"x"),
        table(" j", [b"1234"], kind="A3DTABLE"),
        image(CHECKSUM="0" * 16, DATASUM="5"),
        image(DATASUM=5),
        primary(CHECKSUM="0" * 16),
        image("KEY     = 1e5", CHECKSUM=" "),
        piped(image("KEY     = 1e5"), checksum()),
        piped(image(), checksum())[:-1] + b"x",
    ],
    ids=range(19),
)
def test_structure_and_sums(data, tmp_path):
    assert MENDABLE & set(codes(data))
    out, changes = repaired(data)
    assert changes and not MENDABLE & set(codes(data, repair()))
    assert_valid(out, tmp_path)
    assert_same_data(out, data)


def assert_same_data(out, data):
    for ours, given in zip(read_all(out), read_all(data), strict=True):
        if given is None or isinstance(given, bytes):
            assert ours == given
        else:
            assert_same(ours, given)


@pytest.mark.parametrize(
    "data",
    [
        sample_file(),
        saved(events(), checksum=True),
        image(CHECKSUM=" ", DATASUM=" "),
        image("KEY     = 1,5", " BZERO  = 5", BSCALE="2", BLANK=1.0, DATE="27-OCT-82"),
        image() + b"x" * 2880 * 2 + b"x" * 80 + extension("IMAGE"),
        table("PB", [span(3, 0)], heap=b"a").replace(b"a\0\0", b"abc") + b"more",
        table("2A", [b"\xe9\n"]),
        table("B", [b"1234"], TDIM1=4).replace(b"'B ", b"'\xe9B"),
    ],
    ids=[
        "good",
        "summed",
        "unknown sums",
        "no safe answer",
        "hidden HDU",
        "overrun",
        "data",
        "TFORM",
    ],
)
def test_what_is_left_alone(data):
    assert repaired(data) == (data, [])


def test_after_a_stage_with_a_late_header(tmp_path):
    data = saved(events()).replace(b"'EVENTS  '", b" EVENTS   ")
    out = piped(data, where("ENERGY > 500"), checksum(), repair(), verify())
    assert_valid(out, tmp_path)
    assert_same_data(out, piped(data, where("ENERGY > 500")))


@pytest.mark.anyio
async def test_any_chunks_and_any_sink_give_the_same_file(tmp_path):
    data = image("KEY     = 1e5", CHECKSUM="x", DATASUM="5")[:-9] + b"junk" * 999
    await (fs.read(ragged(data)) | repair() | verify()).write(tmp_path / "out.fits")
    assert (tmp_path / "out.fits").read_bytes() == repaired(data)[0]


def is_quirky(row):
    return row["fitsverify_errors"] != "0" or any("quirk:" in each for each in row["features"])


@pytest.mark.parametrize("name", corpus_names(is_quirky))
def test_the_corpus_passes_fitsverify_with_the_same_data(name, tmp_path):
    data = corpus_bytes(name)
    out, changes = repaired(data)
    assert bool(changes) == (out != data)
    before = {each.code for each in findings(data) if each.severity == "error"}
    after = {each.code for each in findings(out) if each.severity != "warning"}
    assert after <= before - MENDABLE | ({"data-fill"} if "bad-descriptor" in before else set())
    if not changes:
        return
    errors, warnings = fitsverify(out, tmp_path)
    assert bool(errors) == bool(after - {"simple-false"}), errors  # to fitsverify, a warning
    assert not [each for each in warnings if "checksum is not" in each or "Invalid CHECK" in each]
    assert_same_data(out, data)


def test_astropy_reads_the_same_pixels():
    data = corpus_bytes("blackbox-images/mddtsapcln.fits")
    np.testing.assert_array_equal(
        astropy_open(repaired(data)[0])[0].data, astropy_open(data)[0].data
    )
