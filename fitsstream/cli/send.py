"""`fitsstream send`."""

from __future__ import annotations

from typing import Any

import click

from fitsstream.cli.options import file_gap_option
from fitsstream.cli.transfers import (
    given,
    notices,
    print_receipt,
    size_option,
    tallied,
    token_option,
)


@click.command()
@click.argument("sources", metavar="SRC...", nargs=-1, required=True)
@click.argument("url")
@click.option("--parallel", type=click.IntRange(1), metavar="N", help="Files at once (4).")
@size_option("--rate", "Bytes a second for all files together, as in 10M.")
@token_option
@file_gap_option
@click.option("-q", "--quiet", is_flag=True, help="Show no progress and no retries.")
def send(sources: tuple[str, ...], url: str, quiet: bool, **options: Any) -> None:
    """Send files, or a stream, to a receiver.

    Over HTTP a transfer resumes after a break, or when the command is run again, and each receipt
    is printed as a line of JSON. The status is 0 only if every receipt has the right SHA-256.

    \b
    Example:
      fitsstream send --rate 20M night/*.fits https://archive.example.org:8443/night/
    """
    import anyio

    from fitsstream.service.sender.dispatch import Options
    from fitsstream.service.sender.sending import run

    chosen = Options(to=url, on_receipt=print_receipt, **given(options))
    with notices(quiet), tallied("sending", "sent", quiet) as tally:
        anyio.run(run, sources, chosen, tally)
