"""What goes to standard error: errors, warnings and progress."""

from __future__ import annotations

import os
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol

import click

from fitsstream.core.errors import FitsError, FitsWarning, TransportError, UsageError
from fitsstream.core.privacy import scrubbed

_WARNINGS_PER_CODE = 5
_PROGRESS_DELAY = 0.25  # seconds; a job that is over by then needs no bar


class Draw(Protocol):
    def __call__(self, done: int, total: int | None, note: str = "") -> None: ...


class Advised(click.UsageError):
    """A wrong command line, in a message that says what to do about it."""


def has_advice(message: str) -> bool:
    """An error gets one hint at most, so none is added to such a message."""
    return re.search(r"(?i)did you mean|possible options|pip install|; |\. --", message) is not None


def _installer() -> str:
    """What adds a package here. Plain pip does not reach the environments of uv tool and pipx."""
    import shlex

    if os.path.exists(os.path.join(sys.prefix, "uv-receipt.toml")):
        return f"uv pip install --python {shlex.quote(sys.prefix)}"
    if os.path.exists(os.path.join(sys.prefix, "pipx_metadata.json")):
        return f"pipx runpip {os.path.basename(sys.prefix)} install"
    return "pip install"


def printable(text: str) -> str:
    """The text with its control characters escaped, so that a file cannot drive the terminal."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(message: str) -> None:
    with suppress(OSError):  # a failure here is met again, and reported, by the final flush
        sys.stdout.flush()
    if "pip install" in message:
        message = message.replace("pip install", _installer())
    print(f"fitsstream: {scrubbed(message)}", file=sys.stderr)


def complain(error: FitsError | str) -> None:
    """One line, and below it any notes, such as an expression with a caret."""
    notes = [line for note in getattr(error, "__notes__", ()) for line in note.split("\n")]
    say("\n".join(map(printable, [f"error: {error}", *notes])))


def complain_of_usage(error: click.ClickException) -> None:
    """As for our own errors: one line, and the usage unless that line has better advice."""
    message, context = error.format_message(), getattr(error, "ctx", None)
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        print(message, file=sys.stderr)
        return
    told = UsageError(" ".join(message.split("\n\t")))
    if context is not None and not isinstance(error, Advised) and not has_advice(message):
        pieces = context.command.collect_usage_pieces(context)
        told.add_note(f"usage: {' '.join([context.command_path, *pieces])} (see --help)")
    complain(told)


def exit_status(error: FitsError) -> int:
    return 3 if isinstance(error, TransportError) else 2 if isinstance(error, UsageError) else 1


def is_closed_pipe(error: FitsError) -> bool:
    return isinstance(error.__cause__, BrokenPipeError) and error.source == "standard output"


@contextmanager
def warning_printer(quiet: bool) -> Iterator[Callable[[FitsWarning], None]]:
    """Prints the first few warnings of each code, and at the end how many more there were."""
    counts: Counter[str] = Counter()

    def show(warning: FitsWarning) -> None:
        if quiet:
            return
        counts[warning.code] += warning.code != "repaired"  # each change is reported
        if counts[warning.code] <= _WARNINGS_PER_CODE:
            say(f"warning: {printable(str(warning))}")

    yield show
    for code, count in counts.items():
        if count > _WARNINGS_PER_CODE:
            say(f"warning: {count - _WARNINGS_PER_CODE} more of the same kind [{code}]")


@contextmanager
def progress_bar(label: str, quiet: bool, in_bytes: bool = True) -> Iterator[Draw | None]:
    """A callback that draws bytes and rate, or a count, if standard error is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    due = time.monotonic() + _PROGRESS_DELAY
    draw: Draw | None = None

    def update(done: int, total: int | None, note: str = "") -> None:
        nonlocal draw
        if draw is None and time.monotonic() >= due:
            draw = stack.enter_context(_rich_bar(label, in_bytes))
        if draw is not None:
            draw(done, total, note)

    with ExitStack() as stack:
        yield update


@contextmanager
def _rich_bar(label: str, in_bytes: bool) -> Iterator[Draw]:
    from rich import progress
    from rich.console import Console

    amounts = [progress.DownloadColumn(), progress.TransferSpeedColumn()]
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *(amounts if in_bytes else [progress.MofNCompleteColumn()]),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(title := printable(label), total=None)

        def draw(done: int, total: int | None, note: str = "") -> None:
            bar.update(task, completed=done, total=total, description=title + note)

        yield draw
