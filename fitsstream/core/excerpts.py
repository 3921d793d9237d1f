"""Some of a header's cards, as the key to whatever was worked out from them.

The tables of a stream differ in their rows and times, but seldom in their columns.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from fitsstream.core.card import CARD
from fitsstream.core.header import Header, outline_of
from fitsstream.core.outline import REMEMBERED, Outline

P = ParamSpec("P")
T = TypeVar("T")


class Excerpt:
    """The cards whose keywords match a regular expression. Make one once, not for each header."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern

    def of(self, header: Header) -> bytes:
        raw = header.to_bytes()
        return b"".join([raw[run] for run in outline_of(header).derived(self._runs)])

    def _runs(self, outline: Outline) -> list[slice]:
        runs: list[slice] = []
        fits = re.compile(self._pattern).fullmatch
        for at, keyword in enumerate(outline.keywords):
            follows = bool(runs) and runs[-1].stop == at * CARD
            if fits(keyword) or (follows and keyword == "CONTINUE"):
                runs.append(slice(runs.pop().start if follows else at * CARD, (at + 1) * CARD))
        return runs

    def remembered(
        self, function: Callable[Concatenate[Header, P], T]
    ) -> Callable[Concatenate[Header, P], T]:
        """Give a function a header of only these cards, and share its results, which stay as is."""

        def work(cards: bytes, *args: P.args, **kwargs: P.kwargs) -> T:
            return function(Header.from_bytes(cards), *args, **kwargs)

        recall: Callable[..., T] = functools.lru_cache(16)(work)

        def wrapper(header: Header, /, *args: P.args, **kwargs: P.kwargs) -> T:
            cards = self.of(header)
            return (recall if len(cards) <= REMEMBERED else work)(cards, *args, **kwargs)

        return wrapper
