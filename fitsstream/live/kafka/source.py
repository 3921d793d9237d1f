"""A topic as a live source, read as one member of a consumer group."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from fitsstream.core.errors import UsageError
from fitsstream.live.kafka.address import SOURCE_OPTIONS, Address, parse
from fitsstream.live.kafka.claims import Claims
from fitsstream.live.kafka.link import Code, Link, kafka
from fitsstream.live.kafka.messages import Unwrapper
from fitsstream.pipeline.feeds import Delivery, Feed
from fitsstream.stream.context import Context

_MOST_FILES, _MOST_BYTES = 256, 1 << 21  # to take at a time
_ROUND = 0.25  # seconds that those should last, since a rebalance waits for them

_DEFAULTS = {
    "auto.offset.reset": "earliest",
    "auto.commit.interval.ms": 250,
    "fetch.wait.max.ms": 100,
    # What is fetched ahead is bounded, and the client then rests for less than that lasts.
    "queued.max.messages.kbytes": 3072,
    "fetch.queue.backoff.ms": 5,
}
_FIXED = {
    "enable.auto.offset.store": False,
    "enable.auto.commit": True,  # of what `Claims` has stored
    "enable.partition.eof": True,
}
_DENIALS = (Code.TOPIC_AUTHORIZATION_FAILED, Code.GROUP_AUTHORIZATION_FAILED)
_ABSENCES = (Code.UNKNOWN_TOPIC_OR_PART, Code._UNKNOWN_TOPIC)
_REBALANCES = (
    Code.REBALANCE_IN_PROGRESS,
    Code.ILLEGAL_GENERATION,
    Code.UNKNOWN_MEMBER_ID,
    Code._ASSIGNMENT_LOST,
)


@asynccontextmanager
async def open_feed(url: str, context: Context) -> AsyncIterator[Feed]:
    address = parse(url, SOURCE_OPTIONS)
    feed = _Topic(address, context)
    try:
        yield feed
    finally:
        await context.runtime.close(feed)


class _Topic(Feed):
    """The client is polled only when no file is at hand, so a rebalance finds `done` up to date."""

    def __init__(self, address: Address, context: Context) -> None:
        self._context = context
        self._link = link = Link(address, context)
        if not (group := address.group or link.settings.values.get("group.id")):
            raise UsageError("#group=NAME is needed, to remember what is done", source=address.name)
        self._unwrapper = Unwrapper(address, context.settings.limits.message)
        fixed = {**_FIXED, "group.id": group, "on_commit": self._on_commit}
        self._consumer = link.client(kafka.Consumer, _DEFAULTS, fixed)
        self._claims = Claims(self._consumer, address.topic)
        # With its partition, and the offset that the group has reached once it is done.
        self._inbox: deque[tuple[Delivery, int, int]] = deque()
        self._appetite, self._fetched_at = 1, 0.0
        self._joining_since: float | None = math.inf
        self._commit_fault: str | None = None
        self._has_warned_of_commits = False
        self.is_busy = True
        self._consumer.subscribe([address.topic], self._on_assign, self._on_revoke)

    async def next(self, seconds: float) -> Delivery | None:
        if not self._inbox:
            await self._refill(seconds)
            if not self._inbox:
                return None
        delivery, partition, offset = self._inbox.popleft()
        self._claims.given[partition] = offset
        self.is_ready = bool(self._inbox)
        return delivery._replace(mark=self._claims.given.copy())

    async def done(self, mark: Mapping[int, int]) -> None:
        self._claims.secure(mark)

    def stop(self) -> None:
        self.is_busy = False

    async def _refill(self, seconds: float) -> None:
        link, start = self._link, time.monotonic()
        is_quick = start - self._fetched_at < _ROUND
        self._appetite = min(2 * self._appetite, _MOST_FILES) if is_quick else 1
        was_heard = await self._context.runtime.offload(self._fetch, seconds)
        self._appetite, self._fetched_at = max(1, len(self._inbox)), time.monotonic()
        link.check()
        self._tell_of_commits()
        # A member can be left with nothing, and be told no more than that.
        is_joining = self._joining_since is not None and link.steady_at <= self._joining_since
        self.is_busy = is_joining or not (link.is_up and self._claims.are_at_end)
        if was_heard or not self.is_busy:
            link.progressed()
        elif is_joining:  # which lasts until the group has given up on any member that was killed
            may_end = self._context.settings.idle is not None and not link.is_up
            link.waited(self._fetched_at - start, "the group has not been joined", may_end)
        else:
            may_end = self._context.settings.idle is not None
            link.waited(self._fetched_at - start, "a partition cannot be read", may_end)

    def _fetch(self, seconds: float) -> bool:
        """Wait for one message, and take those that are there behind it. Says if any came."""
        size, was_heard = 0, False
        for _ in range(self._appetite):
            if (message := self._consumer.poll(seconds)) is None:
                break
            seconds, partition, offset = 0, message.partition(), message.offset()
            if (error := message.error()) is not None and error.code() != Code._PARTITION_EOF:
                self._on_error(error)
                break
            was_heard = True
            if self._claims.reached(partition, offset, error is not None) and error is None:
                files = self._unwrapper.files(partition, offset, message.value())
                for file in files:
                    self._inbox.append((file, partition, offset + (file is files[-1])))
                    size += len(file.content)  # type: ignore[arg-type]
                if size > _MOST_BYTES or len(self._inbox) >= self._appetite:
                    break
        return was_heard

    def _on_error(self, error: Any) -> None:
        link = self._link
        if error.code() in _DENIALS:
            link.fail(f"access is denied: {link.said(error)}")
        elif error.code() in _ABSENCES and not self._claims.given:
            link.fail("the broker has no such topic")
        elif error.code() in (Code._FATAL, Code._AUTO_OFFSET_RESET):
            link.fail(f"the client has given up: {link.said(error)}")
        else:
            link.note(error)

    def _on_assign(self, consumer: Any, partitions: list[Any]) -> None:
        self._claims.gain(each.partition for each in partitions)
        self._joining_since = None
        self._link.progressed()

    def _on_revoke(self, consumer: Any, partitions: list[Any]) -> None:
        """Also for those that are lost, for which the client commits nothing."""
        self._claims.lose(gone := {each.partition for each in partitions})
        self._inbox = deque(each for each in self._inbox if each[1] not in gone)
        self._joining_since = time.time()

    def _on_commit(self, error: Any, partitions: list[Any]) -> None:
        error = error or next((each.error for each in partitions if each.error), None)
        if error is None:
            self._commit_fault = None
        elif error.code() != Code._NO_OFFSET and error.code() not in _REBALANCES:
            self._commit_fault = self._link.said(error)

    def _tell_of_commits(self) -> None:
        if (fault := self._commit_fault) and not self._has_warned_of_commits:
            message = f"what is done could not be committed ({fault}), and may come again"
            self._link.warn("not-committed", message)
        self._has_warned_of_commits = fault is not None

    def _leave(self) -> None:
        self._claims.settle()
        self._consumer.close()

    async def aclose(self) -> None:
        if not await self._link.closed(self._leave) and self._claims.given:
            self._commit_fault = "the broker does not answer"
        self._tell_of_commits()
