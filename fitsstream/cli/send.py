"""`fitsstream send`."""

from __future__ import annotations

from typing import Any

import click

from fitsstream.cli.chain import ThenCommand
from fitsstream.cli.options import (
    Reading,
    checking_options,
    file_gap_option,
    watch_options,
)
from fitsstream.cli.transfers import (
    given,
    import_client_lightly,
    notices,
    parallel_option,
    print_receipt,
    rate_option,
    tallied,
    token_option,
)
from fitsstream.runtime.driving import run_blocking


@click.command(cls=ThenCommand)
@click.argument("sources", metavar="SRC...", nargs=-1, required=True)
@click.argument("url")
@click.option("--then", is_flag=True, help="Put each file through the stages that follow, first.")
@click.option("--remove-sent", is_flag=True, help="Remove a file once the receiver has stored it.")
@watch_options
@parallel_option
@rate_option
@token_option
@file_gap_option
@checking_options
def send(sources: tuple[str, ...], url: str, reading: Reading, **options: Any) -> None:
    """Send files, folders or a stream to a receiver.

    The files of a folder keep their paths from there, and those that the receiver has are passed
    over. Over HTTP a transfer resumes after a break, or when the command is run again, and each
    receipt is printed as a line of JSON. The status is 0 only if the receiver has every file, with
    the right SHA-256.

    \b
    Example:
      fitsstream send --rate 20M night https://archive.example.org/night/ --then compress
    """
    from fitsstream.service.sender.options import Options
    from fitsstream.service.sender.sending import run

    import_client_lightly(url)
    options |= {"strict": reading.strict, "limits": reading.limits, "on_warning": reading.warn}
    chosen = Options(to=url, on_receipt=print_receipt, **given(options))
    with notices(reading.quiet), tallied("sending", "sent", reading.quiet) as tally:
        run_blocking(lambda: run(sources, chosen, tally), loop=True)
