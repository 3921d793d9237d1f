"""astropy's Enhanced CSV (APE 6): YAML in comments, then the names, then the rows.

The YAML is that which astropy puts in a Parquet file, so the cells become Arrow arrays of their
declared types, and go the same way from there.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fitsstream.core.errors import FormatError, LimitError, needs_extra
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.data.texts import Texts, joined
from fitsstream.interop.text.blocks import MOST_VALUES, Blocks
from fitsstream.interop.text.characters import shown
from fitsstream.interop.text.columns import converted
from fitsstream.interop.text.grid import Cells, Gridder
from fitsstream.interop.text.heading import Heading, Warn, require_one_card
from fitsstream.interop.text.kinds import Sort, integers, sorts_of
from fitsstream.interop.text.splitting import Records, split
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.transports.text import narrow_text

with needs_extra("arrow", "ECSV"):
    import pyarrow as pa

    from fitsstream.interop.arrow.astropy_yaml import ecsv_columns
    from fitsstream.interop.arrow.source import batch_events

_TYPES = r"bool|u?int(?:8|16|32|64)|float(?:16|32|64|128)|complex(?:64|128|256)|string"
_NARROWED = {"float16": "float32", "float128": "float64", "complex256": "complex128"}
_REALS = [Sort.WHOLE, Sort.PADDED, Sort.REAL, Sort.POINT, Sort.POINT_3]
_VALUES_FOR_A_BYTE = 16  # an empty cell stands for nulls, as many as the header says
_MOST_ELEMENTS = 2**31 - 1  # in one of Arrow's lists


class _Column(NamedTuple):
    name: str
    type: str
    shape: tuple[int, ...] | None
    """Of its cells, which are then JSON. -1 is a length that varies."""

    @property
    def arrow_type(self) -> Any:
        if self.type.startswith("complex"):
            part = pa.float32() if self.type == "complex64" else pa.float64()
            return pa.struct({"real": part, "imag": part})
        plain = pa.large_string() if self.type == "string" else pa.type_for_alias(self.type)
        return plain if self.shape is None else pa.list_(plain, math.prod(self.shape))


def _column(name: str, datatype: str, subtype: str, warn: Warn) -> _Column:
    if not re.fullmatch(_TYPES + "|object|datetime64.*|str", datatype):
        raise FormatError(f"the header gives {name} the datatype {datatype!r}, which ECSV lacks")
    kind, shape = datatype if re.fullmatch(_TYPES, datatype) else "string", None
    if found := re.fullmatch(rf"({_TYPES})\[((?:\d{{1,9}},)*(?:\d{{1,9}}|null))\]", subtype):
        axes = tuple(-1 if each == "null" else int(each) for each in found[2].split(","))
        varies_simply = axes == (-1,) and found[1] != "string"
        if (varies_simply or 0 < math.prod(axes) <= _MOST_ELEMENTS) and "complex" not in found[1]:
            kind, shape = found[1], axes
        else:
            warn("text-column", f"FITS has no column for the {subtype} of {name}, so it is text")
    if kind in ("float128", "complex256"):
        warn("text-column", f"{name} is {kind}, which is rounded to the 64 bits that FITS has")
    return _Column(name, _NARROWED.get(kind, kind), shape)


def _heading(opening: bytes, warn: Warn) -> tuple[Heading, list[_Column], bytes]:
    comments = re.match(rb"(?:[ \t]*+(?:#[^\n]*+)?\n)*+", opening)
    assert comments is not None
    lines = [each.strip()[1:] for each in narrow_text(comments[0]).split("\n")]
    kept = [each.removeprefix(" ") for each in lines if each and not each.startswith("#")]
    text = "\n".join(kept[1:]).encode()
    delimiter, declared = ecsv_columns(text)
    if delimiter not in (" ", ",", "\t", ";", "|"):
        raise FormatError(f"the header gives the delimiter {delimiter!r}, expected ' ' or ','")
    names, line = [name for name, _, _ in declared], comments[0].count(b"\n") + 1
    rest = opening[comments.end() :]
    records = split(rest[: rest.find(b"\n") + 1], delimiter.encode(), line)
    found = list(map(narrow_text, records.cells.tolist()))
    if found != list(map(str.strip, names)) or not names:
        raise FormatError(f"line {line} has the names {found}, but the header above has {names}")
    for n, name in enumerate(names, 1):
        require_one_card(name, what := f"line {line}, column {n}: the name")
        if name in names[: n - 1]:
            raise FormatError(f"{what} {name} is there twice")
    heading = Heading(delimiter.encode(), names, line, line, is_exact=True)
    return heading, [_column(*each, warn) for each in declared], text


async def table_events(opening: bytes, blocks: Blocks, context: Context) -> Events:
    heading, columns, text = _heading(opening, blocks.remarks.add)
    fields = [(column.name, column.arrow_type) for column in columns]
    schema, gridder = (
        pa.schema(fields, {b"table_meta_yaml": text}),
        Gridder(heading, blocks.remarks),
    )

    values = sum(abs(math.prod(column.shape or ())) for column in columns)

    def batch(records: Records, is_cut: bool) -> Any:
        grid = gridder.columns(records, is_cut)
        if len(grid[0].texts) and values > max(MOST_VALUES, _VALUES_FOR_A_BYTE * records.size):
            raise LimitError(
                f"{grid[0].place(0)}: the header gives a row {values} values, "
                f"too many to make of its {records.size} bytes"
            )
        arrays = list(map(_array, columns, grid))
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    async def batches() -> AsyncGenerator[Any, None]:
        async with aclosing(blocks.records(heading, values)) as arriving:
            async for _, records, is_cut in arriving:
                yield await context.runtime.offload(batch, records, is_cut)

    async with aclosing(batches()) as made, aclosing(batch_events(schema, made, context)) as events:
        async for event in events:
            yield event


def _refuse(cells: Cells, row: int, expected: str) -> NoReturn:
    text = cells.texts[row : row + 1].tolist()[0]
    raise FormatError(f"{cells.place(row)}: {shown(text)} is not {expected}, as the header says")


def _array(column: _Column, cells: Cells) -> Any:
    texts = cells.texts
    if column.shape is not None:
        return _lists(column, cells)
    if column.type == "string":
        run = joined(texts)
        offsets = pa.py_buffer(np.append(run.starts, run.lengths.sum()))
        return pa.LargeStringArray.from_buffers(len(run), offsets, pa.py_buffer(run.data))
    dtype, nulls = np.dtype(column.type), texts.lengths == 0
    if dtype.kind == "c":
        return _complex(column, cells)
    for row in np.flatnonzero(~nulls & ~_spells(texts, dtype)):
        _refuse(cells, int(row), column.type)
    with np.errstate(over="ignore"):
        values = split_nulls(converted(texts, nulls, dtype))[0]
    if dtype.kind == "f" and len(rows := np.flatnonzero(np.isinf(values))):
        for row in rows[~texts[rows].holding(texts.data | 32 == ord("i"))]:
            _refuse(cells, row, column.type)
    return pa.array(values, mask=nulls)


def _spells(texts: Texts, dtype: np.dtype[np.generic]) -> Array:
    sorts = sorts_of(texts)
    if dtype.kind == "f":
        return np.isin(sorts, _REALS)
    sizes, negative, beyond = integers(texts)
    if dtype.kind == "b":
        return np.asarray(
            (sorts == Sort.TRUTH) | ((sorts == Sort.WHOLE) & (texts.lengths == 1) & (sizes < 2))
        )
    limits = np.iinfo(dtype.name)
    fits = np.where(negative, sizes <= -limits.min, sizes <= limits.max)
    return np.asarray(np.isin(sorts, [Sort.WHOLE, Sort.PADDED]) & fits & ~beyond)


def _complex(column: _Column, cells: Cells) -> Any:
    words = list(
        map(bytes.decode, cells.texts.replaced(cells.texts.lengths == 0, b"nan+nanj").tolist())
    )
    parsed: list[complex] = []
    try:
        parsed.extend(map(complex, words))
    except ValueError:
        _refuse(cells, len(parsed), column.type)
    with np.errstate(over="ignore"):
        values = np.array(parsed, column.type)
    return pa.StructArray.from_arrays([values.real.copy(), values.imag.copy()], ["real", "imag"])


def _lists(column: _Column, cells: Cells) -> Any:
    """Cells of JSON, as flat lists. The notes give them their axes again."""
    texts = cells.texts.replaced(cells.texts.lengths == 0, b"null")

    def parsed(start: int, stop: int) -> Any:
        assert column.shape is not None
        kind = column.arrow_type.value_type
        for size in column.shape[::-1]:
            kind = pa.list_(kind, size)
        words = texts[start:stop].tolist()
        if "int" in column.type and re.search(rb"[.eE]", b"".join(words)):
            raise ValueError  # pyarrow would cut the fraction off
        listed = list(map(json.loads, words))
        flat = array = pa.array(listed, kind)
        if len(column.shape) == 1:
            return array
        for _ in column.shape:
            flat = flat.values
        return pa.FixedSizeListArray.from_arrays(
            flat, math.prod(column.shape), mask=array.is_null()
        )

    faults = (ValueError, TypeError, OverflowError, RecursionError)
    start, stop = 0, len(texts)
    try:
        return parsed(start, stop)
    except faults:
        while stop - start > 1:
            try:
                parsed(start, middle := (start + stop) // 2)
                start = middle
            except faults:
                stop = middle
    _refuse(cells, start, f"an array of {column.type} of shape {column.shape}")
