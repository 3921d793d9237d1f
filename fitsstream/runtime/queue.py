"""The one bounded queue: between tasks on an event loop, or between two threads without one."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable
from typing import Generic, TypeVar

from fitsstream.runtime.blocking import Runtime, Task

T = TypeVar("T")


class Queue(Generic[T]):
    """Items have weights, and a producer waits while they come to `capacity` or more.

    Between threads it needs no lock, as each side writes only counts of its own.
    """

    def __init__(self, runtime: Runtime, capacity: int) -> None:
        self.capacity = capacity
        self._items: deque[tuple[T, int]] = deque()
        self._added = self._taken = self._released = 0
        self._ended = self._closed = False
        self._error: Exception | None = None
        self._filled, self._emptied = runtime.signal(), runtime.signal()

    def __len__(self) -> int:
        return len(self._items)

    @property
    def load(self) -> int:
        return self._added - self._released

    # The producer's side.

    def add(self, item: T, weight: int = 1) -> None:
        """Never waits, so that an item which has been read cannot be lost to a cancellation."""
        self._added += weight
        if not self._ended:  # by another producer, whose error must not be held up
            self._items.append((item, weight))
            self._filled.wake()

    async def room(self, below: int | None = None) -> bool:
        """Wait until the load is below that, or the capacity. False if the consumer has gone."""
        while not self._closed and self.load >= (self.capacity if below is None else below):
            await self._emptied.wait()
        return not self._closed

    async def put(self, item: T, weight: int = 1) -> None:
        self.add(item, weight)
        await self.room()

    def end(self, error: Exception | None = None) -> None:
        """No more will come. An error arrives in its turn, after the items."""
        self._error, self._ended = self._error or error, True
        self._filled.wake()

    # The consumer's side.

    async def wait(self) -> None:
        """Wait for an item, or for the end."""
        while not (self._items or self._ended or self._closed):
            await self._filled.wait()

    @property
    def is_ready(self) -> bool:
        return bool(self._items) or self._ended

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def peek(self) -> T:
        return self._items[0][0]

    def take(self) -> T:
        """The first item, which goes on weighing until `release`."""
        item, weight = self._items.popleft()
        self._taken += weight
        return item

    def release(self) -> None:
        self._released = self._taken
        self._emptied.wake()

    async def get(self) -> T | None:
        """The next item; None at the end, and again after it."""
        await self.wait()
        if self._items:
            item = self.take()
            self.release()
            return item
        if self._error is not None:
            raise self._error
        return None

    def close(self) -> None:
        """Nothing more is wanted. Neither side waits again."""
        self._closed = True
        self._emptied.wake()
        self._filled.wake()


async def in_order(
    runtime: Runtime, tasks: AsyncIterable[tuple[Task[T], int]], capacity: int
) -> AsyncGenerator[T, None]:
    """The results of tasks with weights, of which more are asked for while there is room."""
    queue = Queue[Task[T]](runtime, capacity)

    async def first() -> T:
        result = await queue.peek().result()
        queue.take()
        queue.release()
        return result

    try:
        async for task, weight in tasks:
            queue.add(task, weight)
            while queue.load >= capacity:
                yield await first()
        while queue:
            yield await first()
    finally:
        left = [queue.take() for _ in range(len(queue))]
        for task in reversed(left):  # the last have not begun, and now will not
            await task.stop()
