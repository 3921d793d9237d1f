"""What `send`, `fetch` and `receive` share: the token, sizes, receipts, progress and notices."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import click

from fitsstream.cli.console import printable, progress_bar, say
from fitsstream.cli.options import parse_size

if TYPE_CHECKING:
    from fitsstream.service.receipts import Receipt
    from fitsstream.service.sender.tally import Tally

_VARIABLE = "FITSSTREAM_TOKEN"


def _token(context: click.Context, option: click.Parameter, path: str | None) -> str | None:
    from fitsstream.transports.net.urls import checked_token, read_token

    if path is not None:
        return read_token(path)
    # An empty variable is a mistake, which must not leave a receiver open.
    return checked_token(os.environ[_VARIABLE], _VARIABLE) if _VARIABLE in os.environ else None


token_option = click.option(
    "--token-file",
    "token",
    metavar="FILE",
    callback=_token,
    help=f"Holds the bearer token for HTTP. The default is the variable {_VARIABLE}.",
)


def size_option(flag: str, about: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(flag, metavar="SIZE", type=parse_size, help=about)


parallel_option = click.option(
    "--parallel", type=click.IntRange(1), metavar="N", help="Files at once (4)."
)
rate_option = size_option("--rate", "Bytes a second for all files together, as in 10M.")


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Those that the user set. The defaults are the library's."""
    return {name: value for name, value in options.items() if value is not None}


def import_client_lightly(url: str) -> None:
    """httpx loads trio and a command of its own if it can, which takes a third of a start."""
    if not url.lower().startswith("http"):
        return
    unwanted = [name for name in ("trio", "httpx._main") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(unwanted))  # type: ignore[arg-type]
    try:
        with suppress(ImportError):  # which is reported where they are needed
            import httpcore  # noqa: F401
            import httpx  # noqa: F401
    finally:
        for name in unwanted:
            del sys.modules[name]


def print_receipt(receipt: Receipt) -> None:
    with suppress(OSError):  # a reader that has gone must not stop a transfer
        sys.stdout.write(receipt.to_json() + "\n")
        sys.stdout.flush()


@contextmanager
def notices(quiet: bool) -> Iterator[None]:
    """Show the library's log on standard error."""
    import logging

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            error = record.exc_info and record.exc_info[1]
            with suppress(OSError):
                say(printable(record.getMessage() + (f": {error!r}" if error else "")))

    log, printer = logging.getLogger("fitsstream"), Printer("ERROR" if quiet else "WARNING")
    log.addHandler(printer)
    try:
        yield
    finally:
        log.removeHandler(printer)


@contextmanager
def tallied(doing: str, done: str, quiet: bool) -> Iterator[Tally]:
    """Shows files, bytes and rate on a terminal, and sums up a folder at the end."""
    import time

    from fitsstream.service.sender.tally import Tally

    tally, began = Tally(), time.monotonic()
    try:
        with progress_bar(doing, quiet) as draw:
            if draw is not None:
                tally.on_change = lambda now: draw(
                    now.bytes, now.shown_total, f" {now.ends.total()}/{now.files} files"
                )
            yield tally
    finally:
        if tally.is_tree and not quiet:
            ends, megabytes = tally.ends, max(0, tally.bytes - tally.spared) / 1e6
            rate = megabytes / max(time.monotonic() - began, 1e-3)
            dropped = f"{ends['dropped']} dropped by the stages, " * bool(ends["dropped"])
            say(
                f"{ends['moved']} {done} ({megabytes:.1f} MB at {rate:.1f} MB/s), "
                f"{ends['there']} there already, {dropped}{ends['failed']} failed"
            )
