"""Finding one field in Avro's binary encoding, by stepping over the others (Avro 1.11, Encodings).

fastavro's readers trust their input: ten bytes can claim 2**62 nulls. They also build every value,
where an alert has hundreds and one is wanted. So a schema is compiled here into functions that
only move a position, and that count their steps.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

from fitsstream.core.errors import FormatError, LimitError

MOST_VALUES = 2_000_000
"""In one packet. An alert with a history of 1,000 detections has about 100,000."""

_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_RUN, _MOST_PATTERNS = 32, 2000  # fields; patterns are slow to compile, and `re` keeps them


class Walk:
    """What the steps over one packet share."""

    def __init__(self) -> None:
        self.values = 0
        self.found: bytes | None = None

    def count(self, values: int) -> None:
        self.values += values
        if self.values > MOST_VALUES:
            raise LimitError(f"the Avro packet has more than {MOST_VALUES} values")


Step: TypeAlias = Callable[[bytes, int, Walk], int]
"""From the start of a value to its end. Past the data, it raises IndexError or returns such."""


class _Type(NamedTuple):
    step: Step
    pattern: bytes | None = None
    """A regular expression that does the same, and never has a choice."""


def long_at(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag integer, and where it ends."""
    value = 0
    for shift in range(0, 70, 7):
        value |= ((byte := data[at]) & 0x7F) << shift
        at += 1
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), at
    raise FormatError("the Avro packet is damaged: an integer has more than ten bytes")


def span_at(data: bytes, at: int) -> tuple[int, int]:
    """Where the content of a string or of bytes starts and ends."""
    size, at = long_at(data, at)
    if size < 0:
        raise FormatError("the Avro packet is damaged: a length is negative")
    if at + size > len(data):
        raise IndexError
    return at, at + size


def count_at(data: bytes, at: int) -> tuple[int, int]:
    """How many items a block of an array or a map has, and where they start."""
    count, at = long_at(data, at)
    return (count, at) if count >= 0 else (-count, long_at(data, at)[1])


def _take(data: bytes, at: int, walk: Walk) -> int:
    start, end = span_at(data, at)
    walk.found = data[start:end]
    return end


def _over_bytes(data: bytes, at: int, walk: Walk) -> int:
    return span_at(data, at)[1] if (first := data[at]) & 0x81 else at + 1 + (first >> 1)


_LONG = _Type(lambda data, at, walk: long_at(data, at)[1], rb"[\x80-\xff]{0,9}[\x00-\x7f]")
_BYTES = _Type(_over_bytes)


def _fixed(width: int) -> _Type:
    return _Type(lambda data, at, walk: at + width, b"." * width if width <= 8 else None)


def _union(branches: Sequence[_Type]) -> _Type:
    steps = [each.step for each in branches]

    def step(data: bytes, at: int, walk: Walk) -> int:
        index, at = long_at(data, at) if (first := data[at]) & 0x81 else (first >> 1, at + 1)
        if not 0 <= index < len(steps):
            raise FormatError(f"the Avro packet is damaged: a union has no branch {index}")
        return steps[index](data, at, walk)

    patterns = [each.pattern for each in branches if each.pattern is not None]
    if not 0 < len(branches) == len(patterns) <= 3:
        return _Type(step)
    return _Type(step, b"(?:%s)" % b"|".join(b"%c%s" % (2 * n, x) for n, x in enumerate(patterns)))


def _record(steps: Sequence[Step], values: int) -> _Type:
    def step(data: bytes, at: int, walk: Walk) -> int:
        walk.count(values)
        for over in steps:
            at = over(data, at, walk)
        return at

    return _Type(step)


def _run(fields: Sequence[_Type]) -> Step:
    """One match takes several numbers. What it does not take is left to their own steps."""
    match = re.compile(b"".join(each.pattern or b"" for each in fields), re.DOTALL).match
    singly = _record([each.step for each in fields], 0).step

    def step(data: bytes, at: int, walk: Walk) -> int:
        found = match(data, at) if at < len(data) else None
        return found.end() if found else singly(data, at, walk)

    return step


