"""The one table of what keywords mean. A stage states its change here, and edits none of them."""

from __future__ import annotations

from fitsstream.core.card import Card
from fitsstream.core.header import Header
from fitsstream.core.lookup import declare_long_strings
from fitsstream.keywords import statistics
from fitsstream.keywords.changes import Collapsed, GridChange, RowsBinned, UnknownGrid
from fitsstream.keywords.recasting import inherited
from fitsstream.keywords.rules import Change, Edit, Rule, Warn


def rules(change: Change | None = None) -> tuple[Rule, ...]:
    """Every line, in the order in which they are applied.

    Given a change, it leaves out the families that have nothing to say, and does not import them.
    """

    def concerns(*kinds: type[Change]) -> bool:
        return change is None or isinstance(change, kinds)

    found = [*statistics.RULES]
    if concerns(GridChange, UnknownGrid):
        from fitsstream.keywords.grid import (
            axes,
            detector,
            distortion,
            iraf,
            missions,
            sections,
            wcs,
        )

        for family in (wcs, distortion, iraf, sections, detector, missions, axes):
            found += family.RULES
    if concerns(Collapsed):
        from fitsstream.keywords.grid import lost_axes

        found += lost_axes.RULES
    if concerns(RowsBinned):
        from fitsstream.keywords import pixel_lists

        found += pixel_lists.RULES
    if change is None or change.subject == "columns":
        from fitsstream.keywords import columns

        found += columns.RULES
    if change is None or change.subject == "rows":
        from fitsstream.keywords import histograms, row_order

        found += [*row_order.RULES, *histograms.RULES]
    if change is None or change.subject == "cells":
        from fitsstream.keywords import cells

        found += cells.RULES
    if change is None or change.subject == "time":
        from fitsstream.keywords import joins, segments, time_cuts

        found += [*time_cuts.RULES, *segments.RULES, *joins.RULES]
    if change is None or change.subject == "stack":
        from fitsstream.keywords import stacks

        found += stacks.RULES
    return tuple(found)


def made_true(header: Header, change: Change, warn: Warn, parent: Header | None = None) -> Header:
    """A copy of the header, in which each keyword is right after the change, or is gone.

    `parent` is the file's primary header, for an extension that inherits from it.
    """
    borrowed = inherited(header, parent)
    edit = Edit(Header([*header.cards, *borrowed]) if borrowed else header)
    for rule in rules(change):
        if isinstance(change, rule.change):
            rule.apply(edit, change)
    if edit.removed:
        told = (f"{', '.join(keywords)} ({reason})" for reason, keywords in edit.removed.items())
        warn("keyword-removed", f"removed {'; '.join(told)}")
    if borrowed:
        _override(edit, borrowed)
    return edit.header


def _override(edit: Edit, borrowed: list[Card]) -> None:
    """The primary has gone by, so what it says wrongly of the new data is overridden here."""
    from fitsstream.keywords.grid.wcs import is_wcs

    header = edit.header
    if any(card.keyword not in header for card in borrowed):
        header["INHERIT"] = False  # nothing else undoes a keyword; the others are all copied
    else:
        now = set(header.cards)
        # A reader that ignores INHERIT must not find half of a WCS.
        has_moved = any(is_wcs(card.keyword) for card in now.difference(edit.before.cards))
        spare = {card for card in borrowed if not (has_moved and is_wcs(card.keyword))}
        header.remove(lambda card: card in spare)
    if any(len(card.to_bytes()) > 80 and card.keyword in header for card in borrowed):
        declare_long_strings(header)
