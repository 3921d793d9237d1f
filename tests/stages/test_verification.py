import pickle
import random
from dataclasses import replace

import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stages import checksum, repair, verify, where
from fitsstream.verify import Finding, Severity
from tests.support import piped, ragged, sample_file
from tests.support.arrays import events, saved
from tests.support.verification import ascii_table, codes, findings, groups, image, span, table

BAD = table("L", [b"T", b"x", b"F", b"y"], "KEY     = 1e5")


@pytest.mark.anyio
async def test_passes_every_byte_and_gives_findings_as_objects():
    found, out = [], bytearray()
    stage = verify(report_only=True, on_finding=found.append)
    await (fs.read(ragged(BAD)) | stage).write(out)
    assert out == BAD
    assert replace(found[1], source=None) == Finding(
        code="bad-logical",
        severity=Severity.ERROR,
        section="7.3.3.1",
        message="V holds 'x', expected T, F or a zero byte",
        hdu=1,
        column=1,
        row=2,
        count=2,
    )


@pytest.mark.anyio
async def test_a_failed_file_is_not_delivered(tmp_path):
    with pytest.raises(fs.FormatError, match=r"HDU 1: .*\[lowercase-exponent\], and 1 more"):
        await (fs.read(BAD) | verify()).write(tmp_path / "out.fits")
    assert list(tmp_path.iterdir()) == []


def test_without_a_callback_findings_are_warnings_and_a_warning_does_not_fail():
    report = (fs.read(image(EPOCH=1950)) | pickle.loads(pickle.dumps(verify()))).run(bytearray())
    [warning] = report.warnings
    assert (warning.code, warning.hdu) == ("deprecated", 0)
    assert warning.message.startswith("card 7: warning: EPOCH")


def test_checksums_only():
    good = piped(BAD, checksum())
    assert piped(good, verify(checksums_only=True)) == good
    stale = good.replace(b"TxFy", b"TTFy")
    found = findings(stale, checksums_only=True)
    assert [(f.keyword, f.card, f.severity) for f in found] == [
        ("DATASUM", 13, "checksum"),
        ("CHECKSUM", 12, "checksum"),
    ]
    with pytest.raises(fs.FormatError, match="stale-datasum"):
        piped(stale, verify(checksums_only=True))


def test_a_cut_is_raised_even_when_only_reporting_and_earlier_rows_are_still_reported():
    cut = BAD[: 2 * 2880 + 3]
    assert codes(cut) == ["lowercase-exponent", "bad-logical", "truncated"]
    with pytest.raises(fs.TruncatedError):
        piped(cut, verify(report_only=True))


def test_late_headers_are_judged_in_their_final_form():
    assert codes(saved(events()), where("ENERGY > 500"), checksum()) == []
    outside = table("PB", [span(1, 0), span(2, 1)], "KEY     = 1e5", heap=b"ab")
    assert codes(outside, checksum()) == ["lowercase-exponent", "bad-descriptor"]


def test_each_file_of_a_stream_is_judged_by_itself():
    good = image(EXTNAME="A")
    [found] = findings(good + good + image(EXTNAME="A", BSCALE=0))
    assert found.source.endswith("(file 3)")


def test_a_million_bad_rows_are_one_finding_wherever_the_chunks_are_cut():
    data = table("3L", [b"TFT"] * 400_000 + [b"TxT"] * 1_000_000)
    for source in (data, ragged(data, most=200_000)):
        assert [(f.row, f.count) for f in findings(source)] == [(400_001, 1_000_000)]


def test_text_in_a_large_heap_in_any_order():
    rng, count, size = np.random.default_rng(0), 60_000, 100
    heap = np.full((count, size), ord("a"), np.uint8)
    order = rng.permutation(count)
    heap[order[[40_000, 50_000]], -1] = 200
    heap[order[7], -2:] = 0, 200  # after the end of its string
    spans = np.stack([np.full(count, size), order * size], axis=1).astype(">i4")
    data = table("PA", list(map(bytes, spans)), heap=heap.tobytes())
    assert [(f.code, f.row, f.count) for f in findings(data)] == [("bad-text", 40_001, 2)]
    with pytest.raises(fs.LimitError, match="spool limit"):
        piped(data, verify(), limits=fs.Limits(spool=1 << 20))


def test_a_row_over_the_limit_is_refused():
    with pytest.raises(fs.LimitError, match="row limit"):
        piped(table("9A", [b"a" * 9]), verify(), limits=fs.Limits(row=8))


def test_an_async_callback_is_refused():
    async def callback(finding):
        pass

    with pytest.raises(ValueError, match="plain function"):
        verify(on_finding=callback)


SEEDS = [
    sample_file(),
    groups(),
    image(WCSAXES=2, CTYPE1="RA---TAN", CD1_1=1.0, PV1_1=0, DATE="2020-01-01", BUNIT="m/s"),
    ascii_table("F4.1", [b"1.25"], TNULL1="*", TDISP1="F4.1"),
    table("PA(2)", [span(2, 0)], heap=b"ab", TDIM1="(2)", CHECKSUM="x", DATASUM="1"),
    table("PB", [span(2, 0)], heap=b"ab", ZIMAGE=True, ZNAXIS=1, ZNAXIS1=2, ZTILE1=2, ZNAME1="A"),
    table("PB", [span(2, 0)], heap=b"ab", ZTABLE=True, ZNAXIS2=1, ZTILELEN=2, ZFORM1="J"),
]
VALUES = [b"", b"0", b"-1", b"T", b"''", b"'x", b"1E999", b"9" * 60, b"(1,2)", b"NAN", b"'0A'"]
VALUES += [b"'(0)'", b"'0PX'", b"'A0'", b"\xff", b"'2'", b"2.0", b"1,5", b"7   x", b"'IMAGE'"]


def damaged(rng):
    data = bytearray(rng.choice(SEEDS))
    cards = [at for at in range(80, len(data), 80) if data[at + 8] == ord("=")]
    for at in rng.sample(cards, rng.randint(1, 3)):
        if rng.random() < 0.6:
            data[at + 10 : at + 80] = rng.choice(VALUES).ljust(70)
        else:
            data[at + rng.randrange(rng.choice([10, 32]))] = rng.choice(b"\0\t \xe9a.'=/&01")
    return bytes(data)


def stored(data):
    kinds = fs.DataEvent, fs.HeapEvent
    return b"".join(event.data for event in fs.parse(data) if isinstance(event, kinds))


def test_damaged_headers_get_findings_and_repair_never_harms_them():
    rng, count, mended = random.Random(0), 200, 0
    for _ in range(count):
        data = damaged(rng)
        before = findings([data])
        assert findings(ragged(data)) == before
        if not {"truncated", "unreadable"} & {each.code for each in before}:
            out = piped(data, repair())
            assert stored(out) == stored(data)
            assert piped(out, repair()) == out
            assert not any(code.startswith("stale") for code in codes(out))
            mended += out != data
    assert mended > count // 4
