"""Columns that hold the values of several tables, and rows moved into them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard
from fitsstream.core.tform import AsciiForm
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.binary_forms import stored_anew
from fitsstream.data.encode import (
    Values,
    describe,
    describe_ascii,
    encode_rows,
    finish_header,
    set_column_cards,
)
from fitsstream.data.ragged import Ragged, elements
from fitsstream.data.scaling import DType, Scaling, split_nulls, with_nulls
from fitsstream.data.schema import Column, Schema

Scan: TypeAlias = Callable[[], Iterable[Rows]]
"""Gives all the rows, each time that it is called."""

_SPARE_VALUES = 256  # at each end of a type, that are tried as a mark for nulls


def _form(column: Column) -> tuple[object, ...]:
    return replace(column, offset=0).storage


def _cell(column: Column) -> tuple[int, ...] | None:
    if column.code == "A":
        return () if column.in_heap else column.shape[:-1]
    return None if column.in_heap else column.shape


def _may_be_untyped(column: Column) -> bool:
    """A column of nothing but nulls has no type in Arrow, and arrives as logicals."""
    return column.code == "L" and _cell(column) == ()


def obstacle(first: Column, later: Column) -> str | None:
    """What keeps one column from holding the values of both."""
    if _form(first) == _form(later):
        return None
    sorts = {"number" if each.scaling else each.code for each in (first, later)}
    if first.problem or later.problem:
        return "format"
    if len(sorts) > 1 and not (_may_be_untyped(first) or _may_be_untyped(later)):
        return "format"
    return None if _cell(first) == _cell(later) else "shape"


def stored_as(header: Header, column: Column, dtype: DType) -> Header:
    """With the column described anew for values of this type. `finish_header` must follow."""
    n = column.number
    header = stored_anew(header, [n])
    if column.scaling is None:
        discard(header, f"TDISP{n}", f"TDIM{n}")  # they give the old width
    elif dtype.kind not in "iu" and column.display.upper().startswith(("I", "B", "O", "Z")):
        discard(header, f"TDISP{n}")
    cell, flat = _cell(column), np.zeros(0, dtype)
    sample = Ragged(flat, np.zeros(1)) if cell is None else flat.reshape(0, *cell)
    write = describe_ascii if isinstance(column.form, AsciiForm) else describe
    write(header, n, column.name, sample)
    return header


def widened(header: Header, schemas: Sequence[Schema], scan: Scan) -> Header:
    """The header of the first of these tables, made fit for the rows of all."""
    header = header.copy()
    for columns in zip(*(schema.columns for schema in schemas), strict=True):
        first = columns[0].require()
        if len(set(map(_form, columns))) == 1:
            continue
        typed = [each for each in columns if not _may_be_untyped(each)] or [first]
        scalings = [each.scaling for each in typed if each.scaling]
        if scalings:
            header = _for_numbers(header, first, scalings, len(typed) < len(columns), scan)
        elif typed[0].code == "A":
            width = max(each.shape[-1] if each.shape else 0 for each in typed)
            in_heap = any(each.in_heap for each in typed)
            dtype = np.dtypes.StringDType() if in_heap else np.dtype(f"U{width}")
            header = stored_as(header, first, dtype)
            if len({each.null_text for each in typed}) == 1:
                set_column_cards(header, first.number, {"TNULL": first.null_text})
    finish_header(header, len(schemas[0].columns))
    return header


def _for_numbers(
    header: Header, first: Column, scalings: list[Scaling], untyped: bool, scan: Scan
) -> Header:
    dtype = np.result_type(*(each.dtype for each in scalings))
    if isinstance(first.form, AsciiForm):
        return stored_as(header, first, dtype)
    bare = {replace(each, null=None) for each in scalings}
    scaling = bare.pop() if len(bare) == 1 else Scaling.for_type(dtype)
    marks = [each.null for each in scalings if each.null is not None]
    null = None
    if scaling.stored.kind in "iu" and (marks or untyped):
        while (null := _spare_value(first, scaling, marks, scan)) is None:
            if scaling.stored.itemsize == 8:
                raise StageError(f"concat: no value is left to mark the nulls of {first.label}")
            scaling = replace(scaling, stored=np.dtype(f">i{2 * scaling.stored.itemsize}"))
    header = stored_as(header, first, scaling.stored)
    scale = None if scaling.scale == 1 else scaling.scale
    cards = {"TSCAL": scale, "TZERO": scaling.zero or None, "TNULL": null}
    set_column_cards(header, first.number, cards)
    return header


def _spare_value(column: Column, scaling: Scaling, marks: list[int], scan: Scan) -> int | None:
    """A stored value that no row has: one of the tables' own marks, if possible."""
    limits, steps = np.iinfo(scaling.stored), range(_SPARE_VALUES)
    ends = [end for step in steps for end in (limits.min + step, limits.max - step)]
    spare = np.array([each for each in marks + ends if limits.min <= each <= limits.max])
    for rows in scan():
        if rows.schema.columns[column.number - 1].scaling is not None:
            values, nulls = split_nulls(elements(Batch(rows).column(column.number - 1)))
            known = values[~np.isnan(values)] if nulls is None else values[~nulls]
            spare = spare[~np.isin(spare, scaling.store(known))]
    return int(spare[0]) if len(spare) else None


def recast(rows: Rows, schema: Schema, values: Mapping[int, Values] | None = None) -> Rows:
    """The rows in another format, with these `values` in some columns. Others move as bytes."""
    values, batch = values or {}, Batch(rows)
    if not values and rows.schema.storage == schema.storage:
        return replace(rows, schema=schema)
    fields: list[Values | tuple[Rows, Column]] = []
    for old, new in zip(rows.schema.columns, schema.columns, strict=True):
        if old.number in values:
            fields.append(values[old.number])
        elif _form(old) == _form(new) or _needs_only_padding(old, new):
            fields.append((rows, old))
        else:
            fields.append(_fit_for(new, old, batch.column(old.number - 1)))
    return encode_rows(schema, fields).compacted()


def _needs_only_padding(old: Column, new: Column) -> bool:
    plain = all(each.code == "A" and each.shape == (each.width,) for each in (old, new))
    return plain and old.null_text == new.null_text


def _fit_for(new: Column, old: Column, values: Values) -> Values:
    array = elements(values)
    if old.code == "L" != new.code:
        if np.ma.count(array):
            raise StageError(f"concat: {old.label} holds logicals in only some of the tables")
        blank = np.zeros(len(array), "U1" if new.code == "A" else np.uint8)
        return with_nulls(blank, np.ones(len(array), bool))
    if new.code in "DM" and array.dtype.kind in "iu" and array.itemsize == 8:
        known = np.ma.compressed(array)
        large = known[(known > 2**53) | (known < -(2**53))]
        with np.errstate(invalid="ignore"):
            if (lost := large[large.astype(np.float64).astype(large.dtype) != large]).size:
                raise StageError(
                    f"concat: {old.label} needs reals for the values of another table, and a real "
                    f"cannot hold {lost[0]}"
                )
    return values
