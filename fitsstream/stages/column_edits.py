"""Stages that choose, rename and compute columns. A column's keywords follow it."""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator, Collection, Iterable
from functools import reduce
from operator import or_

from fitsstream.core.arguments import checked
from fitsstream.core.card import require_ascii
from fitsstream.core.errors import CardError, MisfitError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.core.tform import ascii_form, binary_form
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.encode import (
    describe,
    describe_ascii,
    finish_header,
    set_column_cards,
)
from fitsstream.data.rearranging import Rearrangement
from fitsstream.data.schema import Column, Schema
from fitsstream.expr.program import RowProgram
from fitsstream.hdu.arrays import Table
from fitsstream.hdu.fitting import known_rows, table_schema
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.columns import ColumnsChanged
from fitsstream.keywords.selector import HDUNames, wildcard_match
from fitsstream.keywords.table import made_true
from fitsstream.stages.arguments import listed, with_good_times
from fitsstream.stages.expressions import caution, evaluated, expression_text, parsed
from fitsstream.stream.stage import Stage, builtin


def columns(*names: str | Iterable[str], hdu: HDUNames | None = None) -> Stage:
    """Keep, reorder, rename or remove columns.

    NAME keeps a column, as do a wildcard and #N, its number. -NAME removes one, and a list that
    starts so keeps all the others. NEW=OLD keeps one under a new name: '*,NEW=OLD' only renames.

    Args:
        names: The items, with commas between.
        hdu: The tables to change. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits slim.fits columns 'TIME,E=ENERGY,DET*'
    """
    items = [
        item.strip()
        for each in listed(names, "columns")
        for item in re.split("[,;]", each)
        if item.strip()
    ]
    if not items:
        raise UsageError("columns needs a list of names")
    for item in items:
        _require_name("columns", item.partition("=")[0])
    return _columns(items, hdu=hdu)


@checked
def compute(
    *assignments: str,
    unit: str | None = None,
    format: str | None = None,
    hdu: HDUNames | None = None,
) -> Stage:
    """Add a column, or replace the values of one.

    Integers are stored in 64 bits and reals in double precision, unless a format is given.
    Integers divide to an integer, as in C: write (float) A / B for a fraction.

    Args:
        assignments: One or more NAME=EXPRESSION, or NAME=@FILE.
        unit: The column's TUNIT.
        format: The column's TFORM, such as E or J. A value that does not fit is an error.
        hdu: The tables to change. The default is every table that has the columns.

    Example:
        fitsstream pipe events.fits out.fits compute --unit keV --format E 'KEV=ENERGY/1000'
    """
    if not assignments:
        raise UsageError("compute needs NAME=EXPRESSION")
    if format is not None and not (binary_form(format) or ascii_form(format)):
        raise UsageError(f"compute: {format!r} is not a TFORM such as J, E, 16A or F8.3")
    stages = []
    for assignment in assignments:
        match = re.fullmatch(r"\s*(\$[^$]+\$|[^=<>!]+?)\s*=(?!=)\s*(.*)", assignment, re.DOTALL)
        if match is None:
            raise UsageError(f"compute: expected NAME=EXPRESSION, found {assignment!r}")
        name, text = match[1].strip("$"), expression_text(match[2])
        _require_name("compute", name + (unit or ""))
        stages.append(with_good_times([text], hdu) | _compute(name, text, unit, format, hdu=hdu))
    return reduce(or_, stages)


def _require_name(stage: str, name: str) -> None:
    try:
        require_ascii(name, repr(name))
    except CardError as error:
        raise UsageError(f"{stage}: {error}") from None
    if not name:
        raise UsageError(f"{stage}: a column's name is empty")


def _matching(schema: Schema, item: str) -> list[Column]:
    if (column := schema.find(item)) is not None:
        return [column]
    refuse_long_numbers(item, "columns")
    if re.fullmatch(r"#\d+", item) and 1 <= int(item[1:]) <= len(schema.columns):
        return [schema.columns[int(item[1:]) - 1]]
    found = [each for each in schema.columns if wildcard_match(each.name.upper(), item.upper())]
    return found or [schema[item]]


