"""A watched folder as a live source."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing

from fitsstream.core.errors import FitsWarning
from fitsstream.live.folders.record import FOR_THIS_RUN, Record, place_for
from fitsstream.live.folders.scope import Scope
from fitsstream.live.folders.watcher import Watcher
from fitsstream.pipeline.feeds import Delivery, Feed
from fitsstream.pipeline.watching import Watched
from fitsstream.runtime import system
from fitsstream.stream.context import Context
from fitsstream.stream.custody import Attempt
from fitsstream.stream.spool import Spool


class _Folder(Feed):
    """It is never ready, so it hears "done" for each file, and a kill leaves only one in doubt."""

    def __init__(self, scope: Scope, record: Record, poll: float | None, context: Context) -> None:
        self._warnings: list[FitsWarning] = []  # which are told on the run's own thread
        self.watcher = Watcher(scope, record, poll, self._warnings.append)
        self._record, self._context = record, context
        self._turn = self._done = self._outputs = 0
        self._latest = "", "", ""

    async def next(self, seconds: float) -> Delivery | None:
        if (delivery := await self._taken()) is None:
            await self._wait(min(seconds, self.watcher.pause))
        return delivery

    async def _taken(self) -> Delivery | None:
        found: list[Delivery | None] = []
        try:
            await self._context.runtime.offload(lambda: found.append(self._take()))
            while self._warnings:
                self._context.tell(self._warnings.pop(0))
        except BaseException:
            if found and found[0] and isinstance(found[0].content, Spool):
                found[0].content.close()
            raise
        self.is_busy = self.watcher.is_busy
        return found[0]

    def _take(self) -> Delivery | None:
        while (arrival := self.watcher.take()) is not None:
            if (copy := arrival.copy(self._context.settings.limits.spool)) is None:
                self.watcher.again(arrival)
                return None
            if copy.digest is None or copy.digest != arrival.known:
                self._turn += 1
                turn = FOR_THIS_RUN if copy.digest is None else self._turn
                self._record.take(arrival.within, arrival.stamp, copy.digest, turn)
                self._latest, self._outputs = (arrival.path, arrival.within, copy.digest or ""), 0
                return Delivery(arrival.path, copy.content, self._turn, copy.fault)
            copy.close()
            self._record.restamp(arrival.within, arrival.stamp)
        return None

    async def _wait(self, seconds: float) -> None:
        runtime, fd = self._context.runtime, self.watcher.fd
        if fd is None:
            await runtime.sleep(seconds)
        elif runtime.has_loop:
            import anyio

            with anyio.move_on_after(seconds):
                await runtime.readable(fd)
        else:
            system.is_ready(fd, round(1000 * seconds))

    def stop(self) -> None:
        self.is_busy = False

    async def done(self, mark: int) -> None:
        await self._context.runtime.offload(self._record.done, mark)
        self._done = mark

    def attempt(self, source: str | None) -> Attempt | None:
        """Only while the stages have one file is it certain what an output was made of."""
        path, within, digest = self._latest
        if source != path or self._turn != self._done + 1:
            return None
        self._outputs += 1
        return self._record.output(within, digest, self._outputs)


@asynccontextmanager
async def open_feed(target: Watched, context: Context) -> AsyncIterator[Feed]:
    with ExitStack() as stack:

        def opened() -> _Folder:
            scope = Scope(target.pattern, context.folders)
            record = Record(target.record or place_for(scope, context.folders))
            stack.callback(record.close)
            feed = _Folder(scope, record, target.poll, context)
            stack.enter_context(closing(feed.watcher))
            return feed

        feed = await context.runtime.offload(opened)
        assert context.custody is not None
        context.custody.attempt = feed.attempt
        yield feed
