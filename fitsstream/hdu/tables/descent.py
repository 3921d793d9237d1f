"""A Table that a stage has made of the columns that it was given.

A column that is passed on keeps its keywords and moves as the bytes that it is. One that has new
values under its old name keeps its unit and its coordinates.
"""

from __future__ import annotations

import re
from typing import Any

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.data.batch import Rows
from fitsstream.data.binary_forms import ascii_as_binary
from fitsstream.data.encode import (
    Values,
    describe,
    encode_batch,
    finish_header,
    set_column_cards,
)
from fitsstream.data.ragged import elements
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import TABLES, TABULAR, Column, Schema
from fitsstream.hdu.arrays import (
    Table,
    described,
)
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.plans import Columns, Plan, formats_of, given_schema, named, units_of
from fitsstream.keywords.columns import ColumnsChanged, only_columns
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import changed


def descended(table: Table, first: Any, columns: Columns, ancestor: GivenHDU) -> Plan | None:
    """For a table with columns of the one that the stage was given, or under a table's header."""
    hdu, lineage = ancestor._input, ancestor._lineage
    old = Schema.of(hdu.header, hdu.layout) if hdu.layout.kind in TABLES else None
    given = given_schema(table)
    given = given if given is not None and given.kind in TABLES else None
    formats = formats_of(table, columns)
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
    units = units_of(table, first, columns)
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

    return named(header, table) if given else described(header, table), encode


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
    array = elements(values)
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
