"""The one table of what keywords mean. A stage states its change here, and edits none of them."""

from __future__ import annotations

from fitsstream.core.header import Header
from fitsstream.keywords.rules import Change, Edit, Rule, Warn


def rules() -> tuple[Rule, ...]:
    """Every line, in the order in which they are applied."""
    return ()


def made_true(header: Header, change: Change, warn: Warn) -> Header:
    """A copy of the header, in which each keyword is right after the change, or is gone."""
    edit = Edit(header)
    for rule in rules():
        if isinstance(change, rule.change):
            rule.apply(edit, change)
    if edit.removed:
        told = (f"{', '.join(keywords)} ({reason})" for reason, keywords in edit.removed.items())
        warn("keyword-removed", f"removed {'; '.join(told)}")
    return edit.header
