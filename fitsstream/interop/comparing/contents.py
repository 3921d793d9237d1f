"""The data of two HDUs, read in step."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch
from fitsstream.data.fields import field_bytes
from fitsstream.data.schema import TABULAR, Column, Schema
from fitsstream.hdu.view import HDU
from fitsstream.interop.comparing.differences import Difference, Tolerance
from fitsstream.interop.comparing.values import Tally


def data_differences(a: HDU, b: HDU, tolerance: Tolerance) -> Iterator[Difference]:
    """A binary and an ASCII table are compared by their values, though their kinds differ."""
    if a.kind is not b.kind:
        yield Difference("kind", None, str(a.kind), str(b.kind))
    if a.kind in TABULAR and b.kind in TABULAR:
        yield from _tables(a, b, tolerance)
    elif a.kind is b.kind:
        yield from _arrays(a, b, tolerance)


def _arrays(a: HDU, b: HDU, tolerance: Tolerance) -> Iterator[Difference]:
    """An extension of an unknown type is a row of bytes."""
    ours, theirs = (x.layout.axes if x.kind is Kind.IMAGE else (x.layout.size,) for x in (a, b))
    if ours == theirs and not (a.layout.size and b.layout.size):  # as with GCOUNT = 0
        ours, theirs = [ours if x.layout.size else () for x in (a, b)]
    if ours != theirs:
        if a.layout.size or b.layout.size:
            yield Difference("shape", None, list(ours), list(theirs))
        return
    tally = Tally(Difference("pixels"), tolerance)
    for left, right in zip(a.batches(), b.batches(), strict=True):  # cut by the shape alone
        tally.pixels(left.data, right.data, ours)
    if tally.found.count:
        yield tally.found


def _by_name(schema: Schema) -> dict[tuple[str, int], Column]:
    """Columns pair by name in any letter case; those of one name, in their order."""
    seen: Counter[str] = Counter()
    found = {}
    for column in schema.columns:
        seen[name := column.name.upper()] += 1
        found[name, seen[name]] = column
    return found


def _tables(a: HDU, b: HDU, tolerance: Tolerance) -> Iterator[Difference]:
    schemas = Schema.of(a.header), Schema.of(b.header)
    ours, theirs = map(_by_name, schemas)
    yield from (Difference("column", ours[k].label, only="a") for k in ours if k not in theirs)
    yield from (Difference("column", theirs[k].label, only="b") for k in theirs if k not in ours)
    pairs = [
        (column, theirs[key], Tally(Difference("values", column.label), tolerance))
        for key, column in ours.items()
        if key in theirs
    ]
    stored_alike = schemas[0].storage == schemas[1].storage and list(ours) == list(theirs)
    left, right = _Rows(a), _Rows(b)
    while count := min(left.ready(), right.ready()):
        these, those = left.take(count), right.take(count)
        same_bytes = stored_alike and np.array_equal(these._rows.data, those._rows.data)
        for column, twin, tally in pairs:
            if same_bytes and not column.in_heap:
                tally.found.of += count
            else:
                as_bytes = bool(column.problem or twin.problem)
                tally.rows(_cells(these, column, as_bytes), _cells(those, twin, as_bytes))
    if (counts := (left.total(), right.total()))[0] != counts[1]:
        yield Difference("rows", None, *counts)
    yield from (tally.found for *_, tally in pairs if tally.found.count)


def _cells(batch: Batch, column: Column, as_bytes: bool) -> Any:
    """Where a column cannot be decoded its bytes stand in, or the row's if it has no place."""
    if not as_bytes:
        return batch.column(column.number - 1)
    rows = batch._rows.data
    return field_bytes(rows, column) if column.form and column.width else rows


class _Rows:
    """A table's rows, in batches of the length that is asked for."""

    def __init__(self, hdu: HDU) -> None:
        self._batches: Iterator[Batch] = hdu.batches()
        self._batch: Batch | None = None
        self._used = self._seen = 0

    def ready(self) -> int:
        """How many can be taken at once; 0 at the end."""
        if self._batch is None or self._used == len(self._batch):
            self._batch, self._used = next(self._batches, None), 0
            self._seen += len(self._batch or ())
        return len(self._batch or ()) - self._used

    def take(self, count: int) -> Batch:
        assert self._batch is not None
        start, self._used = self._used, self._used + count
        return self._batch if count == len(self._batch) else self._batch[start : self._used]

    def total(self) -> int:
        return self._seen + sum(map(len, self._batches))
