"""How transports wait.

Transports are written once, as coroutines, and do all their waiting through a Runtime. This one
blocks instead of suspending, so `drive` can run them with no event loop and without importing
anyio. `fitsstream.transports.looped` has the one for asyncio and trio.
"""

from __future__ import annotations

import select
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

GRACE = 0.25
"""Seconds for which an interrupted pipeline waits for a sink to take its last bytes."""


class AsyncFile(Protocol):
    async def read(self, size: int, /) -> bytes: ...
    async def write(self, data: Any, /) -> int: ...
    async def seek(self, offset: int, whence: int = 0, /) -> int: ...
    async def tell(self) -> int: ...
    async def flush(self) -> None: ...


class Task(Protocol):
    async def stop(self) -> None:
        """Cancel the task and wait until it has cleaned up."""


class Runtime:
    """Waits by blocking the calling thread."""

    has_loop = False
    _patience: float | None = None  # milliseconds

    async def checkpoint(self) -> None:
        """Let other tasks run, and a cancellation arrive."""

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, function: Callable[..., T], *args: Any, abandon: bool = False) -> T:
        """Call something slow. With `abandon`, a cancellation does not wait for it to return."""
        return function(*args)

    async def readable(self, fd: int) -> None:
        is_readable(fd, None)

    async def writable(self, fd: int) -> None:
        poller = select.poll()
        poller.register(fd, select.POLLOUT)
        if not poller.poll(self._patience):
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

    def wrap(self, file: Any) -> AsyncFile:
        """An async face for a buffered local file."""
        return Offloaded(file, self)

    def spawn(self, function: Callable[[], Awaitable[object]], shield: bool = False) -> Task:
        """Start a task that ends with the pipeline at the latest; with `shield`, only by `stop`."""
        raise RuntimeError("a background task needs an event loop")


class Offloaded:
    """Makes each method of a blocking object awaitable. `abandon` is as for `Runtime.offload`."""

    def __init__(self, target: Any, runtime: Runtime, abandon: bool = False) -> None:
        self._abandon = abandon
        self._target = target
        self._runtime = runtime

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._target, name)
        return lambda *args: self._runtime.offload(method, *args, abandon=self._abandon)


def is_readable(fd: int, milliseconds: int | None = 0) -> bool:
    poller = select.poll()
    poller.register(fd, select.POLLIN)
    return bool(poller.poll(milliseconds))


def drive(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that waits only through the blocking Runtime."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    coroutine.close()
    raise RuntimeError("this source needs an event loop")
