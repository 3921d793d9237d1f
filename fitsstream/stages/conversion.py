"""Older structures as binary tables."""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator

import numpy as np

from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.keywords import text
from fitsstream.core.layout import Kind
from fitsstream.core.roles import without_data
from fitsstream.core.selector import HDUNames
from fitsstream.core.tform import AsciiForm
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.encode import (
    Values,
    describe,
    encode_rows,
    finish_header,
    set_column_cards,
    table_header,
)
from fitsstream.data.scaling import with_nulls
from fitsstream.data.schema import Column, Schema, row_count
from fitsstream.data.wcs import TABLE_FORMS
from fitsstream.pipeline.hdu_input import HDUInput
from fitsstream.pipeline.stage import Stage
from fitsstream.pipeline.stream import Events
from fitsstream.pipeline.table_reader import stored_rows
from fitsstream.pipeline.table_writer import write_table
from fitsstream.stages.rewriting import WrongKind, changed, data_stage

_STANDARD_NAMES = {"A3DTABLE": "BINTABLE", "IUEIMAGE": "IMAGE"}
_OF_AN_AXIS = rf"({'|'.join(TABLE_FORMS)})(\d+)"


def to_bintable(*, hdu: HDUNames | None = None) -> Stage:
    """Turn ASCII tables, random groups and prototype extensions into standard ones.

    Groups become an empty primary and a table named GROUPS, with a column for each parameter and
    one named DATA. A3DTABLE becomes BINTABLE, and IUEIMAGE becomes IMAGE.

    Args:
        hdu: The HDUs to convert. The default is all that can be.

    Example:
        fitsstream pipe catalog.fits binary.fits to-bintable
    """
    return data_stage("to-bintable", hdu, _convert)


async def _convert(hdu: HDUInput) -> Events:
    layout = hdu.layout
    if layout.xtension in _STANDARD_NAMES:
        await hdu.settle()
        header = hdu.header.copy()
        header["XTENSION"] = _STANDARD_NAMES[layout.xtension]
        yield HeaderEvent(header)
        output = hdu.rest()
    elif layout.kind in (Kind.TABLE, Kind.GROUPS):
        old = Schema.of(hdu.header, layout)
        if layout.kind is Kind.GROUPS:
            yield HeaderEvent(primary_of_groups(hdu.header))
            yield HDUEnd()
        header = (ascii_as_binary if layout.kind is Kind.TABLE else groups_header)(hdu.header, old)
        count = None if hdu.head.provisional else row_count(layout)
        output = write_table(header, hdu.own(_rows(hdu, old, Schema.of(header))), hdu.limits, count)
    else:
        raise WrongKind("it needs an ASCII table, random groups or a prototype extension")
    async for event in hdu.own(output):
        yield event


async def _rows(hdu: HDUInput, old: Schema, new: Schema) -> AsyncGenerator[Rows, None]:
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
            yield encode_rows(new, fields)


def _is_plain_text(column: Column) -> bool:
    return column.code == "A" and not column.null_text


def ascii_as_binary(table: Header, schema: Schema) -> Header:
    """The header of a binary table that holds the physical values of this ASCII one."""
    header, empty = changed(table), Batch(Rows.empty(schema))
    header["XTENSION"] = "BINTABLE"
    header.remove(lambda card: re.fullmatch(r"T(?:BCOL|NULL|SCAL|ZERO)\d+", card.keyword))
    for column in schema.columns:
        form, sample = column.require().form, empty.column(column.number - 1)
        assert isinstance(form, AsciiForm)
        plain = column.scaling is not None and column.scaling.is_plain
        # Any field may turn out to hold no number, but one of 20 digits has no value to spare.
        if sample.dtype.kind == "i" and form.width < 20:
            narrow = sample.astype(np.int32 if plain and form.width <= 9 else np.int64)
            sample = with_nulls(np.asarray(narrow), np.zeros(0, bool))
        describe(header, column.number, column.name, sample)
        if plain and not column.display and form.code in "IF" and form.decimals < form.width:
            display = text(table, f"TFORM{column.number}").upper()
            set_column_cards(header, column.number, {"TDISP": display})
    finish_header(header, len(schema.columns))
    return header


def primary_of_groups(groups: Header) -> Header:
    header = groups.copy()
    header.remove(lambda card: card.keyword == "BUNIT" or re.fullmatch(_OF_AN_AXIS, card.keyword))
    return without_data(header)


def groups_header(groups: Header, schema: Schema) -> Header:
    *parameters, data = schema.columns
    empty = Batch(Rows.empty(schema))
    samples = [(each.name, np.asarray(empty.column(each.number - 1))) for each in parameters]
    assert data.scaling is not None
    header = table_header([*samples, ("DATA", np.zeros((0, *data.shape), data.scaling.stored))])
    scale, zero, null = data.scaling.scale, data.scaling.zero, data.scaling.null
    cards = {"TUNIT": data.unit or None, "TNULL": null}
    set_column_cards(
        header,
        data.number,
        cards | ({} if data.scaling.is_plain else {"TSCAL": scale, "TZERO": zero}),
    )
    header["EXTNAME"] = "GROUPS"
    for card in groups.cards:
        # Axis 1 of groups is a placeholder, so axis 2 becomes the cell's first (table 22).
        if (match := re.fullmatch(_OF_AN_AXIS, card.keyword)) and 2 <= int(match[2]) <= 10:
            header[f"{int(match[2]) - 1}{TABLE_FORMS[match[1]][0]}{data.number}"] = card.value
    return header
