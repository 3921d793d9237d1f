"""A header as the rules see it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property

from fitsstream.core.card import CARD, Card
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.lookup import integer
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.keywords.reserved import reserved


def is_hierarch(card: Card) -> bool:
    return card.to_bytes().startswith(b"HIERARCH")


class Subject:
    """A header under test, with its layout and its cards by their record numbers."""

    def __init__(self, header: Header, layout: Layout) -> None:
        self.header = header
        self.layout = layout
        self.cards: dict[int, Card] = {}
        self.numbers: dict[str, int] = {}
        """The record number of the first card of each keyword."""
        number = 1
        for card in header.cards:
            self.cards[number] = card
            self.numbers.setdefault(card.keyword, number)
            number += len(card.to_bytes()) // CARD
        self.end = (number - 1) * CARD
        self.reserved = [
            (number, card, *known)
            for number, card in self.cards.items()
            if (known := reserved(card.keyword)) and not is_hierarch(card)
        ]
        """Each reserved card, with its number, its row of the table and its keyword's parts."""

    @property
    def is_table(self) -> bool:
        return self.layout.kind in (Kind.TABLE, Kind.BINTABLE)

    @cached_property
    def columns(self) -> range:
        count = integer(self.header, "TFIELDS") if self.is_table else 0
        return range(1, min(count or 0, MAX_COLUMNS) + 1)

    @cached_property
    def holds_image(self) -> bool:
        return self.layout.kind is Kind.BINTABLE and self.header.get("ZIMAGE") is True

    @cached_property
    def holds_table(self) -> bool:
        return self.layout.kind is Kind.BINTABLE and self.header.get("ZTABLE") is True

    def matching(self, pattern: str) -> Iterator[tuple[int, Card]]:
        """The reserved cards whose keywords are of this pattern, with their numbers."""
        fits = re.compile(pattern).fullmatch
        return ((number, card) for number, card, _, _ in self.reserved if fits(card.keyword))
