"""Using the async core from blocking code.

Local sources and sinks with built-in stages need no event loop, and their coroutines are simply
driven. Anything else gets a loop: in a thread, where one is running already, as in Jupyter.
"""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext, suppress
from typing import Any, Protocol, TypeVar

from fitsstream.runtime.blocking import WAKING, Runtime, drive

T = TypeVar("T")


class Call(Protocol):
    """Runs an async function to its end."""

    def __call__(self, function: Callable[[], Awaitable[T]], /) -> T: ...


def driven(function: Callable[[], Any]) -> Any:
    """The `Call` for code that needs no event loop."""
    return drive(function())


def opened_runtime(loop: bool) -> AbstractAsyncContextManager[Runtime]:
    """The Runtime of the running event loop, or else the blocking one."""
    if not loop:
        return nullcontext(Runtime())
    from fitsstream.runtime.looped import open_runtime

    return open_runtime()


@contextmanager
def entered(manager: AbstractAsyncContextManager[T], loop: bool = True) -> Iterator[tuple[T, Call]]:
    """The value of an async context manager, and the way to call coroutines inside it."""
    if not loop:
        value = drive(manager.__aenter__())
        try:
            yield value, driven
        finally:
            drive(manager.__aexit__(None, None, None))
        return
    with _loop_in_thread() as (portal, call):
        held = portal.wrap_async_context_manager(manager)
        value = held.__enter__()
        try:
            yield value, call
        finally:
            held.__exit__(None, None, None)


@contextmanager
def _loop_in_thread() -> Iterator[tuple[Any, Call]]:
    import threading

    from anyio.from_thread import start_blocking_portal

    def call(function: Callable[[], Awaitable[T]]) -> T:
        idle = threading.Event()
        idle.set()

        async def task() -> T:
            idle.clear()
            try:
                return await function()
            finally:
                idle.set()

        future = portal.start_task_soon(task)
        try:
            while not future.done():
                with suppress(TimeoutError):
                    future.exception(WAKING)
            return future.result()
        except BaseException:  # on Ctrl-C, the task must unwind before anything is closed
            future.cancel()
            idle.wait()
            raise

    with start_blocking_portal() as portal:
        yield portal, call


def run_blocking(function: Callable[[], Awaitable[T]], loop: bool) -> T:
    """Run an async function to its end: on an event loop of its own, if it needs one."""
    if not loop:
        return drive(function())
    import anyio

    if not _loop_is_running():
        return anyio.run(_wakefully, function)
    with _loop_in_thread() as (_, call):
        return call(function)


async def _wakefully(function: Callable[[], Awaitable[T]]) -> T:
    import asyncio

    def wake() -> None:
        asyncio.get_running_loop().call_later(WAKING, wake)

    wake()
    return await function()


def _loop_is_running() -> bool:
    import asyncio

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        trio = sys.modules.get("trio")
        return trio is not None and bool(trio.lowlevel.in_trio_run())
    return True
