"""A batch that goes on: each file of a watched folder through the stages, on local processes.

A worker makes the outputs of a file in a hidden folder. Only this process gives them their names
and keeps the record, so workers never race for a name, and a kill leaves nothing half done.
"""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fitsstream.core.errors import (
    FitsError,
    FitsWarning,
    StageError,
    TransportError,
    UsageError,
    os_errors,
)
from fitsstream.core.limits import Limits
from fitsstream.interop.jobs.batching import Outcome
from fitsstream.interop.jobs.executors import Workers
from fitsstream.interop.jobs.planning import output_name
from fitsstream.live.folders.arrivals import Arrival, Copy
from fitsstream.live.folders.record import FOR_THIS_RUN, Record, place_for
from fitsstream.live.folders.scope import Scope
from fitsstream.live.folders.watcher import Watcher
from fitsstream.pipeline.feeds import Delivery, Held
from fitsstream.pipeline.folder import Folder, make_way, split_suffixes
from fitsstream.pipeline.keeping import kept_aside, placed, sync_files
from fitsstream.pipeline.pipeline import read
from fitsstream.runtime import stopping
from fitsstream.stream.blame import in_one_line
from fitsstream.stream.plugins import FilesToShip
from fitsstream.stream.stage import Stage, settled
from fitsstream.transports.endpoints import scheme_of

_REFUSED = 1
"""A turn that is done only when a file has got through: a mistyped chain must not use any up."""


@dataclass(frozen=True, slots=True)
class Job:
    """What is to be done with each file."""

    folder: str
    stages: Stage
    name: str | None
    overwrite: bool
    strict: bool
    limits: Limits


class _Task(NamedTuple):
    arrival: Arrival
    name: str
    """Of the output, unless the stages or a template choose."""
    bench: str
    """Where the outputs are made."""


class _Made(NamedTuple):
    digest: str | None
    outcome: Outcome | None = None
    """None if the file is the one that was taken before."""
    names: tuple[str, ...] = ()


def watch_batch(
    pattern: str,
    job: Job,
    *,
    workers: int,
    poll: float | None,
    idle: float | None,
    on_outcome: Callable[[Outcome], object],
    on_warning: Callable[[FitsWarning], object],
) -> None:
    """Blocks until it has been idle, or a signal asks it to stop."""
    Folder(job.folder, name=job.name)  # which refuses what cannot be
    folder = job.folder.rstrip("/") if scheme_of(job.folder) else os.path.abspath(job.folder)
    job = replace(job, folder=folder, stages=settled(job.stages))
    scope = Scope(pattern, [folder])
    place = place_for(scope, [folder])
    assert place is not None
    benches = f"{place.removesuffix('.sqlite')}.work"
    with ExitStack() as stack:
        stack.enter_context(stopping.heeded())
        record = stack.enter_context(closing(Record(place)))
        stack.callback(clear := partial(shutil.rmtree, benches, ignore_errors=True))
        clear()
        watcher = stack.enter_context(closing(Watcher(scope, record, poll, on_warning)))
        work = partial(_make, FilesToShip(), job)
        pool = stack.enter_context(closing(Workers[_Task](work, workers, standing=True)))
        filing = _Filing(job, record, on_outcome)
        in_hand: set[str] = set()
        since = time.monotonic()
        while not (is_stopping := stopping.is_asked()) or in_hand:
            while not is_stopping and len(in_hand) < workers and (arrival := watcher.take(in_hand)):
                name = os.path.basename(arrival.path) if scope.is_glob else arrival.within
                in_hand.add(arrival.within)
                pool.submit(
                    _Task(arrival, output_name(name), os.path.join(benches, os.urandom(8).hex()))
                )
            if in_hand or watcher.is_busy:
                since = time.monotonic()
            elif idle is not None and time.monotonic() - since >= idle:
                break
            is_taking = not is_stopping and len(in_hand) < workers
            if result := pool.next(watcher.pause, watcher.fd) if is_taking else pool.next():
                task, made = result
                in_hand.remove(task.arrival.within)
                if made is None:
                    watcher.again(task.arrival)
                else:
                    filing.finish(task, made)
                shutil.rmtree(task.bench, ignore_errors=True)
                since = time.monotonic()


