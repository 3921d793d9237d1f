"""Some rows of a table or of random groups, decoded a column at a time, when asked."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fitsstream.core.conversions import convert
from fitsstream.core.layout import Kind
from fitsstream.data.display import column_keys
from fitsstream.data.fields import array_sizes, decode_arrays, decode_field, descriptors
from fitsstream.data.mapping import LazyDict
from fitsstream.data.ragged import elements, fetch
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.data.schema import Column, Schema

NO_HEAP = np.zeros(0, np.uint8)
_MOST_BUILT = 16 << 20  # bytes


class Decoding(NamedTuple):
    raw: bool = False
    blanks_as_nulls: bool = False
    warn: Callable[[str, str], object] | None = None
    lineage: Lineage | None = None


@dataclass(frozen=True, slots=True, weakref_slot=True, eq=False, repr=False)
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
        spans = {
            number: each[index] if isinstance(index, slice) else each.take(index, axis=0)
            for number, each in self.spans.items()
        }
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
        if len(sizes) == 1:
            return next(iter(self.spans.values()))[:, 1:], sizes[0][:, None]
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


class Lineage:
    """Remembers which column each decoded array is, without keeping any of them alive.

    If it is `frozen` the arrays are read-only, so that their stored bytes can stand in for them.
    """

    def __init__(self, frozen: bool) -> None:
        self.frozen = frozen
        self._known: dict[int, tuple[object, weakref.ref[Rows], Column]] = {}

    def note(self, values: Any, rows: Rows, column: Column) -> None:
        key, known = id(values), self._known
        known[key] = weakref.ref(values, lambda _: known.pop(key, None)), weakref.ref(rows), column
        if self.frozen:
            array = elements(values)
            array.flags.writeable = False
            if isinstance(mask := getattr(array, "_mask", None), np.ndarray):
                mask.flags.writeable = False

    def column(self, values: object) -> Column | None:
        return self._known[id(values)][2] if id(values) in self._known else None

    def rows(self, values: object) -> Rows | None:
        """The rows that hold these very values, if they are still about."""
        return self._known[id(values)][1]() if self.frozen and id(values) in self._known else None


class Batch(LazyDict):
    """Rows of a table. `batch["NAME"]` is a column of physical values, in any letter case.

    It is a read-only dict from names to columns, so `{**batch, "NEW": values}` adds one, and
    `pandas.DataFrame(batch)` has them all; but its length is the number of rows.
    `batch[mask]`, `batch[a:b]` and `batch[positions]` are batches of some of its rows.
    """

    __slots__ = ("_decoded", "_decoding", "_rows")

    def __init__(self, rows: Rows, decoding: Decoding | None = None) -> None:
        self._rows = rows
        self._begin(decoding)

    def _begin(self, decoding: Decoding | None) -> None:
        super().__init__()
        self._decoding = decoding or Decoding()
        self._decoded: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def _schema(self) -> Schema:
        return self._rows.schema

    def _rows_at(self, index: Array | slice) -> Rows:
        return self._rows.take(index).compacted()

    @property
    def start(self) -> int:
        """How many rows of the table came before these."""
        return self._rows.start

    @property
    def names(self) -> list[str]:
        """The name of each column; empty where it has none."""
        return self._schema.names

    def keys(self) -> list[str]:  # type: ignore[override]
        """The names; but a column whose name an earlier one has goes by `#` and its number."""
        names = self.names
        if len(set(names)) == len(names):
            return names
        keys = column_keys(self._schema)
        if "" in names:
            keys[names.index("")] = ""
        return keys

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        return self._schema.find(name) is not None or name in self.keys()

    def __getitem__(self, key: str | slice | Array | Sequence[int]) -> Any:
        if isinstance(key, str):
            if key.startswith("#") and key in (keys := self.keys()):
                return self.column(keys.index(key))
            return self.column(self._schema[key].number - 1)
        index = key if isinstance(key, slice) else self._positions(key)
        rows = self._rows_at(index)
        if isinstance(key, slice):
            rows = replace(rows, start=self.start + max(0, key.indices(len(self))[0]))
        part = Batch(rows, self._decoding)
        if not self._is_stored:
            for number, values in self._decoded.items():
                part._keep(rows.schema.columns[number - 1], values[index])
        return part

    def _positions(self, key: Array | Sequence[int]) -> Array:
        given = np.asarray(key)
        given = given[0] if type(key) is tuple and given.shape[:-1] == (1,) else given  # np.where
        if given.ndim != 1 or (given.dtype.kind not in "biu" and given.size):
            raise TypeError(
                "a batch is indexed by a column's name, or for rows by a slice, by a mask with one "
                "value a row, or by positions; column(i) is a column by position"
            )
        if given.dtype.kind != "b":
            return given.astype(np.intp, copy=False)
        if len(given) != len(self):
            raise IndexError(f"the mask has {len(given)} values, for a batch of {len(self)} rows")
        nulls = split_nulls(key)[1] if isinstance(key, np.ndarray) else None
        return np.flatnonzero(given if nulls is None else given & ~nulls)  # as `where` drops them

    @property
    def _is_stored(self) -> bool:
        """Whether its bytes are sure to say what its columns do: those may be changed in place."""
        lineage = self._decoding.lineage
        return not self._decoded if lineage is None else lineage.frozen

    def _keep(self, column: Column, values: Any) -> None:
        self._decoded[column.number] = values
        if self._decoding.lineage is not None:
            self._decoding.lineage.note(values, self._rows, column)

    def column(self, position: int) -> Any:
        """The column at this position from 0: an ndarray, or a Ragged if its length varies."""
        column = self._schema.columns[position]
        if column.number not in self._decoded:
            self._keep(column, self._decode(column.require()))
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
        return convert("astropy", self)

    def __astropy_table__(self, cls: Any, copy: bool, **options: Any) -> Any:
        """`Table(batch)` would otherwise take the length for the number of columns."""
        return cls(self.to_astropy(), copy=copy, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self._rows, self._decoding), (None, {"_decoded": self._decoded})

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} rows: {', '.join(self.names)}>"

    def _repr_html_(self) -> Any:
        return convert("html", self)
