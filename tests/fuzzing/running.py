"""Running a target in a process of its own, under caps on memory and time.

An input follows from its target and its number alone, so one that kills the process can be made
again by the parent, and anyone can replay it.
"""

import faulthandler
import multiprocessing
import os
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import chdir
from dataclasses import dataclass, field
from pathlib import Path

import fitsstream as fs

MEMORY = 512 << 20
"""Address space that a target may add. It is capped only on Linux."""
PATIENCE = 3.0
"""Seconds of processor time for one input. One that waits is given ten times that on the clock."""


@dataclass
class Totals:
    inputs: int = 0
    refused: int = 0
    seconds: float = 0
    findings: Counter = field(default_factory=Counter)
    """How often each kind was met."""
    examples: dict = field(default_factory=dict)
    """For each kind, the number of its first input and the traceback."""

    def found(self, kind, number, details):
        self.findings[kind] += 1
        self.examples.setdefault(kind, (number, details))


class Hang(BaseException):
    """Not an Exception, so that nothing under test can swallow it."""


def case_of(target, number):
    return target(random.Random(f"{target.__name__} {number}"))


def _hang(*_):
    raise Hang


def _cap():
    if (status := Path("/proc/self/statm")).exists():
        most = int(status.read_text().split()[0]) * resource.getpagesize() + MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (most, resource.getrlimit(resource.RLIMIT_AS)[1]))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, _hang)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    warnings.simplefilter("error", RuntimeWarning)
    faulthandler.enable(sys.__stderr__)


def _kind(error):
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if frame.filename.startswith(os.path.dirname(fs.__file__))]
    place = (ours or frames)[-1]
    return f"{type(error).__name__} in {Path(place.filename).name}:{place.lineno}"


def _accepted(case):
    signal.setitimer(signal.ITIMER_REAL, 10 * PATIENCE)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        case.run()
    except fs.FitsError as error:
        if isinstance(error.__context__, MemoryError | RuntimeWarning):
            raise error.__context__ from None
        return False
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_REAL, 0)
    return True


def _work(target, numbers, seconds, current, results):
    _cap()
    totals, deadline = Totals(), time.monotonic() + seconds
    for number in numbers:
        current.value = number
        case = case_of(target, number)
        try:
            totals.refused += not _accepted(case)
        except (Exception, Hang) as error:
            totals.found(_kind(error), number, traceback.format_exc())
        totals.inputs += 1
        if time.monotonic() > deadline:
            break
    results.send(totals)


def fuzz(target, numbers, seconds=float("inf")):
    """Try these inputs until the time is up. A crash ends the run, and is its one finding."""
    context = multiprocessing.get_context("fork")
    current, (ours, theirs) = context.RawValue("q", numbers[0]), context.Pipe(duplex=False)
    case_of(target, numbers[0])  # builds the seeds here, where they are kept
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, chdir(folder), ours:
        arguments = (target, numbers, seconds, current, theirs)
        child = context.Process(target=_work, args=arguments, daemon=True)
        child.start()
        theirs.close()
        try:
            totals = ours.recv()
        except EOFError:
            child.join()
            totals = Totals(inputs=numbers.index(current.value) + 1)
            totals.found(f"exit status {child.exitcode}", current.value, "The process died.\n")
        child.join()
    totals.seconds = time.monotonic() - began
    return totals
