"""The field that is taken out of a packet is the one that fastavro wrote, whatever is around it."""

import bz2
import json
import lzma
import tracemalloc
import zlib

import cramjam
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.live.avro.packets import Opener
from tests.live import alerts
from tests.live.alerts import by_hand, long

LIMIT = 1 << 20


def fields(packet, path=alerts.ZTF_FIELD, schema=None):
    return Opener(path.split("."), schema and str(schema), LIMIT).fields(packet)


def record(name="r", **kinds):
    listed = [{"name": field, "type": kind} for field, kind in kinds.items()]
    return {"type": "record", "name": name, "fields": listed}


def text(**kinds):
    return json.dumps(record(**kinds)).encode()


def deflated(data):
    return zlib.compress(data, wbits=-15)


PACKERS = {
    "null": bytes,
    "deflate": deflated,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "snappy": lambda data: bytes(cramjam.snappy.compress_raw(data)) + zlib.crc32(data).to_bytes(4),
    "zstandard": lambda data: bytes(cramjam.zstd.compress(data)),
}


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy"])
def test_a_container_of_several_blocks(codec):
    stamps = [b"a" * 20000, None, b"c" * 20000, b"d"]
    assert fields(alerts.ztf(*stamps, codec=codec)) == stamps


@pytest.mark.parametrize("codec", PACKERS)
def test_a_block_is_unpacked_up_to_the_limit_and_no_further(codec):
    def packet(*sizes):
        blocks = [PACKERS[codec](long(size - 3) + bytes(size - 3)) for size in sizes]
        return by_hand(text(f="bytes"), *blocks, codec=codec.encode())

    assert fields(packet(LIMIT), "f") == [bytes(LIMIT - 3)]
    for bomb in packet(LIMIT + 1), packet(LIMIT // 2, LIMIT // 2 + 1), packet(16 * LIMIT):
        tracemalloc.start()
        with pytest.raises(fs.LimitError, match=f"message limit of {LIMIT}"):
            fields(bomb, "f")
        peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        assert peak < 4 * LIMIT + len(bomb)
    with pytest.raises(fs.FormatError):
        fields(by_hand(text(f="bytes"), PACKERS[codec](b"\2a")[:-1], codec=codec.encode()), "f")


def _typed(depth):
    """Pairs of a schema and a value. Named types get their names from where they stand."""
    simple = st.one_of(
        st.tuples(st.just(kind), values)
        for kind, values in {
            "null": st.none(),
            "boolean": st.booleans(),
            "int": st.integers(-(2**31), 2**31 - 1),
            "long": st.integers(-(2**63), 2**63 - 1),
            "float": st.just(1.5),
            "double": st.floats(),
            "string": st.text(max_size=80),
            "bytes": st.binary(max_size=200),
        }.items()
    )
    fixed = st.sampled_from([0, 1, 255, 256, 300]).map(
        lambda n: ({"type": "fixed", "name": "@", "size": n}, bytes(n))
    )
    enum = st.just(({"type": "enum", "name": "@", "symbols": ["A", "B"]}, "B"))
    logical = st.just(({"type": "long", "logicalType": "timestamp-micros"}, 2**50))
    if not depth:
        return simple | fixed | enum | logical
    inner, counts = _typed(depth - 1), st.sampled_from([0, 1, 70])
    return st.one_of(
        inner,
        st.builds(lambda x, n: ({"type": "array", "items": x[0]}, [x[1]] * n), inner, counts),
        inner.map(lambda x: ({"type": "map", "values": x[0]}, {"k": x[1], "": x[1]})),
        st.builds(lambda x, y: (record("@", a=x[0], b=y[0]), {"a": x[1], "b": y[1]}), inner, inner),
        inner.filter(lambda x: x[0] != "null" and not isinstance(x[0], list)).flatmap(
            lambda x: st.sampled_from([([x[0], "null"], x[1]), (["null", x[0]], None)])
        ),
    )


@given(st.lists(_typed(2), min_size=4, max_size=4), st.binary())
def test_every_type_is_stepped_over(pairs, wanted):
    kinds, values = (dict(zip("abyz", each, strict=True)) for each in zip(*pairs, strict=True))
    kinds = dict(sorted((kinds | {"m": "bytes"}).items()))
    parts = json.dumps(record(**kinds)).split("@")
    schema = json.loads("".join(f"{part}n{n}" for n, part in enumerate(parts[:-1])) + parts[-1])
    assert fields(alerts.container(schema, [values | {"m": wanted}] * 2), "m") == [wanted] * 2


def test_a_block_of_an_array_may_give_its_size():
    schema = text(a={"type": "array", "items": "int"}, f="bytes")
    assert fields(by_hand(schema, long(-2) + long(2) + b"\2\4\0\2x"), "f") == [b"x"]


def test_a_record_may_hold_itself():
    schema = record(f="bytes", next=["null", "r"])
    value = {"f": b"1", "next": {"f": b"2", "next": {"f": b"3", "next": None}}}
    assert fields(alerts.container(schema, [value]), "next.f") == [b"2"]


def test_a_schema_id_with_a_schema_in_one_file_or_in_several(tmp_path):
    (tmp_path / "whole.json").write_text(json.dumps(alerts.RUBIN))
    parts = json.loads(json.dumps(alerts.RUBIN))
    candidate, parts["fields"][2]["type"] = parts["fields"][2]["type"], "survey.candidate"
    (tmp_path / "survey.alert.avsc").write_text(json.dumps(parts))
    with pytest.raises(fs.UsageError, match=r"survey\.alert\.avsc.*survey\.candidate"):
        fields(b"", alerts.RUBIN_FIELD, tmp_path / "survey.alert.avsc")
    (tmp_path / "survey.candidate.avsc").write_text(json.dumps(candidate | {"namespace": "survey"}))
    for name in "whole.json", "survey.alert.avsc":
        assert fields(alerts.rubin(b"x"), alerts.RUBIN_FIELD, tmp_path / name) == [b"x"]
    with pytest.raises(fs.FormatError, match="schema id 701 is not that of the file"):
        fields(alerts.rubin(b"x") + b"\0", alerts.RUBIN_FIELD, tmp_path / "whole.json")
    with pytest.raises(fs.UsageError, match=r"whole\.json.*no field stamp .* has cutoutScience, "):
        fields(b"", "stamp", tmp_path / "whole.json")


def test_every_cut_is_noticed():
    packet = alerts.container(record(a=["null", "double"], f="bytes", z="float"), [
        {"a": 1.0, "f": b"stamp", "z": 2.0}
    ])  # fmt: skip
    for size in range(len(packet)):
        with pytest.raises(fs.FormatError):
            fields(packet[:size], "f")


def _doubling(levels):
    """A value of no bytes that has 2**levels fields."""
    schema = record("r0")
    for n in range(1, levels):
        schema = record(f"r{n}", a=schema, b=f"r{n - 1}")
    return schema


NULLS = {"type": "array", "items": "null"}
REFUSED = {
    "more than 2000000 values": by_hand(text(a=NULLS, f="bytes"), long(2**62)),
    "has more than 2000000": by_hand(text(a=_doubling(30), f="bytes"), b"\0"),
    "more than 10000 records": by_hand(text(f="bytes"), b"", count=2**40),
    "packet is nested too deep": by_hand(text(a="r", f="bytes"), b"\0"),
    "nested more than 100": by_hand(b"[" * 200 + b"]" * 200),
    "cannot be used": by_hand(b"[" * 200_000),
    "schema has more than": by_hand(b" " * (LIMIT + 1)),
    "a name in": by_hand(json.dumps(record("a." * 999 + "r", f="bytes")).encode()),
    "no count": by_hand(text(a={"type": "fixed", "name": "x", "size": -1}, f="bytes")),
    "cut short": by_hand(text(f="bytes"), long(2**60)),
    "length is negative": by_hand(text(f="bytes"), long(-1)),
    "more than ten bytes": by_hand(text(a="long", f="bytes"), b"\x80" * 99),
    "no branch -1": by_hand(text(f=["null", "bytes"]), long(-1)),
    "bytes follow": by_hand(text(f="bytes"), b"\0\0"),
    "out of place": by_hand(text(f="bytes"), b"\0")[:-1] + b"t",
    "no codec 'lzo'": by_hand(text(f="bytes"), b"\0", codec=b"lzo"),
    "no record": by_hand(text(f="bytes")),
    "no field f of bytes; it has cutoutScience.stampData, ": alerts.ztf(b"x"),
    "schema id 701, and needs #schema=FILE": alerts.rubin(b"x"),
    "neither": alerts.stamp(1),
}


@pytest.mark.parametrize("why", REFUSED)
def test_what_is_refused(why):
    with pytest.raises((fs.FormatError, fs.LimitError), match=why):
        fields(REFUSED[why], "f")
