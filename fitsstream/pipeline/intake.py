"""Taking the files of a live source one by one: whole ones go on, and bad ones are kept aside."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import replace
from pathlib import Path

from fitsstream.core.errors import FitsError, FitsWarning, FormatError, LimitError, TransportError
from fitsstream.core.events import Event, HeaderEvent
from fitsstream.pipeline.feeds import Delivery, Feed, Held
from fitsstream.pipeline.formats import opener
from fitsstream.pipeline.keeping import kept_aside
from fitsstream.pipeline.reader import Reader, prepared
from fitsstream.runtime import stopping
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events, Skip
from fitsstream.stream.spool import Spool
from fitsstream.transports import endpoints
from fitsstream.transports.packing import small_fits

_PATIENCE = 0.1  # seconds between looks at the clock, and for a request to stop


class WholeFile:
    """A delivery that has been checked, as an origin."""

    needs_loop = False

    def __init__(self, delivery: Delivery, at_hand: list[Event] | None) -> None:
        self.name = delivery.name
        self.is_read = False
        """Whether more has been asked for than it has."""
        self._delivery, self._at_hand = delivery, at_hand

    def open(self, context: Context) -> tuple[Events, Skip]:
        reader = Reader(context)
        return self.events(reader, context), reader.skip

    async def events(self, reader: Reader, context: Context) -> Events:
        if self._at_hand is None:
            async with _opened(self._delivery, reader, context) as events:
                async for event in events:
                    yield event
        else:
            for event in reader.noticed(self._at_hand):
                yield event
        self.is_read = True


class Intake:
    """Each file that `next` gives stays in hand until it is `finished` or `refused`."""

    def __init__(self, target: object, context: Context) -> None:
        assert context.custody is not None
        self.has_passed = False
        """Whether any file has got through the stages."""
        self._target, self._context, self._custody = target, context, context.custody
        self._reader = Reader(context)
        self._feed: Feed | None = None
        self._in_hand: Delivery | None = None
        self._has_refused = self._is_idle = False
        self._custody.sources.callback(self._let_go)

    async def next(self) -> WholeFile | None:
        context = self._context
        if self._feed is None:
            open_feed = opener("feed", self._target)
            assert open_feed is not None
            opening = open_feed(self._target, context)
            self._feed = await self._custody.sources.enter_async_context(opening)
        while (delivery := await self._delivered(self._feed)) is not None:
            self._in_hand = delivery
            try:
                return WholeFile(delivery, await _checked(delivery, self._reader, context))
            except (FormatError, LimitError, TransportError) as error:
                self._has_refused |= delivery.may_be_mistyped
                await self._reject(error)
        return None

    async def _delivered(self, feed: Feed) -> Delivery | None:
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
        self._has_refused = True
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
        self.finished(passed=False)

    def finished(self, passed: bool) -> None:
        assert self._feed is not None and self._in_hand is not None
        self.has_passed |= passed
        # Stages that have refused every file so far may be mistyped, and must not use any up.
        if self.has_passed or not self._has_refused:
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
