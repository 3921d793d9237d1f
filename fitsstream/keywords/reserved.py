"""The type of each keyword that has one, and the HDUs that may have those that are reserved."""

from __future__ import annotations

import re
from enum import Flag, StrEnum, auto
from functools import cache, lru_cache
from typing import NamedTuple

from fitsstream.core.layout import Kind, Layout


class Type(StrEnum):
    TEXT = "text"
    LOGICAL = "T or F"
    INTEGER = "an integer"
    REAL = "a number"
    NULL = "the null of a column"

    def admits(self, value: object) -> bool:
        return type(value) in _PYTHON_TYPES[self]


_PYTHON_TYPES: dict[Type, tuple[type, ...]] = {
    Type.TEXT: (str,),
    Type.LOGICAL: (bool,),
    Type.INTEGER: (int,),
    Type.REAL: (int, float),  # section 4.2.4 lets a real go without its point
}


class Place(Flag):
    PRIMARY_ARRAY = auto()
    RANDOM_GROUPS = auto()
    IMAGE_EXTENSION = auto()
    ASCII_TABLE = auto()
    BINARY_TABLE = auto()
    OTHER_EXTENSION = auto()

    @classmethod
    def of(cls, layout: Layout) -> Place:
        if layout.kind is Kind.IMAGE:
            return cls.PRIMARY_ARRAY if layout.xtension is None else cls.IMAGE_EXTENSION
        return _PLACES[layout.kind]


_PLACES = {
    Kind.GROUPS: Place.RANDOM_GROUPS,
    Kind.TABLE: Place.ASCII_TABLE,
    Kind.BINTABLE: Place.BINARY_TABLE,
    Kind.OTHER: Place.OTHER_EXTENSION,
}
_ANY = ~Place(0)
_PRIMARY = Place.PRIMARY_ARRAY | Place.RANDOM_GROUPS
# An extension of another type may borrow any keyword that describes data (section 4.4.2.5).
_GROUPS = Place.RANDOM_GROUPS | Place.OTHER_EXTENSION
_ASCII = Place.ASCII_TABLE | Place.OTHER_EXTENSION
_BINARY = Place.BINARY_TABLE | Place.OTHER_EXTENSION
_TABLES = _ASCII | _BINARY
_ARRAYS = _PRIMARY | Place.IMAGE_EXTENSION | Place.OTHER_EXTENSION


class Reserved(NamedTuple):
    pattern: str
    """A regular expression, with the indexes of `_INDEXES` in braces."""
    type: Type
    places: Place
    section: str

    def type_in(self, layout: Layout) -> Type:
        if self.type is not Type.NULL:
            return self.type
        return Type.TEXT if layout.kind is Kind.TABLE else Type.INTEGER


_INDEXES = {
    "axis": r"(?P<axis>\d+)",  # of the array
    "p": r"(?P<p>\d+)",  # a group parameter
    "n": r"(?P<n>\d+)",  # a column
    "k": r"(?P<k>\d+)",  # a second column
    "i": r"(?P<i>\d+)",  # a world axis
    "j": r"(?P<j>\d+)",  # a second one
    "m": r"(?P<m>\d+)",  # a parameter of a projection
    "a": r"(?P<a>[A-Z]?)",  # the version of a WCS
}
_TEXT, _LOGICAL, _INTEGER, _REAL = Type.TEXT, Type.LOGICAL, Type.INTEGER, Type.REAL

