"""`fitsstream header`."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from fitsstream.cli.console import printable
from fitsstream.cli.listing import CsvTable, Table, cell, headers, print_json
from fitsstream.cli.options import (
    Reading,
    for_each,
    hdu_option,
    json_option,
    reading_options,
    sources_argument,
)
from fitsstream.core.card import CARD, card_lines, normal_keyword
from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header, find_end
from fitsstream.core.privacy import public
from fitsstream.keywords.selector import hdu_label, wildcard_match


@click.command()
@sources_argument
@hdu_option
@click.option(
    "-k",
    "--keyword",
    "keywords",
    multiple=True,
    metavar="KEY",
    help="Tabulate this keyword, a row for each HDU. Repeatable, and takes * and ?.",
)
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print comma-separated values.")
@click.option("--no-inert", is_flag=True, help="In CSV, put no ' before text like a formula.")
@reading_options
def header(
    sources: tuple[str, ...],
    hdu: str | None,
    keywords: tuple[str, ...],
    as_json: bool,
    as_csv: bool,
    no_inert: bool,
    reading: Reading,
) -> None:
    """Print headers, or a table of chosen keywords.

    \b
    Examples:
      fitsstream header --hdu SCI:2 image.fits
      fitsstream header --hdu 0 -k OBJECT -k 'DATE*' night/*.fits
    """
    if as_json and as_csv:
        raise click.UsageError("choose either --json or --csv")
    if no_inert and not as_csv:
        raise click.UsageError("--no-inert is for --csv")
    csv_table = partial(CsvTable, inert=not no_inert)
    patterns = [normal_keyword(part) for keyword in keywords for part in keyword.split(",")]

    def visit(show: Callable[[str, HeaderEvent], None]) -> int:
        def report(source: str) -> None:
            # Whoever asks for a few keywords is not asking what is wrong with the others.
            for head in headers(reading, source, hdu, check_cards=not patterns):
                show(public(source), head)

        return for_each(sources, report)

    if patterns and not as_json:
        live = any(map(reading.is_live, sources))
        with _KeywordTable(
            patterns, csv_table if as_csv else lambda t: Table(t, "<>", live)
        ) as table:
            status = visit(table.add)
    elif patterns:
        status = visit(
            lambda source, head: _print_object(source, head, _values(head.header, patterns))
        )
    elif as_csv:
        sheet = csv_table(["FILE", "HDU", "KEYWORD", "VALUE", "COMMENT"])
        status = visit(lambda source, head: _add_cards(sheet, source, head))
    else:
        status = visit(_print_cards_as_json if as_json else _print_cards)
    raise click.exceptions.Exit(status)


def _print_cards(source: str, head: HeaderEvent) -> None:
    title = f"# {source}, HDU {head.index} {hdu_label(head)}".rstrip()
    raw = head.header.to_bytes()
    text = raw[: find_end(raw)].decode("latin-1")
    if text.isascii() and text.isprintable():
        lines = [text[at : at + CARD].rstrip() for at in range(0, len(text), CARD)]
    else:
        lines = [printable(line) for card in head.header.cards for line in card_lines(card)]
    print("\n".join([printable(title), *lines, "END", ""]))


def _print_object(source: str, head: HeaderEvent, fields: dict[str, Any]) -> None:
    print_json({"file": source, "index": head.index, **fields})


def _print_cards_as_json(source: str, head: HeaderEvent) -> None:
    cards = [
        {"keyword": card.keyword, "value": card.value, "comment": card.comment}
        for card in head.header.cards
    ]
    _print_object(source, head, {"cards": cards})


def _add_cards(sheet: CsvTable, source: str, head: HeaderEvent) -> None:
    for card in head.header.cards:
        sheet.add([source, str(head.index), card.keyword, cell(card.value), card.comment])


def _is_wild(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def _values(header: Header, patterns: list[str]) -> dict[str, Any]:
    values = {}
    for pattern in patterns:
        wild = _is_wild(pattern)
        for key in [k for k in header if k and wildcard_match(k, pattern)] if wild else [pattern]:
            values[key] = header.get(key)
    return values


class _KeywordTable:
    """With wildcards, the columns are known only at the end, so the rows wait in a spool."""

    def __init__(
        self, patterns: list[str], make: Callable[[Sequence[str]], Table | CsvTable]
    ) -> None:
        self._patterns = patterns
        self._make = make
        self._columns: dict[str, None] = {}
        self._waiting = None
        if any(map(_is_wild, patterns)):
            import tempfile

            self._waiting = tempfile.SpooledTemporaryFile(1 << 22)  # noqa: SIM115
        else:
            self._table = make(["FILE", "HDU", *patterns])

    def add(self, source: str, head: HeaderEvent) -> None:
        if self._waiting is None:
            values = [cell(head.header.get(keyword)) for keyword in self._patterns]
            self._table.add([source, str(head.index), *values])
        else:
            found = _values(head.header, self._patterns)
            self._columns.update(dict.fromkeys(found))
            pickle.dump((source, head.index, found), self._waiting)

    def __enter__(self) -> _KeywordTable:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if self._waiting is not None:
            with self._waiting as waiting:
                self._table = self._make(["FILE", "HDU", *self._columns])
                size = 0 if failure else waiting.tell()
                waiting.seek(0)
                while waiting.tell() < size:
                    source, index, found = pickle.load(waiting)
                    self._table.add(
                        [source, str(index), *(cell(found.get(k)) for k in self._columns)]
                    )
        self._table.flush()
