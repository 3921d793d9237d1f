"""The process's one pool of threads, and the one way onto them: `Lane.submit`.

A lane limits how many of its jobs run at once, and starts them in order. The threads belong to no
lane: one is started when a job may run and none is idle. Idle ones are kept only while a pipeline
runs, so a program that has finished with fitsstream has none.

concurrent.futures would import logging, which a short command would feel.
"""

from __future__ import annotations

import contextvars
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from fitsstream.runtime import system

T = TypeVar("T")

_IDLE = 10.0  # seconds for which a thread waits for another job


def _taken_lock() -> threading.Lock:
    (lock := threading.Lock()).acquire()
    return lock


class Job(Generic[T]):
    def __init__(self, lane: Lane, function: Callable[..., T], args: tuple[Any, ...]) -> None:
        self.done = False
        self._lane = lane
        self._call: Any = contextvars.copy_context(), function, args
        self._ended = _taken_lock()
        self._error: BaseException | None = None
        self._listeners: list[Callable[[], object]] = []

    def wait(self) -> None:
        if not self.done:
            with self._ended:
                pass

    def result(self) -> T:
        self.wait()
        if self._error is not None:
            raise self._error
        return self._value

    def listen(self, listener: Callable[[], object]) -> bool:
        """Have its thread call this when it is done; or say that it is done already."""
        with _pool.lock:
            self._listeners.append(listener)
            return not self.done

    def withdraw(self) -> bool:
        """Take it back if it has not begun, and say so."""
        with _pool.lock:
            if waiting := self in self._lane._waiting:
                self._lane._waiting.remove(self)
                self._error, self.done = RuntimeError("the job was withdrawn"), True
        return waiting

    def _run(self) -> None:
        (context, function, args), self._call = self._call, None  # so that its input can go
        if sniffio := sys.modules.get("sniffio"):  # or the thread would pass for the event loop
            context.run(sniffio.current_async_library_cvar.set, None)
        try:
            self._value: T = context.run(function, *args)
        except BaseException as error:
            self._error = error


class Lane:
    """Work that may block for ever takes a lane of its own, so that it holds up nothing else."""

    def __init__(self, width: int = 1) -> None:
        self.width = width
        self._running = 0
        self._waiting: deque[Job[Any]] = deque()

    def submit(self, function: Callable[..., T], *args: Any) -> Job[T]:
        """The caller bounds how many of its jobs are waiting."""
        job = Job(self, function, args)
        with _pool.lock:
            if self._running >= self.width:
                self._waiting.append(job)
                return job
            if _pool.idle:
                _pool.idle.pop().give(job)
            else:
                _Worker(job).start()
            self._running += 1
        return job


class _Worker(threading.Thread):
    def __init__(self, job: Job[Any]) -> None:
        super().__init__(name="fitsstream worker", daemon=True)
        self._job: Job[Any] | None = job
        self._given = _taken_lock()

    def give(self, job: Job[Any] | None) -> None:
        """Wake it, with None to end it."""
        self._job = job
        self._given.release()

    def run(self) -> None:
        while self._job is not None:
            if self._work() and not self._given.acquire(timeout=_IDLE):
                with _pool.lock:
                    if self in _pool.idle:
                        _pool.idle.remove(self)
                        return
                self._given.acquire()  # it was given something just then

    def _work(self) -> bool:
        """Do the job, and say whether to wait for another. It is idle before the job is done."""
        job = self._job
        assert job is not None
        job._run()
        with _pool.lock:
            self._job = job._lane._waiting.popleft() if job._lane._waiting else None
            job._lane._running -= self._job is None
            if idle := self._job is None and _pool.users > 0:
                _pool.idle.append(self)
            job.done = True
        job._ended.release()
        for listener in job._listeners:
            listener()
        return idle


class _Pool:
    """As a context manager, a use of the pool, during which idle threads are kept."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # the collector may close a pipeline at any moment
        self.idle: list[_Worker] = []
        self.users = 0

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users or not self.idle:
                return
            leaving, self.idle = self.idle, []
            for worker in leaving:
                worker.give(None)
        for worker in leaving:
            if worker is not threading.current_thread() and not sys.is_finalizing():
                worker.join()

    def forget_threads(self) -> None:
        """A child of a fork has none of them."""
        self.lock, self.idle = threading.RLock(), []
        for lane in (CALLS, CORES):
            lane._running, lane._waiting = 0, deque()


in_use = _pool = _Pool()

CALLS = Lane(40)
"""For calls that wait on a disk or a library, and do return."""
CORES = Lane(system.usable_cores())
"""For computing that releases the GIL."""

system.after_fork(_pool.forget_threads)
