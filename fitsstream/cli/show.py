"""`fitsstream show`."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from itertools import repeat

import click

from fitsstream.cli.console import printable
from fitsstream.cli.data import Chosen, chosen_hdus, columns_option, with_columns
from fitsstream.cli.listing import Table
from fitsstream.cli.options import (
    Reading,
    for_each,
    hdu_option,
    json_option,
    reading_options,
    sources_argument,
)
from fitsstream.core.errors import MisfitError
from fitsstream.core.privacy import public
from fitsstream.data.batch import Batch
from fitsstream.data.display import cell_texts, json_cells
from fitsstream.data.schema import TABULAR
from fitsstream.hdu.view import HDU
from fitsstream.stages.row_filters import parse_rows

_ROWS_AT_A_TIME = 2000  # as Python strings, rows take many times their stored size


@click.command()
@sources_argument
@hdu_option
@click.option("--rows", "span", metavar="FIRST:LAST[:STEP]", default="1:", help="Only these rows.")
@columns_option
@json_option
@reading_options
def show(
    sources: tuple[str, ...],
    hdu: str | None,
    span: str,
    columns: str | None,
    as_json: bool,
    reading: Reading,
) -> None:
    """Print the rows of tables and random groups.

    Text follows TDISP, has the units under the names, leaves a null blank and cuts a long vector
    short. JSON has every value in full.

    \b
    Example:
      fitsstream show --hdu EVENTS --rows 1:10 --columns TIME,ENERGY events.fits
    """
    wanted = parse_rows(span)

    def report(source: str) -> None:
        shown = False
        for table, chosen in with_columns(chosen_hdus(reading, source, hdu), columns):
            if table.kind not in TABULAR:
                continue
            if as_json:
                _print_objects(_batches(table, wanted), chosen)
            else:
                title = f"# {public(source)}, HDU {table.index} {table.name}"
                print(printable(title.rstrip()))
                _print_rows(_batches(table, wanted), chosen, reading.is_live(source))
            shown = True
        if not shown:
            raise MisfitError("there is no table to show; stats describes images")

    raise click.exceptions.Exit(for_each(sources, report))


def _batches(table: HDU, wanted: range) -> Iterator[tuple[range, Batch]]:
    """The wanted rows in small batches, each with its row numbers."""
    for batch in table.batches():
        start, stop = batch.start, batch.start + len(batch)
        here = range(wanted.start, min(wanted.stop, stop), wanted.step)
        here = here[len(range(wanted.start, start, wanted.step)) :]
        for at in range(0, len(here), _ROWS_AT_A_TIME):
            part = here[at : at + _ROWS_AT_A_TIME]
            rows = batch._rows.take(slice(part.start - start, part.stop - start, part.step))
            yield range(part.start + 1, part.stop + 1, part.step), Batch(rows, batch._decoding)
        if stop >= wanted.stop:
            return


def _print_rows(batches: Iterator[tuple[range, Batch]], chosen: Chosen, live: bool) -> None:
    align = "".join("<" if c.code == "A" or c.shape or c.in_heap else ">" for c, _ in chosen)
    table = Table(["ROW", *(name or f"#{c.number}" for c, name in chosen)], ">" + align)
    if any(column.unit for column, _ in chosen):
        table.add(["", *(column.unit for column, _ in chosen)])
    for numbers, batch in batches:
        cells = [
            cell_texts(batch.column(column.number - 1), column.display) for column, _ in chosen
        ]
        table.extend(zip(map(str, numbers), *cells, strict=True))
        if live:
            sys.stdout.flush()
    table.flush(even_if_empty=True)


def _print_objects(batches: Iterator[tuple[range, Batch]], chosen: Chosen) -> None:
    names = [name for _, name in chosen]
    # A column whose name is missing or taken goes by its number.
    keys = [n if n and names.index(n) == at else f"#{c.number}" for at, (c, n) in enumerate(chosen)]
    for _, batch in batches:
        cells = [json_cells(batch.column(column.number - 1)) for column, _ in chosen]
        objects = map(dict, map(zip, repeat(keys), zip(*cells, strict=True)))
        sys.stdout.write("".join(map("{}\n".format, map(json.dumps, objects))))
        sys.stdout.flush()
