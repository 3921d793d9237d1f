"""Mending a header where there is one safe answer. What its data means never changes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from fitsstream.core.card import Card
from fitsstream.core.header import Header, find_end, outline_of
from fitsstream.core.layout import PROTOTYPES, Kind, Layout, mandatory_keywords
from fitsstream.core.lookup import declare_long_strings, integer
from fitsstream.core.scan import doubtful_records
from fitsstream.keywords.reserved import Reserved
from fitsstream.verify.card_repairs import mend_card, rewritten
from fitsstream.verify.mandatory import in_fixed_format, unordered_keywords
from fitsstream.verify.subject import Subject


def mend_header(header: Header, layout: Layout) -> tuple[Header, list[str]]:
    """The mended header and each change that was made; with none, the very same header."""
    hdu = Subject(header, layout)
    mandatory = {*mandatory_keywords(layout), *unordered_keywords(hdu)}
    cards: list[Card] = []
    changes: list[str] = []
    doubtful = {at + 1 for at in doubtful_records(header.to_bytes(), outline_of(header))}
    doubtful |= {number for number, card, row, _ in hdu.reserved if _is_odd(card, row, layout)}
    for number, card in hdu.cards.items():
        if number not in doubtful and card.keyword not in mandatory and not hdu.has_continue:
            cards.append(card)
            continue
        (new, *overflow), made = mend_card(card, layout)
        if card.keyword in mandatory and hdu.numbers[card.keyword] == number:
            for value, change in _standard_value(new, layout):
                new, *more = rewritten(new, value)
                overflow += more
                made.append(change)
        cards += [new, *overflow]
        changes += [f"card {number}, {card.keyword or 'blank'}: {change}" for change in made]
    changes += _add_counts(cards, layout)
    changes += _order(cards, layout)
    raw = header.to_bytes()
    if raw[find_end(raw) + 3 :].strip(b" "):
        changes.append("the header's fill made blank")
    if not changes:
        return header, []
    mended = Header(cards)
    if _has_long_strings(mended) and not _has_long_strings(header):
        declare_long_strings(mended)
    # A last guard: in a header that is odd enough, a mended card can come to mean something.
    if replace(Layout.of(mended), xtension=layout.xtension) != layout:
        return header, []
    return mended, changes


def _is_odd(card: Card, row: Reserved, layout: Layout) -> bool:
    return not row.type_in(layout).admits(card.value)


def _has_long_strings(header: Header) -> bool:
    return any(len(card.to_bytes()) > 80 for card in header.cards)


def _standard_value(card: Card, layout: Layout) -> Iterator[tuple[object, str]]:
    """The value to write a mandatory card with, and why, if it needs writing."""
    if not str(card).isascii():
        return
    if card.keyword == "XTENSION" and layout.xtension in PROTOTYPES:
        if layout.kind is not Kind.OTHER:
            yield PROTOTYPES[layout.xtension], f"renamed {PROTOTYPES[layout.xtension]}"
        return
    value: object
    if card.keyword.startswith(("XTENSION", "TFORM")):
        value = card.value.strip().upper() if isinstance(card.value, str) else None
    elif card.keyword in ("SIMPLE", "GROUPS"):
        value = card.value if isinstance(card.value, bool) else None
    else:
        value = integer(Header([card]), card.keyword)
    if value not in (None, "") and (value != card.value or not in_fixed_format(card)):
        yield value, "put in fixed format"


def _add_counts(cards: list[Card], layout: Layout) -> Iterator[str]:
    if layout.xtension is not None or layout.kind is Kind.GROUPS:
        for keyword, value in (("PCOUNT", layout.pcount), ("GCOUNT", layout.gcount)):
            if all(card.keyword != keyword for card in cards):
                opening = mandatory_keywords(layout)
                at = opening.index(keyword) if keyword in opening else len(cards)
                cards.insert(at, Card(keyword, value))
                yield f"{keyword} = {value} added"


def _order(cards: list[Card], layout: Layout) -> Iterator[str]:
    at = 0
    for keyword in mandatory_keywords(layout):
        found = next((n for n in range(at, len(cards)) if cards[n].keyword == keyword), None)
        if found is None:
            continue
        if found > at:
            cards.insert(at, cards.pop(found))
            yield f"{keyword} moved to card {at + 1}"
        at += 1
