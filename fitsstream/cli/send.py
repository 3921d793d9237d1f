"""`fitsstream send`."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

from fitsstream.cli.console import progress_bar
from fitsstream.cli.options import file_gap_option, sources_argument
from fitsstream.cli.transfers import given, notices, print_receipt, size_option, token_option


@click.command()
@sources_argument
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

    from fitsstream import service

    with notices(quiet), progress_bar("sending", quiet) as progress:
        job = partial(service.send, on_receipt=print_receipt, on_progress=progress)
        anyio.run(partial(job, *sources, to=url, **given(options)))
