"""Headers and batches as HTML for a notebook. All their text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from fitsstream.core.card import Card
from fitsstream.core.errors import FitsError
from fitsstream.core.header import Header

if TYPE_CHECKING:
    from fitsstream.data.batch import Batch
    from fitsstream.data.schema import Column

_CARDS, _ROWS, _CHARACTERS = 1000, 10, 200


def header_html(header: Header) -> str:
    cards = header.cards
    caption = _caption("Header", len(cards), "card", _CARDS)
    return _table(caption, [["Keyword", "Value", "Comment"]], map(_card_row, cards[:_CARDS]))


def _card_row(card: Card) -> list[str]:
    value = card.value
    if card.is_commentary:
        return [card.keyword, "", value or ""]
    text = "" if value is None else "FT"[value] if isinstance(value, bool) else str(value)
    return [card.keyword, text, card.comment]


def batch_html(batch: Batch) -> str:
    from fitsstream.data.display import column_keys

    schema = batch._rows.schema
    shown = type(batch)(batch._rows.take(slice(_ROWS)), batch._decoding)
    titles = [["Row", *column_keys(schema)]]
    if any(column.unit for column in schema.columns):
        titles.append(["", *(column.unit for column in schema.columns)])
    numbers = map(str, range(batch.start + 1, batch.start + len(shown) + 1))
    rows = zip(numbers, *(_texts(shown, column) for column in schema.columns), strict=True)
    return _table(_caption("Batch", len(batch), "row", _ROWS), titles, rows)


def _texts(batch: Batch, column: Column) -> list[str]:
    from fitsstream.data.display import cell_texts

    try:
        return cell_texts(batch.column(column.number - 1), column.display)
    except FitsError:  # the error is for whoever asks for this column
        return ["?"] * len(batch)


def _caption(what: str, count: int, noun: str, most: int) -> str:
    return f"{what} of {count} {noun}{'s' * (count != 1)}" + f", the first {most}" * (count > most)


def _table(caption: str, titles: Iterable[Sequence[str]], rows: Iterable[Sequence[str]]) -> str:
    # The classes keep MathJax from reading dollar signs as TeX.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{caption}</caption>'
        f"<thead>{''.join(_row('th', row) for row in titles)}</thead>"
        f"<tbody>{''.join(_row('td', row) for row in rows)}</tbody></table>"
    )


def _row(tag: str, texts: Sequence[str]) -> str:
    style = "text-align:left;white-space:pre"
    cells = (f'<{tag} style="{style}">{_safe(text)}</{tag}>' for text in texts)
    return f"<tr>{''.join(cells)}</tr>"


def _safe(text: str) -> str:
    text = text if len(text) <= _CHARACTERS else text[:_CHARACTERS] + " ..."
    return escape(text if text.isprintable() else repr(text)[1:-1])
