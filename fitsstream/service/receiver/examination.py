"""Parsing one file, checking it, and putting it through the stages.

This is done on a thread, with no event loop, so that no header is long enough to hold up the other
senders. Only a chain with a user's async code in it runs on the loop, and is handed its events.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from fitsstream.core.errors import FitsError, FitsWarning
from fitsstream.core.events import Event, FileStart, HDUEnd, HeaderEvent, SpecialRecords
from fitsstream.core.limits import Limits
from fitsstream.data.sumcheck import SumCheck
from fitsstream.pipeline.pipeline import Pipeline
from fitsstream.pipeline.reader import Reader
from fitsstream.pipeline.sinks import pour
from fitsstream.pipeline.writer import Writer
from fitsstream.runtime.blocking import Runtime, Stopped, drive
from fitsstream.runtime.looped import open_runtime
from fitsstream.runtime.partner import Partner, partner_for
from fitsstream.service.receiver.arrivals import Arrival
from fitsstream.service.receiver.folder import Part
from fitsstream.service.receiver.long_headers import TakingTurns
from fitsstream.service.receiver.site import Site
from fitsstream.stream.context import Context, Settings
from fitsstream.stream.event_stream import Events
from fitsstream.transports import packing
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource

LONGEST_TEXT = 500
"""Characters; a receipt must fit in an HTTP header."""


class _Aside(Runtime):
    """The Runtime of a partner's thread, which hears when the task has been cancelled."""

    def __init__(self, partner: Partner) -> None:
        self._partner = partner

    async def checkpoint(self) -> None:
        if self._partner.stopped:
            raise Stopped
        await super().checkpoint()


class _Fetched(ByteSource):
    """An arrival, from that thread."""

    buffered = True

    def __init__(self, arrival: Arrival, partner: Partner) -> None:
        self.name = arrival.name
        self.before_waiting: Callable[[], None] = lambda: None
        self._arrival, self._partner = arrival, partner

    async def read(self) -> Bytes:
        if self._partner.stopped:
            raise Stopped
        if chunk := self._arrival.at_hand():
            return chunk
        self.before_waiting()
        return self._partner.call(self._arrival.read)


async def _handed_over(events: Events, partner: Partner) -> Events:
    """The events of a generator that runs on that thread."""
    while (event := await partner.run(lambda: drive(anext(events, None)))) is not None:
        yield event


@dataclass(frozen=True, slots=True)
class _Lent:
    """An origin whose events go on after the pipeline has closed."""

    first: Event
    rest: Events
    needs_loop = False

    def open(self, context: Context) -> tuple[Events, None]:
        return self._events(), None

    async def _events(self) -> Events:
        yield self.first
        async for event in self.rest:
            yield event


class _PartSink(ByteSink):
    """Gathers small writes."""

    seekable = atomic = True

    def __init__(self, part: Part, runtime: Runtime) -> None:
        self.name = part.path.name
        self._part, self._runtime = part, runtime
        self._gathered = bytearray()

    async def write(self, data: Bytes) -> None:
        self._gathered += data
        if len(self._gathered) >= CHUNK // 16:
            await self.flush()

    async def patch(self, offset: int, data: bytes) -> None:
        await self.flush()
        await self._runtime.offload(self._part.patch, offset, data)

    async def flush(self) -> None:
        gathered, self._gathered = self._gathered, bytearray()
        await self._runtime.checkpoint()
        await self._runtime.offload(self._part.append, gathered)


class _Output(Writer):
    """Holds all that the stages make of one file to the limit on its size, before any packing."""

    def __init__(self, sink: ByteSink, site: Site, context: Context) -> None:
        super().__init__(sink, context.settings.limits)
        self._site, self._context = site, context
        self._files = 0

    async def send(self, event: Event) -> None:
        coming = event.layout.size if type(event) is HeaderEvent and not event.provisional else 0
        await super().send(event)
        self._site.require_size(self.size + coming, "what the stages make of the file")
        self._files += type(event) is FileStart
        if type(event) is FileStart and self._files == 2:
            message = "the stages make several FITS files, which are stored as one, end to end"
            self._context.tell(FitsWarning("several-files", message))


