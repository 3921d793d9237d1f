"""Blocking code that takes turns with a task: a user's generator, and the data that it asks for."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable, Generator, Iterable
from typing import Any, Generic, TypeVar

from fitsstream.runtime.blocking import Runtime, Stopped, Task, drive
from fitsstream.runtime.pool import Job, Lane
from fitsstream.runtime.queue import Queue

T = TypeVar("T")

_END: Any = object()


class Partner:
    """With no event loop, both sides simply run on the calling thread."""

    stopped = False
    """Whether the task has been cancelled, so that the blocking code should give up."""

    async def run(self, function: Callable[[], T]) -> T:
        """From the task: run blocking code."""
        return function()

    def call(self, function: Callable[[], Awaitable[T]], /) -> T:
        """From that code: await something of the pipeline's."""
        return drive(function())

    async def aclose(self) -> None:
        pass


def partner_for(runtime: Runtime) -> Partner:
    return _Threaded(runtime) if runtime.has_loop else Partner()


class _Request:
    """A function for the other side to call."""

    def __init__(self, function: Callable[[], Any], tell: Callable[[], object]) -> None:
        self.function = function
        self.answered = False
        self._tell = tell

    def answer(self, value: Any = None, error: BaseException | None = None) -> None:
        self._value, self._error, self.answered = value, error, True
        self._tell()

    def result(self) -> Any:
        if self._error is not None:
            raise self._error
        return self._value


class _Threaded(Partner):
    """The blocking code keeps one thread, as it may hold things such as an SQLite connection."""

    def __init__(self, runtime: Runtime) -> None:
        from fitsstream.runtime.looped import from_threads

        self._runtime = runtime
        self._for_thread = Queue[_Request](Runtime(), 1)
        self._for_loop: list[_Request] = []
        self._lock = threading.Lock()
        self._asked, self._answered = runtime.signal(), runtime.signal()
        self._ask, self._answer = from_threads(self._asked.wake), from_threads(self._answered.wake)
        self._sides: tuple[Job[None], Task[None]] | None = None

    def _on_the_thread(self) -> None:
        while request := drive(self._for_thread.get()):
            try:
                value = request.function()
            except BaseException as error:
                request.answer(error=error)
            else:
                request.answer(value)

    async def _on_the_loop(self) -> None:
        try:
            while True:
                while not self._for_loop:
                    await self._asked.wait()
                try:
                    value = await self._for_loop[0].function()
                except Exception as error:
                    self._for_loop.pop(0).answer(error=error)
                else:
                    self._for_loop.pop(0).answer(value)
        finally:
            self._refuse()

    def _refuse(self) -> None:
        with self._lock:
            self.stopped = True
            while self._for_loop:
                self._for_loop.pop().answer(error=Stopped())

    async def run(self, function: Callable[[], T]) -> T:
        import anyio

        if self._sides is None:
            self._sides = Lane().submit(self._on_the_thread), self._runtime.spawn(self._on_the_loop)
        self._for_thread.add(request := _Request(function, self._answer))
        try:
            await self._answer_to(request)
        except anyio.get_cancelled_exc_class():
            await self._sides[1].stop()
            self._refuse()
            with anyio.CancelScope(shield=True):  # what the code uses is about to be closed
                await self._answer_to(request)
            raise
        result: T = request.result()
        return result

    async def _answer_to(self, request: _Request) -> None:
        while not request.answered:
            await self._answered.wait()
        if self.stopped:  # by a cancellation, which is the thing to raise
            await self._runtime.checkpoint()

    def call(self, function: Callable[[], Awaitable[T]], /) -> T:
        answered = threading.Event()
        with self._lock:
            if self.stopped:
                raise Stopped
            self._for_loop.append(request := _Request(function, answered.set))
        self._ask()
        answered.wait()
        result: T = request.result()
        return result

    async def aclose(self) -> None:
        self._for_thread.close()
        if self._sides is not None:
            await self._sides[1].stop()
            self._refuse()
            await self._runtime.finished(self._sides[0], shield=True)


class Stepped(Generic[T]):
    """A blocking iterable as an async iterator. A generator is closed on its own thread too."""

    def __init__(self, items: Iterable[T], partner: Partner) -> None:
        self._items: Any = items
        self._partner = partner
        self._begun = False

    def __aiter__(self) -> Stepped[T]:
        return self

    def _next(self) -> T:
        if not self._begun:
            self._items, self._begun = iter(self._items), True
        item: T = next(self._items, _END)
        return item

    async def __anext__(self) -> T:
        if (item := await self._partner.run(self._next)) is _END:
            self._items = iter(())
            raise StopAsyncIteration
        return item

    async def aclose(self) -> None:
        if isinstance(self._items, Generator):
            await self._partner.run(self._items.close)
