"""An HDU in a few words, from its header alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import BITPIX_TYPES, OFFSET_TYPES, Kind
from fitsstream.core.lookup import integer, number
from fitsstream.keywords.selector import hdu_name, held_kind


@dataclass(frozen=True, slots=True)
class Summary:
    """A line of `info`."""

    index: int
    name: str
    version: int | None
    kind: Kind
    shape: tuple[int, ...] | None
    """NAXIS1 first; of one group's array, for random groups."""
    rows: int | None
    columns: int | None
    type: str
    bytes: int
    offset: int
    compression: str | None = None
    """The algorithms of a tile-compressed HDU, whose `bytes` are those in the file."""


def _pixel_type(header: Header, bitpix: int) -> str:
    scale, zero = number(header, "BSCALE"), number(header, "BZERO")
    if scale in (None, 1) and not zero:
        return BITPIX_TYPES[bitpix]
    if scale in (None, 1) and isinstance(zero, int) and (bitpix, zero) in OFFSET_TYPES:
        return OFFSET_TYPES[bitpix, zero]
    return f"scaled {BITPIX_TYPES[bitpix]}"


def summarize(head: HeaderEvent, warn: Callable[[str, str], object] | None = None) -> Summary:
    """A tile-compressed HDU is described as what it holds."""
    stored = _as_stored(head)
    if held_kind(head) is None:
        return stored
    from fitsstream.keywords.tiles import codec_names, readable_head

    if (held := readable_head(head, warn)) is None:
        return stored
    compression = "+".join(codec_names(head.header))
    return replace(_as_stored(held), name=stored.name, bytes=stored.bytes, compression=compression)


def _as_stored(head: HeaderEvent) -> Summary:
    header, layout = head.header, head.layout
    shape: tuple[int, ...] | None = layout.axes
    rows = columns = None
    type_name = layout.xtension or ""
    if layout.kind in (Kind.TABLE, Kind.BINTABLE):
        shape, rows, columns = None, layout.axes[1], integer(header, "TFIELDS") or 0
    elif layout.kind is Kind.GROUPS:
        shape, rows, columns = layout.axes[1:], layout.gcount, layout.pcount
    if layout.kind in (Kind.IMAGE, Kind.GROUPS):
        type_name = _pixel_type(header, layout.bitpix) if layout.axes else ""
    return Summary(
        index=head.index,
        name=hdu_name(head),
        version=integer(header, "EXTVER"),
        kind=layout.kind,
        shape=shape,
        rows=rows,
        columns=columns,
        type=type_name,
        bytes=layout.size,
        offset=head.offset,
    )
