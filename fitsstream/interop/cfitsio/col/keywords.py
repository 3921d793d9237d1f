"""The clauses of `[col ...]` that are about keywords."""

from __future__ import annotations

from fitsstream.core.card import COMMENTARY, normal_keyword, renamed
from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.expr.program import Program
from fitsstream.interop.cfitsio.col.syntax import fits_pattern
from fitsstream.keywords.structure import is_structural
from fitsstream.stages.header_edits import set_typed


def _editable(name: str) -> str:
    if is_structural(keyword := normal_keyword(name)):
        raise StageError(f"col: {keyword} gives the HDU its structure, and cannot be edited")
    return keyword


def assign(header: Header, name: str, program: Program, comment: str | None) -> None:
    """As in CFITSIO, the card's comment stays only if `&` asks for that."""
    keyword = _editable(name)
    if keyword in ("CHECKSUM", "DATASUM"):
        raise StageError(f"col: {keyword} is computed, by the checksum stage")
    if not program.is_constant:
        raise StageError(f"col: the keyword {keyword} takes one value, not one for each row")
    value = program.constant()
    if keyword in COMMENTARY and not isinstance(value, str):
        raise StageError(f"col: {keyword} takes text, not {value}")
    set_typed(header, keyword, value, None if comment == "&" else comment or "")


def remove(header: Header, pattern: str, every: bool) -> bool:
    """The first card that fits, or every one; and whether there was any."""
    pattern = _editable(pattern)
    found = [
        card
        for card in header.cards
        if fits_pattern(card.keyword, pattern) and not is_structural(card.keyword)
    ]
    unwanted = set(map(id, found if every else found[:1]))
    return bool(header.remove(lambda card: id(card) in unwanted))


def rename(header: Header, old: str, new: str) -> None:
    position, keyword = header.keys().index(_editable(old)), _editable(new)
    card = header.cards[position]
    if keyword != card.keyword and keyword in header and keyword not in COMMENTARY:
        raise StageError(f"col: there would be two keywords named {keyword}")
    if keyword in COMMENTARY and not card.is_commentary:
        raise StageError(f"col: {keyword} holds only text, so {card.keyword} would lose its value")
    header.remove(lambda each: each is card)
    header.insert(position, renamed(card, keyword))
