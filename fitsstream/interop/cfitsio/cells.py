"""`[3; IMAGES(17)]`: the image in one cell of a binary table."""

from __future__ import annotations

import math

from fitsstream import stages
from fitsstream.core.errors import MisfitError, StageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.data.images import image_header
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import NUMBER_TYPES, Column
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.keywords.cells import CellTaken
from fitsstream.keywords.selector import PICKED
from fitsstream.keywords.table import made_true
from fitsstream.stream.stage import Stage, builtin


def cell(column: str, row: str) -> Stage:
    """`row` is its number, or a test whose first match is taken."""
    choose = stages.rows if row.isdecimal() else stages.where
    return choose(row, hdu=PICKED) | _cell(column, row, hdu=PICKED)


@builtin
@hdu_stage
async def _cell(hdu: GivenHDU, name: str, row: str) -> Output:
    schema, source = table_schema(hdu, (Kind.BINTABLE,)), hdu._input
    numbered = {str(each.number): each for each in schema.columns}
    column = (schema.find(name) or numbered.get(name) or schema[name]).require()
    if column.code not in "LBIJKED":
        raise MisfitError(f"{column.label} has the type {column.code}, which no image can have")
    batches = source.own(read_rows(source, schema, arrays=[column.number], decoding=False))
    rows = await anext(source.own(each async for each in batches if len(each)), None)
    if rows is None:
        raise StageError(f"the table has no row {row if row.isdecimal() else f'where {row}'}")

    if column.in_heap:
        count, start = rows.spans[column.number][0].tolist()
        stored, shape = rows.heap[start:], _heap_shape(hdu, column, count)
    else:
        stored, shape = rows.data[0, column.offset :], column.shape or (1,)
    scaling = column.scaling or Scaling(NUMBER_TYPES["B"])
    described = made_true(hdu._with_inherited(), CellTaken(column.number), hdu.warn)
    yield HeaderEvent(Header([*image_header(shape[::-1], scaling).cards, *described.cards]))
    for event in data_events(stored[: math.prod(shape) * scaling.stored.itemsize]):
        yield event
    yield HDUEnd()


def _heap_shape(hdu: GivenHDU, column: Column, count: int) -> tuple[int, ...]:
    if count != 1:
        message = "the image is the whole array; CFITSIO 4.2 takes only its first element"
        hdu.warn("cfitsio-differs", message)
    return column.heap_axes if 0 < math.prod(column.heap_axes or [0]) <= count else (count,)
