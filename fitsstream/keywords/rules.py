"""The terms in which a family of keywords says what becomes of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from fitsstream.core.header import Header

Warn: TypeAlias = Callable[[str, str], object]
"""Takes a warning's code and its message."""


class Change:
    """What a stage has done to an HDU. Each kind is a frozen dataclass with the particulars."""

    title: ClassVar[str]
    """For the manual, as in "The pixel grid changes"."""
    made_by: ClassVar[str]


class Edit:
    """A header that is being made true, beside what it was before any rule ran."""

    def __init__(self, header: Header) -> None:
        self.before = header
        self.header = header.copy()
        self.removed: dict[str, list[str]] = {}

    def give_up(self, reason: str, *keywords: str) -> None:
        """Remove those that are present, and have a warning name them."""
        if present := [each for each in dict.fromkeys(keywords) if each in self.header]:
            self.header.remove(lambda card: card.keyword in present)
            self.removed.setdefault(reason, []).extend(present)


@dataclass(frozen=True, slots=True)
class Rule:
    """One line of the table."""

    family: str
    change: type[Change]
    keywords: str
    """As the manual lists them."""
    outcome: str
    """What becomes of them, in the manual's words."""
    apply: Callable[[Edit, Any], None]
