"""What the commands that decode data share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import click

from fitsstream.cli.options import Reading
from fitsstream.core.errors import MisfitError
from fitsstream.data.schema import TABULAR, Column, Schema
from fitsstream.hdu.view import HDU
from fitsstream.stages.column_edits import choose_columns

Chosen: TypeAlias = list[tuple[Column, str]]
columns_option = click.option(
    "--columns", metavar="LIST", help="Only these columns, as for the columns stage."
)


def chosen_hdus(reading: Reading, source: str, names: str | None) -> Iterator[HDU]:
    with reading.selecting(source, names) as selection, reading.read(source).hdus() as hdus:
        yield from (hdu for hdu in hdus if selection(hdu._stored.head))


def with_columns(hdus: Iterator[HDU], names: str | None) -> Iterator[tuple[HDU, Chosen]]:
    """Each table that has these columns; without names, each HDU with all that can be read."""
    items = [item.strip() for item in (names or "").split(",") if item.strip()]
    misfit, fitted = MisfitError("there is no table"), False
    for hdu in hdus:
        schema = Schema.of(hdu.header) if hdu.kind in TABULAR else None
        if not items:
            yield hdu, [(c, c.name) for c in (schema.columns if schema else ()) if not c.problem]
        elif schema is not None:
            try:
                chosen, fitted = choose_columns(schema, items), True
            except MisfitError as error:
                misfit = misfit if "did you mean" in misfit.message else error
            else:
                yield hdu, chosen
    if items and not fitted:
        raise misfit
