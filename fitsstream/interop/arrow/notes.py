"""What astropy says of a table in a schema's metadata, applied to its columns and its header.

astropy uses none of Arrow's own means: a mask is a column beside its data, a cell of several axes
is flat, and units and keywords are in a text of YAML, or in a VOTable without rows.
"""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fitsstream.core.card import COMMENTARY, Card, normal_keyword
from fitsstream.core.errors import CardError, StageError, needs_extra
from fitsstream.core.header import Header
from fitsstream.core.lookup import declare_long_strings
from fitsstream.data.encode import set_column_cards
from fitsstream.data.schema import Column, Schema
from fitsstream.hdu.arrays import spelled_unit
from fitsstream.keywords.recasting import for_another_kind
from fitsstream.keywords.values import add_keywords

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

_FORMAT = r"(?:%|\{0?:)?[<>^]?[-+ 0]*(\d{1,2})?(?:\.(\d{1,2}))?([difeEgGs])\}?"
_DISPLAYS = {"D": "I", "I": "I", "F": "F", "E": "E", "G": "G", "S": "A"}
_SUITED = {"I": "BIJK", "A": "A"}


@dataclass(slots=True)
class ColumnNote:
    unit: str = ""
    description: str = ""
    ucd: str = ""
    format: str = ""
    """Python's, such as `8.3f`."""
    shape: tuple[int, ...] = ()
    is_text: bool = False
    mask: str = ""
    """The name of the column that is its mask."""


@dataclass(slots=True)
class Notes:
    columns: dict[str, ColumnNote] = field(default_factory=dict)
    meta: list[tuple[str, Any, str]] = field(default_factory=list)
    """Each with its comment."""
    comments: list[str] = field(default_factory=list)
    """The lines by which astropy makes objects, such as a SkyCoord, of the columns again."""
    lost: list[str] = field(default_factory=list)
    """What FITS has no place for."""

    def schema(self, given: pa.Schema) -> pa.Schema:
        empty = [pa.nulls(0, each.type) for each in given]
        return self.batch(pa.RecordBatch.from_arrays(empty, schema=given)).schema

    def batch(self, given: pa.RecordBatch) -> pa.RecordBatch:
        """With masks as nulls, bytes as text, and cells in their shapes."""
        masks = {note.mask for note in self.columns.values() if note.mask}
        fields, arrays = [], []
        for each, array in zip(given.schema, given.columns, strict=True):
            if each.name in masks:
                continue
            if note := self.columns.get(each.name):
                array = _restored(array, given[note.mask] if note.mask else None, note)
                each = each.with_type(array.type).with_nullable(each.nullable or bool(note.mask))
            fields.append(each)
            arrays.append(array)
        schema = pa.schema(fields, given.schema.metadata)
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    def describe(self, header: Header) -> None:
        """Add to the header of the table, and to `lost`."""
        for column in Schema.of(header).columns:
            if note := self.columns.get(column.name):
                self._describe_column(header, column, note)
        given = Header()
        for key, value, comment in self.meta:
            self._add(given, "COMMENT" if key.lower() == "comments" else key, value, comment)
        add_keywords(header, for_another_kind(given, image=False))
        self.lost += [card.keyword for card in given.cards if card not in header.cards]
        for line in self.comments:
            header.append(Card("COMMENT", line))
        declare_long_strings(header)

    def _describe_column(self, header: Header, column: Column, note: ColumnNote) -> None:
        n = column.number
        try:
            set_column_cards(header, n, {"TUNIT": column.unit or _fits_unit(note.unit) or None})
        except (CardError, StageError):
            self.lost.append(f"the unit of {column.name}")
        set_column_cards(header, n, {"TDISP": _tdisp(note.format, column)})
        for root, what in (("TUCD", "ucd"), ("TCOMM", "description")):
            try:
                if said := " ".join(getattr(note, what).split()):
                    header.set(f"{root}{n}", said, after=f"TFORM{n}")
            except CardError:
                if not self.comments:  # which have it, with escapes
                    self.lost.append(f"the {what} of {column.name}")

    def _add(self, header: Header, key: str, value: Any, comment: str) -> None:
        try:
            if normal_keyword(key) in COMMENTARY:
                header[key] = value
            elif key in header:  # the two differ only in letter case
                self.lost.append(key)
            else:
                header.append(Card(key, value, comment))
        except CardError:
            self.lost.append(key)


def cell_size(kind: pa.DataType) -> int | None:
    """The elements of a cell that is a flat list of fixed size; None for any other cell."""
    return kind.list_size if pa.types.is_fixed_size_list(kind) else None


def _elements(array: pa.Array) -> pa.Array:
    size = cell_size(array.type)
    return array if size is None else array.values.slice(array.offset * size, len(array) * size)


def _restored(array: pa.Array, mask: pa.Array | None, note: ColumnNote) -> pa.Array:
    size, values = cell_size(array.type), _elements(array)
    if size == 0:
        return array
    if note.is_text and values.type in (pa.binary(), pa.large_binary()):
        values = values.cast(pa.large_string())
    if mask is not None:
        nulls = _elements(mask).fill_null(False).to_numpy(zero_copy_only=False)
        values = values.take(pa.array(np.arange(len(values)), mask=nulls))
    if size is None:
        return values
    shape = note.shape if note.shape and math.prod(note.shape) == size else (size,)
    for length in shape[:0:-1]:
        values = pa.FixedSizeListArray.from_arrays(values, length)
    return pa.FixedSizeListArray.from_arrays(values, shape[0], mask=array.is_null())


def _fits_unit(unit: str) -> str:
    """In the standard's spelling, if astropy is there to give it."""
    if unit:
        with suppress(ImportError, ValueError, TypeError):
            from astropy.units import Unit

            return spelled_unit(Unit(unit))
    return unit


def _tdisp(python: str, column: Column) -> str | None:
    if (match := re.fullmatch(_FORMAT, python, re.ASCII)) is None:
        return None
    code, digits = _DISPLAYS[match[3].upper()], int(match[2] or 6)
    if column.code not in _SUITED.get(code, "BIJKED"):
        return None
    if code in _SUITED:
        return f"{code}{match[1]}" if match[1] else None
    # To Python a width is the least, and to FITS the most.
    least = digits + (2 if code == "F" else 7)
    width = max(int(match[1]), least) if match[1] else digits + 8
    return f"{code}{width}.{digits if code == 'F' else max(1, digits)}"


def votable_notes(xml: bytes) -> Notes:
    """From the FIELD elements of the VOParquet convention."""
    from xml.etree import ElementTree

    try:
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, ValueError, LookupError):
        return Notes(lost=["the VOTable in the metadata, which is not XML"])
    return Notes(
        {
            each.get("name", ""): ColumnNote(
                each.get("unit", ""), each.findtext("{*}DESCRIPTION", ""), each.get("ucd", "")
            )
            for each in root.iterfind(".//{*}FIELD")
        }
    )
