"""The Runtime for asyncio and trio, and the one task group of a running pipeline.

A generator must not yield inside a task group, so generators that need a task (read-ahead, merge)
start it in this group, which the pipeline's context manager owns.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any, TypeVar, cast

import anyio
import anyio.lowlevel
import anyio.to_thread
from anyio.abc import TaskGroup

from fitsstream.transports.runtime import GRACE, AsyncFile, Runtime, Task

T = TypeVar("T")


class _Task:
    def __init__(self, shield: bool) -> None:
        self._scope = anyio.CancelScope(shield=shield)
        self._done = anyio.Event()

    async def run(self, function: Callable[[], Awaitable[object]]) -> None:
        try:
            with self._scope:
                await function()
        finally:
            self._done.set()

    async def stop(self) -> None:
        self._scope.cancel()
        with anyio.CancelScope(shield=True):
            await self._done.wait()


async def in_thread(function: Callable[..., T], *args: Any) -> T:
    """Call a function in a thread that no cancellation leaves running."""
    running, wanted = threading.Lock(), True

    def call() -> Any:
        with running:
            return function(*args) if wanted else None

    try:
        return cast(T, await anyio.to_thread.run_sync(call))
    except asyncio.CancelledError:
        # anyio holds back its own cancellations, but not `Task.cancel`. The caller is about
        # to close what the thread uses.
        wanted = False
        if running.locked():
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(call)
        raise


class Looped(Runtime):
    """Waits by suspending."""

    has_loop = True

    def __init__(self, group: TaskGroup) -> None:
        self._group = group

    async def checkpoint(self) -> None:
        await anyio.lowlevel.checkpoint()

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def offload(self, function: Callable[..., T], *args: Any, abandon: bool = False) -> T:
        if abandon:
            return await anyio.to_thread.run_sync(function, *args, abandon_on_cancel=True)
        return await in_thread(function, *args)

    async def readable(self, fd: int) -> None:
        await anyio.wait_readable(fd)

    async def writable(self, fd: int) -> None:
        await anyio.wait_writable(fd)

    @contextmanager
    def grace(self) -> Iterator[None]:
        with anyio.move_on_after(GRACE, shield=True):
            yield

    async def close(self, closable: Any) -> None:
        with anyio.CancelScope(shield=True):
            await closable.aclose()

    def wrap(self, file: Any) -> AsyncFile:
        if anyio.get_cancelled_exc_class() is not asyncio.CancelledError:
            return cast(AsyncFile, anyio.wrap_file(file))  # aiofiles cannot run under trio
        import aiofiles.threadpool

        wrap: Any = aiofiles.threadpool.wrap
        return cast(AsyncFile, wrap(file, loop=asyncio.get_running_loop()))

    def spawn(self, function: Callable[[], Awaitable[object]], shield: bool = False) -> Task:
        task = _Task(shield)
        self._group.start_soon(task.run, function)
        return task


@asynccontextmanager
async def open_runtime() -> AsyncIterator[Looped]:
    """A Runtime whose tasks end with the block. Errors leave it bare, not in a group."""
    failure = None
    try:
        async with anyio.create_task_group() as group:
            yield Looped(group)
            group.cancel_scope.cancel()
    except BaseExceptionGroup as errors:
        failure = first_error(errors)
    if failure is not None:
        raise failure


def first_error(errors: BaseExceptionGroup[BaseException]) -> BaseException:
    """The error to raise in place of a group, with the others as notes."""
    first, *others = (
        first_error(error) if isinstance(error, BaseExceptionGroup) else error
        for error in errors.exceptions
    )
    for other in others:
        if other is not first:
            first.add_note(f"also: {other!r}")
    return first


class Signal:
    """Wakes the one task that waits for a change of state, which it then checks for itself."""

    def __init__(self) -> None:
        self._event: anyio.Event | None = None

    def wake(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self) -> None:
        self._event = anyio.Event()
        await self._event.wait()
