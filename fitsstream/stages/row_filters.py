"""Stages that choose rows. The rows that stay move as the bytes they are."""

from __future__ import annotations

import re
import sys
from collections.abc import AsyncGenerator, Callable

import numpy as np

from fitsstream.core.errors import FormatError, MisfitError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.keywords import number
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.core.selector import HDUNames, parse_hdus
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.data.schema import TABULAR, Schema, row_count
from fitsstream.expr.program import RowProgram
from fitsstream.pipeline.hdu_input import HDUInput
from fitsstream.pipeline.stage import Stage
from fitsstream.pipeline.stream import Events
from fitsstream.pipeline.table_reader import read_rows
from fitsstream.pipeline.table_writer import write_table
from fitsstream.stages.rewriting import (
    TABLES,
    caution,
    changed,
    data_stage,
    expression_text,
    parsed,
    table_schema,
)


def where(expression: str, *, hdu: HDUNames | None = None) -> Stage:
    """Keep the rows for which an expression is true.

    The syntax is that of CFITSIO's row filters. A row for which it is null is dropped.

    Args:
        expression: The test, or @FILE for one in a file.
        hdu: The tables to filter. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits hard.fits where 'ENERGY > 500 && GRADE < 4'
    """
    return data_stage("where", hdu, _where, expression_text(expression))


def rows(span: str | int, *, hdu: HDUNames | None = None) -> Stage:
    """Keep a range of rows.

    Args:
        span: FIRST:LAST[:STEP], from 1 and with both ends. Either end may be left out.
        hdu: The tables to cut. The default is every table.

    Example:
        fitsstream pipe events.fits few.fits rows 1:1000:10
    """
    return data_stage("rows", hdu, _rows, parse_rows(span))


def parse_rows(span: str | int) -> range:
    """The rows of FIRST:LAST[:STEP], counted from 0."""
    refuse_long_numbers(str(span), "rows")
    match = re.fullmatch(r"(\d*)(?:(:)(\d*)(?::(\d+))?)?", str(span).replace(" ", ""))
    if match is None or not match[0]:
        raise UsageError(f"rows: expected FIRST:LAST[:STEP], found {span!r}")
    first, step = int(match[1] or 1), int(match[4] or 1)
    last = min(int(match[3] or 2**62) if match[2] else first, 2**62)
    if not 1 <= first <= last or not 1 <= step <= 2**62:
        raise UsageError(f"rows: {span} must count from 1, rise, and have a step of 1 or more")
    return range(first - 1, last, step)


def gti(
    file: object,
    *,
    column: str = "TIME",
    intervals: HDUNames = "*GTI*",
    hdu: HDUNames | None = None,
) -> Stage:
    """Keep the rows whose time lies in a good-time interval.

    An interval includes both ends, and the TIMEZERO of each table is added to its times.

    Args:
        file: A FITS file with a table of START and STOP times. It is held in memory.
        column: The column of times. The default is TIME.
        intervals: The HDU of FILE to use. The default is the first with GTI in its name.
        hdu: The tables to filter. The default is every table that has the column.

    Example:
        fitsstream pipe events.fits good.fits gti events.fits
    """
    return data_stage("gti", hdu, _gti, column, *_read_intervals(file, intervals))


def _filtered(
    hdu: HDUInput, schema: Schema, keep: Callable[[Rows], Array], count: int | None = None
) -> Events:
    kept = hdu.own(read_rows(hdu, schema, keep=keep, decoding=False))
    return hdu.own(write_table(changed(hdu.header), kept, hdu.limits, count))