class _Filing:
    """Names the outputs of each file, and only then records it as done."""

    def __init__(self, job: Job, record: Record, report: Callable[[Outcome], object]) -> None:
        self._job, self._record, self._report = job, record, report
        self._has_passed = False
        self._numbers: dict[str, int] = {}

    def finish(self, task: _Task, made: _Made | str) -> None:
        arrival, job = task.arrival, self._job
        if isinstance(made, str):
            error = FitsError(made, source=arrival.path)
            made = _Made(None, Outcome(arrival.path, job.folder, "failed", error=error))
        if (outcome := made.outcome) is None:
            self._record.restamp(arrival.within, arrival.stamp)
            return
        is_wanted = outcome.status == "done"
        try:
            outcome = self._published(task, made, outcome)
        except TransportError as error:
            outcome = replace(outcome, status="failed", error=error)
        fault = outcome.error
        if fault and (job.strict or isinstance(fault, UsageError)):
            raise fault
        if made.digest is None or isinstance(fault, TransportError):
            turn = FOR_THIS_RUN  # it is no fault of the file's, and may have been mended by then
        else:
            turn = _REFUSED if isinstance(fault, StageError) else 0
        self._record.take(arrival.within, arrival.stamp, made.digest, turn)
        self._has_passed |= fault is None and is_wanted
        self._record.done(_REFUSED if self._has_passed else 0)
        self._report(outcome)

    def _published(self, task: _Task, made: _Made, outcome: Outcome) -> Outcome:
        paths, is_new = [], False
        for number, name in enumerate(made.names):
            temporary = os.path.join(task.bench, name)
            make_way(self._job.folder, name)
            path, inode = os.path.join(self._job.folder, name), os.stat(temporary).st_ino
            if self._job.overwrite:
                with os_errors("write", path):
                    os.replace(temporary, path)
            else:
                attempt = self._record.output(task.arrival.within, made.digest or "", number)
                first = self._numbers.pop(wanted := path, 1)
                path, last = placed(temporary, *split_suffixes(path), first, attempt)
                if last > 1:  # so that a name which comes all night is not sought from 1 each time
                    self._numbers = dict([*self._numbers.items(), (wanted, last + 1)][-100:])
            paths.append(path)
            is_new |= _inode(path) in (inode, None)
        sync_files(paths)
        if not paths:
            return outcome
        return replace(outcome, output=paths[0], status="done" if is_new else "skipped")


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def _make(plugins: FilesToShip, job: Job, task: _Task) -> _Made | None:
    """In a worker. None if the file has changed meanwhile."""
    source = task.arrival.path
    failed = partial(Outcome, source, f"{job.folder}/{task.name}", "failed")
    try:
        copy = task.arrival.copy(job.limits.spool)
    except FitsError as error:
        return _Made(None, failed(error=error))
    if copy is None:
        return None
    with closing(copy):
        if copy.fault is not None:
            return _Made(None, failed(error=FitsError(copy.fault, source=source)))
        if copy.digest == task.arrival.known:
            return _Made(copy.digest)
        try:
            return _converted(job, task, copy)
        except Exception as error:  # one of the user's own may not pickle
            told = (in_one_line(error) or FitsError(repr(error))).locate(source=source)
        told.source = told.source and told.source.replace(task.bench, job.folder)
        try:
            if not (job.strict or isinstance(told, UsageError | TransportError)) and (
                place := kept_aside(Delivery(source, copy.content), [job.folder])
            ):
                told.message += f"; the file is kept as {place}"
        except TransportError as error:
            told = error
        return _Made(copy.digest, failed(error=told))


def _converted(job: Job, task: _Task, copy: Copy) -> _Made:
    source, is_local = task.arrival.path, not scheme_of(job.folder)
    top = task.bench if is_local else job.folder
    sink: str | Folder = f"{top}/{task.name}"
    if job.name is not None:
        sink = Folder(top, name=job.name)
    elif any(step.name == "split" for step in job.stages._steps):
        sink = Folder(os.path.dirname(f"{top}/{task.name}"))
    elif is_local:
        make_way(top, task.name)
    pipeline = read(Held(source, copy.content), strict=job.strict, limits=job.limits) | job.stages
    report = pipeline.run(sink, overwrite=job.overwrite)
    paths = sorted(str(path) for path in Path(task.bench).rglob("*") if path.is_file())
    sync_files(paths)
    warnings = tuple(
        replace(each, source=each.source and each.source.replace(task.bench, job.folder))
        for each in report.warnings
        if each.code != "no-output"
    )
    output = sink if isinstance(sink, str) else sink._path
    outcome = Outcome(
        source,
        output.replace(task.bench, job.folder),
        "done" if report.files else "skipped",
        report.hdus,
        report.bytes,
        warnings,
    )
    return _Made(copy.digest, outcome, tuple(os.path.relpath(each, top) for each in paths))
