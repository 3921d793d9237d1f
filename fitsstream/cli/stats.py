"""`fitsstream stats`."""

from __future__ import annotations

import click

from fitsstream.cli.console import printable
from fitsstream.cli.data import Chosen, chosen_hdus, columns_option, with_columns
from fitsstream.cli.listing import Table, print_json
from fitsstream.cli.options import (
    Reading,
    for_each,
    hdu_option,
    json_option,
    reading_options,
    sources_argument,
)
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import text
from fitsstream.core.privacy import public
from fitsstream.data.statistics import Statistics
from fitsstream.hdu.view import HDU

_FIGURES = ("count", "nulls", "minimum", "maximum", "mean", "deviation")


@click.command()
@sources_argument
@hdu_option
@columns_option
@json_option
@reading_options
def stats(
    sources: tuple[str, ...], hdu: str | None, columns: str | None, as_json: bool, reading: Reading
) -> None:
    """Summarize the values of each column and image.

    It gives the count, nulls, minimum, maximum, mean and deviation of physical values, in one
    pass. COUNT leaves out the nulls and counts each element of a vector. The deviation is that of
    the population.

    \b
    Example:
      fitsstream stats --hdu EVENTS events.fits
    """

    def report(source: str) -> None:
        table = Table(["HDU", "NAME", "COLUMN", "UNIT", *map(str.upper, _FIGURES)], "><<<>>>>>>")
        if len(sources) > 1 and not as_json:
            print(f"# {printable(public(source))}")
        try:
            for each, chosen in with_columns(chosen_hdus(reading, source, hdu), columns):
                for column, unit, found in _measure(each, chosen):
                    figures = {figure: getattr(found, figure) for figure in _FIGURES}
                    if as_json:
                        about = {"name": each.name, "column": column, "unit": unit}
                        print_json(
                            {"file": public(source), "index": each.index, **about, **figures}
                        )
                    else:
                        words = [str(each.index), each.name, column or "", unit]
                        table.add([*words, *map(_figure, figures.values())])
        finally:
            table.flush()

    raise click.exceptions.Exit(for_each(sources, report))


def _measure(hdu: HDU, chosen: Chosen) -> list[tuple[str | None, str, Statistics]]:
    """The name, unit and figures of each column, or of the image."""
    if hdu.kind is Kind.IMAGE and hdu.layout.size:
        pixels = Statistics()
        for slab in hdu.batches():
            pixels.update(slab.data)
        return [(None, text(hdu.header, "BUNIT"), pixels)]
    columns = [(column, name, Statistics()) for column, name in chosen]
    for batch in hdu.batches() if columns else ():
        for column, _, figures in columns:
            figures.update(batch.column(column.number - 1))
    return [(name or f"#{column.number}", column.unit, each) for column, name, each in columns]


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)
