"""`fitsstream fetch`."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

from fitsstream.cli.transfers import (
    given,
    notices,
    parallel_option,
    rate_option,
    tallied,
    token_option,
)
from fitsstream.runtime.driving import run_blocking


@click.command()
@click.argument("url")
@click.argument("folder")
@click.option("--overwrite", is_flag=True, help="Replace a file that has other bytes.")
@parallel_option
@rate_option
@token_option
@click.option("-q", "--quiet", is_flag=True, help="Show no progress and no retries.")
def fetch(url: str, folder: str, quiet: bool, **options: Any) -> None:
    """Copy a receiver's files, or those of one of its folders, into FOLDER.

    A file gets its name only when it is whole and has the right SHA-256. One that is there already
    is passed over, and one that was cut resumes. The status is 0 only if FOLDER has them all.

    \b
    Example:
      fitsstream fetch https://archive.example.org/night/ night
    """
    from fitsstream.service.fetcher import fetching

    with notices(quiet), tallied("fetching", "fetched", quiet) as tally:
        run_blocking(partial(fetching.fetch, url, folder, tally, **given(options)), loop=True)
