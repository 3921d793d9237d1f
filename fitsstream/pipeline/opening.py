"""Running a pipeline for the length of a block, async or blocking."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, ExitStack, aclosing, asynccontextmanager
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import Event, HeaderEvent
from fitsstream.runtime import driving, stopping
from fitsstream.runtime.blocking import Runtime, drive
from fitsstream.stream.chain import Running
from fitsstream.stream.event_stream import EventStream, Origin, is_live

A = TypeVar("A")
B = TypeVar("B")


class Recipe(Protocol):
    _origin: Origin

    @property
    def _needs_loop(self) -> bool: ...

    def _running(self, runtime: Runtime) -> Running: ...


class Opening(Generic[A, B]):
    """Runs a pipeline for the length of an `async with` block, or of a `with` block."""

    def __init__(
        self,
        recipe: Recipe,
        view: Callable[[Running], A],
        blocking_view: Callable[[A, driving.Call], B],
    ) -> None:
        self._start, self._needs_loop = recipe._running, recipe._needs_loop
        self._is_live = is_live(recipe._origin)
        self._view = view
        self._blocking_view = blocking_view
        self._manager: AbstractAsyncContextManager[A] | None = None
        self._leave: Callable[[], object] = tuple

    @asynccontextmanager
    async def _entered(self, loop: bool) -> AsyncIterator[A]:
        with stopping.heeded(self._is_live):
            async with (
                driving.opened_runtime(loop) as runtime,
                aclosing(self._start(runtime)) as running,
            ):
                yield self._view(running)

    async def __aenter__(self) -> A:
        self._manager = self._entered(loop=True)
        return await self._manager.__aenter__()

    async def __aexit__(self, *exception: Any) -> bool | None:
        assert self._manager is not None
        return await self._manager.__aexit__(*exception)

    def __iter__(self) -> NoReturn:
        raise TypeError("enter it first, so that it can be closed: with ... as items")

    __aiter__ = __iter__

    def __enter__(self) -> B:
        if not (self._needs_loop or self._is_live):  # thousands a second, so with no stack
            running = self._start(Runtime())
            self._leave = lambda: drive(running.aclose())
            return self._blocking_view(self._view(running), driving.driven)
        with ExitStack() as stack:
            stack.enter_context(stopping.heeded(self._is_live))
            entering = driving.entered(self._entered(self._needs_loop), self._needs_loop)
            view = self._blocking_view(*stack.enter_context(entering))
            self._leave = stack.pop_all().close
            return view

    def __exit__(self, *exception: object) -> None:
        self._leave()


class BlockingEvents:
    """An `EventStream` for a plain `for` loop."""

    def __init__(self, events: EventStream, call: driving.Call) -> None:
        self._events = events
        self._call = call

    def __iter__(self) -> Iterator[Event]:
        return self

    def __next__(self) -> Event:
        try:
            return self._call(self._events.__anext__)
        except StopAsyncIteration:
            raise StopIteration from None

    @property
    def warnings(self) -> list[FitsWarning]:
        return self._events.warnings

    def skip(self, head: HeaderEvent, to: int | None = None) -> None:
        self._events.skip(head, to)