def choose_columns(schema: Schema, items: list[str]) -> list[tuple[Column, str]]:
    """The columns that a list asks for, each with the name that it will have."""
    chosen = [(column, column.name) for column in schema.columns if items[0].startswith("-")]
    in_passing = {column.number for column, _ in chosen}  # taken, but not by their own names
    for item in items:
        new, equals, old = (part.strip() for part in item.partition("="))
        if schema.find(item) is None and item.startswith("-"):
            unwanted = _matching(schema, item[1:].strip())
            chosen = [pair for pair in chosen if pair[0] not in unwanted]
        elif schema.find(item) is None and equals:
            column, *others = _matching(schema, old)
            if others:
                raise StageError(f"columns: {old} matches more than one column")
            if column.number in in_passing and (column, column.name) in chosen:
                chosen[chosen.index((column, column.name))] = (column, new)
            else:
                chosen.append((column, new))
        elif schema.find(item) is None and re.search("[*?]", item):
            taken = {column.number for column, _ in chosen}
            fresh = [column for column in _matching(schema, item) if column.number not in taken]
            chosen += [(column, column.name) for column in fresh]
            in_passing.update(column.number for column in fresh)
        else:
            pair = (column := _matching(schema, item)[0], column.name)
            chosen = [each for each in chosen if each != pair] + [pair]
            in_passing.discard(column.number)
    names = [name.upper() for _, name in chosen]
    for column, name in chosen:
        if name != column.name and names.count(name.upper()) > 1:
            raise StageError(f"columns: there would be two columns named {name}")
    if not chosen:
        raise MisfitError("no column would be left")
    return chosen


async def _arriving(
    hdu: AsyncHDU, width: int, arrays: Collection[int] | None = None, decoding: bool = True
) -> AsyncGenerator[Rows, None]:
    """The rows, in runs that are small enough to be rebuilt with `width` bytes each."""
    source = hdu._input
    async for rows in source.own(
        read_rows(source, table_schema(hdu), arrays=arrays, decoding=decoding)
    ):
        for part in rows.parts(width):
            yield part


def _rebuilt(hdu: AsyncHDU, header: Header, built: AsyncGenerator[Rows, None]) -> Table:
    hdu._input.require_room(header["NAXIS1"], "a row of the result")
    batches = (Batch(rows) async for rows in hdu._input.own(built))
    return Table(batches, header=header, rows=known_rows(hdu))


@builtin
@hdu_stage
async def _columns(hdu: AsyncHDU, items: list[str]) -> Output:
    chosen = choose_columns(table_schema(hdu), items)
    numbers = [column.require().number for column, _ in chosen]
    names = {n: name for n, (_, name) in enumerate(chosen, 1)}
    header = made_true(hdu.header, ColumnsChanged(numbers, names), hdu.warn)
    for n, (column, name) in enumerate(chosen, 1):
        if name != column.name:
            set_column_cards(header, n, {"TTYPE": name})
    build = Rearrangement(finish_header(header, len(chosen)), [column for column, _ in chosen])
    arriving = hdu._input.own(_arriving(hdu, header["NAXIS1"], numbers, decoding=False))
    yield _rebuilt(hdu, header, (build(rows) async for rows in arriving))


@builtin
@hdu_stage
async def _compute(
    hdu: AsyncHDU, name: str, text: str, unit: str | None, tform: str | None
) -> Output:
    old = table_schema(hdu)
    expression = await parsed(text, hdu)
    program, decoding = RowProgram(expression, hdu.header, old), Decoding(warn=hdu.warn)
    caution(expression, hdu)
    replaced = old.find(name)
    n = replaced.number if replaced else len(old.columns) + 1
    kept = [column.require() for column in old.columns if column is not replaced]

    numbers: list[int | None] = [column.number for column in old.columns]
    name = replaced.name if replaced else name
    change = ColumnsChanged(numbers if replaced else [*numbers, None], {n: name}, replaced={n})
    header = made_true(hdu.header, change, hdu.warn)
    write = describe_ascii if old.kind is Kind.TABLE else describe
    if program.sample.bits and program.sample.is_vector:
        tform = tform or "X"
    write(header, n, name, program.sample.as_column(0), tform)
    set_column_cards(header, n, {"TUNIT": unit})
    if program.sample.offsets is not None and (axes := program.sample.axes):
        set_column_cards(header, n, {"TDIM": f"({','.join(map(str, axes[::-1]))})"})
    schema = finish_header(header, len(kept) + 1)
    rearrange = Rearrangement(schema, [*kept[: n - 1], None, *kept[n - 1 :]])

    async def built() -> AsyncGenerator[Rows, None]:
        own = hdu._input.own
        batches = own(Batch(rows, decoding) async for rows in own(_arriving(hdu, schema.width)))
        async for batch, (value,) in own(evaluated([program], batches)):
            rows = rearrange(batch._rows, value.as_column(len(batch)))
            yield rows.compacted() if replaced and replaced.in_heap else rows

    yield _rebuilt(hdu, header, built())
