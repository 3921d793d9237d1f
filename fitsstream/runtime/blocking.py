"""How to wait with no event loop.

Transports and stages are written once, as coroutines, and do all their waiting through a Runtime.
This one blocks instead of suspending, so `drive` can run them without importing anyio, which saves
a third of a short command's time. `looped` has the one for asyncio and trio.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, Protocol, TypeVar

from fitsstream.runtime import system
from fitsstream.runtime.pool import Job, Lane

T = TypeVar("T")
Result = TypeVar("Result", covariant=True)

GRACE = 0.25
"""Seconds for which an interrupted pipeline waits for a sink to take its last bytes."""
WAKING = 0.5
"""Seconds after which an endless wait is broken off and begun again.

Python handles a signal only once the main thread runs, and the system may give it to any thread:
it often does so with the one that ends a suspended job, as by Ctrl-Z and `kill %1`.
"""


class AsyncFile(Protocol):
    async def read(self, size: int, /) -> bytes: ...
    async def write(self, data: Any, /) -> int: ...
    async def seek(self, offset: int, whence: int = 0, /) -> int: ...
    async def tell(self) -> int: ...
    async def flush(self) -> None: ...


class Task(Protocol[Result]):
    async def result(self) -> Result: ...

    async def stop(self) -> None:
        """Cancel the task and wait until it has cleaned up."""


class Signal(Protocol):
    """Wakes whoever waits for a change of state, and who then checks for it."""

    def wake(self) -> None: ...
    async def wait(self) -> None: ...


class Stopped(BaseException):
    """Unwinds blocking code whose task has been stopped."""


_current = threading.local()  # has `task` in a thread that runs one


class JobTask(Generic[T]):
    """A job of the pool as a Task."""

    def __init__(self, runtime: Runtime, job: Job[T]) -> None:
        self._runtime, self._job = runtime, job

    async def result(self) -> T:
        await self._runtime.finished(self._job)
        return self._job.result()

    async def stop(self) -> None:
        if not self._job.withdraw():
            await self._runtime.finished(self._job, shield=True)


class _ThreadTask(JobTask[T]):
    """A coroutine on a thread. It stops at its next checkpoint, so it must never wait on a pipe."""

    def __init__(self, runtime: Runtime, function: Callable[[], Awaitable[T]]) -> None:
        self.stopped = False
        super().__init__(runtime, Lane().submit(self._run, function))

    def _run(self, function: Callable[[], Awaitable[T]]) -> T:
        _current.task = self
        try:
            return drive(function())
        finally:
            del _current.task

    async def stop(self) -> None:
        self.stopped = True
        await super().stop()


class ThreadSignal:
    """For one thread to wait on. A wake that comes before the wait is kept for it."""

    def __init__(self) -> None:
        self._asleep = threading.Lock()

    def wake(self) -> None:
        if self._asleep.locked():
            with suppress(RuntimeError):  # another thread woke it first
                self._asleep.release()

    async def wait(self) -> None:
        self._asleep.acquire()


class Runtime:
    """Waits by blocking the calling thread."""

    has_loop = False
    _patience: float | None = None  # milliseconds

    async def checkpoint(self) -> None:
        """Let other tasks run, and a cancellation arrive."""
        if (task := getattr(_current, "task", None)) and task.stopped:
            raise Stopped

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, function: Callable[..., T], *args: Any, abandon: bool = False) -> T:
        """Call something slow. With `abandon`, a cancellation does not wait for it to return."""
        return function(*args)

    async def finished(self, job: Job[Any], shield: bool = False) -> None:
        """Wait for a job of the pool; with `shield`, even if the task has been cancelled."""
        job.wait()

    def signal(self) -> Signal:
        return ThreadSignal()

    async def readable(self, fd: int) -> None:
        while not system.is_ready(fd, 1000 * WAKING):
            pass

    async def writable(self, fd: int) -> None:
        while not system.is_ready(fd, self._patience or 1000 * WAKING, writing=True):
            if self._patience:
                raise TimeoutError("the reader has stalled")

    @contextmanager
    def grace(self) -> Iterator[None]:
        """A block that runs after an interruption, and in which a stalled sink is given up."""
        self._patience = 1000 * GRACE
        try:
            yield
        finally:
            self._patience = None

    async def close(self, closable: Any) -> None:
        """Await its `aclose`, even if the task has been cancelled."""
        await closable.aclose()

    def spawn(
        self, function: Callable[[], Awaitable[T]], shield: bool = False, awaited: bool = False
    ) -> Task[T]:
        """Start a task that ends with the pipeline at the latest; with `shield`, only by `stop`.

        On an event loop its error stops the pipeline at once, unless its result is to be `awaited`.
        """
        return _ThreadTask(self, function)


class Offloaded:
    """Makes each method of a blocking object awaitable. `abandon` is as for `Runtime.offload`."""

    def __init__(self, target: Any, runtime: Runtime, abandon: bool = False) -> None:
        self._abandon = abandon
        self._target = target
        self._runtime = runtime

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._target, name)
        return lambda *args: self._runtime.offload(method, *args, abandon=self._abandon)


def drive(awaitable: Awaitable[T]) -> T:
    """Run a coroutine that waits only through the blocking Runtime."""
    coroutine: Any = awaitable
    try:
        coroutine.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    coroutine.close()
    raise RuntimeError("something that needs an event loop was run without one")
