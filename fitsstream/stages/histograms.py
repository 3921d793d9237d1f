"""From a list of events to a spectrum or a light curve."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import LimitError, StageError, UsageError
from fitsstream.core.lookup import number
from fitsstream.data.batch import Batch, Decoding
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column
from fitsstream.hdu.arrays import Table
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import stored_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.histograms import RowsCounted
from fitsstream.keywords.selector import HDUNames, Term, parse_hdus
from fitsstream.keywords.table import made_true
from fitsstream.stages.bin_ranges import Range, holds_integers, numeric
from fitsstream.stages.counting import Bins, Histogram, Points, measured, rounding
from fitsstream.stages.times.exposing import OWN_GOOD_TIMES, Exposure
from fitsstream.stages.times.tables import with_time_tables
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


@checked
def histogram(column: str, *, step: float | None = None, hdu: HDUNames | None = None) -> Stage:
    """Count the rows of a table into a spectrum or a light curve.

    The table is replaced by one of the bins' centres and their COUNTS. For TIME it also has
    EXPOSURE, from the file's good times and less any dead time, RATE and ERROR; and rows outside
    the good times are not counted.

    Args:
        column: NAME or NAME=MIN:MAX[:STEP]. The default range is TLMIN to TLMAX, or for TIME,
            TSTART to TSTOP; or else that of the data.
        step: The width of a bin, in the column's unit. The default is TDBIN, or 1 for integers.
        hdu: The tables to count. The default is every table that has the column.

    Example:
        fitsstream pipe events.fits curve.fits histogram TIME --step 100
    """
    if "," in column.partition("=")[0]:
        raise UsageError(f"histogram takes one column, not {column}; bin counts by several")
    given = Range.parsed("histogram", column.strip(), step)
    if given.name.upper() == "COUNTS":
        raise UsageError("histogram makes a column COUNTS; rename this one first: columns N=COUNTS")
    if given.name.upper() != "TIME":
        return _histogram(given, hdu=hdu)
    return _with_good_times(() if hdu is None else parse_hdus(hdu)) | _histogram(given, hdu=hdu)


@builtin
@stage
async def _with_good_times(events: EventStream, terms: tuple[Term, ...]) -> Events:
    async with aclosing(with_time_tables(events, [OWN_GOOD_TIMES], terms, {})) as noted:
        async for event in noted:
            yield event


@builtin
@hdu_stage
async def _histogram(hdu: GivenHDU, given: Range) -> Output:
    schema, source = table_schema(hdu), hdu._input
    column = numeric(schema, given.name)
    span = given.with_defaults(column, hdu.header)
    if not (given.step or number(hdu.header, f"TDBIN{column.number}") or holds_integers(column)):
        raise StageError(f"histogram: {column.name} holds reals, so its bins need a --step")
    exposure = Exposure(hdu, schema, column) if given.name.upper() == "TIME" else None
    if exposure:
        span = replace(given.within(*exposure.limits), step=span.step)

    async def arriving() -> AsyncGenerator[Points, None]:
        async for rows in source.own(stored_rows(source, schema)):
            batch = Batch(rows, Decoding(warn=hdu.warn))
            values = batch.column(column.number - 1)
            yield Points([values], exposure.good_rows(batch, values) if exposure else None)

    points = source.own(arriving())
    if span.is_open:
        (found,), points = await measured(source, points, 1)
        span = span.over_the_data(found)
    bins = _bins(source, span, column, given.high is None, of_time=exposure is not None)
    counts = await _counted(hdu, points, bins, given, of_time=exposure is not None)

    edges = bins.edge, bins.edge + bins.size * bins.step
    header, change = hdu.header, RowsCounted(column.number, edges, bins.step)
    units = {column.name: column.unit, "COUNTS": "count"}
    if exposure:
        exposure.settle(*edges)
        header = made_true(header, exposure.cut(*edges), hdu.warn, hdu._kin.primary)
        change = replace(change, duration=exposure.duration(bins.step), is_live=exposure.is_live)
        units |= exposure.units

    async def batches() -> AsyncGenerator[dict[str, Array], None]:
        at = 0
        for part in counts.pieces():
            steps, at = np.arange(at, at + len(part) + 1), at + len(part)
            batch = {column.name: bins.edge + (steps[:-1] + 0.5) * bins.step, "COUNTS": part}
            yield batch | (exposure.rates(bins.edge + steps * bins.step, part) if exposure else {})

    header = made_true(header, change, hdu._tell)
    yield Table(batches(), header=header, units=units, rows=bins.size)


def _bins(hdu: HDUInput, span: Range, column: Column, open_ended: bool, of_time: bool) -> Bins:
    """A light curve starts at its limit whatever its type, and gets no bin for its last moment."""
    assert span.step is not None
    slack = rounding(span.low or 0, span.high or 0)
    bins = span.bins(holds_integers(column) and not of_time, open_ended and not of_time, slack)
    if 8 * bins.size > hdu.limits.row:
        raise LimitError(
            f"histogram: {column.name} from {span.low:.15g} to {span.high:.15g} makes {bins.size} "
            f"bins, over the row limit of {hdu.limits.row} bytes; give a range or a larger step"
        )
    if bins.step < slack:
        raise StageError(
            f"histogram: a step of {bins.step:g} is lost in the rounding of values as large as "
            f"{column.name}; subtract a zero point first, with compute"
        )
    return bins


async def _counted(
    hdu: AsyncHDU, points: AsyncGenerator[Points, None], bins: Bins, given: Range, of_time: bool
) -> Histogram:
    """Beyond a limit that the header gave, a row is counted if only rounding put it there."""
    counted, strays = Histogram(hdu._input, [bins]), 0
    low, high = bins.edge, bins.edge + bins.size * bins.step
    slack = rounding(low, high)
    # No double is 0.3 or 0.01, and a value that is written as an edge must not fall short of it.
    is_exact = of_time or all(float(1024 * each).is_integer() for each in (low, bins.step))
    async for each in points:
        (values,) = each.doubles()
        values = values if is_exact else values + slack / 4
        counted.add(counted.locate([values])[0])
        with np.errstate(all="ignore"):
            places = (values - low) / bins.step
        if given.low is None and len(below := values[places < 0]):
            counted.add(np.full(near := np.count_nonzero(below >= low - slack), 0))
            strays += len(below) - int(near)
        if given.high is None and len(above := values[places >= bins.size]):
            counted.add(np.full(near := np.count_nonzero(above <= high + slack), bins.size - 1))
            strays += len(above) - int(near)
    if strays:
        limits = "TSTART to TSTOP" if of_time else "TLMIN to TLMAX"
        message = f"{strays} rows have {given.name} outside {limits}, and are not counted"
        hdu.warn("outside-range", f"{message}; give a range")
    return counted
