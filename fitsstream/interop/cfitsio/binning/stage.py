"""`[bin ...]`: a table counted into a primary image.

The row filter is part of it. As in CFITSIO, a range that comes from the data is that of all rows,
and `#row` or `accum` in an axis runs over all rows; the filter only says which are counted.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from dataclasses import replace
from typing import Any

from fitsstream import stages
from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.lookup import number
from fitsstream.data.batch import Batch, Decoding
from fitsstream.data.schema import Schema
from fitsstream.expr.program import RowProgram
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.interop.cfitsio.binning.axes import Span, laid_out, misplaced
from fitsstream.interop.cfitsio.binning.pixels import Tally
from fitsstream.interop.cfitsio.binning.quantities import (
    Quantity,
    column_quantity,
    default_name,
    expression_quantity,
)
from fitsstream.interop.cfitsio.binning.syntax import Request, WeightText, parse_request
from fitsstream.interop.cfitsio.binning.thinning import thinned
from fitsstream.interop.cfitsio.row_tests import passing, require_test
from fitsstream.keywords.changes import RowsBinned
from fitsstream.keywords.selector import Term
from fitsstream.stages.arguments import with_good_times
from fitsstream.stages.counting import Points, binned_image, measured
from fitsstream.stages.expressions import caution, evaluated, expression_text, parsed
from fitsstream.stream.stage import Stage, builtin

_MARK = "[BINNED]"  # the image's EXTNAME, until the other HDUs have been dropped


def binning(letter: str, text: str, table: Term, test: str | None = None) -> Stage:
    """Turns each file into one primary image.

    Args:
        letter: The type of the pixels: one of b, i, j, r and d, or empty.
        text: What follows `bin` and that letter in the bracket.
        table: The HDU to bin.
        test: The name's row filter, which must not also be applied before this stage.
    """
    request = parse_request(text)
    texts = [] if test is None else [expression_text(test)]
    for given in (*(axis.expression for axis in request.axes), request.weight.expression):
        if given.startswith("@"):
            raise UsageError(f"[bin {text}]: only the whole of it can be in a file: [bin @FILE]")
        if given:
            texts.append(expression_text(given))
    counted = _thinning(request, texts, table) | with_good_times(texts, table, first=True)
    counted |= _bin(letter, request, None if test is None else texts[0], hdu=table)
    return counted | stages.select(Term(_MARK), promote=True) | stages.unset("EXTNAME", hdu=0)


def _thinning(request: Request, texts: Sequence[object], table: Term) -> Stage:
    words = " ".join(each for each in texts if isinstance(each, str))
    if "gti" not in words.lower() or not all(isinstance(each, str) for each in texts):
        return Stage()
    amounts = [each for axis in request.axes for each in (axis.low, axis.high, axis.step)]
    named = [axis.name for axis in request.axes if axis.name and not axis.expression]
    if isinstance(weight := request.weight.amount, str) and not weight.isidentifier():
        named.append(weight)  # a number or a pattern, where a plain name may be a keyword's
    return thinned(table, named, " ".join(map(str, [words, weight, *amounts])))


@builtin
@hdu_stage
async def _bin(hdu: GivenHDU, letter: str, request: Request, test: str | None) -> Output:
    schema, source, differences = table_schema(hdu), hdu._input, list(request.misread)
    chooser = None if test is None else await _row_filter(hdu, schema, test)
    spans = await _spans(hdu, schema, request)
    weight = await _weight(hdu, schema, request.weight)
    axes = [span.quantity for span in spans]
    wanted = [*axes, weight] if isinstance(weight, Quantity) else axes
    points = source.own(_points(hdu, schema, _alike(wanted), chooser))
    if any(span.needs_data for span in spans):
        ranges, points = await measured(source, points, len(wanted))
        spans = [span.over(ranges[n], differences.append) for n, span in enumerate(spans)]

    grid = laid_out(spans, differences.append)
    tally = Tally(source, axes, grid, letter, weight, request.weight.reciprocal)
    async for each in points:
        tally.add(each.doubles())
    dtype = tally.finished(differences.append)

    binned = [(*each.identity, bins.axis) for each, bins in zip(axes, grid, strict=True)]
    differences += misplaced(hdu.header, [each[0] for each in binned], grid)
    if differences:
        told = "; ".join(dict.fromkeys(differences))
        hdu._tell("cfitsio-differs", f"CFITSIO's [bin] differs: {told}")
    change = RowsBinned(binned, alone=True)
    image = binned_image(hdu, hdu._with_inherited(), tally.sums.pieces(), dtype, change)
    yield replace(image, name=_MARK)


async def _row_filter(hdu: AsyncHDU, schema: Schema, test: str) -> RowProgram:
    expression = await parsed(test, hdu)
    program = RowProgram(expression, hdu.header, schema, is_filter=True)
    require_test(program)
    caution(expression, hdu)
    return program


async def _spans(hdu: AsyncHDU, schema: Schema, request: Request) -> list[Span]:
    amounts = [each for axis in request.axes for each in (axis.low, axis.high, axis.step)]
    if any(str(each).upper() == "NAXIS2" for each in (*amounts, request.weight.amount)):
        await hdu._input.settle()
    spans = []
    for position, axis in enumerate(request.axes):
        if axis.expression:
            quantity = await expression_quantity(hdu, schema, axis.name, axis.expression)
        else:
            quantity = column_quantity(schema, axis.name or default_name(hdu.header, position))
        spans.append(Span.of(axis, quantity, hdu.header))
    return spans


async def _weight(hdu: AsyncHDU, schema: Schema, weight: WeightText) -> Quantity | float | None:
    """None if rows are only counted. A name is a keyword's before it is a column's."""
    if weight.expression:
        return await expression_quantity(hdu, schema, "the weight", weight.expression)
    amount = weight.amount
    if amount == 1:
        return None
    value = number(hdu.header, amount) if isinstance(amount, str) else amount
    if value is None:
        return column_quantity(schema, str(amount))
    if value <= 0:
        named = f" {amount}" * isinstance(amount, str)
        raise StageError(f"bin: the weight{named} is {value:g}, and must be above 0")
    return float(value)


def _alike(quantities: Sequence[Quantity]) -> Sequence[Quantity]:
    first = quantities[0]
    for other in quantities:
        if other.elements != first.elements:
            counts = f"{first.label} has {first.elements} and {other.label} {other.elements}"
            raise MisfitError(f"each axis and the weight need as many values in a row; {counts}")
    return quantities


async def _points(
    hdu: AsyncHDU, schema: Schema, wanted: Sequence[Quantity], chooser: RowProgram | None
) -> AsyncGenerator[Points, None]:
    source, decoding = hdu._input, Decoding(warn=hdu.warn)
    programs = [each for each in (*(each.program for each in wanted), chooser) if each]
    arrays = None if any(program.arrays for program in programs) else ()
    rows = source.own(read_rows(source, schema, arrays=arrays))
    batches = source.own(Batch(each, decoding) async for each in rows)
    async for batch, values in source.own(evaluated(programs, batches)):
        results = (value.as_column(len(batch)) for value in values)
        columns: list[Any] = [
            batch.column(each.column.number - 1) if each.column else next(results)
            for each in wanted
        ]
        yield Points(columns, None if chooser is None else passing(values[-1], len(batch)))
