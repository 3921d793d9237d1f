"""The keywords that say in which order the rows of a table are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fitsstream.core.lookup import declare_long_strings, text
from fitsstream.keywords.rules import Change, Edit, Rule


@dataclass(frozen=True)
class RowsSorted(Change):
    title = "Rows are sorted"
    made_by = "`sort`"
    subject = "rows"

    keys: Sequence[str]
    """The names of columns, with a minus sign before those that descend."""


def _sort_key(edit: Edit, change: RowsSorted) -> None:
    if (keys := ",".join(change.keys)).isascii() and keys.isprintable():
        edit.header.set("TSORTKEY", keys, "the rows are sorted by these columns")
        declare_long_strings(edit.header)
    else:
        edit.give_up("a card cannot hold the names", "TSORTKEY")


def _other_orders(edit: Edit, change: RowsSorted) -> None:
    stale = ["SORTORD", "ISORTORD", "SORT", "SORTED", "SORTKEY"]
    is_map = text(edit.before, "PIXTYPE").upper() == "HEALPIX" or "NSIDE" in edit.before
    if is_map and text(edit.before, "INDXSCHM").upper() != "EXPLICIT":
        is_listed = text(edit.before, "TTYPE1").upper() in ("PIXEL", "UNIQ")
        stale += [] if is_listed else ["ORDERING", "INDXSCHM", "FIRSTPIX", "LASTPIX"]
    edit.give_up("the rows have another order", *stale)


RULES = (
    Rule("Order", RowsSorted, "TSORTKEY", "Is set to the keys, as in `'CCD,-ENERGY'`.", _sort_key),
    Rule(
        "Order",
        RowsSorted,
        "SORTORD, ISORTORD, SORT, SORTED, SORTKEY; ORDERING, INDXSCHM, FIRSTPIX, LASTPIX",
        "Are removed; the last four only from a HEALPix map whose pixels are known by their rows.",
        _other_orders,
    ),
)
