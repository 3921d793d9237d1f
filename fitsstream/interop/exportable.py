"""Which tables can leave FITS as they stand."""

from __future__ import annotations

from fitsstream.core.errors import MisfitError
from fitsstream.core.events import HeaderEvent
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.keywords.selector import is_tiled


def exportable(head: HeaderEvent) -> Schema:
    """The schema of an HDU that can be exported as it stands, every column of it."""
    if head.layout.kind not in TABULAR:
        raise MisfitError(f"only a table can be exported, and this HDU is {head.layout.kind}")
    if is_tiled(head.header):
        raise MisfitError(tiling_refusal(head))
    schema = Schema.of(head.header, head.layout)
    for column in schema.columns:
        if column.problem:
            hint = "the columns stage can drop it"
            raise MisfitError(f"{column.label} cannot be decoded: {column.problem}; {hint}")
    return schema


def tiling_refusal(head: HeaderEvent) -> str:
    if head.header.get("ZTABLE") is True:
        return "a tile-compressed table cannot be exported as it stands; put decompress first"
    return "a tile-compressed image is not a table to export; decompress makes an image of it"
