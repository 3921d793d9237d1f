"""The feed of a source that cannot give a file again: a task receives, and the files wait here."""

from __future__ import annotations

import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

import anyio

from fitsstream.pipeline.feeds import Delivery, Feed
from fitsstream.runtime.queue import Queue
from fitsstream.stream.context import Context
from fitsstream.stream.spool import IN_MEMORY, Spool
from fitsstream.transports.base import Bytes

_LIGHTEST = IN_MEMORY // 128  # what a small file weighs in the queue
_SOON = 1.0  # seconds within which "done" comes, if it comes before the end of the run

_clock = threading.Lock()
_latest = 0


def _stamp() -> str:
    """The time in UTC, later each time even if the clock is set back."""
    global _latest
    with _clock:
        _latest = max(_latest + 1, time.time_ns() // 1000)
        seconds, fraction = divmod(_latest, 10**6)
    return f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}.{fraction:06}Z"


class Inbox(Feed):
    """The task calls `begin`, `append` and `end` for each file."""

    def __init__(self, name: str, context: Context) -> None:
        self.name, self.context = name, context
        self.is_stopping = False
        self.is_expecting = False
        """Whether the peer has sent a part of something."""
        self.overtime = 0.0
        """Seconds for which peers have been read since `stop`."""
        self.given = 0
        self.whole = 0
        """How many of the files given seemed so."""
        self._queue = Queue[Delivery](context.runtime, IN_MEMORY)
        self._file: tuple[str, Spool] | None = None
        self._fault: str | None = None
        self._waiting = anyio.CancelScope()
        self._news = context.runtime.signal()
        self._passed = self._safe = 0
        self._hears_soon = True

    # The pipeline's side.

    @property
    def is_ready(self) -> bool:  # type: ignore[override]
        return len(self._queue) > 0

    @property
    def is_busy(self) -> bool:  # type: ignore[override]
        if self._queue.is_ready:
            return self.is_ready or self._queue.has_failed
        return self.is_expecting or self.is_stopping

    async def next(self, seconds: float) -> Delivery | None:
        if not self.is_ready:
            self._passed = self.given
            self._news.wake()
            with anyio.move_on_after(seconds):
                await self._queue.wait()
        return await self._queue.get() if self._queue.is_ready else None

    async def done(self, mark: int) -> None:
        self._safe, self._hears_soon = mark, True
        self._news.wake()

    def stop(self) -> None:
        self.is_stopping = True
        self._waiting.cancel()

    # The task's side.

    @contextmanager
    def unless_stopped(self) -> Iterator[None]:
        """A block that is left when the run is to end."""
        with anyio.CancelScope() as self._waiting:
            if self.is_stopping:
                self._waiting.cancel()
            yield

    def begin(self, label: str = "") -> None:
        self._file, self._fault = (f"{self.name}/{_stamp()}{label and '-'}{label}", Spool()), None
        self.is_expecting = True

    def append(self, data: Bytes) -> None:
        assert self._file is not None
        spool, limit = self._file[1], self.context.settings.limits.spool
        if limit is not None and spool.size + len(data) > limit:
            self._fault = f"there is more than the spool limit of {limit} bytes"
            data = data[: limit - spool.size]
        spool.append(data)

    @property
    def has_begun(self) -> bool:
        return self._file is not None

    async def end(self, fault: str | None = None, seems_whole: bool = True) -> None:
        """Pass the file on, and wait while too much is ahead of it."""
        assert self._file is not None
        (name, spool), self._file, fault = self._file, None, self._fault or fault
        self.given += 1
        self.whole += seems_whole and fault is None
        delivery = Delivery(name, spool if spool.size else b"", self.given, fault)
        await self._queue.put(delivery, max(spool.size, _LIGHTEST))

    async def settled(self) -> None:
        """Wait until all files are safe; or have gone through, if the sink will not say more."""
        while self._passed < self.given:
            await self._news.wait()
        with anyio.move_on_after(_SOON if self._hears_soon else 0):
            while self._safe < self.given:
                await self._news.wait()
        self._hears_soon = self._safe == self.given

    @asynccontextmanager
    async def filled_by(self, receive: Callable[[], Awaitable[None]]) -> AsyncIterator[Feed]:
        async def run() -> None:
            try:
                await receive()
            except Exception as error:
                self._queue.end(error)
            else:
                self._queue.end()

        task = self.context.runtime.spawn(run)
        try:
            yield self
        finally:
            try:
                await task.stop()
            finally:
                self._discard()

    def _discard(self) -> None:
        if self._file is not None:
            self._file[1].close()
        while self._queue:
            if isinstance(content := self._queue.take().content, Spool):
                content.close()
