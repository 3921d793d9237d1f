"""Older structures as binary tables, and binary tables as ASCII ones."""

from __future__ import annotations

from collections.abc import AsyncGenerator

from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.layout import PROTOTYPES, Kind
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.binary_forms import ascii_as_binary, groups_header, primary_of_groups
from fitsstream.data.encode import (
    Values,
    encode_rows,
)
from fitsstream.data.schema import Column, Schema
from fitsstream.hdu.arrays import Table
from fitsstream.hdu.fitting import WrongKind, known_rows, table_schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tables.reader import stored_rows
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import HDUNames
from fitsstream.stream.stage import Stage, builtin


def to_bintable(*, hdu: HDUNames | None = None) -> Stage:
    """Turn ASCII tables, random groups and prototype extensions into standard ones.

    Groups become an empty primary and a table named GROUPS, with a column for each parameter and
    one named DATA. A3DTABLE becomes BINTABLE, and IUEIMAGE becomes IMAGE.

    Args:
        hdu: The HDUs to convert. The default is all that can be.

    Example:
        fitsstream pipe catalog.fits binary.fits to-bintable
    """
    return _to_bintable(hdu=hdu)


@builtin
@hdu_stage
async def _to_bintable(hdu: AsyncHDU) -> Output:
    layout, source = hdu.layout, hdu._input
    if layout.xtension in PROTOTYPES:
        await source.settle()
        hdu.header["XTENSION"] = PROTOTYPES[layout.xtension]
        async for event in source.own(source.whole(hdu.header)):
            yield event
    elif layout.kind in (Kind.TABLE, Kind.GROUPS):
        old = Schema.of(hdu.header, layout)
        if layout.kind is Kind.GROUPS:
            yield HeaderEvent(primary_of_groups(hdu.header))
            yield HDUEnd()
        header = (ascii_as_binary if layout.kind is Kind.TABLE else groups_header)(hdu.header, old)
        yield Table(_batches(source, old, Schema.of(header)), header=header, rows=known_rows(hdu))
    else:
        raise WrongKind("it needs an ASCII table, random groups or a prototype extension")


async def _batches(hdu: HDUInput, old: Schema, new: Schema) -> AsyncGenerator[Batch, None]:
    hdu.require_room(new.width, "a row of the result")  # ASCII fields may overlap
    async for arrived in hdu.own(stored_rows(hdu, old)):
        for rows in arrived.parts(new.width):
            batch = Batch(rows, Decoding(warn=hdu.warn))
            fields: list[Values | tuple[Rows, Column]] = [
                batch.column(column.number - 1)
                if column.addends is not None
                or (old.kind is Kind.TABLE and not _is_plain_text(column))
                else (rows, column)
                for column in old.columns
            ]
            yield Batch(encode_rows(new, fields))


def _is_plain_text(column: Column) -> bool:
    return column.code == "A" and not column.null_text


def to_ascii(*, hdu: HDUNames | None = None) -> Stage:
    """Turn binary tables into ASCII tables, with every digit and every null.

    A vector becomes the columns NAME_1, NAME_2 and so on, and a complex number NAME_RE and NAME_IM.
    Logicals become T and F, and bits a text of 0 and 1. Arrays that vary in length are refused.

    Args:
        hdu: The tables to convert. The default is all.

    Example:
        fitsstream pipe catalog.fits plain.fits to-ascii
    """
    return _to_ascii(hdu=hdu)


@builtin
@hdu_stage
async def _to_ascii(hdu: AsyncHDU) -> Output:
    if table_schema(hdu).kind is Kind.TABLE:
        yield hdu
    else:
        yield Table(hdu.batches(), header=hdu.header, rows=known_rows(hdu), ascii=True)
