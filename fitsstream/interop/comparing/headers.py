"""Two headers, compared by what they say: not by the order, spelling or spacing of their cards."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any

from fitsstream.core.card import COMMENTARY, Card
from fitsstream.core.header import Header
from fitsstream.interop.comparing.differences import FIRST_FEW, Difference, Place, Tolerance


def header_differences(
    a: Header, b: Header, tolerance: Tolerance, ignored: Callable[[str], object]
) -> Iterator[Difference]:
    if a == b:
        return
    ours, theirs = _by_keyword(a), _by_keyword(b)
    for keyword in ours | theirs:
        left, right = ours.get(keyword, []), theirs.get(keyword, [])
        if left == right or ignored(keyword):
            continue
        if keyword in COMMENTARY or max(len(left), len(right)) > 1:
            yield from _repeated(keyword, left, right, tolerance)
        elif not right:
            yield Difference("keyword", keyword, a=left[0].value, only="a")
        elif not left:
            yield Difference("keyword", keyword, b=right[0].value, only="b")
        elif not _same_value(left[0].value, right[0].value, tolerance):
            yield Difference("keyword", keyword, left[0].value, right[0].value)
        elif left[0].comment != right[0].comment:
            yield Difference("comment", keyword, left[0].comment, right[0].comment)


def _by_keyword(header: Header) -> dict[str, list[Card]]:
    found: dict[str, list[Card]] = {}
    for card in header.cards:
        if card.keyword or card.value:
            found.setdefault(card.keyword, []).append(card)
    return found


def _same_value(a: Any, b: Any, tolerance: Tolerance) -> bool:
    if isinstance(a, str) and isinstance(b, str):
        return a.rstrip(" ") == b.rstrip(" ")
    if isinstance(a, bool) != isinstance(b, bool):
        return False
    if a == b:
        return True
    kinds = {type(a), type(b)}
    if kinds == {int} or not kinds <= {int, float, complex}:
        return False
    if cmath.isnan(a) or cmath.isnan(b):
        return cmath.isnan(a) and cmath.isnan(b)
    near = any(tolerance) and abs(a - b) <= tolerance.atol + tolerance.rtol * abs(b)
    return bool(near) and cmath.isfinite(a) and cmath.isfinite(b)


def _repeated(
    keyword: str, a: list[Card], b: list[Card], tolerance: Tolerance
) -> Iterator[Difference]:
    """The cards of one keyword, in order. One more in the middle does not shift all that follow."""

    def same(left: Card | None, right: Card | None) -> bool:
        if left is None or right is None:
            return False
        return _same_value(left.value, right.value, tolerance) and left.comment == right.comment

    most, ending = max(len(a), len(b)), 0
    while ending < min(len(a), len(b)) and same(a[-1 - ending], b[-1 - ending]):
        ending += 1
    pairs = zip_longest(a[: len(a) - ending], b[: len(b) - ending])
    places = [
        Place((number,), _said(left), _said(right))
        for number, (left, right) in enumerate(pairs, 1)
        if not same(left, right)
    ]
    if places:
        yield Difference("cards", keyword, count=len(places), of=most, places=places[:FIRST_FEW])


def _said(card: Card | None) -> str | None:
    return None if card is None else str(card.value) if card.is_commentary else str(card)
