"""Rewriting one card so that it conforms, and still says what it was read as saying."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

from fitsstream.core.card import CARD, Card, card_lines, renamed, value_quirk
from fitsstream.core.errors import CardError
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.core.values import parse_field
from fitsstream.keywords.reserved import Type, reserved
from fitsstream.keywords.structure import is_structural
from fitsstream.verify.subject import is_hierarch

# The cards that take one card's place, and what was done. Further cards are commentary.
Mended = tuple[list[Card], str]

_LEGAL_NAME = r"[A-Z0-9_-]* *"
# Readers differ on these when they are malformed, so a new value would change someone's data.
_GIVES_VALUES = (
    r"BSCALE|BZERO|BLANK|[TP](?:SCAL|ZERO)\d+|(?:TNULL|TDIM)\d+|THEAP|ZSCALE|ZZERO|ZBLANK"
)
_HAS_A_SYNTAX = "XTENSION|TFORM|TDIM|TDISP|DATE"  # which quotes round a number would not meet
_RESPELT = {
    "value-indicator": "a blank put after the equals sign",
    "unquoted-value": "quotes added",
    "unterminated-string": "the closing quote added",
    "unescaped-quote": "the inner quote doubled",
    "comment-without-slash": "a slash put before the comment",
    "old-complex": "the complex value put in brackets",
}


def mend_card(card: Card, layout: Layout) -> tuple[list[Card], list[str]]:
    """The cards that take this one's place, and each change that was made."""
    overflow: list[Card] = []
    changes = []
    for mend in _MENDS:
        with suppress(CardError):  # no card can hold the result, so the fault stays
            if mended := mend(card, layout):
                (card, *more), change = mended
                overflow += more
                changes.append(change)
    return [card, *overflow], changes


def rewritten(card: Card, value: object) -> list[Card]:
    """The card in standard form. A comment that no longer fits follows it as COMMENT."""
    new = Card(card.keyword, value, card.comment)
    if new.comment == card.comment:
        return [new]
    return [Card(card.keyword, value), *_comments(card.comment)]


def _comments(text: str) -> tuple[Card, ...]:
    return Header({"COMMENT": text}).cards


def _nearest_ascii(character: str) -> str:
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    base = unicodedata.normalize("NFKD", character)[0]
    return base if base.isascii() and base.isalpha() else "?"


def _bytes(card: Card, layout: Layout) -> Mended | None:
    if not re.search(rb"[^ -~]", card.to_bytes()):
        return None
    lines = [re.sub("[^ -~]", lambda bad: _nearest_ascii(bad[0]), x) for x in card_lines(card)]
    new = Card.from_bytes("".join(line.ljust(CARD) for line in lines).encode())
    if new.keyword != card.keyword and _has_meaning(new.keyword):
        return None
    if _decides_data(card.keyword) and str(new.value).strip() != str(card.value).strip():
        return None
    return [new], "bytes that are not printable ASCII replaced"


def _decides_data(keyword: str) -> bool:
    return is_structural(keyword) or re.fullmatch(_GIVES_VALUES, keyword) is not None


def _has_meaning(keyword: str) -> bool:
    return is_structural(keyword) or reserved(keyword) is not None


def _keyword(card: Card, layout: Layout) -> Mended | None:
    raw = card.to_bytes()
    name = raw[:8].decode("latin-1")
    if re.fullmatch(_LEGAL_NAME, name):
        return None
    if re.fullmatch(_LEGAL_NAME, name.upper()) and card.keyword not in ("END", "CONTINUE"):
        return [Card.from_bytes(raw[:8].upper() + raw[8:])], "the keyword put in upper case"
    if card.is_commentary:
        return [*_comments(str(card))], "made a COMMENT"
    if re.fullmatch(_LEGAL_NAME, card.keyword) and not _decides_data(card.keyword):
        moved = renamed(card, card.keyword)
        if (moved.value, moved.comment) == (card.value, card.comment):
            return [moved], "the keyword put in columns 1 to 8"
    if _has_meaning(card.keyword):
        return None
    # HIERARCH keeps the name, so look-ups still find it.
    return rewritten(card, card.value), "made a HIERARCH keyword"


def _value(card: Card, layout: Layout) -> Mended | None:
    quirk = value_quirk(card)
    if not quirk or is_hierarch(card):
        return None
    if quirk == "lowercase-exponent":  # in place, which keeps every digit
        raw = re.sub(rb"^[^/]*", lambda value: value[0].upper(), card.to_bytes())
        return [Card.from_bytes(raw)], "the exponent put in upper case"
    if quirk == "not-a-number":
        if card.value is None:
            return rewritten(card, None), "INDEF made an undefined value"
        return rewritten(card, _spelling(card)), "quotes added"
    return (rewritten(card, card.value), _RESPELT[quirk]) if quirk in _RESPELT else None


def _spelling(card: Card) -> str:
    return str(card)[10:].partition("/")[0].strip()


def _quotes(card: Card, layout: Layout) -> Mended | None:
    known = reserved(card.keyword)
    if known is None or card.is_commentary or is_hierarch(card) or value_quirk(card):
        return None
    expected = known[0].type_in(layout)
    if expected.admits(card.value) or re.fullmatch(_GIVES_VALUES, card.keyword):
        return None
    if expected is Type.TEXT and not re.match(_HAS_A_SYNTAX, card.keyword):
        return rewritten(card, _spelling(card)), "quotes added"
    if isinstance(card.value, str) and expected is not Type.LOGICAL and len(card.value) <= 70:
        inner = parse_field(card.value)
        if expected.admits(inner.value) and "/" not in card.value and not inner.quirk:
            return rewritten(card, inner.value), "quotes taken off the number"
    return None


_MENDS: tuple[Callable[[Card, Layout], Mended | None], ...] = (_bytes, _keyword, _value, _quotes)
