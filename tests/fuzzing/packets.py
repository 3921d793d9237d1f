"""Avro packets, damaged in their framing, their schema or their values."""

import json
from functools import cache

from fitsstream.live.avro.packets import Opener
from tests.fuzzing import mutations as mutate
from tests.live import alerts

_FIELDS = {
    "a": {"type": "array", "items": ["null", "double", "r"]},
    "m": {"type": "map", "values": {"type": "fixed", "name": "x", "size": 2}},
    "n": ["float", "null", "int"],
    "e": {"type": "enum", "name": "e", "symbols": ["A"]},
    "cutout": ["null", alerts.CUTOUT],
    "t": {"type": "long", "logicalType": "timestamp-micros"},
}
_SCHEMA = {
    "type": "record",
    "name": "r",
    "fields": [{"name": name, "type": kind} for name, kind in _FIELDS.items()],
}
_INNER = {"a": [], "m": {}, "n": 300, "e": "A", "cutout": None, "t": 2**50}
_CUTOUT = {"fileName": "f", "stampData": b"stamp"}
_RECORD = _INNER | {"a": [None, 1.0, _INNER], "m": {"k": b"xx"}, "cutout": _CUTOUT}
_NAMES = ["null", "bytes", "long", "record", "error", "array", "map", "fixed", "union", "r", "x"]
_JSON = [*_NAMES, None, -1, 2**70, 1.5, True, [], {}, [[]], ["r", "r"], {"type": "r"}, "\ud800"]


@cache
def _packet(codec):
    return alerts.container(_SCHEMA, [_RECORD] * 2, codec=codec)


@cache
def _body():
    return alerts.unframed(_SCHEMA, _RECORD)


def _changed(rng, value):
    if not value or not isinstance(value, dict | list) or rng.random() < 0.15:
        return rng.choice(_JSON)
    key = rng.choice(list(value if isinstance(value, dict) else range(len(value))))
    value = value.copy()
    value[key] = _changed(rng, value[key])
    return value


def _spliced(rng, data, start=0):
    at = rng.randrange(start, len(data))
    new = rng.choice([rng.randbytes(1), alerts.long(rng.choice([-1, 1]) << rng.randrange(63))])
    return data[:at] + new + data[at + 1 :]


def damaged(rng):
    packet = _packet(rng.choice(["null", "deflate", "bzip2", "xz", "snappy"]))
    match rng.randrange(4):
        case 0:
            return alerts.by_hand(json.dumps(_changed(rng, _SCHEMA)).encode(), _body())
        case 1:
            return alerts.by_hand(json.dumps(_SCHEMA).encode(), _spliced(rng, _body()))
        case 2:
            return _spliced(rng, packet, rng.choice([0, len(packet) - 150]))
    return mutate.raw(rng, packet)


def unwrap(packet):
    found = Opener(["cutout", "stampData"], None, 1 << 20).fields(packet)
    assert all(each is None or type(each) is bytes for each in found)
