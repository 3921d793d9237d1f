"""Rows of text, CSV and JSON on standard output."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

from fitsstream.cli.console import printable
from fitsstream.cli.options import Reading
from fitsstream.core.events import HDUEnd, HeaderEvent

_ROWS_ALIGNED = 500


def headers(
    reading: Reading, source: str, hdu: str | None, check_cards: bool = True
) -> Iterator[HeaderEvent]:
    """The chosen headers of a source, whose data is skipped."""
    live, pipeline = reading.is_live(source), reading.read(source, check_cards=check_cards)
    with reading.selecting(source, hdu) as selection, pipeline.events() as events:
        for event in events:
            if type(event) is HeaderEvent:
                events.skip(event)
                head = event
            if type(event) is HDUEnd and event.header is not None:  # a filter in brackets
                event = head = replace(head, header=event.header, provisional=False)
            if type(event) is HeaderEvent and not event.provisional and selection(event):
                yield event
                if live:
                    sys.stdout.flush()


def _json_ready(value: Any) -> Any:
    if isinstance(value, complex):
        return [_json_ready(value.real), _json_ready(value.imag)]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, dict):
        return {key: _json_ready(each) for key, each in value.items()}
    return [_json_ready(each) for each in value] if isinstance(value, list | tuple) else value


def print_json(record: Mapping[str, Any]) -> None:
    """Strict JSON: NaN is null, an infinity is text, and a complex number is a pair."""
    import json

    sys.stdout.write(json.dumps(_json_ready(record), allow_nan=False) + "\n")


def cell(value: object) -> str:
    """A header value as FITS spells it, without quotes."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return " | ".join(value)
    return "" if value is None else "T" if value is True else "F" if value is False else str(value)


class Table:
    """Aligned text in bounded memory. Rows wait in blocks, and columns widen as they must.

    `align` has "<" or ">" for each column. A live table prints every row at once.
    """

    def __init__(
        self, titles: Sequence[str], align: str = "", live: bool = False, widths: Sequence[int] = ()
    ) -> None:
        self._align = align.ljust(len(titles), "<")
        self._widths = list(widths) or [0] * len(titles)
        self._rows: list[Sequence[str]] = []
        self._titles: list[Sequence[str]] = [titles]
        self._block = 1 if live else _ROWS_ALIGNED

    def add(self, row: Sequence[str]) -> None:
        self._rows.append(row)
        if len(self._rows) >= self._block:
            self.flush()

    def extend(self, rows: Iterable[Sequence[str]]) -> None:
        self._rows += rows
        self.flush()

    def flush(self, even_if_empty: bool = False) -> None:
        if not self._rows and not (even_if_empty and self._titles):
            return
        rows, self._titles, self._rows = self._titles + self._rows, [], []
        if not "".join(map("".join, rows)).isprintable():
            rows = [[printable(text) for text in row] for row in rows]
        columns = zip(self._widths, zip(*rows, strict=True), strict=True)
        self._widths = [max(width, *map(len, column)) for width, column in columns]
        line = "  ".join(map("{{:{}{}}}".format, self._align, self._widths))
        sys.stdout.write("\n".join(map(str.rstrip, starmap(line.format, rows))) + "\n")


class CsvTable:
    """A Table's twin for spreadsheets. With `inert`, they take no cell for a formula."""

    def __init__(self, titles: Sequence[str], inert: bool = True) -> None:
        import csv

        from fitsstream.interop.text.spreadsheet import made_inert

        self._guard = made_inert if inert else str
        self._writer = csv.writer(sys.stdout, lineterminator="\n")
        self.add(titles)

    def add(self, row: Sequence[str]) -> None:
        self._writer.writerow(map(self._guard, map(printable, row)))

    def flush(self) -> None:
        sys.stdout.flush()
