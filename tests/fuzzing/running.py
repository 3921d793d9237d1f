"""Running a target in a process of its own, under caps on memory and time.

An input follows from its target and its seed alone, so one that kills the process can be made
again by the parent, and anyone can replay it. A seed is a number, or bytes that atheris chose.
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
from ast import literal_eval
from collections import Counter
from contextlib import chdir
from dataclasses import dataclass, field
from pathlib import Path

import fitsstream as fs
from tests.fuzzing.guidance import LONGEST, Steered, guided

MEMORY = 512 << 20
"""Address space that a target may add. It is capped only on Linux."""
RESIDENT = 128 << 20
"""Memory that one input may add to the most that has been in use."""
PATIENCE = 3.0
"""Seconds of processor time for one input. It may wait, doing nothing, for ten times as long."""
_STIRRING = 0.002
"""Seconds of processor time in such a wait that show a busy machine, and not a stuck input."""


@dataclass
class Totals:
    inputs: int = 0
    refused: int = 0
    seconds: float = 0
    """Of processor time."""
    findings: Counter = field(default_factory=Counter)
    """How often each kind was met."""
    examples: dict = field(default_factory=dict)
    """For each kind, the seed of its first input and the traceback."""

    def found(self, kind, seed, details):
        self.findings[kind] += 1
        self.examples.setdefault(kind, (seed, details))


class Hang(BaseException):
    """Not an Exception, so that nothing under test can swallow it."""


def case_of(target, seed):
    steered = isinstance(seed, bytes)
    return target(Steered(seed) if steered else random.Random(f"{target.__name__} {seed}"))


def _hang(*_):
    raise Hang


def _cap():
    if (status := Path("/proc/self/statm")).exists():
        most = int(status.read_text().split()[0]) * resource.getpagesize() + MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (most, resource.getrlimit(resource.RLIMIT_AS)[1]))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, _hang)
    signal.signal(signal.SIGVTALRM, signal.SIG_DFL)  # a loop in C never gets to a handler
    warnings.simplefilter("error", RuntimeWarning)
    faulthandler.enable(sys.__stderr__)


def _kind(error):
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if frame.filename.startswith(os.path.dirname(fs.__file__))]
    place = (ours or frames)[-1]
    return f"{type(error).__name__} in {Path(place.filename).name}:{place.lineno}"


def _peak():
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return most if sys.platform == "darwin" else most << 10


def _accepted(case):
    spent, before = [time.process_time()], _peak()

    def look(*_):
        spent.append(time.process_time())
        if spent[-1] - spent[-2] < _STIRRING:
            raise Hang

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 10 * PATIENCE, 10 * PATIENCE)
    signal.setitimer(signal.ITIMER_VIRTUAL, 10 * PATIENCE)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        case.run()
    except fs.FitsError as error:
        if isinstance(error.__context__, MemoryError | RuntimeWarning):
            raise error.__context__ from None
        return False
    finally:
        for timer in (signal.ITIMER_PROF, signal.ITIMER_VIRTUAL, signal.ITIMER_REAL):
            signal.setitimer(timer, 0)
        if (added := _peak() - before) > RESIDENT:
            raise MemoryError(f"it took {added >> 20} MiB")
    return True


def _work(target, seeds, seconds, drive, current, results):
    _cap()
    totals, began = Totals(), time.process_time()

    def attempt(seed):
        current.value = repr((totals.inputs + 1, seed)).encode()
        case = case_of(target, seed)
        try:
            totals.refused += not _accepted(case)
        except (Exception, Hang) as error:
            totals.found(_kind(error), seed, traceback.format_exc())
        totals.inputs += 1
        totals.seconds = time.process_time() - began
        if totals.inputs == len(seeds) or totals.seconds > seconds:
            results.send(totals)
            os._exit(0)  # there is no other way out of atheris

    if drive is not None:
        drive(attempt)
    for seed in seeds:
        attempt(seed)


def fuzz(target, seeds, seconds=float("inf"), corpus=None):
    """Try these inputs until the time is up. A crash ends the run, and is its one finding.

    With a `corpus` folder, atheris chooses as many inputs in their place.
    """
    context = multiprocessing.get_context("fork")
    current, (ours, theirs) = context.RawArray("c", 5 * LONGEST), context.Pipe(duplex=False)
    case_of(target, seeds[0])  # builds the seed files here, where they are kept
    drive = None if corpus is None else guided(corpus, seeds[0])
    with tempfile.TemporaryDirectory() as folder, chdir(folder), ours:
        arguments = (target, seeds, seconds, drive, current, theirs)
        child = context.Process(target=_work, args=arguments, daemon=True)
        child.start()
        theirs.close()
        try:
            totals = ours.recv()
        except EOFError:
            child.join()
            if not current.value:
                raise SystemExit("the fuzzer did not start") from None
            count, seed = literal_eval(current.value.decode())
            totals = Totals(inputs=count)
            totals.found(f"exit status {child.exitcode}", seed, "The process died.\n")
        child.join()
    return totals
