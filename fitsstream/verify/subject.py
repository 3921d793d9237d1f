"""A header as the rules see it."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache, cached_property
from itertools import accumulate

from fitsstream.core.card import CARD, Card, read_card, read_cards
from fitsstream.core.excerpts import Excerpt
from fitsstream.core.header import Header, outline_of
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.lookup import integer
from fitsstream.core.outline import Outline
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.keywords.reserved import Reserved, reserved
from fitsstream.verify.findings import Fault, Faults


def is_hierarch(card: Card) -> bool:
    return card.to_bytes().startswith(b"HIERARCH")


class Subject:
    """A header under test, with its layout and its cards by their record numbers.

    Only the cards that a rule asks for are parsed.
    """

    def __init__(self, header: Header, layout: Layout) -> None:
        self.header = header
        self.layout = layout
        self._raw, self._outline = header.to_bytes(), outline_of(header)
        self.end = len(self._outline.keywords) * CARD
        self.numbers = self._outline.derived(_numbers)
        """The record number of the first card of each keyword."""
        self.has_continue = "CONTINUE" in self.numbers
        if self.has_continue:  # which may be a part of the card before it
            self.numbers = {card.keyword: number for number, card in reversed(self.cards.items())}
        self.is_table = layout.kind in (Kind.TABLE, Kind.BINTABLE)
        count = integer(header, "TFIELDS") if self.is_table else 0
        self.columns = range(1, min(count or 0, MAX_COLUMNS) + 1)
        self.holds_image = layout.kind is Kind.BINTABLE and header.get("ZIMAGE") is True
        self.holds_table = layout.kind is Kind.BINTABLE and header.get("ZTABLE") is True
        self.reserved = [
            (at + 1, read_card(self._raw, at * CARD), row, parts)
            for at, row, parts in self._outline.derived(_reserved)
        ]
        """Each reserved card, with its number, its row of the table and its keyword's parts."""

    @cached_property
    def cards(self) -> dict[int, Card]:
        cards = read_cards(self._raw, self.end)
        sizes = (len(card.to_bytes()) // CARD for card in cards)
        return dict(zip(accumulate(sizes, initial=1), cards, strict=False))

    def recalled(self, rule: Callable[[Subject], Faults], reads: Excerpt | None) -> list[Fault]:
        """The faults by a rule that goes by the keywords, the HDU's shape and the cards it `reads`.

        They are those of the last header in which all that was the same.
        """
        layout, known = self.layout, self._outline.derived(_verdicts)
        parameters = layout.pcount if layout.kind is Kind.GROUPS else 0
        shape = layout.kind, layout.xtension, len(layout.axes), parameters
        key = *shape, self.columns, self.holds_image, reads and reads.of(self.header)
        if (last := known.get(rule)) is None or last[0] != key:
            last = known[rule] = key, list(rule(self))
        return last[1]

    def matching(self, pattern: str) -> list[tuple[int, Card]]:
        """The reserved cards whose keywords are of this pattern, with their numbers."""
        found = self.where(_matches(pattern))
        return found and [each for each in found if _is_reserved(each[1])]

    def where(self, wanted: Callable[[str], object]) -> list[tuple[int, Card]]:
        """The cards, with their numbers, whose keywords a lasting function picks."""
        found = self._outline.where(wanted)
        return [(at + 1, read_card(self._raw, at * CARD)) for at in found] if found else []


@cache
def _matches(pattern: str) -> Callable[[str], object]:
    return re.compile(pattern).fullmatch


def _is_reserved(card: Card) -> bool:
    return reserved(card.keyword) is not None and not is_hierarch(card)


def _verdicts(_: Outline) -> dict[object, tuple[object, list[Fault]]]:
    return {}


def _numbers(outline: Outline) -> dict[str, int]:
    return {keyword: at + 1 for keyword, at in outline.first.items()}


def _reserved(outline: Outline) -> list[tuple[int, Reserved, dict[str, str]]]:
    return [
        (at, *known)
        for at, keyword in enumerate(outline.keywords)
        if outline.columns[at] != "HIERARCH" and (known := reserved(keyword))
    ]
