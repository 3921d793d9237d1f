"""The header of a Table, and the way to make its rows of each batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fitsstream.core.header import Header
from fitsstream.core.lookup import declare_long_strings, text
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.encode import (
    Values,
    encode_batch,
    set_column_cards,
    table_header,
)
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.hdu.arrays import (
    Table,
    described,
    given_null,
    layout_of,
    spelled_unit,
    unit_of,
)
from fitsstream.keywords.values import changed

Columns = list[tuple[str, Values]]
Plan = tuple[Header, Callable[[Any], Rows]]
"""A table's header, and the way to make its rows of a batch."""


def formats_of(table: Table, columns: Columns) -> dict[str, str]:
    spelled = {name.upper(): name for name, _ in columns}
    return {spelled.get(key.upper(), key): form for key, form in (table.formats or {}).items()}


def own_units(batch: Any) -> dict[str, str]:
    """Those of a Batch's table, or of astropy's columns and quantities."""
    if isinstance(batch, Batch):
        return {column.name: column.unit for column in batch._rows.schema.columns}
    return {str(key): unit_of(batch[key]) for key in getattr(batch, "keys", tuple)()}


def units_of(table: Table, first: Any, columns: Columns) -> dict[str, str]:
    units = own_units(first)
    spelled = {name.upper(): name for name, _ in columns}
    for key, unit in (table.units or {}).items():
        units[key if key in units else spelled.get(key.upper(), key)] = spelled_unit(unit)
    return units


def fresh(table: Table, first: Any, columns: Columns) -> Plan:
    """A table whose every column is described by its values."""
    formats, units = formats_of(table, columns), units_of(table, first, columns)
    bare = table_header([]) if first is None else table_header(columns, formats, units)
    schema = Schema.of(header := described(bare, table))
    # Declared only now, since `schema` would refuse to store the value that marks nulls.
    given = Header(table.header or ())
    numbers = {
        text(given, f"TTYPE{n}").upper(): n
        for n in range(1, MAX_COLUMNS + 1)
        if f"TTYPE{n}" in given
    }
    for column in schema.columns:
        number = numbers.get(column.name.upper(), None if numbers else column.number)
        if column.scaling is not None and column.scaling.null is None and number:
            null = given_null(table, f"TNULL{number}", column.scaling)
            set_column_cards(header, column.number, {"TNULL": null})
    return header, lambda batch: encode_batch(schema, batch, rounded=formats)


def given_schema(table: Table) -> Schema | None:
    layout = layout_of(table.header)
    if layout is None or layout.kind not in TABULAR or not isinstance(table.header, Header):
        return None
    return Schema.of(table.header, layout)


def named(header: Header, table: Table) -> Header:
    if table.name:
        header["EXTNAME"] = table.name
        declare_long_strings(header)
    return header


def as_stored(table: Table, first: Any) -> Plan | None:
    """For batches of the very rows that the given header describes, which need no encoding."""
    schema = given_schema(table)
    if schema is None or table.formats or not isinstance(table.header, Header):
        return None

    def is_alike(batch: Any) -> bool:
        stored = isinstance(batch, Batch) and batch._is_stored
        return stored and batch._rows.schema.storage == schema.storage

    if first is not None and not is_alike(first):
        return None
    header = named(changed(table.header), table)
    for name, unit in (table.units or {}).items():
        set_column_cards(header, schema[name].number, {"TUNIT": spelled_unit(unit)})
    return header, lambda batch: batch._rows if is_alike(batch) else encode_batch(schema, batch)
