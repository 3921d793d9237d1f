"""The options of every command that reads, and the loop of those that report on many sources."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import click

from fitsstream.cli.console import complain, exit_status, progress_bar, warning_printer
from fitsstream.core.errors import FitsError, FitsWarning, UsageError
from fitsstream.core.limits import Limits
from fitsstream.core.privacy import named
from fitsstream.keywords.selector import PICKED, HDUNames, Selection, parse_hdus
from fitsstream.pipeline.extended_names import is_extended_name, may_be_many
from fitsstream.transports.endpoints import scheme_of

if TYPE_CHECKING:
    from fitsstream.pipeline.pipeline import Pipeline


def parse_size(text: str) -> int:
    """Read a count such as 4096, 64K, 1.5GiB or 2T, in powers of 1024."""
    match = re.fullmatch(r"(\d{1,100}(?:\.\d+)?) *([KMGT]?)(?:I?B)?", text.strip().upper())
    if match is None:
        raise click.BadParameter(f"{text!r} is not a size such as 4096, 64K or 1.5G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


def _limits(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Limits:
    names = [each.name for each in fields(Limits)]
    chosen = {}
    for item in given:
        name, _, size = item.partition("=")
        if name not in names:
            raise click.BadParameter(f"expected NAME=SIZE, with a NAME of {', '.join(names)}")
        chosen[name] = parse_size(size)
    return Limits(**chosen)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Reading:
    """How the user wants sources read."""

    strict: bool
    limits: Limits
    quiet: bool
    warn: Callable[[FitsWarning], None]
    live: dict[str, Any] = field(default_factory=dict)
    """Those of `read`'s options for live streams that were given."""

    def read(self, source: str, **options: Any) -> Pipeline:
        from fitsstream.pipeline.pipeline import read

        options = self.live | options
        return read(source, strict=self.strict, limits=self.limits, on_warning=self.warn, **options)

    def note(self, warning: FitsWarning) -> None:
        """Give a warning of the command's own. A pipeline sees to strictness for its warnings."""
        if self.strict:
            raise warning.as_error()
        self.warn(warning)

    def is_live(self, source: str) -> bool:
        """Whether the source may pause, so that output should not wait for more of it."""
        return "follow" in self.live or not os.path.isfile(0 if source == "-" else source)

    @contextmanager
    def selecting(self, source: str, names: HDUNames | None) -> Iterator[Selection]:
        """The HDUs to report on: those of --hdu, else the one in CFITSIO's brackets, else all."""
        if names is None and is_extended_name(source):
            from fitsstream.interop.cfitsio.names import translate

            names = translate(source).hdu and PICKED
        selection = Selection(() if names is None else parse_hdus(names))
        yield selection
        if message := selection.missing():
            self.note(FitsWarning("no-such-hdu", message, source))

    @contextmanager
    def with_progress(self, source: str) -> Iterator[Pipeline]:
        with progress_bar(label_of(source), self.quiet) as progress:
            yield self.read(source, on_progress=progress)


def label_of(source: str) -> str:
    """What to call a source in front of people."""
    if scheme_of(source):
        return named(source)
    return "standard input" if source == "-" else source


SECONDS = click.FloatRange(0, min_open=True)

file_gap_option = click.option(
    "--file-gap",
    type=SECONDS,
    metavar="SECONDS",
    help="End a file after this much silence behind a complete HDU.",
)


def watch_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments `watch`, `idle` and `poll`."""
    options = (
        click.option(
            "--watch", is_flag=True, help="Go on, with each new file once it is finished."
        ),
        click.option(
            "--idle", type=SECONDS, metavar="SECONDS", help="End a watch when so long idle."
        ),
        click.option(
            "--poll",
            type=SECONDS,
            metavar="SECONDS",
            help="Watch a network mount: a file is finished when it has not changed for so long.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared options, gathered in its argument `reading`."""

    @click.option("--follow", is_flag=True, help="Read a file while it grows, until it is renamed.")
    @click.option(
        "--idle",
        type=SECONDS,
        metavar="SECONDS",
        help="End a live or followed source when so long idle.",
    )
    @click.option("--resync", is_flag=True, help="Pass over damage, and report the bytes lost.")
    @file_gap_option
    @functools.wraps(command)
    def wrapper(*args: Any, reading: Reading, **kwargs: Any) -> None:
        given = {name: kwargs.pop(name) for name in ("follow", "idle", "resync", "file_gap")}
        live = {name: value for name, value in given.items() if value}
        command(*args, reading=replace(reading, live=live), **kwargs)

    return checking_options(wrapper)


def checking_options(command: Callable[..., None]) -> Callable[..., None]:
    """`reading_options`, without those for live streams."""

    @click.option("--strict", is_flag=True, help="Make every warning an error.")
    @click.option(
        "--limit",
        "limits",
        multiple=True,
        metavar="NAME=SIZE",
        callback=_limits,
        help="Change a limit: header (64M), row (1G; also a tile or a binned image), "
        "expression (100), spool (none) or message (128M).",
    )
    @click.option("-q", "--quiet", is_flag=True, help="Show no warnings and no progress.")
    @functools.wraps(command)
    def wrapper(*args: Any, strict: bool, limits: Limits, quiet: bool, **kwargs: Any) -> None:
        with warning_printer(quiet) as warn:
            command(*args, reading=Reading(strict, limits, quiet, warn), **kwargs)

    return wrapper


def each_file(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> Any:
    """The files of each folder, glob and list. One that has none fails in its turn."""

    def files(source: str) -> Iterable[object]:
        if not may_be_many(source) and not may_be_many(source.partition("[")[0]):
            return [source]
        from fitsstream.pipeline.file_lists import NoFiles, expanded

        with suppress(NoFiles):
            return expanded([source]) or [source]
        return [source]

    return tuple(each for source in given for each in files(source))


sources_argument = click.argument(
    "sources", metavar="SRC...", nargs=-1, required=True, callback=each_file
)
name_option = click.option(
    "--name",
    metavar="TEMPLATE",
    help="Name the files of a folder from their keywords, as in '{OBJECT}/{name}.fits', where "
    "{name} is the source's stem; {number} counts them.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
hdu_option = click.option(
    "--hdu", metavar="HDUS", help="Only these: indexes, EXTNAMEs, NAME:VERSION or type=KIND."
)


def for_each(sources: Iterable[str], report: Callable[[str], object]) -> int:
    """Report on each source, going on past those that fail. Gives the exit status."""
    status = 0
    for source in sources:
        try:
            if type(source) is not str:  # it was found in a folder, by a glob or in a list
                from fitsstream.pipeline.file_lists import require_present

                require_present(source)
            report(source)
        except UsageError:
            raise
        except FitsError as error:
            complain(error.locate(source=source))
            status = max(status, exit_status(error))
    return status
