"""Threads for work that releases the GIL, under either Runtime.

concurrent.futures would do, but it imports logging, which a short command would feel.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, Self, TypeVar

from fitsstream.transports.runtime import Runtime

T = TypeVar("T")


def usable_cores() -> int:
    """A cluster's scheduler may allow a job only a few of the machine's cores."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Job(Generic[T]):
    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._done = threading.Event()
        self._error: BaseException | None = None

    def run(self) -> None:
        try:
            self._value = self._function()
        except BaseException as error:
            self._error = error
        del self._function  # and with it, the input that it holds
        self._done.set()

    def result(self) -> T:
        self._done.wait()
        if self._error is not None:
            raise self._error
        return self._value

    async def wait(self, runtime: Runtime) -> T:
        """`result`, without blocking an event loop."""
        return self.result() if self._done.is_set() else await runtime.offload(self.result)


class Workers:
    """Starts jobs in the order given. The caller bounds how many are waiting."""

    def __init__(self, count: int) -> None:
        self._jobs: SimpleQueue[Job[Any] | None] = SimpleQueue()
        self._closed = False
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None and not self._closed:
            job.run()

    def submit(self, function: Callable[[], T]) -> Job[T]:
        self._jobs.put(job := Job(function))
        return job

    def close(self) -> None:
        """Wait for the jobs that are running, and forget the rest."""
        self._closed = True
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
