"""The options of every command that reads, and the loop of those that report on many sources."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

from fitsstream.cli.console import complain, exit_status, progress_bar, warning_printer
from fitsstream.core.errors import FitsError, FitsWarning, UsageError
from fitsstream.core.limits import Limits

if TYPE_CHECKING:
    from fitsstream.pipeline.pipeline import Pipeline


def parse_size(text: str) -> int:
    """Read a count such as 4096, 64K, 1.5GiB or 2T, in powers of 1024."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([KMGT]?)(?:I?B)?", text.strip().upper())
    if match is None:
        raise click.BadParameter(f"{text!r} is not a size such as 4096, 64K or 1.5G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


def _limits(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Limits:
    names = [field.name for field in fields(Limits)]
    chosen = {}
    for item in given:
        name, _, size = item.partition("=")
        if name not in names:
            raise click.BadParameter(f"expected NAME=SIZE, with a NAME of {', '.join(names)}")
        chosen[name] = parse_size(size)
    return Limits(**chosen)


@dataclass(frozen=True, slots=True)
class Reading:
    """How the user wants sources read."""

    strict: bool
    limits: Limits
    quiet: bool
    warn: Callable[[FitsWarning], None]

    def read(self, source: str, **options: Any) -> Pipeline:
        from fitsstream.pipeline.pipeline import read

        return read(source, strict=self.strict, limits=self.limits, on_warning=self.warn, **options)

    @contextmanager
    def with_progress(self, source: str) -> Iterator[Pipeline]:
        with progress_bar("standard input" if source == "-" else source, self.quiet) as progress:
            yield self.read(source, on_progress=progress)


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared options, gathered in its argument `reading`."""

    @click.option("--strict", is_flag=True, help="Make every warning an error.")
    @click.option(
        "--limit",
        "limits",
        multiple=True,
        metavar="NAME=SIZE",
        callback=_limits,
        help="Change a limit: header (64M), row (1G), expression (100) or spool (none).",
    )
    @click.option("-q", "--quiet", is_flag=True, help="Show no warnings and no progress.")
    @functools.wraps(command)
    def wrapper(*args: Any, strict: bool, limits: Limits, quiet: bool, **kwargs: Any) -> None:
        with warning_printer(quiet) as warn:
            command(*args, reading=Reading(strict, limits, quiet, warn), **kwargs)

    return wrapper


sources_argument = click.argument("sources", metavar="SRC...", nargs=-1, required=True)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
hdu_option = click.option(
    "--hdu", metavar="HDUS", help="Only these: indexes, EXTNAMEs, NAME:VERSION or type=KIND."
)


def for_each(sources: Iterable[str], report: Callable[[str], object]) -> int:
    """Report on each source, going on past those that fail. Gives the exit status."""
    status = 0
    for source in sources:
        try:
            report(source)
        except UsageError:
            raise
        except FitsError as error:
            complain(error.locate(source=source))
            status = max(status, exit_status(error))
    return status
