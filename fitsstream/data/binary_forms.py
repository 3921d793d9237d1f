"""The headers of the binary tables that stand for ASCII tables and random groups."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.core.tform import MAX_COLUMNS, AsciiForm
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.encode import (
    describe,
    finish_header,
    set_column_cards,
    table_header,
)
from fitsstream.data.scaling import with_nulls
from fitsstream.data.schema import Schema
from fitsstream.keywords.columns import ColumnsStoredAnew
from fitsstream.keywords.grid.wcs import TABLE_FORMS
from fitsstream.keywords.recasting import without_data
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import changed

_OF_AN_AXIS = rf"({'|'.join(TABLE_FORMS)})(\d+)"


def stored_anew(header: Header, numbers: Collection[int]) -> Header:
    """Ready for these columns to be described again. No meaning is lost, so nothing warns."""
    return made_true(header, ColumnsStoredAnew(numbers), lambda code, message: None)


def ascii_as_binary(table: Header, schema: Schema) -> Header:
    """The header of a binary table that holds the physical values of this ASCII one."""
    header, empty = changed(table), Batch(Rows.empty(schema))
    header["XTENSION"] = "BINTABLE"
    header = stored_anew(header, range(1, MAX_COLUMNS + 1))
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
