"""The quirks that the Parser reads past, card by card, and the syntax that it does not look at."""

from __future__ import annotations

from fitsstream.core.card import CARD, Card, is_wrongly_continued, value_quirk
from fitsstream.core.layout import Kind
from fitsstream.core.quirks import MESSAGES, each_quirk
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.subject import Subject, is_hierarch

# Without HIERARCH's convention such a card is commentary, in which only a byte can be wrong.
_BINDS_HIERARCH = ("illegal-byte", "hierarch-continue")
_ASCII_SECTIONS = {
    "bad-column": "7.2.1",
    "unnamed-column": "7.2.2",
    "duplicate-column": "7.2.2",
    "column-name": "7.2.2",
}


def quirks(hdu: Subject) -> Faults:
    raw = hdu.header.to_bytes()
    sections = _ASCII_SECTIONS if hdu.layout.kind is Kind.TABLE else {}
    for code, subject, place in each_quirk(hdu.header, hdu.layout, hdu.end):
        message = f"{MESSAGES[code]}: {subject}"
        if isinstance(place, str):
            yield Fault(code, message, place, section=sections.get(code, ""))
            continue
        card = Card.from_bytes(raw[(place - 1) * CARD : place * CARD])
        if is_hierarch(card) and code not in _BINDS_HIERARCH:
            code = "hierarch-value"
        yield Fault(code, message, card.keyword, place)


def continuations(hdu: Subject) -> Faults:
    for number, card in hdu.cards.items() if hdu.has_continue else ():
        raw = card.to_bytes()
        if card.keyword == "CONTINUE" and card.is_commentary:
            message = "CONTINUE does not carry on a string that ends in &"
            yield Fault("stray-continue", message, "CONTINUE", number)
        elif len(raw) > CARD and not is_hierarch(card):
            if is_wrongly_continued(card):
                message = f"{card.keyword} goes on in CONTINUE, which no reserved keyword may"
                yield Fault("reserved-continue", message, card.keyword, number)
            quirk = value_quirk(card)
            if quirk and not value_quirk(Card.from_bytes(raw[:CARD])):
                message = f"{MESSAGES[quirk]}: a CONTINUE of {card.keyword}"
                yield Fault(quirk, message, card.keyword, number)
