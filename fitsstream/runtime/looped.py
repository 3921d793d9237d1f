"""The Runtime for asyncio and trio, and the one task group of a running pipeline.

A generator must not yield inside a task group, so generators that need a task (read-ahead, merge)
start it in this group, which the pipeline's context manager owns.
"""

from __future__ import annotations

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, Generic, TypeVar

import anyio
import anyio.lowlevel
from anyio.abc import TaskGroup

from fitsstream.runtime import pool
from fitsstream.runtime.blocking import GRACE, Runtime, Task
from fitsstream.runtime.pool import CALLS, Job, Lane

T = TypeVar("T")


class _Task(Generic[T]):
    def __init__(self, shield: bool, awaited: bool) -> None:
        self._scope = anyio.CancelScope(shield=shield)
        self._done = anyio.Event()
        self._awaited = awaited
        self._error: Exception | None = None

    async def run(self, function: Callable[[], Awaitable[T]]) -> None:
        try:
            with self._scope:
                self._value = await function()
        except Exception as error:
            self._error = error
            if not self._awaited:
                raise
        finally:
            self._done.set()

    async def result(self) -> T:
        await self._done.wait()
        if self._error is not None:
            raise self._error
        await anyio.lowlevel.checkpoint_if_cancelled()  # if the task was, so is this one
        return self._value

    async def stop(self) -> None:
        self._scope.cancel()
        with anyio.CancelScope(shield=True):
            await self._done.wait()


def from_threads(function: Callable[[], object]) -> Callable[[], None]:
    """Something for a thread to call, so that this event loop calls `function`."""
    if anyio.get_cancelled_exc_class() is asyncio.CancelledError:
        soon: Callable[..., object] = asyncio.get_running_loop().call_soon_threadsafe
    else:
        soon = sys.modules["trio"].lowlevel.current_trio_token().run_sync_soon

    def call() -> None:
        with suppress(RuntimeError):  # the loop has ended, having abandoned this thread
            soon(function)

    return call


async def _finished(job: Job[Any], shield: bool) -> None:
    done = anyio.Event()
    if job.listen(from_threads(done.set)):
        with anyio.CancelScope(shield=shield):
            await done.wait()


async def offload(function: Callable[..., T], *args: Any, lane: Lane = CALLS) -> T:
    """Call a function on the pool, where no cancellation leaves it running."""
    # Other tasks get their turn only once the job is under way, so that it runs while they compute.
    await anyio.lowlevel.checkpoint_if_cancelled()
    job = lane.submit(function, *args)
    try:
        if job.done:
            await anyio.lowlevel.cancel_shielded_checkpoint()
        await _finished(job, shield=True)
    except asyncio.CancelledError:
        # No scope holds back `Task.cancel`, and the caller is about to close what the job uses.
        if not job.withdraw():
            await _finished(job, shield=True)
        raise
    return job.result()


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
        if not abandon:
            return await offload(function, *args)
        await anyio.lowlevel.checkpoint()
        await _finished(job := Lane().submit(function, *args), shield=False)
        return job.result()

    async def finished(self, job: Job[Any], shield: bool = False) -> None:
        await _finished(job, shield)

    def signal(self) -> LoopSignal:
        return LoopSignal()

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

    def spawn(
        self, function: Callable[[], Awaitable[T]], shield: bool = False, awaited: bool = False
    ) -> Task[T]:
        task = _Task[T](shield, awaited)
        self._group.start_soon(task.run, function)
        return task


@asynccontextmanager
async def open_runtime() -> AsyncIterator[Looped]:
    """A Runtime whose tasks end with the block. Errors leave it bare, not in a group."""
    failure = None
    try:
        with pool.in_use:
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


class LoopSignal:
    """A Signal between the tasks of one event loop."""

    def __init__(self) -> None:
        self._event: anyio.Event | None = None

    def wake(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self) -> None:
        self._event = self._event or anyio.Event()
        await self._event.wait()
