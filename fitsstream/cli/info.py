"""`fitsstream info`."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial

import click

from fitsstream.cli.console import printable
from fitsstream.cli.listing import Table, headers, print_json
from fitsstream.cli.options import (
    Reading,
    for_each,
    hdu_option,
    json_option,
    reading_options,
    sources_argument,
)
from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import HeaderEvent
from fitsstream.core.layout import Kind
from fitsstream.core.privacy import public
from fitsstream.hdu.summary import Summary, summarize
from fitsstream.keywords.selector import hdu_label

_TITLES = ("HDU", "NAME", "KIND", "SHAPE", "TYPE", "BYTES")
_LIVE_WIDTHS = (3, 12, 8, 26, 8, 10)


@click.command()
@sources_argument
@hdu_option
@json_option
@reading_options
def info(sources: tuple[str, ...], hdu: str | None, as_json: bool, reading: Reading) -> None:
    """List the HDUs, one line each.

    A shape has NAXIS1 first, and BYTES counts data and heap. A tile-compressed HDU is listed as
    what it holds, with its algorithm and the bytes that it takes in the file.

    \b
    Example:
      fitsstream info events.fits.gz
    """

    def warn(source: str, head: HeaderEvent, code: str, message: str) -> None:
        reading.note(FitsWarning(code, message, source, head.index, head.offset))

    def report(source: str) -> None:
        live = reading.is_live(source)
        table = Table(_TITLES, "><<<<>", live, _LIVE_WIDTHS if live else ())
        if len(sources) > 1 and not as_json:
            print(f"# {printable(public(source))}")
        try:
            for head in headers(reading, source, hdu):
                summary = summarize(head, partial(warn, source, head))
                if as_json:
                    print_json({"file": public(source), **asdict(summary)})
                else:
                    about = hdu_label(head), summary.kind, _shape(summary), _type(summary)
                    table.add([str(head.index), *(x or "-" for x in about), str(summary.bytes)])
        finally:
            table.flush()

    raise click.exceptions.Exit(for_each(sources, report))


def _type(summary: Summary) -> str:
    return f"{summary.type} ({summary.compression})" if summary.compression else summary.type


def _shape(summary: Summary) -> str:
    axes = " x ".join(map(str, summary.shape or ()))
    if summary.kind is Kind.GROUPS:
        return f"{summary.rows} groups of {axes or 0}, {summary.columns} parameters"
    return axes if summary.rows is None else f"{summary.rows} rows x {summary.columns} columns"
