"""Tables of distortion that lie in HDUs of their own, and the keywords that point at them."""

from __future__ import annotations

from typing import NamedTuple

from fitsstream.core.card import record_of
from fitsstream.core.header import Header
from fitsstream.core.lookup import integer, text
from fitsstream.keywords.changes import GridChange
from fitsstream.keywords.rules import Edit

PRIOR = r"CPDIS(\d)([A-Z]?)"


class Lookup(NamedTuple):
    """A table of corrections to pixel numbers, in an image extension (the distortion paper)."""

    name: str
    version: int
    corrects: int
    """The image's axis along which its values move a pixel."""
    axes: tuple[int, ...]
    """The image's axis for each of its own."""


def lookups(header: Header) -> list[Lookup]:
    """The tables that an image's header points at."""
    raw = header.to_bytes()
    if not any(each in raw for each in (b"CPDIS", b"D2IMDIS", b"AXISCORR")):
        return []
    if axis := integer(header, "AXISCORR"):  # HST's first form, which readers take first
        found, wanted = [Lookup("D2IMARR", 1, axis, (axis,))], []
    else:
        found, wanted = [], [(f"D2IMDIS{j}", f"D2IM{j}", "D2IMARR", j) for j in (1, 2)]
    for match in Edit(header).matching(PRIOR):
        wanted.append((match[0], f"DP{match[1]}{match[2]}", "WCSDVARR", int(match[1])))
    for kind, records, name, j in wanted:
        if text(header, kind).upper() == "LOOKUP":
            cards = (card for card in header.cards if card.keyword == records)
            fields = {k: int(v) for k, v in filter(None, map(record_of, cards)) if abs(v) < 2**31}
            axes = tuple(fields.get(f"AXIS.{k}", k) for k in (1, 2))
            found.append(Lookup(name, fields.get("EXTVER", 1), j, axes))
    return found


def followed(table: Header, lookup: Lookup, change: GridChange) -> Header:
    """A lookup table's header, whose world coordinates are its image's pixels, on the new grid."""
    edit = Edit(table)
    for k, j in enumerate(lookup.axes[: integer(table, "NAXIS")], 1):
        if (axis := change.axis(j)).moves:
            edit.put(f"CRVAL{k}", axis.new(edit.number(f"CRVAL{k}", 0)))
            edit.scale(f"CDELT{k}", 1 / axis.step, default=1)
    return edit.header