class Examination:
    """What is learned of a file, and the part with the stages' output if there is one."""

    def __init__(self, site: Site, name: str | None) -> None:
        self.values: dict[str, Any] = {}
        self.warnings: dict[str, dict[str, Any]] = {}
        self.early: list[FitsWarning] = []
        """Warnings from before the file's first byte."""
        self.hdus = 0
        self.output: Part | None = None
        self.consumed = False
        """Whether the stages left nothing to store."""
        self._site, self._rules, self._name = site, site.rules, name
        self._template = None if name else site.rules.template
        self._size = 0
        self._fault: FitsError | None = None

    def tally(self, warning: FitsWarning) -> None:
        first = {"code": warning.code, "message": warning.message[:LONGEST_TEXT], "count": 0}
        self.warnings.setdefault(warning.code, first | {"hdu": warning.hdu})["count"] += 1

    async def run(self, arrival: Arrival) -> None:
        """Waits for a place in the budget, and has the file put on the disk meanwhile."""
        async with self._site.budget.place(arrival.take_in), _partner(self._site) as partner:
            await self.run_with(arrival, partner)

    async def run_with(self, arrival: Arrival, partner: Partner) -> None:
        """For a caller that has a place."""
        aside = self._context(_Aside(partner))
        events = self._checked(_Fetched(arrival, partner), aside)
        try:
            if any(step.needs_loop for step in self._rules.stages._steps):
                async with (
                    open_runtime() as runtime,
                    aclosing(_handed_over(events, partner)) as handed,
                ):
                    await self._use(handed, self._context(runtime), arrival.part)
            else:
                await partner.run(lambda: drive(self._use(events, aside, arrival.part)))
        finally:
            drive(events.aclose())

    def _context(self, runtime: Runtime) -> Context:
        rules = self._rules
        limits = _within(rules.limits, rules.max_size)
        return Context(runtime, Settings(strict=rules.strict, limits=limits, on_warning=self.tally))

    async def _checked(self, source: _Fetched, context: Context) -> Events:
        sums = SumCheck()
        try:
            for warning in self.early:
                context.warn(warning)
            async with packing.unpacked(source, context.runtime) as unpacked:
                with TakingTurns(unpacked, context.runtime) as turns:
                    source.before_waiting = turns.give_way
                    async with aclosing(Reader(context).events(turns)) as events:
                        async for event in events:
                            for warning in sums.feed(event):
                                context.warn(warning)
                            self._notice(event)
                            yield event
                            turns.notice(event)
        except FitsError as error:
            self._fault = error
            raise
        finally:
            source.before_waiting = lambda: None  # or the cycle would keep a chunk

    def _notice(self, event: Event) -> None:
        if type(event) is HeaderEvent:
            self._size += len(event.header.to_bytes()) + event.layout.size
            for keyword in (*self._rules.keywords, *getattr(self._template, "keywords", ())):
                if self.values.get(keyword) is None:
                    self.values[keyword] = event.header.get(keyword)
        elif type(event) is SpecialRecords:
            self._size += len(event.data)
        self.hdus += type(event) is HDUEnd
        self._site.require_size(self._size)  # on the header's word, and after unpacking

    async def _use(self, events: Events, context: Context, part: Part) -> None:
        first = await anext(events)  # by which the part has its first bytes
        start = part.read(0, 6)
        wrapper = packing.packing_for(self._name or getattr(self._template, "text", ""))
        # A name that is chosen here must tell the truth about packing.
        if self._rules.stages._steps or (not self._name and (wrapper or start[:1] != b"S")):
            await self._write(_Lent(first, events), context, wrapper)
        elif wrapper and not start.startswith(wrapper.magics):
            message = f"the name says {wrapper.name}, but the bytes are not; they are kept as sent"
            context.tell(FitsWarning("misleading-suffix", message))
        async for _ in events:  # even what no stage wanted is checked
            pass
        if self._fault is not None:  # which a stage has caught
            raise self._fault

    async def _write(
        self, origin: _Lent, context: Context, wrapper: packing.Packing | None
    ) -> None:
        runtime = context.runtime
        self.output = await runtime.offload(self._site.folder.new_part, self._name, ".out")
        async with AsyncExitStack() as stack:
            sink: ByteSink = _PartSink(self.output, runtime)
            if wrapper is not None:
                sink = await stack.enter_async_context(packing.packed(sink, wrapper, runtime))
            writer = stack.enter_context(closing(_Output(sink, self._site, context)))
            pipeline = Pipeline(origin) | self._rules.stages
            await pour(await stack.enter_async_context(pipeline._start(context)), [writer])
        self.consumed = not writer.size


@lru_cache(1)
def _within(limits: Limits, size: int) -> Limits:
    return replace(limits, spool=size if limits.spool is None else min(limits.spool, size))


@asynccontextmanager
async def _partner(site: Site) -> AsyncIterator[Partner]:
    partner = partner_for(site.runtime)
    try:
        yield partner
    finally:
        await site.runtime.close(partner)
