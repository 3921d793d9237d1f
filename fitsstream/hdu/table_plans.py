"""The header of a Table, and the way to make its rows of each batch.

In a stage, a column that is passed on keeps its keywords and moves as the bytes that it is. One
that has new values under its old name keeps its unit and its coordinates.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import declare_long_strings, text
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.data.batch import Batch, Lineage, Rows
from fitsstream.data.binary_forms import ascii_as_binary
from fitsstream.data.encode import (
    Values,
    describe,
    encode_batch,
    finish_header,
    set_column_cards,
    table_header,
)
from fitsstream.data.ragged import Ragged
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import TABLES, TABULAR, Column, Schema
from fitsstream.hdu.arrays import (
    Table,
    described,
    given_null,
    layout_of,
    spelled_unit,
    unit_of,
)
from fitsstream.hdu.input import HDUInput
from fitsstream.keywords.columns import ColumnsChanged, only_columns
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import changed

_Columns = list[tuple[str, Values]]
_Plan = tuple[Header, Callable[[Any], Rows]]
"""A table's header, and the way to make its rows of a batch."""


class Ancestor(NamedTuple):
    """The HDU that a stage was given."""

    hdu: HDUInput
    lineage: Lineage


def _formats(table: Table, columns: _Columns) -> dict[str, str]:
    spelled = {name.upper(): name for name, _ in columns}
    return {spelled.get(key.upper(), key): form for key, form in (table.formats or {}).items()}


def _units(table: Table, first: Any, columns: _Columns) -> dict[str, str]:
    own = first._rows.schema.columns if isinstance(first, Batch) else ()
    units = {column.name: column.unit for column in own}
    units |= {} if own else {name: unit_of(first[name]) for name, _ in columns}
    spelled = {name.upper(): name for name, _ in columns}
    for key, unit in (table.units or {}).items():
        units[key if key in units else spelled.get(key.upper(), key)] = spelled_unit(unit)
    return units


def fresh(table: Table, first: Any, columns: _Columns) -> _Plan:
    """A table whose every column is described by its values."""
    formats, units = _formats(table, columns), _units(table, first, columns)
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


def _given_schema(table: Table) -> Schema | None:
    layout = layout_of(table.header)
    if layout is None or layout.kind not in TABULAR or not isinstance(table.header, Header):
        return None
    return Schema.of(table.header, layout)


def _named(header: Header, table: Table) -> Header:
    if table.name:
        header["EXTNAME"] = table.name
        declare_long_strings(header)
    return header


def as_stored(table: Table, first: Any) -> _Plan | None:
    """For batches of the very rows that the given header describes, which need no encoding."""
    schema = _given_schema(table)
    if schema is None or table.formats or not isinstance(table.header, Header):
        return None

    def is_alike(batch: Any) -> bool:
        stored = isinstance(batch, Batch) and batch._is_stored
        return stored and batch._rows.schema.storage == schema.storage

    if first is not None and not is_alike(first):
        return None
    header = _named(changed(table.header), table)
    for name, unit in (table.units or {}).items():
        set_column_cards(header, schema[name].number, {"TUNIT": spelled_unit(unit)})
    return header, lambda batch: batch._rows if is_alike(batch) else encode_batch(schema, batch)


