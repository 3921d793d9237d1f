"""Some rows of a table or of random groups, decoded a column at a time, when asked."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from fitsstream.core.layout import Kind
from fitsstream.data.fields import array_sizes, decode_arrays, decode_field, descriptors
from fitsstream.data.ragged import fetch
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column, Schema

NO_HEAP = np.zeros(0, np.uint8)
_MOST_BUILT = 16 << 20  # bytes


class Decoding(NamedTuple):
    raw: bool = False
    blanks_as_nulls: bool = False
    warn: Callable[[str, str], object] | None = None


@dataclass(frozen=True, slots=True)
class Rows:
    """A small table that stands by itself: stored rows, with the heap bytes that they point to."""

    schema: Schema
    data: Array
    """Bytes, one row of the array for each row of the table."""
    spans: dict[int, Array]
    """By column number: counts and offsets into `heap`, which overrule the stored descriptors."""
    heap: Array
    start: int = 0

    @classmethod
    def stored(cls, schema: Schema, data: Array, start: int = 0) -> Rows:
        """Rows as they are in a file, whose arrays have not been fetched."""
        spans = {column.number: descriptors(data, column) for column in schema.heap_columns}
        return cls(schema, data, spans, NO_HEAP, start)

    @classmethod
    def empty(cls, schema: Schema) -> Rows:
        return cls.stored(schema, np.zeros((0, schema.width), np.uint8))

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        bases = np.cumsum([0, *(len(part.heap) for part in parts[:-1])])
        spans = {
            n: np.concatenate(
                [
                    part.spans[n] + np.array([0, base])
                    for part, base in zip(parts, bases, strict=True)
                ]
            )
            for n in parts[0].spans
        }
        data = np.concatenate([part.data for part in parts])
        heap = np.concatenate([part.heap for part in parts])
        return cls(parts[0].schema, data, spans, heap, parts[0].start)

    def __len__(self) -> int:
        return len(self.data)

    def take(self, index: Array | slice) -> Rows:
        """The rows at a slice, or at an array of positions."""
        if isinstance(index, slice) or not (self.data.size and self.data.flags.c_contiguous):
            data = self.data[index]
        else:  # as single items, rows move in half the time
            width = self.data.shape[1]
            data = self.data.view(f"V{width}").take(index).view(np.uint8).reshape(-1, width)
        spans = {number: each[index] for number, each in self.spans.items()}
        return Rows(self.schema, data, spans, self.heap, self.start)

    def parts(self, width: int) -> Iterator[Rows]:
        """These rows in runs that are small enough to be rebuilt with `width` bytes each."""
        most = max(1, _MOST_BUILT // max(1, width))
        if len(self) <= most or width <= self.schema.width:
            yield self
            return
        for at in range(0, len(self), most):
            yield replace(self.take(slice(at, at + most)), start=self.start + at).compacted()

    def extents(self) -> tuple[Array, Array]:
        """The offset and size in bytes of each heap array, a row of them for each row."""
        columns = self.schema.columns
        sizes = [array_sizes(each[:, 0], columns[n - 1]) for n, each in self.spans.items()]
        return np.stack([each[:, 1] for each in self.spans.values()], 1), np.stack(sizes, 1)

    def fetched(self, read: Callable[[int, int], bytes | Array], start: int) -> Rows:
        """These rows with a heap of only their own arrays. Shared bytes stay shared."""
        starts, sizes = self.extents()
        heap, places = fetch(read, starts.ravel(), sizes.ravel())
        spans = {
            number: np.stack([each[:, 0], place], axis=1)
            for (number, each), place in zip(
                self.spans.items(), places.reshape(starts.shape).T, strict=True
            )
        }
        return Rows(self.schema, self.data, spans, heap, start)

    def compacted(self) -> Rows:
        if not self.spans:
            return self
        return self.fetched(lambda offset, size: self.heap[offset : offset + size], self.start)


class Batch:
    """Rows of a table. `batch["NAME"]` is a column of physical values, in any letter case.

    It reads like a mapping from names to columns, so `{**batch, "NEW": values}` adds one.
    """

    __slots__ = ("_decoded", "_decoding", "_rows")

    def __init__(self, rows: Rows, decoding: Decoding | None = None) -> None:
        self._rows = rows
        self._decoding = decoding or Decoding()
        self._decoded: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def start(self) -> int:
        """How many rows of the table came before these."""
        return self._rows.start

    @property
    def names(self) -> list[str]:
        """The name of each column; empty where it has none."""
        return self._rows.schema.names

    def keys(self) -> list[str]:
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._rows.schema.find(name) is not None

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("a batch is indexed by column name; column(i) goes by position")
        return self.column(self._rows.schema[name].number - 1)

    def column(self, position: int) -> Any:
        """The column at this position from 0: an ndarray, or a Ragged if its length varies."""
        column = self._rows.schema.columns[position]
        if column.number not in self._decoded:
            self._decoded[column.number] = self._decode(column.require())
        return self._decoded[column.number]

    def _decode(self, column: Column) -> Any:
        rows, how = self._rows, self._decoding
        if column.in_heap:
            return decode_arrays(rows.heap, rows.spans[column.number], column, how.raw)
        if rows.schema.kind is not Kind.TABLE:
            return decode_field(rows.data, column, how.raw)
        from fitsstream.data.ascii import decode_ascii

        values, bad = decode_ascii(rows.data, column, how.raw, how.blanks_as_nulls)
        if len(bad) and how.warn is not None:
            found = rows.data[bad[0], column.offset :][: column.width].tobytes().decode("latin-1")
            place = f"row {rows.start + bad[0] + 1} of {column.label}"
            how.warn("bad-number", f"{place} holds {found!r}; such fields are read as null")
        return values

    def to_astropy(self) -> Any:
        """The rows as an `astropy.table.Table`, with units and masks. Needs the `astropy` extra."""
        return import_module("fitsstream.interop.astropy_objects").astropy_table(self)

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} rows: {', '.join(self.names)}>"

    def _repr_html_(self) -> Any:
        return import_module("fitsstream.interop.notebook").batch_html(self)
