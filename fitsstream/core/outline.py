"""The keywords of a header's records, found without parsing a card.

The HDUs of a stream differ in their values, but seldom in their keywords. So outlines are
remembered, and with each, whatever was worked out from the keywords alone.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar

from fitsstream.core.card import CARD, Card

T = TypeVar("T")

REMEMBERED = 1000 * CARD  # the outlines of longer headers would take too much memory
# Columns 1-8 that may not be the keyword as it stands, in a text that has a line for each record.
_UNSETTLED = re.compile(r"\n(?:HIERARCH|(?![A-Z0-9_-]*+ *+\n))")


class Outline:
    """Positions count 80-byte records from 0, so a CONTINUE record has one of its own."""

    __slots__ = ("_derived", "columns", "first", "keywords")

    def __init__(self, columns: bytes, openings: dict[int, bytes]) -> None:
        self.columns = _split(columns)
        """The text of columns 1-8 of each record."""
        self.keywords = list(map(str.rstrip, self.columns))
        for at, opening in openings.items():
            self.keywords[at] = _keyword(opening)
        backwards = range(len(self.keywords) - 1, -1, -1)
        self.first = dict(zip(reversed(self.keywords), backwards, strict=True))
        """The position of each keyword's first record."""
        self._derived: dict[Hashable, Any] = {}

    def derived(self, function: Callable[[Outline], T]) -> T:
        """`function(self)`, worked out once. The result is shared, and must not be changed.

        The function is kept too, so it must not be one that is made anew for each header.
        """
        if function not in self._derived:
            self._derived[function] = function(self)
        result: T = self._derived[function]
        return result

    def where(self, wanted: Callable[[str], object]) -> list[int]:
        """The positions of the keywords that a function picks; remembered in the same way."""
        if (found := self._derived.get(wanted)) is None:
            found = self._derived[wanted] = [at for at, k in enumerate(self.keywords) if wanted(k)]
        return found


def outline(raw: bytes, end: int) -> Outline:
    """The outline of whole records whose END card starts at `end`."""
    # Ten 8-byte words make a record, and the first has its keyword.
    columns = memoryview(raw)[:end].cast("Q")[::10].tobytes()
    unsettled, made = _REMEMBERING if end <= REMEMBERED else (_unsettled, _made)
    if not (starts := unsettled(columns)):
        return made(columns, starts, ())
    # Whatever a record's keyword is, it has ended by column 10 or by the next equals sign.
    openings = [raw[at : raw.find(b"=", at + 9, at + CARD) + 1 or at + 10] for at in starts]
    return made(columns, starts, tuple(openings))


def _split(columns: bytes) -> list[str]:
    return re.findall("(?s).{8}", columns.decode("latin-1"))


def _unsettled(columns: bytes) -> tuple[int, ...]:
    """The offsets of the records that must be read on, or read with care, for their keyword."""
    lines = "\n".join(["", *_split(columns.replace(b"\n", b"?")), ""])
    return tuple([each.start() // 9 * CARD for each in _UNSETTLED.finditer(lines)][:-1])


def _made(columns: bytes, starts: tuple[int, ...], openings: tuple[bytes, ...]) -> Outline:
    return Outline(columns, {at // CARD: each for at, each in zip(starts, openings, strict=True)})


@lru_cache(4096)
def _keyword(opening: bytes) -> str:
    return Card.from_bytes(opening).keyword


_REMEMBERING = lru_cache(64)(_unsettled), lru_cache(64)(_made)
