"""The `fitsstream` command starts here."""

import atexit
import gc
import os
import sys

from fitsstream import cli


def _leave(status: list[int]) -> None:
    """End without taking each module apart, which is a twentieth of a short run.

    Threads have been joined by now, and other exit handlers have run. A plug-in may count on Python
    to close its files, so with one the usual way is taken.
    """
    if status and not cli.plugged:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        except (OSError, ValueError, AttributeError):
            return
        os._exit(status[0])


def main() -> None:
    # Imports make many objects and no garbage; the collector would spend a tenth of a short run.
    gc.set_threshold(100_000)
    status: list[int] = []
    atexit.register(_leave, status)  # before any other, so that it runs last
    from fitsstream.cli import main as command

    try:
        command.main()
    except SystemExit as ending:
        status += [ending.code] if type(ending.code) is int else []
        raise


if __name__ == "__main__":
    main()