def _blocks(item: Step) -> _Type:
    def step(data: bytes, at: int, walk: Walk) -> int:
        while True:
            count, at = count_at(data, at)
            if not count:
                return at
            walk.count(count)
            for _ in range(count):
                at = item(data, at, walk)

    return _Type(step)


class Compiler:
    """For schemas that fastavro has parsed. `named` has their named types, by full name."""

    def __init__(self, named: Mapping[str, Any]) -> None:
        self._named, self._patterns_left = named, _MOST_PATTERNS
        self._records: dict[str, _Type] = {}
        self._finders: dict[tuple[str, int], _Type | None] = {}

    def _resolved(self, schema: Any) -> tuple[str, Any]:
        if isinstance(schema, list):
            return "union", schema
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        return schema["type"], schema

    def _skipper(self, schema: Any) -> _Type:
        kind, schema = self._resolved(schema)
        match kind:
            case "int" | "long" | "enum":
                return _LONG
            case "bytes" | "string":
                return _BYTES
            case "fixed":
                if type(schema["size"]) is not int or schema["size"] < 0:
                    raise ValueError("the size of a fixed type is no count")
                return _fixed(schema["size"])
            case "union":
                return self._union(schema, [self._skipper(each) for each in schema])
            case "array":
                return _blocks(self._skipper(schema["items"]).step)
            case "map":
                return _blocks(_record([_over_bytes, self._skipper(schema["values"]).step], 2).step)
            case "record" | "error":
                if (name := schema["name"]) not in self._records:
                    steps: list[Step] = []  # filled afterwards, since a record may hold itself
                    self._records[name] = _record(steps, len(fields := schema["fields"]))
                    steps += self._steps([self._skipper(each["type"]) for each in fields])
                return self._records[name]
        return _fixed(_WIDTHS[kind])

    def _union(self, schema: list[Any], branches: Sequence[_Type]) -> _Type:
        if any(isinstance(each, list) for each in schema):
            raise ValueError("a union holds a union")
        return _union(branches)

    def _steps(self, fields: Sequence[_Type]) -> list[Step]:
        steps: list[Step] = []
        for has_pattern, group in groupby(fields, lambda each: each.pattern is not None):
            if 1 < len(alike := list(group)) <= self._patterns_left and has_pattern:
                self._patterns_left -= len(alike)
                steps += [_run(alike[at : at + _RUN]) for at in range(0, len(alike), _RUN)]
            else:
                steps += [each.step for each in alike]
        return steps

    def finder(self, schema: Any, path: Sequence[str]) -> _Type | None:
        """Steps over a value, and keeps the bytes at this path. None if there can be none."""
        kind, schema = self._resolved(schema)
        if kind == "union":
            found = [self.finder(each, path) for each in schema]
            pairs = zip(found, schema, strict=True)
            branches = [finder or self._skipper(each) for finder, each in pairs]
            return self._union(schema, branches) if any(found) else None
        if not path:
            return _Type(_take) if kind == "bytes" else None
        if kind != "record":
            return None
        if (key := (schema["name"], len(path))) not in self._finders:
            self._finders[key] = self._record_finder(schema["fields"], path)
        return self._finders[key]

    def _record_finder(self, fields: Sequence[Any], path: Sequence[str]) -> _Type | None:
        wanted = next((each for each in fields if each["name"] == path[0]), None)
        if wanted is None or (finder := self.finder(wanted["type"], path[1:])) is None:
            return None
        types = [finder if each is wanted else self._skipper(each["type"]) for each in fields]
        return _record(self._steps(types), len(types))

    def paths(self, schema: Any, most: int = 12) -> list[str]:
        """Some paths that lead to bytes, the shortest first."""
        found, level = [], [("", schema)]
        for _ in range(8):
            deeper = []
            for path, each in level:
                kind, each = self._resolved(each)
                if kind == "bytes" and path:
                    found.append(path[1:])
                elif kind == "union":
                    deeper += [(path, branch) for branch in each]
                elif kind == "record":
                    deeper += [(f"{path}.{x['name']}", x["type"]) for x in each["fields"]]
                del deeper[2000:]
            level = deeper
        return found[:most]
