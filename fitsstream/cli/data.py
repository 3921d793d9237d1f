"""What the commands that decode data share."""

from __future__ import annotations

from collections.abc import Iterator

from fitsstream.cli.options import Reading
from fitsstream.data.schema import Column, Schema
from fitsstream.pipeline.hdus import HDU


def chosen_hdus(reading: Reading, source: str, names: str | None) -> Iterator[HDU]:
    with reading.selecting(source, names) as selection, reading.read(source).hdus() as hdus:
        yield from (hdu for hdu in hdus if selection(hdu._stored.head))


def readable_columns(schema: Schema) -> list[tuple[Column, str]]:
    """Each column with its name, but for those that the parser has warned of."""
    return [(column, column.name) for column in schema.columns if not column.problem]