_TABLE = [
    Reserved("SIMPLE", _LOGICAL, _PRIMARY, "4.4.1.1"),
    Reserved("BITPIX|NAXIS{axis}?", _INTEGER, _ANY, "4.4.1.1"),
    Reserved("XTENSION", _TEXT, ~_PRIMARY, "4.4.1.2"),
    Reserved("PCOUNT|GCOUNT", _INTEGER, ~Place.PRIMARY_ARRAY, "4.4.1.2"),
    Reserved("EXTEND|BLOCKED", _LOGICAL, _PRIMARY, "4.4.2.1"),
    Reserved("DATE|ORIGIN", _TEXT, _ANY, "4.4.2.1"),
    Reserved("DATE-OBS|TELESCOP|INSTRUME|OBSERVER|OBJECT", _TEXT, _ANY, "4.4.2.2"),
    Reserved("AUTHOR|REFERENC", _TEXT, _ANY, "4.4.2.3"),
    Reserved("BSCALE|BZERO|DATAMAX|DATAMIN", _REAL, _ARRAYS, "4.4.2.5"),
    Reserved("BUNIT", _TEXT, _ARRAYS, "4.4.2.5"),
    Reserved("BLANK", _INTEGER, _ARRAYS, "4.4.2.5"),
    Reserved("EXTNAME", _TEXT, _ANY, "4.4.2.6"),
    Reserved("EXTVER|EXTLEVEL", _INTEGER, _ANY, "4.4.2.6"),
    Reserved("CHECKSUM|DATASUM", _TEXT, _ANY, "4.4.2.7"),
    Reserved("GROUPS", _LOGICAL, _PRIMARY, "6.1.1"),
    Reserved("PTYPE{p}", _TEXT, _GROUPS, "6.1.2"),
    Reserved("(?:PSCAL|PZERO){p}", _REAL, _GROUPS, "6.1.2"),
    Reserved("TBCOL{n}", _INTEGER, _ASCII, "7.2.1"),
    Reserved("TFIELDS", _INTEGER, _TABLES, "7.3.1"),
    Reserved("TFORM{n}", _TEXT, _TABLES, "7.3.1"),
    Reserved("(?:TTYPE|TUNIT|TDISP){n}", _TEXT, _TABLES, "7.3.2"),
    Reserved("(?:TSCAL|TZERO){n}", _REAL, _TABLES, "7.3.2"),
    Reserved("TNULL{n}", Type.NULL, _TABLES, "7.3.2"),
    Reserved("TDIM{n}", _TEXT, _BINARY, "7.3.2"),
    Reserved("THEAP", _INTEGER, _BINARY, "7.3.2"),
    # Table 22, for arrays.
    Reserved("WCSAXES{a}", _INTEGER, _ANY, "8.2"),
    Reserved("WCSNAME{a}", _TEXT, _ANY, "8.2.1"),
    Reserved("(?:CTYPE|CUNIT|CNAME){i}{a}", _TEXT, _ANY, "8.2"),
    Reserved("(?:CRVAL|CDELT|CRPIX|CROTA|CRDER|CSYER){i}{a}", _REAL, _ANY, "8.2"),
    Reserved("(?:PC|CD){i}_{j}{a}", _REAL, _ANY, "8.2"),
    Reserved("PV{i}_{m}{a}", _REAL, _ANY, "8.2"),
    Reserved("PS{i}_{m}{a}", _TEXT, _ANY, "8.2"),
    Reserved("(?:LONPOLE|LATPOLE|EQUINOX){a}|EPOCH|MJD-OBS", _REAL, _ANY, "8.3"),
    Reserved("RADESYS{a}|RADECSYS", _TEXT, _ANY, "8.3"),
    Reserved("(?:RESTFRQ|RESTWAV){a}|RESTFREQ", _REAL, _ANY, "8.4"),
    Reserved("(?:SPECSYS|SSYSOBS|SSYSSRC){a}|DATE-AVG", _TEXT, _ANY, "8.4.1"),
    Reserved("(?:VELOSYS|ZSOURCE|VELANGL){a}|MJD-AVG|OBSGEO-[XYZ]", _REAL, _ANY, "8.4.1"),
    # Table 22, for pixel lists and for arrays in cells.
    Reserved("TC(?:TYP?|UNI?|NA){n}{a}", _TEXT, _TABLES, "8.2"),
    Reserved("TC(?:RVL?|DLT|DE|RPX?|ROT|RD|SY){n}{a}", _REAL, _TABLES, "8.2"),
    Reserved("T(?:PC?|CD?){n}_{k}{a}", _REAL, _TABLES, "8.2"),
    Reserved("TP?V{n}_{m}{a}", _REAL, _TABLES, "8.2"),
    Reserved("TP?S{n}_{m}{a}", _TEXT, _TABLES, "8.2"),
    Reserved("WCAX{n}{a}", _INTEGER, _BINARY, "8.2"),
    Reserved("[1-9]C(?:TYP?|UNI?|NA){n}{a}", _TEXT, _BINARY, "8.2"),
    Reserved("[1-9]C(?:RVL?|DLT|DE|RPX?|ROT|RD|SY){n}{a}", _REAL, _BINARY, "8.2"),
    Reserved("[1-9][1-9](?:PC|CD){n}{a}", _REAL, _BINARY, "8.2"),
    Reserved("[1-9]P?V{n}_{m}{a}", _REAL, _BINARY, "8.2"),
    Reserved("[1-9]P?S{n}_{m}{a}", _TEXT, _BINARY, "8.2"),
]
# FITS 4.0 reserved these. A file that uses them otherwise may be older, and conforms to 3.0.
_OF_TIME = [
    Reserved("TIMESYS", _TEXT, _ANY, "9.2.1"),
    Reserved("M?JDREFF?", _REAL, _ANY, "9.2.2"),
    Reserved("M?JDREFI", _INTEGER, _ANY, "9.2.2"),
    Reserved("DATEREF", _TEXT, _ANY, "9.2.2"),
    Reserved("TREFPOS|OBSORBIT", _TEXT, _ANY, "9.2.3"),
    Reserved("OBSGEO-[BLH]", _REAL, _ANY, "9.2.3"),
    Reserved("TRPOS{n}", _TEXT, _TABLES, "9.2.3"),
    Reserved("TREFDIR", _TEXT, _ANY, "9.2.4"),
    Reserved("TRDIR{n}", _TEXT, _TABLES, "9.2.4"),
    Reserved("PLEPHEM", _TEXT, _ANY, "9.2.5"),
    Reserved("TIMEUNIT", _TEXT, _ANY, "9.3"),
    Reserved("TIMEOFFS", _REAL, _TABLES, "9.4.1"),
    Reserved("TIMEDEL|TIMEPIXR", _REAL, _TABLES, "9.4.2"),
    Reserved("TIMSYER|TIMRDER", _REAL, _ANY, "9.4.3"),
    Reserved("DATE-BEG|DATE-END", _TEXT, _ANY, "9.5"),
    Reserved("MJD-BEG|MJD-END|TSTART|TSTOP|[JB]EPOCH", _REAL, _ANY, "9.5"),
    Reserved("(?:DOBS|DAVG){n}", _TEXT, _TABLES, "9.5"),
    Reserved("(?:MJDOB|MJDA){n}", _REAL, _TABLES, "9.5"),
    Reserved("(?:CZPHS|CPERI){i}{a}", _REAL, _ANY, "9.6"),
    Reserved("[T1-9]C(?:ZPH?|PER|PR){n}{a}", _REAL, _TABLES, "9.6"),
    Reserved("XPOSURE|TELAPSE", _REAL, _ANY, "9.7"),
]
# Later standards and conventions give these a type. A file that differs still conforms to 3.0.
_BY_CONVENTION = {
    _TEXT: r"DATE.*|HDUNAME|CREATOR|FILTER|HDUCLAS[S\d]|CCDSUM|BAYERPAT|ROWORDER"
    r"|(?:DATA|BIAS|TRIM|CCD|DET|AMP)SEC",
    _LOGICAL: r"INHERIT",
    _INTEGER: r"[XY]BINNING|[XY]BAYROFF|[XY]ORGSUBF|[AB]P?_ORDER",
    _REAL: r"T[LD]M(?:IN|AX)\d+|LTV\d|LTM\d_\d|[AB]P?_\d+_\d+|ALTRPIX|ALTRVAL|[XY]PIXSZ"
    r"|TIMEZERO",
}


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern.format_map(_INDEXES), re.ASCII)


def _match(pattern: str, keyword: str) -> re.Match[str] | None:
    """A pattern spells out a keyword's first two letters, so most need not even be compiled."""
    possible = all(each in pattern or each.isdigit() for each in keyword[:2])
    return _compiled(pattern).fullmatch(keyword) if possible else None


@lru_cache(4096)
def reserved(keyword: str) -> tuple[Reserved, dict[str, str]] | None:
    """The row that reserves a keyword, and the indexes in the keyword as they are spelt."""
    for row in _TABLE:
        if match := _match(row.pattern, keyword):
            return row, {name: part for name, part in match.groupdict().items() if part}
    return None


@lru_cache(4096)
def reserved_for_time(keyword: str) -> Reserved | None:
    return next((row for row in _OF_TIME if _match(row.pattern, keyword)), None)


def type_of(keyword: str) -> Type | None:
    """The type that the standard or a convention gives to a keyword."""
    if known := reserved(keyword):
        return known[0].type
    if row := reserved_for_time(keyword):
        return row.type
    return next((kind for kind, each in _BY_CONVENTION.items() if _match(each, keyword)), None)
