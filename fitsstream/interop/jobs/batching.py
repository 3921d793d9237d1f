"""One chain of stages over many files, on local processes or on a Dask cluster.

An output is atomic, so one that exists is done. That is all the state a run keeps, and it is what
makes a task safe to run again after its worker has died.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Literal

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsError, FitsWarning, TransportError, UsageError, os_errors
from fitsstream.core.limits import Limits
from fitsstream.core.privacy import scrubbed
from fitsstream.interop.jobs.executors import on_cluster, on_processes
from fitsstream.interop.jobs.planning import (
    folders,
    is_made,
    listed,
    marks,
    outputs,
    remove_unfinished,
)
from fitsstream.pipeline.file_lists import require_present
from fitsstream.pipeline.folder import Folder
from fitsstream.pipeline.pipeline import read
from fitsstream.runtime.system import usable_cores
from fitsstream.stream.blame import in_one_line
from fitsstream.stream.plugins import FilesToShip
from fitsstream.stream.stage import Stage, settled
from fitsstream.transports.endpoints import scheme_of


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

    def __repr__(self) -> str:
        shown = (each.name for each in fields(self) if each.repr)
        return scrubbed(f"Outcome({', '.join(f'{x}={getattr(self, x)!r}' for x in shown)})")


@checked
def batch(
    sources: str | Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    stages: Stage | None = None,
    *,
    name: str | None = None,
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
        sources: A folder, a glob, "@FILE" for a list with one source a line, or the sources.
        name: Names the outputs from their keywords instead, as for a Folder.
        workers: How many local processes; by default, one for each core that it may use.
        scheduler: Instead, the address of a Dask scheduler, or a `distributed.Client`.
        overwrite: Make every output again, instead of skipping those that exist.
        on_outcome: Called with each outcome as it comes, and the number of sources.
    """
    if workers is not None and (workers < 1 or scheduler is not None):
        raise UsageError("give either a number of workers, 1 or more, or a scheduler")
    stages, given, folder = stages or Stage(), listed(sources, os.fspath(folder)), os.fspath(folder)
    folder = folder.rstrip("/") if scheme_of(folder) else os.path.abspath(folder)
    # Then the names are known only once a source has been read.
    filling = name is not None or any(step.name == "split" for step in stages._steps)
    plan = _Resumed(folder, name, overwrite) if filling else None
    pairs = folders(given, folder, name is None) if filling else outputs(given, folder)
    if not scheme_of(folder):
        with os_errors("create the folder", folder):
            os.makedirs(folder, exist_ok=True)

    outcomes: dict[str, Outcome] = {}
    makers: dict[str, str] = {}

    def record(outcome: Outcome, paths: Iterable[str] = ()) -> None:
        for path in paths:
            if (other := makers.setdefault(path, outcome.source)) != outcome.source:
                outcome = _clashed(outcome, other, path, overwrite)
        outcomes[outcome.source] = outcome
        if on_outcome is not None:
            on_outcome(outcome, len(pairs))

    for source, output in pairs:
        try:
            if not (overwrite or filling) and is_made(output):
                record(Outcome(source, output, "skipped"))
            else:
                require_present(given[source])
        except TransportError as error:
            record(Outcome(source, output, "failed", error=error))
    marked = marks(given) if filling else {}
    due = [(*pair, marked.get(pair[0], "")) for pair in pairs if pair[0] not in outcomes]
    options = {"strict": strict, "limits": limits}
    work = partial(_convert, FilesToShip(), settled(stages), plan, overwrite, options)
    if scheduler is None:
        results = on_processes(work, due, workers or usable_cores())
    else:
        results = on_cluster(work, due, scheduler)
    try:
        with closing(results):
            for (source, output, _), result in results:
                if isinstance(result, str):
                    lost = FitsError(result, source=source)
                    record(Outcome(source, output, "failed", error=lost))
                else:
                    record(*result)
    finally:
        remove_unfinished(makers if filling else (output for _, output in pairs))
    return [outcomes[source] for source, _ in pairs]


def _clashed(outcome: Outcome, other: str, path: str, overwrite: bool) -> Outcome:
    message = f"{other} and {outcome.source} both get this name"
    if not overwrite:
        return replace(outcome, status="failed", error=TransportError(message, source=path))
    warning = FitsWarning("same-name", f"{message}, and one replaces the other", path)
    return replace(outcome, warnings=(*outcome.warnings, warning))


class _Resumed(Folder):
    """Passes over the outputs of one source that an earlier run has made."""

    def __init__(self, path: str, name: str | None, overwrite: bool, mark: str = "") -> None:
        super().__init__(path, name=name)
        self._mark = mark
        self.name = name
        self.written: dict[str, bool] = {}
        self._overwrite = overwrite

    def _stem(self, source: str | None) -> str:
        return super()._stem(source) + self._mark

    def _wants(self, path: str) -> bool:
        self.written[path] = self._overwrite or path in self.written or not is_made(path)
        return self.written[path]


def _convert(
    plugins: FilesToShip,
    stages: Stage,
    plan: _Resumed | None,
    overwrite: bool,
    options: dict[str, Any],
    task: tuple[str, str, str],
) -> tuple[Outcome, list[str]]:
    """What became of a source, and the names that its outputs got from a `plan`."""
    source, output, mark = task
    plan = plan and _Resumed(output, plan.name, overwrite, mark)
    try:
        # A worker may have died between writing the file and reporting; then only that is due.
        sink = plan or (os.devnull if not overwrite and is_made(output) else output)
        if plan is None and not scheme_of(output):
            with os_errors("create the folder", folder := os.path.dirname(output)):
                os.makedirs(folder, exist_ok=True)
        report = (read(source, **options) | stages).run(sink, overwrite=overwrite)
    except Exception as error:  # one of the user's own may not pickle
        told = in_one_line(error) or FitsError(repr(error))
        if plan and told.source in plan.written and told.message.startswith("the file exists"):
            # It did not when the name was chosen, so another worker has taken it.
            told = TransportError(
                f"{source} and another source both get this name", source=told.source
            )
        return Outcome(source, output, "failed", error=told.locate(source=source)), []
    paths = [] if plan is None else [*plan.written]
    done = report.files and (plan is None or any(plan.written.values()))
    warnings = tuple(each for each in report.warnings if each.code != "no-output")
    status: Literal["done", "skipped"] = "done" if done else "skipped"
    output = paths[0] if paths else output
    return Outcome(source, output, status, report.hdus, report.bytes, warnings), paths
