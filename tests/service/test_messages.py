import gzip
import tracemalloc
import zlib

import pytest

import fitsstream as fs
from fitsstream.service import read_messages
from fitsstream.stages import select
from tests.support import piped, primary
from tests.support.network import frame

pytestmark = pytest.mark.anyio

A, B = frame(1), frame(2)


async def topic(*messages):
    for message in messages:
        yield message


async def test_a_bad_message_is_left_out_whole():
    bad = [A[:9000], b"", b"{}", None, gzip.compress(A)[:-1], A + b"XTENSION"]
    messages = topic(gzip.compress(A), *bad, ("stamp", bytearray(zlib.compress(B))))
    report = await (read_messages(messages) | select("SCI")).write(out := bytearray())
    assert out == piped(A + B, select("SCI"))
    assert [(w.code, w.source) for w in report.warnings] == [
        ("bad-message", f"message {n}") for n in range(2, 8)
    ]
    assert (report.warnings[0].hdu, report.warnings[0].offset) == (1, 9000)


async def test_a_file_ends_with_its_message_and_the_source_is_closed():
    steps = []

    async def endless():
        try:
            yield "first.fits", A
            steps.append("asked for more")
            yield B
        finally:
            steps.append("closed")

    async with read_messages(endless()).events() as events:
        assert (await anext(events)).name == "first.fits"
        while not isinstance(await anext(events), fs.FileEnd):
            pass
    assert steps == ["closed"]


async def test_strict_leaves_out_a_quirky_message_and_goes_on():
    quirky = primary("EXPTIME = 1,5")
    report = await read_messages(topic(quirky, A)).write(out := bytearray())
    assert (out, [w.code for w in report.warnings]) == (quirky + A, ["decimal-comma"])
    report = await read_messages(topic(quirky, A), strict=True).write(out := bytearray())
    assert (out, [w.code for w in report.warnings]) == (A, ["bad-message"])


async def test_a_message_that_unpacks_to_much_is_not_held():
    size = 2880 * 15_000
    packed, sizes = gzip.compress(primary("EXPTIME = 1,5", axes=(size,)) + bytes(size), 1), []
    tracemalloc.start()
    try:
        report = await read_messages(topic(packed[:-9], packed)).write(
            lambda b: sizes.append(len(b))
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (sum(sizes), [w.code for w in report.warnings]) == (
        2880 + size,
        ["bad-message", "decimal-comma"],
    )
    assert peak < size / 2


async def test_the_failure_of_the_source_itself_is_not_hidden():
    async def broken():
        yield A
        raise ConnectionError("the broker has gone")

    with pytest.raises(ConnectionError):
        await read_messages(broken()).write(bytearray())
