"""Alerts in the shapes that the surveys give them, written by fastavro."""

import gzip
import io

import fastavro

from tests.support import primary

_KINDS = [["float", "null"]] * 5 + [["null", "int"], ["double", "null"], ["null", "string"], "long"]
_VALUES = [1.5] * 5 + [12345, 2.25, "ztf_20260101_zr_c01", 2**50]


def _measurements(name, count):
    fields = [
        {"name": f"value{n}", "type": _KINDS[n % 9], "doc": f"What was measured in place {n}. " * 3}
        for n in range(count)
    ]
    return {"type": "record", "name": name, "fields": fields}


def _measured(count, nulls=False):
    """An upper limit has little but nulls."""
    return {f"value{n}": None if nulls and n % 9 < 8 else _VALUES[n % 9] for n in range(count)}


def schema(cutout, again=None, now=103, before=57):
    history = {"type": "array", "items": _measurements("prv_candidate", before)}
    fields = {
        "objectId": "string",
        "candid": "long",
        "candidate": _measurements("candidate", now),
        "prv_candidates": ["null", history],
        "cutoutScience": ["null", cutout],
        "cutoutTemplate": ["null", again or cutout],
        "cutoutDifference": ["null", again or cutout],
    }
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": "alert", "namespace": "survey", "fields": listed}


CUTOUT = {
    "type": "record",
    "name": "cutout",
    "fields": [{"name": "fileName", "type": "string"}, {"name": "stampData", "type": "bytes"}],
}
ZTF, RUBIN = schema(CUTOUT, "survey.cutout"), schema("bytes")
ZTF_FIELD, RUBIN_FIELD = "cutoutDifference.stampData", "cutoutDifference"


def stamp(n):
    return primary(axes=(4, 4), bitpix=16, data=n.to_bytes(4) * 8, SERIAL=n)


def packed(n):
    return gzip.compress(stamp(n), mtime=0)


def alert(difference, others=b"other", history=2, wrap=lambda data: data):
    return {
        "objectId": "ZTF26aaaaaaa",
        "candid": 2**60,
        "candidate": _measured(103),
        "prv_candidates": [_measured(57, nulls=n % 2) for n in range(history)],
        "cutoutScience": wrap(others),
        "cutoutTemplate": wrap(others),
        "cutoutDifference": None if difference is None else wrap(difference),
    }


def container(schema, records, **options):
    fastavro.writer(out := io.BytesIO(), schema, records, sync_marker=b"s" * 16, **options)
    return out.getvalue()


def ztf(*stamps, codec="null", **options):
    def wrap(data):
        return {"fileName": "cutout.fits.gz", "stampData": data}

    return container(ZTF, [alert(each, wrap=wrap, **options) for each in stamps], codec=codec)


def unframed(schema, value):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, value)
    return out.getvalue()


def rubin(data, **options):
    return b"\0" + (701).to_bytes(4) + unframed(RUBIN, alert(data, **options))


def long(value):
    return unframed("long", value)


def by_hand(schema_text, *blocks, codec=b"null", count=1):
    """A container that no writer would make."""
    parts = [b"avro.schema", schema_text, b"avro.codec", codec]
    head = b"Obj\x01" + long(2) + b"".join(long(len(each)) + each for each in parts) + b"\0"
    framed = (long(count) + long(len(each)) + each + b"s" * 16 for each in blocks)
    return head + b"s" * 16 + b"".join(framed)
