"""New rows from the fields of old ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from fitsstream.core.tform import BinaryForm
from fitsstream.data.batch import Rows
from fitsstream.data.encode import Values, encode_rows
from fitsstream.data.schema import Column, Schema


class Rearrangement:
    """Makes rows of `schema`, each column from its source, or from given values if that is None.

    Fields that stay neighbours move as one, so a wide table costs little more than a narrow one.
    """

    def __init__(self, schema: Schema, sources: Sequence[Column | None]) -> None:
        self._schema = schema
        self._sources: list[Column | None] = []
        targets: list[Column] = []
        for target, source in zip(schema.columns, sources, strict=True):
            last = self._sources[-1] if targets else None
            if source and last and _stay_together(last, targets[-1], source, target):
                run = BinaryForm(source.offset + source.width - last.offset, "B")
                self._sources[-1] = replace(last, form=run)
            else:
                self._sources.append(source)
                targets.append(target)
        self._runs = replace(schema, columns=tuple(targets))

    def __call__(self, rows: Rows, values: Values | None = None) -> Rows:
        fields = [values if source is None else (rows, source) for source in self._sources]
        built = encode_rows(self._runs, [field for field in fields if field is not None])
        return replace(built, schema=self._schema)


def _stay_together(last: Column, its_target: Column, source: Column, target: Column) -> bool:
    if last.in_heap or source.in_heap:
        return False
    touching = source.offset == last.offset + last.width
    return touching and target.offset == its_target.offset + last.width
