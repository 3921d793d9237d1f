"""The BINTABLE header that says what an AIPS table file said."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fitsstream.core.card import Card
from fitsstream.core.header import Header
from fitsstream.core.lookup import declare_long_strings
from fitsstream.interop.aips.layout import Column, Table, Type
from fitsstream.interop.aips.machine import Machine
from fitsstream.keywords.structure import is_structural

Warn: TypeAlias = Callable[[str, str], None]

# Indexed by the type's code, less 1.
_FORMS = "DEAJLIX"
# The keywords that start with one of the type letters, and mean something else in FITS.
_RESERVED = (
    r"COMMENT|CHECKSUM|DATASUM|DATE.*|DATAM(?:IN|AX)|INSTRUME|INHERIT|LONGSTRN|JDREF.?|CREATOR"
    r"|(?:CTYPE|CUNIT|CRVAL|CDELT|CRPIX|CROTA|CRDER|CSYER|CNAME|CD)\d.*|L(?:ON|AT)POLE.?"
)


def fits_width(column: Column) -> int:
    if column.type is Type.BITS:
        return -(-column.length // 8)
    return 1 if column.type is Type.LOGICAL else column.stop - column.start


def table_header(
    table: Table, columns: list[Column], rows: int, name: str, machine: Machine, warn: Warn
) -> Header:
    """`columns` are the table's own, and perhaps one for the selection flag."""

    def legal(text: str) -> str:
        if (clean := re.sub("[^ -~]", "?", text)) != text:
            warn("aips-text", f"{text!r} is not printable ASCII, and becomes {clean!r}")
        return clean

    header = Header({"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2})
    header["NAXIS1"], header["NAXIS2"] = sum(map(fits_width, columns)), rows
    header["PCOUNT"], header["GCOUNT"], header["TFIELDS"] = 0, 1, len(columns)
    names = _column_names(columns)
    for n, (column, fits_name) in enumerate(zip(columns, names, strict=True), 1):
        header.set(f"TTYPE{n}", fits_name, "" if fits_name == column.title else legal(column.title))
        header[f"TFORM{n}"] = f"{column.length}{_FORMS[column.type - 1]}"
        if column.unit:
            header[f"TUNIT{n}"] = legal(column.unit)
    header["EXTNAME"] = name
    if table.title:
        header["TITLE"] = legal(table.title)
    if table.sort_order:
        keys = [("-" if key < 0 else "") + names[abs(key) - 1] for key in table.sort_order]
        header.set("TSORTKEY", ",".join(keys), "sort order")
    for n, selection in enumerate(table.selections, 1):
        header.set(f"SELECT{n}", legal(selection), "row selection")
    for keyword, raw in table.pairs:
        value = _value(keyword, raw, machine)
        spelling = _free_keyword(legal(keyword), header)
        if value is None or spelling is None:
            warn("aips-keyword", f"the keyword {keyword!r} fits no card, and is kept as HISTORY")
            header["HISTORY"] = f"AIPS keyword {keyword!a} has the bytes {raw.hex()}"
        else:
            header.append(Card(spelling, legal(value) if isinstance(value, str) else value))
    header["HISTORY"] = [legal(line) for line in table.history]
    declare_long_strings(header)
    return header


def _column_names(columns: list[Column]) -> list[str]:
    """Titles in the letters, digits and underscores of section 7.3.2, and all different."""
    names: list[str] = []
    for n, column in enumerate(columns, 1):
        name = re.sub(r"\W+", "_", column.title, flags=re.ASCII).strip("_") or f"COL{n}"
        while name.upper() in map(str.upper, names):
            name += f"_{n}"
        names.append(name)
    return names


def _free_keyword(keyword: str, header: Header) -> str | None:
    """The keyword, or where FITS would mistake it, the same under HIERARCH AIPS."""
    plain = re.fullmatch(r"[A-Z0-9_-]+", keyword) and not re.fullmatch(_RESERVED, keyword)
    if plain and not is_structural(keyword) and keyword not in header:
        return keyword
    prefixed = f"AIPS {keyword}"
    return None if "=" in keyword or prefixed in header else prefixed


def _value(keyword: str, raw: bytes, machine: Machine) -> object:
    """By the keyword's first letter (section 14.2.4). None if FITS has no way to write it."""
    cells = np.frombuffer(raw, np.uint8).reshape(1, 8)
    match keyword[:1]:
        case "D" | "F" as letter:
            # By way of text, so that a single-precision 0.1 does not become 0.10000000149.
            number = float(str(machine.floats(cells[:, : 8 if letter == "D" else 4])[0]))
            return number if math.isfinite(number) else None
        case "J" | "I" as letter:
            return int(machine.integers(cells[:, : 4 if letter == "J" else 2])[0])
        case "L":
            return bool(machine.logicals(cells[:, :2])[0])
        case "C":
            return raw.partition(b"\0")[0].decode("latin-1").rstrip()
    return None