async def _where(hdu: HDUInput, text: str) -> Events:
    schema = table_schema(hdu, TABULAR)
    expression = await parsed(text, hdu)
    program, decoding = RowProgram(expression, hdu.header, schema), Decoding(warn=hdu.warn)
    if program.sample.kind != "logical":
        raise StageError(f"where: the expression is {program.sample.kind}, not true or false")
    if program.sample.is_vector:
        raise StageError("where: the expression is a vector; reduce it, as in sum(V > 0) > 0")
    caution(expression, hdu)

    def keep(rows: Rows) -> Array:
        return program.positions(Batch(rows, decoding))

    async def tested_with_their_arrays() -> AsyncGenerator[Rows, None]:
        async for batch in hdu.own(read_rows(hdu, schema)):
            yield batch.take(keep(batch)).compacted()

    if program.arrays:
        output = write_table(changed(hdu.header), hdu.own(tested_with_their_arrays()), hdu.limits)
    else:
        output = _filtered(hdu, schema, keep)
    async for event in hdu.own(output):
        yield event


async def _rows(hdu: HDUInput, wanted: range) -> Events:
    schema = table_schema(hdu, TABULAR)
    total = None if hdu.head.provisional else row_count(hdu.layout)
    hdu.skip(min(wanted.start * schema.width, hdu.layout.data_size))

    def keep(rows: Rows) -> Array:
        stop = rows.start + len(rows)
        if stop >= wanted.stop:
            hdu.skip(hdu.layout.data_size)
        later = wanted[len(range(wanted.start, rows.start, wanted.step)) :]
        return np.arange(later.start - rows.start, min(later.stop, stop) - rows.start, later.step)

    count = (
        None if total is None else len(range(wanted.start, min(wanted.stop, total), wanted.step))
    )
    if total and not count:
        hdu.warn(
            "no-rows", f"the table has {total} rows, so none is left; --hdu chooses the tables"
        )
    async for event in _filtered(hdu, schema, keep, count):
        yield event


def _time_zero(header: Header) -> float:
    whole = number(header, "TIMEZERO")
    parts = (number(header, keyword) or 0 for keyword in ("TIMEZERI", "TIMEZERF"))
    return sum(parts) if whole is None else whole


def _read_intervals(file: object, names: HDUNames) -> tuple[Array, Array, float]:
    """The starts in order, the latest stop up to each, and their zero of time."""
    from fitsstream.pipeline.pipeline import read

    terms = parse_hdus(names)
    with read(file, check_cards=False).hdus() as hdus:
        for found in hdus:
            if found.kind in TABLES and any(term.matches(found._input.head) for term in terms):
                table, zero = found.read(), _time_zero(found.header)
                source, index = found._input.source, found.index
                break
        else:
            raise StageError(
                f"gti: {file if isinstance(file, str) else 'the file'} has no table {names}"
            )
    edges = []
    for word in ("START", "STOP"):
        name = next((name for name in table.names if word in name.upper()), None)
        if (
            name is None
            or getattr(table[name], "ndim", 0) != 1
            or table[name].dtype.kind not in "iuf"
        ):
            message = f"a table of good times needs a {word} column of numbers"
            raise FormatError(message, source=source, hdu=index)
        edges.append(as_doubles(table[name]))
    starts, stops = (each[edges[0] <= edges[1]] for each in edges)
    order = np.argsort(starts)
    return starts[order], np.maximum.accumulate(stops[order]), zero


async def _gti(hdu: HDUInput, name: str, starts: Array, stops: Array, zero: float) -> Events:
    schema = table_schema(hdu)
    column, decoding = schema[name], Decoding(warn=hdu.warn)
    if column.scaling is None or column.shape or column.in_heap:
        raise MisfitError(f"{column.name} does not hold one number in each row")
    shift = zero - _time_zero(hdu.header)
    if not abs(shift) <= sys.float_info.max:
        raise FormatError("gti: the TIMEZERO of the table is too far from that of the intervals")
    with np.errstate(over="ignore"):
        starts, stops = starts + float(shift), np.concatenate([[np.nan], stops + float(shift)])

    def keep(rows: Rows) -> Array:
        times = as_doubles(Batch(rows, decoding).column(column.number - 1))
        return np.flatnonzero(times <= stops[np.searchsorted(starts, times, "right")])

    async for event in _filtered(hdu, schema, keep):
        yield event
