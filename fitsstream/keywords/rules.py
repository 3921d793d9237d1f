"""The terms in which a family of keywords says what becomes of them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

from fitsstream.core.card import CARD, COMMENTARY, record_card
from fitsstream.core.header import Header, outline_of
from fitsstream.core.lookup import discard, number

Warn: TypeAlias = Callable[[str, str], object]
"""Takes a warning's code and its message."""


class Change:
    """What a stage has done to an HDU. Each kind is a subclass that holds the particulars."""

    title: ClassVar[str]
    """For the manual, as in "The pixel grid changes"."""
    made_by: ClassVar[str]
    subject: ClassVar[str] = ""
    """For a kind that is defined beside its rules: "columns", "rows", "cells" or "time"."""


class Edit:
    """A header that is being made true, beside what it was before any rule ran."""

    def __init__(self, header: Header) -> None:
        self.before = header
        self.header = header.copy()
        self.removed: dict[str, list[str]] = {}

    @cached_property
    def _keywords(self) -> dict[str, None]:
        """The short ones that have a value."""
        raw, keywords = self.before.to_bytes(), outline_of(self.before).keywords
        return {
            keyword: None
            for keyword, at in zip(keywords, range(0, len(raw), CARD), strict=False)
            if len(keyword) <= 8
            and keyword not in COMMENTARY
            and (raw[at + 8] == ord("=") or not record_card(raw[at : at + CARD]).is_commentary)
        }

    @cached_property
    def _listing(self) -> str:
        return "\n".join(filter(str.isprintable, self._keywords))

    def among(self, keywords: Iterable[str]) -> list[str]:
        """Those that the header had."""
        had = self._keywords
        return [each for each in keywords if each in (had if len(each) <= 8 else self.before)]

    def matching(self, pattern: str, starts: str = "") -> list[re.Match[str]]:
        """The keywords of this form that the header had.

        `starts` lists, with blanks between, the ways in which they can begin. It spares start-up
        the compiling of patterns for conventions that a header does not use.
        """
        lines = "\n" + self._listing
        if starts and not any(f"\n{each}" in lines for each in starts.split()):
            return []
        return list(re.finditer(f"^(?:{pattern})$", lines, re.MULTILINE | re.ASCII))

    def number(self, keyword: str, default: float) -> float:
        """The value that a keyword had, quoted or not."""
        value = number(self.before, keyword)
        return default if value is None else value

    def put(self, keyword: str, value: float | str) -> None:
        """Set every copy of a keyword. A card that is right already keeps its spelling."""
        if not isinstance(value, str) and not abs(value) < (
            2**64 if type(value) is int else math.inf
        ):
            self.give_up("too large for a card", keyword)
        elif self.header.get(keyword) != value:
            self.header[keyword] = value

    def scale(self, keyword: str, factor: float, default: float | None = None) -> None:
        """Multiply a keyword that is a number; or, if it is absent, any `default`."""
        value = number(self.before, keyword)
        value = default if value is None else value
        if factor != 1 and value is not None:
            product = float(value) * factor
            whole = type(self.before.get(keyword)) is int and product.is_integer()
            self.put(keyword, int(product) if whole and abs(product) < 2**53 else product + 0.0)

    def give_up(self, reason: str, *keywords: str) -> None:
        """Remove those that are present, and have a warning name them."""
        if present := [each for each in dict.fromkeys(keywords) if each in self.header]:
            discard(self.header, *present)
            self.removed.setdefault(reason, []).extend(present)


class Rule(NamedTuple):
    """One line of the table."""

    family: str
    change: type[Change]
    keywords: str
    """As the manual lists them."""
    outcome: str
    """What becomes of them, in the manual's words."""
    apply: Callable[[Edit, Any], None]
