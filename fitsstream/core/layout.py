"""What kind of HDU a header describes, and how large its data is (FITS 3.0 section 4.4.1)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from fitsstream.core.card import CARD
from fitsstream.core.errors import FormatError
from fitsstream.core.header import Header, padding
from fitsstream.core.lookup import integer, text

BITPIX_TYPES = {8: "uint8", 16: "int16", 32: "int32", 64: "int64", -32: "float32", -64: "float64"}
# Section 5.2.5: these offsets change the sign convention and nothing else.
OFFSET_TYPES = {
    (8, -128): "int8",
    (16, 1 << 15): "uint16",
    (32, 1 << 31): "uint32",
    (64, 1 << 63): "uint64",
}
PROTOTYPES = {"A3DTABLE": "BINTABLE", "IUEIMAGE": "IMAGE"}  # appendix F
MAX_AXES = 999


class Kind(StrEnum):
    IMAGE = "image"
    BINTABLE = "bintable"
    TABLE = "table"
    GROUPS = "groups"
    OTHER = "other"


# A3DTABLE and IUEIMAGE are the prototypes of BINTABLE and IMAGE (appendix F).
_EXTENSION_KINDS = {
    "IMAGE": Kind.IMAGE,
    "IUEIMAGE": Kind.IMAGE,
    "BINTABLE": Kind.BINTABLE,
    "A3DTABLE": Kind.BINTABLE,
    "TABLE": Kind.TABLE,
}


@dataclass(frozen=True, slots=True)
class Layout:
    """The structure of one HDU, as its mandatory keywords give it."""

    kind: Kind
    xtension: str | None
    """The extension type; None for a primary HDU."""
    bitpix: int
    axes: tuple[int, ...]
    """NAXIS1, NAXIS2 and so on: the fastest axis first."""
    pcount: int
    gcount: int
    data_size: int
    """Bytes in the array, the groups or the main table."""
    heap_size: int
    """Bytes after a binary table's rows: PCOUNT, which includes the gap."""
    gap_size: int
    """Bytes between the rows and the heap proper, by THEAP."""

    @property
    def size(self) -> int:
        """Bytes of data and heap, without fill."""
        return self.data_size + self.heap_size

    @property
    def fill(self) -> bytes:
        """The standard's fill after the data: blanks for an ASCII table, else zeros."""
        return (b" " if self.kind is Kind.TABLE else b"\0") * padding(self.size)

    @classmethod
    def of(cls, header: Header) -> Layout:
        """Raises FormatError where the header does not say how much data follows."""
        raw = header.to_bytes()
        naxis = raw[2 * CARD + 28 : 2 * CARD + 30]
        if naxis[:1] == b" " and naxis[1:].isdigit():
            cards = 3 + int(naxis) + 2 * raw.startswith(b"XTENSION")
            if (layout := _settled_by(raw[: cards * CARD])) is not None:
                return layout
        return cls._read(header)

    @classmethod
    def _read(cls, header: Header) -> Layout:
        primary = not header.to_bytes().startswith(b"XTENSION")
        xtension = None if primary else text(header, "XTENSION").upper()
        bitpix = integer(header, "BITPIX")
        if bitpix is None or bitpix not in BITPIX_TYPES:
            raise _unusable(header, "BITPIX", "8, 16, 32, 64, -32 or -64")
        naxis = _count(header, "NAXIS")
        if naxis > MAX_AXES:
            raise _unusable(header, "NAXIS", f"0 to {MAX_AXES}")
        axes = tuple([_count(header, f"NAXIS{n}") for n in range(1, naxis + 1)])

        if xtension is not None:
            kind = _EXTENSION_KINDS.get(xtension, Kind.OTHER)
        elif axes[:1] == (0,) and header.get("GROUPS") is True:
            kind = Kind.GROUPS
        else:
            kind = Kind.IMAGE
        pcount, gcount = 0, 1
        if not primary or kind is Kind.GROUPS:
            pcount, gcount = _count(header, "PCOUNT", 0), _count(header, "GCOUNT", 1)

        # Equations 1, 2 and 4 are one formula, in which groups leave out NAXIS1.
        counted = axes[1:] if kind is Kind.GROUPS else axes
        elements = math.prod(counted) if counted else 0
        size = abs(bitpix) // 8 * gcount * (pcount + elements)
        if size >= 2**63:
            raise FormatError("BITPIX, NAXISn, PCOUNT and GCOUNT promise more than 2**63 bytes")
        if kind in (Kind.TABLE, Kind.BINTABLE) and (bitpix, naxis, gcount) != (8, 2, 1):
            kind = Kind.OTHER
        heap = pcount if kind is Kind.BINTABLE else 0
        theap = integer(header, "THEAP") if heap else None
        gap = 0 if theap is None else min(max(theap - elements, 0), heap)
        return cls(kind, xtension, bitpix, axes, pcount, gcount, size - heap, heap, gap)


@lru_cache(64)  # the HDUs of a stream mostly open with the same cards
def _settled_by(opening: bytes) -> Layout | None:
    """The layout that these cards give, unless a later one could change it."""
    header = Header.from_bytes(opening)
    try:
        layout = Layout._read(header)
    except FormatError:
        return None
    if layout.xtension is None:
        return None if layout.axes[:1] == (0,) else layout  # GROUPS may follow
    return layout if "PCOUNT" in header and "GCOUNT" in header and not layout.heap_size else None


def _count(header: Header, keyword: str, default: int | None = None) -> int:
    value = integer(header, keyword)
    if value is None and default is not None and keyword not in header:
        return default
    if value is None or value < 0:
        raise _unusable(header, keyword, "a whole number, 0 or more")
    return value


def _unusable(header: Header, keyword: str, expected: str) -> FormatError:
    if keyword not in header:
        return FormatError(f"the header has no {keyword} card")
    found = "undefined" if header[keyword] is None else repr(header[keyword])
    return FormatError(f"{keyword} is {found}, expected {expected}")


def mandatory_keywords(layout: Layout) -> list[str]:
    """The keywords that must open the header, in their order (tables 7, 10, 14 and 17)."""
    return _opening(layout.xtension is None, len(layout.axes), layout.kind).copy()


@lru_cache(16)
def _opening(is_primary: bool, naxis: int, kind: Kind) -> list[str]:
    keywords = ["SIMPLE" if is_primary else "XTENSION", "BITPIX", "NAXIS"]
    keywords += [f"NAXIS{n}" for n in range(1, naxis + 1)]
    if not is_primary:
        keywords += ["PCOUNT", "GCOUNT"]
    if kind in (Kind.TABLE, Kind.BINTABLE):
        keywords.append("TFIELDS")
    return keywords
