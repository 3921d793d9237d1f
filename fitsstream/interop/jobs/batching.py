"""One chain of stages over many files, on local processes or on a Dask cluster.

An output is atomic, so one that exists is done. That is all the state a run keeps, and it is what
makes a task safe to run again after its worker has died.
"""

from __future__ import annotations

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsError, FitsWarning, UsageError, os_errors
from fitsstream.core.limits import Limits
from fitsstream.interop.jobs.executors import on_cluster, on_processes
from fitsstream.pipeline.pipeline import read
from fitsstream.runtime.pool import usable_cores
from fitsstream.stream.stage import Stage, settled
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.files import unfinished_stem
from fitsstream.transports.text import read_text


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one file."""

    source: str
    output: str
    status: Literal["done", "skipped", "failed"]
    hdus: int = 0
    bytes: int = 0
    warnings: tuple[FitsWarning, ...] = field(default=(), repr=False)
    error: FitsError | None = None


@checked
def batch(
    sources: str | Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    stages: Stage | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    strict: bool = False,
    limits: Limits | None = None,
    on_outcome: Callable[[Outcome, int], object] | None = None,
) -> list[Outcome]:
    """Put each source through the stages, into a file of its name in `folder`. This blocks.

    A file that fails is reported, and the rest go on. The outcomes are in the sources' order.

    Args:
        sources: A glob, "@FILE" for a list with one source a line, or the sources themselves.
        workers: How many local processes; by default, one for each core that it may use.
        scheduler: Instead, the address of a Dask scheduler, or a `distributed.Client`.
        overwrite: Make every output again, instead of skipping those that exist.
        on_outcome: Called with each outcome as it comes, and the number of sources.
    """
    if workers is not None and (workers < 1 or scheduler is not None):
        raise UsageError("give either a number of workers, 1 or more, or a scheduler")
    folder = os.fspath(folder)
    pairs = _outputs(_listed(sources), folder)
    if not scheme_of(folder):
        with os_errors("create the folder", folder):
            os.makedirs(folder, exist_ok=True)

    outcomes: dict[tuple[str, str], Outcome] = {}

    def record(outcome: Outcome) -> None:
        outcomes[outcome.source, outcome.output] = outcome
        if on_outcome is not None:
            on_outcome(outcome, len(pairs))

    for pair in pairs:
        if not overwrite and _exists(pair[1]):
            record(Outcome(*pair, "skipped"))
    due = [pair for pair in pairs if pair not in outcomes]
    work = partial(
        _convert, settled(stages or Stage()), overwrite, {"strict": strict, "limits": limits}
    )
    if scheduler is None:
        results = on_processes(work, due, workers or usable_cores())
    else:
        results = on_cluster(work, due, scheduler)
    try:
        with closing(results):
            for pair, result in results:
                if isinstance(result, str):
                    result = Outcome(*pair, "failed", error=FitsError(result, source=pair[0]))
                record(result)
    finally:
        _remove_unfinished(folder, [output for _, output in pairs])
    return [outcomes[pair] for pair in pairs]


def _listed(sources: str | Iterable[str | os.PathLike[str]]) -> list[str]:
    if not isinstance(sources, str | os.PathLike):
        return [os.fspath(each) for each in sources]
    pattern = os.fspath(sources)
    if pattern.startswith("@"):
        found = list(_lines(read_text(pattern[1:])))
    elif scheme_of(pattern):
        from fitsstream.transports.net.stores import expand

        found = expand(pattern)
    else:
        matches = glob.glob(os.path.expanduser(pattern), recursive=True)
        found = [pattern] if os.path.isfile(pattern) else sorted(filter(os.path.isfile, matches))
    if not found:
        raise UsageError(f"{pattern} names no files")
    return found


def _lines(text: str) -> Iterator[str]:
    for line in map(str.strip, text.split("\n")):
        if line and not line.startswith("#"):
            # File managers and spreadsheets put paths in quotes.
            yield line[1:-1] if re.fullmatch(r"""(["']).+\1""", line) else line


def _outputs(sources: list[str], folder: str) -> list[tuple[str, str]]:
    """Each source with its output, as paths that mean the same in any process."""
    by_name: defaultdict[str, list[str]] = defaultdict(list)
    for source in dict.fromkeys(
        each if scheme_of(each) else os.path.abspath(each) for each in sources
    ):
        by_name[
            os.path.basename(re.split("[?#]", source)[0] if scheme_of(source) else source)
        ].append(source)
    folder = folder.rstrip("/") if scheme_of(folder) else os.path.abspath(folder)
    for name, (first, *others) in by_name.items():
        if others:
            raise UsageError(f"{first} and {others[0]} would both be written as {name}")
        if name in ("", ".", ".."):
            raise UsageError(f"{first} has no name to give its output")
        if os.path.realpath(first) == os.path.realpath(f"{folder}/{name}"):
            raise UsageError(f"{first} would be its own output; choose another folder")
    return [(first, f"{folder}/{name}") for name, (first,) in by_name.items()]


def _exists(output: str) -> bool:
    if not scheme_of(output):
        return os.path.exists(output)
    from fitsstream.transports.net.stores import exists

    return exists(output)


def _convert(
    stages: Stage, overwrite: bool, options: dict[str, Any], pair: tuple[str, str]
) -> Outcome:
    source, output = pair
    try:
        # A worker may have died between writing the file and reporting; then only that is due.
        sink = os.devnull if not overwrite and _exists(output) else output
        report = (read(source, **options) | stages).run(sink, overwrite=overwrite)
    except FitsError as error:
        return Outcome(source, output, "failed", error=error.locate(source=source))
    except Exception as error:  # from the user's own stage, which may not pickle
        return Outcome(source, output, "failed", error=FitsError(repr(error), source=source))
    return Outcome(source, output, "done", report.hdus, report.bytes, report.warnings)


def _remove_unfinished(folder: str, outputs: list[str]) -> None:
    """A worker that was killed leaves the hidden file that it was writing."""
    stems = {unfinished_stem(os.path.basename(output)) for output in outputs}
    with suppress(OSError):
        for name in os.listdir(folder):
            if name.endswith(".part") and name.rsplit(".", 2)[0] in stems:
                os.unlink(os.path.join(folder, name))
