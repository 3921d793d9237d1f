"""The keywords that speak of an HDU's values, and are untrue of any others."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from fitsstream.core.header import Header, picked_cards
from fitsstream.core.lookup import declare_long_strings, discard
from fitsstream.keywords.structure import is_structural

_is_of_the_old_data = re.compile(r"CHECKSUM|DATASUM|DATAMIN|DATAMAX|TDM(?:IN|AX)\d+").fullmatch


def changed(header: Header) -> Header:
    """A copy of the header, without the keywords that new data would make untrue."""
    header = header.copy()
    discard(header, *[card.keyword for card in picked_cards(header, _is_of_the_old_data)])
    return header


# A header taken from a file says these of its old data, so they are not copied.
_OF_OLD_DATA = (
    r"CHECKSUM|DATASUM|DATAMIN|DATAMAX|BSCALE|BZERO|BLANK|T(?:TYPE|SCAL|ZERO|NULL|DIM|DMIN|DMAX)\d+"
)


def add_keywords(header: Header, given: Header | Mapping[str, Any] | None) -> Header:
    """Append the given cards, but for those that the data decides."""
    own = set(header)
    for card in Header(given or ()).cards:
        decided = is_structural(card.keyword) or re.fullmatch(_OF_OLD_DATA, card.keyword)
        if not decided and card.keyword not in own:
            header.append(card)
    declare_long_strings(header)
    return header


def with_late_values(header: Header, early: Header, final: Header) -> Header:
    """`header`, which was made from `early`, with what an earlier stage learned only at the end."""
    header, before = header.copy(), set(early.cards)
    for card in final.cards:
        late = not (card in before or card.is_commentary or is_structural(card.keyword))
        if late and card.keyword in header and header.card(card.keyword) in before:
            header.set(card.keyword, card.value, card.comment)
    return header


def repeat_edits(header: Header, before: Header, after: Header) -> None:
    """Do to `header` what turned `before` into `after`."""
    old, new = Counter(before.cards), Counter(after.cards)
    gone, come = old - new, new - old
    replaced = {card.keyword for card in come if not card.is_commentary}
    header.remove(lambda card: card in gone and card.keyword not in replaced)
    for card in come.elements():
        if card.keyword in replaced and card.keyword in header:
            header.set(card.keyword, card.value, card.comment)
        else:
            header.append(card)
