"""From an Avro schema, in a packet or in a file, to the step that finds the wanted field."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fitsstream.core.errors import FitsError, FormatError, LimitError, UsageError, needs_extra
from fitsstream.live.avro.walking import Compiler, Step
from fitsstream.transports.text import read_text

with needs_extra("kafka", "#avro="):
    from fastavro.repository.base import AbstractSchemaRepository, SchemaRepositoryError
    from fastavro.schema import load_schema, parse_schema

_LARGEST = 1 << 20  # bytes; ZTF's has about 25,000
_DEEPEST, _LONGEST_NAME = 100, 500


class Misfit(FormatError):
    """The packet may be sound, but the options do not fit it."""


def from_packet(text: bytes, path: Sequence[str]) -> Step:
    if len(text) > _LARGEST:
        raise LimitError(f"the Avro schema has more than {_LARGEST} bytes")
    with _faults():
        return _step(_bounded(json.loads(text)), path)


def from_file(name: str, path: Sequence[str]) -> Step:
    """A type that it only names is looked for beside it, in FULL.NAME.avsc, as Rubin has them."""
    try:
        with _faults():
            return _step(load_schema(_Beside.FIRST, repo=_Beside(name)), path)
    except FormatError as error:
        raise UsageError(error.message, source=name) from None


class _Beside(AbstractSchemaRepository):
    FIRST = "the schema"

    def __init__(self, first: str) -> None:
        self._first = first

    def load(self, name: str) -> Any:
        if name == self.FIRST:
            return json.loads(read_text(self._first))
        if not os.path.isfile(path := os.path.join(os.path.dirname(self._first), f"{name}.avsc")):
            raise SchemaRepositoryError(name)
        return json.loads(read_text(path))


@contextmanager
def _faults() -> Iterator[None]:
    try:
        yield
    except FitsError:
        raise
    except Exception as error:  # fastavro lets any kind out
        reason = f"{type(error).__name__}: {error}"
        raise FormatError(f"the Avro schema cannot be used: {reason[:200]!a}") from None


def _bounded(schema: Any) -> Any:
    """fastavro recurses in C, and copies a namespace into each name within it."""
    level = [schema]
    for _ in range(_DEEPEST):
        objects = [each for each in level if isinstance(each, dict)]
        names = (each.get(key, "") for each in objects for key in ("name", "namespace"))
        if any(isinstance(name, str) and len(name) > _LONGEST_NAME for name in names):
            raise LimitError(f"a name in the Avro schema has more than {_LONGEST_NAME} characters")
        level = [item for each in level if isinstance(each, list) for item in each]
        if not (level := level + [value for each in objects for value in each.values()]):
            return schema
    raise LimitError(f"the Avro schema is nested more than {_DEEPEST} deep")


def _step(schema: Any, path: Sequence[str]) -> Step:
    named: dict[str, Any] = {}
    schema, compiler = parse_schema(schema, named), Compiler(named)
    if (finder := compiler.finder(schema, path)) is None:
        others = ", ".join(ascii(each[:100])[1:-1] for each in compiler.paths(schema)) or "none"
        raise Misfit(f"the Avro schema has no field {'.'.join(path)} of bytes; it has {others}")
    return finder.step
