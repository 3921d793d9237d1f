"""The two framings of an Avro packet.

ZTF sends a container file, which has its schema in it (Avro 1.11, Object Container Files). Rubin
sends Confluent's framing: a zero byte, four that number a schema, and one record.
"""

from __future__ import annotations

from collections.abc import Sequence

from fitsstream.core.errors import FormatError, LimitError, TruncatedError
from fitsstream.live.avro import codecs, schemas
from fitsstream.live.avro.schemas import Misfit
from fitsstream.live.avro.walking import Step, Walk, count_at, long_at, span_at

_MAGIC, _SYNC, _SCHEMA_ID = b"Obj\x01", 16, 5
_MOST_RECORDS = 10_000
_REMEMBERED = 4  # schemas


class Opener:
    """Takes the field at `path` out of packets that unpack to at most `limit` bytes."""

    def __init__(self, path: Sequence[str], schema_file: str | None, limit: int) -> None:
        self._path, self._limit = path, limit
        self._given = None if schema_file is None else schemas.from_file(schema_file, path)
        self._known: list[tuple[bytes, Step]] = []

    def fields(self, packet: bytes) -> list[bytes | None]:
        """The field of each record, or None where it is null."""
        try:
            if packet.startswith(_MAGIC):
                return self._of_container(packet)
            if not packet.startswith(b"\0"):
                raise Misfit("the message is neither an Avro container nor Avro behind a schema id")
            return self._of_numbered(packet)
        except (IndexError, OverflowError):
            raise TruncatedError("the Avro packet is cut short") from None
        except RecursionError:
            raise LimitError("the Avro packet is nested too deep") from None

    def _of_numbered(self, packet: bytes) -> list[bytes | None]:
        number = int.from_bytes(packet[1:_SCHEMA_ID])
        if self._given is None:
            raise Misfit(f"the Avro packet has the schema id {number}, and needs #schema=FILE")
        try:
            return _records(self._given, packet, _SCHEMA_ID, 1, Walk())
        except (FormatError, LimitError, IndexError, OverflowError):
            fault = f"the Avro packet is damaged, or its schema id {number} is not that of the file"
            raise Misfit(fault) from None

    def _of_container(self, packet: bytes) -> list[bytes | None]:
        walk, room = Walk(), self._limit
        metadata, at = _metadata(packet, walk)
        if b"avro.schema" not in metadata:
            raise FormatError("the Avro container has no schema")
        step, codec = self._step(metadata[b"avro.schema"]), metadata.get(b"avro.codec", b"null")
        sync, at = packet[at : at + _SYNC], at + _SYNC
        found: list[bytes | None] = []
        while at < len(packet):
            count, at = long_at(packet, at)
            start, end = span_at(packet, at)
            if (at := end + _SYNC) > len(packet):
                raise IndexError
            if count < 0 or packet[end:at] != sync:
                raise FormatError("the Avro container is damaged: a block is out of place")
            if len(found) + count > _MOST_RECORDS:
                raise LimitError(f"the Avro container has more than {_MOST_RECORDS} records")
            walk.count(100)  # about what it costs to start an unpacker
            if (block := codecs.unpacked(codec, packet[start:end], room)) is None:
                raise LimitError(f"it unpacks beyond the message limit of {self._limit} bytes")
            room -= len(block)
            found += _records(step, block, 0, count, walk)
        if not found:
            raise FormatError("the Avro container has no record")
        return found

    def _step(self, schema: bytes) -> Step:
        # Comparing the text with a few others takes less than hashing it.
        for text, step in self._known:
            if text == schema:
                return step
        step = schemas.from_packet(schema, self._path)
        self._known = [(schema, step), *self._known[: _REMEMBERED - 1]]
        return step


def _metadata(packet: bytes, walk: Walk) -> tuple[dict[bytes, bytes], int]:
    metadata: dict[bytes, bytes] = {}
    at = len(_MAGIC)
    while True:
        count, at = count_at(packet, at)
        if not count:
            return metadata, at
        walk.count(10 * count)
        for _ in range(count):
            start, at = span_at(packet, at)
            key = packet[start:at]
            start, at = span_at(packet, at)
            metadata[key] = packet[start:at]


def _records(step: Step, data: bytes, at: int, count: int, walk: Walk) -> list[bytes | None]:
    found: list[bytes | None] = []
    for _ in range(count):
        walk.found = None
        at = step(data, at, walk)
        found.append(walk.found)
    if at > len(data):
        raise IndexError
    if at < len(data):
        raise FormatError("the Avro packet is damaged: bytes follow its last record")
    return found
