"""A live source as the origin of a pipeline: whole files go on, and bad ones are kept aside."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fitsstream.core.errors import (
    FitsError,
    FitsWarning,
    FormatError,
    LimitError,
    StageError,
    TransportError,
    UsageError,
)
from fitsstream.core.events import Event, FileEnd, HeaderEvent
from fitsstream.pipeline.feeds import Delivery, Feed, Held
from fitsstream.pipeline.formats import opener
from fitsstream.pipeline.keeping import kept_aside
from fitsstream.pipeline.reader import Reader, prepared
from fitsstream.runtime import stopping
from fitsstream.stream.chain import Running
from fitsstream.stream.context import Context
from fitsstream.stream.custody import Holder
from fitsstream.stream.event_stream import Events, Skip
from fitsstream.stream.parking import Parking
from fitsstream.stream.spool import Spool
from fitsstream.stream.stage import Step
from fitsstream.transports import endpoints
from fitsstream.transports.packing import small_fits

_PATIENCE = 0.1  # seconds between looks at the clock, and for a request to stop


class Live(NamedTuple):
    """It runs the stages itself, so that it can start them again when one has refused a file."""

    target: object
    steps: tuple[Step, ...] = ()

    @property
    def needs_loop(self) -> bool:
        return endpoints.scheme_of(self.target) not in (None, "kafka")

    @property
    def is_live(self) -> bool:
        return True

    def through(self, steps: tuple[Step, ...]) -> Live:
        return Live(self.target, steps)

    def open(self, context: Context) -> tuple[Events, Skip | None]:
        intake = _Intake(self.target, context)
        return (_through(self.steps, intake, context), None) if self.steps else intake.open(context)


async def _through(steps: Sequence[Step], intake: _Intake, context: Context) -> Events:
    """What the stages make of a file waits until it is whole, so no sink sees a part of one."""
    assert context.custody is not None
    while True:
        running, parking = Running(intake, steps, context), Parking(context.settings.limits.spool)
        intake.holders = running.holders
        try:
            async with running as events:
                async for event in events:
                    parking.park(event)
                    if type(event) is FileEnd:
                        for parked in parking.events():
                            yield parked
                        parking.close()
                        parking = Parking(context.settings.limits.spool)
            for parked in parking.events():  # of a stage that stopped within a file
                yield parked
            return
        except (FormatError, LimitError, StageError) as error:
            if isinstance(error, UsageError) or not intake.is_alone:
                raise
            context.custody.forget(running.holders)
            await intake.refused(error)
        finally:
            parking.close()


class _Intake:
    """The origin for the stages. Each time that it is opened, it goes on from where it was."""

    needs_loop = False

    def __init__(self, target: object, context: Context) -> None:
        assert context.custody is not None
        self.holders: Sequence[Holder] = ()
        self.is_alone = False
        """Whether the stages have a file, and nothing of any earlier one."""
        self._target, self._context, self._custody = target, context, context.custody
        self._feed: Feed | None = None
        self._in_hand: Delivery | None = None
        self._has_passed = self._has_refused = self._is_idle = False
        self._custody.sources.callback(self._let_go)

    def open(self, context: Context) -> tuple[Events, Skip]:
        reader = Reader(context)
        return self._events(reader), reader.skip

    async def _events(self, reader: Reader) -> Events:
        context = self._context
        if self._feed is None:
            open_feed = opener("feed", self._target)
            assert open_feed is not None
            opening = open_feed(self._target, context)
            self._feed = await self._custody.sources.enter_async_context(opening)
        while (delivery := await self._next(self._feed)) is not None:
            self._in_hand = delivery
            try:
                at_hand = await _checked(delivery, reader, context)
            except (FormatError, LimitError, TransportError) as error:
                self._has_refused |= delivery.may_be_mistyped
                await self._reject(error)
                continue
            self.is_alone = not any(holder.files for holder in self.holders)
            if at_hand is None:
                async with _opened(delivery, reader, context) as events:
                    async for event in events:
                        yield event
            else:
                for event in reader.noticed(at_hand):
                    yield event
            self.is_alone, self._has_passed = False, True
            self._finish()

    async def _next(self, feed: Feed) -> Delivery | None:
        idle, since = self._context.settings.idle, time.monotonic()
        while True:
            if not feed.is_ready or self._custody.is_overdue:
                await self._custody.settle()
            await self._context.runtime.checkpoint()
            if self._is_idle or stopping.is_asked():
                feed.stop()
                if not feed.is_busy:
                    return None
            if (delivery := await feed.next(min(_PATIENCE, idle or _PATIENCE))) is not None:
                return delivery
            if feed.is_busy:
                since = time.monotonic()
            elif idle is not None and time.monotonic() - since >= idle:
                self._is_idle = True  # the feed may yet find something that it must not drop

    async def refused(self, error: FitsError) -> None:
        self.is_alone, self._has_refused = False, True
        await self._reject(error)

    async def _reject(self, error: FitsError) -> None:
        context, delivery = self._context, self._in_hand
        assert delivery is not None
        if context.settings.strict:
            raise error.locate(source=delivery.name)
        place = await context.runtime.offload(kept_aside, delivery, context.folders)
        fate = f"is kept as {place}" if place else "is passed over"
        message = f"{error.message}; the file {fate}"
        context.tell(FitsWarning("bad-file", message, delivery.name, error.hdu, error.offset))
        self._finish()

    def _finish(self) -> None:
        assert self._feed is not None and self._in_hand is not None
        # Stages that have refused every file so far may be mistyped, and must not use any up.
        if self._has_passed or not self._has_refused:
            self._custody.taken(self._feed.done, self._in_hand.mark)
        self._let_go()

    def _let_go(self) -> None:
        delivery, self._in_hand = self._in_hand, None
        if delivery is not None and isinstance(delivery.content, Spool):
            delivery.content.close()


async def _checked(delivery: Delivery, reader: Reader, context: Context) -> list[Event] | None:
    """Raises unless it is whole. Gives the events of a small one, which is then not read again."""
    if delivery.fault is not None:
        raise FormatError(delivery.fault)
    blob = small_fits(delivery.content) if type(delivery.content) is bytes else None
    if blob and (delivery.unpacks_to is None or len(blob) <= delivery.unpacks_to):
        return reader.parsed(blob, delivery.name)
    settings = replace(context.settings, on_warning=None, on_progress=None)
    silent = Context(context.runtime, settings)
    async with _opened(delivery, trial := Reader(silent), silent) as events:
        async for event in events:
            if type(event) is HeaderEvent:
                trial.skip(event, None)
    return None


@asynccontextmanager
async def _opened(delivery: Delivery, reader: Reader, context: Context) -> AsyncIterator[Events]:
    name, content = delivery.name, delivery.content
    target = content if isinstance(content, Path) else Held(name, content, delivery.unpacks_to)
    async with AsyncExitStack() as stack:
        stored = await stack.enter_async_context(endpoints.open_source(target, context.runtime))
        source = await stack.enter_async_context(prepared(stored, context))
        yield await stack.enter_async_context(aclosing(reader.events(source)))