def descended(table: Table, first: Any, columns: _Columns, ancestor: Ancestor) -> _Plan | None:
    """For a table with columns of the one that the stage was given, or under a table's header."""
    hdu, lineage = ancestor
    old = Schema.of(hdu.header, hdu.layout) if hdu.layout.kind in TABLES else None
    given = _given_schema(table)
    given = given if given is not None and given.kind in TABLES else None
    formats = _formats(table, columns)
    if given is not None and (old is None or given.storage != old.storage):
        old = None  # the header is another table's, whose columns can be told only by name
    untouched = [
        None if old is None or name in formats else lineage.column(values)
        for name, values in columns
    ]
    if (schema := given or old) is None or not (given or any(untouched)):
        return None
    sources = [
        same or (given and given.find(name))
        for same, (name, _) in zip(untouched, columns, strict=True)
    ]
    base = table.header if given and isinstance(table.header, Header) else only_columns(hdu.header)
    base = ascii_as_binary(base, schema) if schema.kind is Kind.TABLE else changed(base)
    change = ColumnsChanged(
        [source.number if source else None for source in sources],
        names={n: name for n, (name, _) in enumerate(columns, 1)},
        replaced={n for n, same in enumerate(untouched, 1) if same is None},
    )
    header = made_true(base, change, hdu.warn)
    units = _units(table, first, columns)
    if unknown := {*formats, *units}.difference(name for name, _ in columns):
        raise StageError(f"a format or unit is given for {min(unknown)}, which is not a column")
    for n, (same, (name, values)) in enumerate(zip(untouched, columns, strict=True), 1):
        if same is None:
            describe(header, n, name, values, formats.get(name))
            _keep_null(header, n, values, schema.find(name))
        elif name:
            header[f"TTYPE{n}"] = name
        if units.get(name) and not (same and units[name] == same.unit):
            set_column_cards(header, n, {"TUNIT": units[name]})
    if given is not None and old is not None:
        _keep_added(header, base, hdu.header, range(len(old.columns) + 1, len(columns) + 1))
    new = finish_header(header, len(columns))
    for name in _unmasked(schema, new):
        hdu.warn("nulls-lost", f"{name} came back without a mask, so its nulls are numbers now")

    def stored(column: Column, values: Values) -> tuple[Rows, Column] | None:
        same, rows = untouched[column.number - 1], lineage.rows(values)
        alike = same is not None and same is lineage.column(values) and schema.kind is new.kind
        return (rows, same) if alike and same and rows is not None else None

    def encode(batch: Any) -> Rows:
        rows = encode_batch(new, recased(batch, hdu), formats, stored)
        return rows.compacted() if len(rows.spans) < len(schema.heap_columns) else rows

    return _named(header, table) if given else described(header, table), encode


def recased(batch: Any, hdu: HDUInput) -> Any:
    """Names are found in any case, so `{**batch, "energy": values}` replaces ENERGY."""
    if type(batch) is not dict or len({str(key).upper() for key in batch}) == len(batch):
        return batch
    names = Schema.of(hdu.header).names if hdu.layout.kind in TABULAR else []
    spelled = {name.upper(): name for name in names if name in batch}
    return {
        key if key in names else spelled.get(str(key).upper(), key): batch[key] for key in batch
    }


def _keep_null(header: Header, n: int, values: Values, namesake: Column | None) -> None:
    array = values.values if isinstance(values, Ragged) else values
    if namesake and namesake.scaling and array.dtype.kind in "iu" and f"TNULL{n}" in header:
        scaling = Scaling.for_type(array.dtype, nullable=True)
        if (chosen := scaling.avoiding(array, namesake.scaling)) is not scaling:
            header[f"TNULL{n}"] = chosen.null


def _keep_added(header: Header, given: Header, original: Header, numbers: range) -> None:
    """Keywords that the stage has set for its new columns, such as TLMAXn."""
    before = set(original.cards)
    for card in given.cards if numbers else ():
        match = re.fullmatch(r"T(?!TYPE|FORM|SCAL|ZERO|NULL|DIM)[A-Z]+(\d+)[A-Z]?", card.keyword)
        if match and int(match[1]) in numbers and card not in before:
            header.set(card.keyword, card.value, card.comment)


def _unmasked(old: Schema, new: Schema) -> list[str]:
    """The integer columns that had a null value, and have none now."""
    had = {each.name for each in old.columns if each.scaling and each.scaling.null is not None}
    integers = [each for each in new.columns if each.code in "BIJK" and each.name in had]
    return [each.name for each in integers if each.scaling and each.scaling.null is None]
