"""Stages that choose rows. The rows that stay move as the bytes they are."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import StageError, UsageError
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.scaling import Array
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.expr.program import RowProgram, true_rows
from fitsstream.hdu.arrays import Table
from fitsstream.hdu.fitting import known_rows, table_schema
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import HDUNames, parse_hdus
from fitsstream.stages.arguments import read_later, with_good_times
from fitsstream.stages.expressions import caution, evaluated, expression_text, parsed
from fitsstream.stream.stage import Stage, builtin

if TYPE_CHECKING:
    from fitsstream.data.regions.figures import Drawing


def where(expression: str, *, hdu: HDUNames | None = None) -> Stage:
    """Keep the rows for which an expression is true.

    The syntax is that of CFITSIO's row filters. A row for which it is null is dropped.

    Args:
        expression: The test, or @FILE for one in a file.
        hdu: The tables to filter. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits hard.fits where 'ENERGY > 500 && GRADE < 4'
    """
    return row_filter(expression, hdu)


def row_filter(expression: str, hdu: HDUNames | None, first: bool = False) -> Stage:
    """`first` says that no earlier stage has changed the file's good times."""
    text = expression_text(expression)
    return with_good_times([text], hdu, first) | _where(text, hdu=hdu)


def rows(span: str | int, *, hdu: HDUNames | None = None) -> Stage:
    """Keep a range of rows.

    Args:
        span: FIRST:LAST[:STEP], from 1 and with both ends. Either end may be left out.
        hdu: The tables to cut. The default is every table.

    Example:
        fitsstream pipe events.fits few.fits rows 1:1000:10
    """
    return _rows(parse_rows(span), hdu=hdu)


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


def _filtered(
    hdu: AsyncHDU, schema: Schema, keep: Callable[[Rows], Array], count: int | None = None
) -> Table:
    """The rows at the positions that `keep` gives, which are chosen before the heap is read."""
    kept = hdu._input.own(read_rows(hdu._input, schema, keep=keep, decoding=False))
    return Table((Batch(rows) async for rows in kept), header=hdu.header, rows=count)


@builtin
@hdu_stage
async def _where(hdu: AsyncHDU, text: str) -> Output:
    schema = table_schema(hdu, TABULAR)
    expression = await parsed(text, hdu)
    program = RowProgram(expression, hdu.header, schema, is_filter=True)
    if program.sample.kind != "logical":
        raise StageError(f"where: the expression is {program.sample.kind}, not true or false")
    if program.sample.is_vector:
        raise StageError("where: the expression is a vector; reduce it, as in sum(V > 0) > 0")
    caution(expression, hdu)
    # A byte of bits makes 64 when they are counted; only an expression's own arrays make more.
    if program.arrays or program.offsets or program.widest > 64 * max(1, schema.width):
        tested = hdu._input.own(evaluated([program], hdu.batches()))
        kept = (batch[true_rows(test, len(batch))] async for batch, (test,) in tested)
        yield Table(kept, header=hdu.header)
    else:
        decoding = Decoding(warn=hdu.warn)
        yield _filtered(hdu, schema, lambda rows: program.positions(Batch(rows, decoding)))


@builtin
@hdu_stage
async def _rows(hdu: AsyncHDU, wanted: range) -> Output:
    schema, total, skip = table_schema(hdu, TABULAR), known_rows(hdu), hdu._input.skip
    skip(min(wanted.start * schema.width, hdu.layout.data_size))

    def keep(rows: Rows) -> Array:
        stop = rows.start + len(rows)
        if stop >= wanted.stop:
            skip(hdu.layout.data_size)
        later = wanted[len(range(wanted.start, rows.start, wanted.step)) :]
        return np.arange(later.start - rows.start, min(later.stop, stop) - rows.start, later.step)

    count = (
        None if total is None else len(range(wanted.start, min(wanted.stop, total), wanted.step))
    )
    if total and not count:
        hdu.warn(
            "no-rows", f"the table has {total} rows, so none is left; --hdu chooses the tables"
        )
    yield _filtered(hdu, schema, keep, count)


@checked
def region(file: object, *, columns: str = "X,Y", hdu: HDUNames | None = None) -> Stage:
    """Keep the rows that lie in a region.

    A region on the sky is placed by the columns' WCS. A row with a null position is dropped.

    Args:
        file: A region file of DS9 or CIAO, or a FITS file with a REGION table. It is read when
            the stage runs.
        columns: The two columns of the position. The default is X,Y.
        hdu: The tables to filter. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits source.fits region source.reg
    """
    from fitsstream.stages import region_files, regions

    names = regions.column_pair(str(columns), "region")
    return _region(read_later(file, region_files.read_region, file), names, hdu=hdu)


@builtin
@hdu_stage
async def _region(hdu: AsyncHDU, drawing: Drawing, names: list[str]) -> Output:
    from fitsstream.stages import regions

    schema, decoding = table_schema(hdu, TABULAR), Decoding(warn=hdu.warn)
    holds = regions.row_test(drawing, hdu, schema, names)
    yield _filtered(hdu, schema, lambda rows: np.flatnonzero(holds(Batch(rows, decoding))))


@checked
def gti(
    file: object = None,
    *,
    column: str = "TIME",
    intervals: HDUNames = "*GTI*",
    hdu: HDUNames | None = None,
) -> Stage:
    """Keep the rows whose time lies in a good-time interval.

    An interval includes both ends, and each table's TIMEZERO, MJDREF and TIMEUNIT are allowed for.
    The stream's own good times are narrowed, and TSTART, TSTOP and the exposures follow.

    Args:
        file: A FITS file with a table of START and STOP times. It is read when the stage runs,
            and held in memory. Without it, each file is screened by its own good times.
        column: The column of times. The default is TIME.
        intervals: The HDU of FILE to use. The default is the first with GTI in its name, or one
            for each chip if the tables name their chips.
        hdu: The tables to filter. The default is every table that has the column.

    Example:
        fitsstream pipe events.fits good.fits gti no-flares.fits
    """
    # Imported here, so that `where` starts without them.
    from fitsstream.stages.times import good_times, screening
    from fitsstream.stages.times.tables import Wanted

    tables, terms = parse_hdus(intervals), () if hdu is None else parse_hdus(hdu)
    if file is None:
        own = Wanted(tables, by_chip=True)
        return screening.own_good_times(own) | screening.gti(column, own, terms)
    return screening.gti(column, read_later(file, good_times.read_screen, file, intervals), terms)
