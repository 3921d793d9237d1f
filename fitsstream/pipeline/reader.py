"""Sources of bytes, through the Parser, as the origin of a pipeline."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    aclosing,
    asynccontextmanager,
)
from typing import NamedTuple

from fitsstream.core.errors import FitsError, FitsWarning, UsageError
from fitsstream.core.events import DataEvent, Event, FileEnd, HDUEnd, HeaderEvent, SpecialRecords
from fitsstream.core.layout import Kind
from fitsstream.core.parser import Parser
from fitsstream.pipeline.contents import Peeked
from fitsstream.pipeline.extended_names import as_meant, file_on_disk, may_be_many
from fitsstream.pipeline.formats import is_for, opener, suffix_of
from fitsstream.runtime import system
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events, Skip
from fitsstream.transports import endpoints
from fitsstream.transports.base import MEMORY, Bytes, ByteSource
from fitsstream.transports.buffering import read_ahead
from fitsstream.transports.packing import small_fits, unpacked

_WORTH_SEEKING = 1 << 16  # less than this is quicker read


class Sources(NamedTuple):
    """Reads its sources one after another, opening each in its turn."""

    targets: tuple[object, ...]

    @property
    def needs_loop(self) -> bool:
        others = [each for each in self.targets if type(each) is not bytes]
        if any(map(endpoints.source_needs_loop, others)):
            return True
        if not any(map(may_be_many, others)):
            return False
        from fitsstream.pipeline.file_lists import may_name_urls

        return any(map(may_name_urls, self.targets))

    def open(self, context: Context) -> tuple[Events, Skip]:
        reader = Reader(context)
        return self._events(reader, context), reader.skip

    async def _events(self, reader: Reader, context: Context) -> Events:
        targets: Sequence[object] = self.targets
        if any(map(may_be_many, targets)):
            from fitsstream.pipeline.file_lists import every_file, own_outputs

            targets = await context.runtime.offload(
                every_file, targets, context.folders, abandon=True
            )
            for name in own_outputs(targets, context.files):
                message = (
                    "the output is also among the files that are read, perhaps from a last run"
                )
                context.warn(FitsWarning("own-output", message, name))
        for target in targets:
            context.path = None
            if type(target) is bytes and context.settings.is_plain and (blob := small_fits(target)):
                await context.runtime.checkpoint()
                for event in reader.events_of(blob):
                    yield event
                continue
            async with AsyncExitStack() as stack:
                target = target if context.settings.follow else as_meant(target)
                if is_for("feed", target):
                    raise UsageError("a live source must be the only one; merge reads several")
                if source_events := opener("source", target):
                    events = source_events(target, context)
                else:
                    stored = await stack.enter_async_context(_opened(target, context))
                    source = await stack.enter_async_context(prepared(stored, context))
                    live = context.settings.resync or context.settings.file_gap
                    if not live and _may_be_anything(target, context):
                        source = Peeked(source)
                        start = await source.telling_start()
                        source_events = opener("content", start) if start else None
                    if source_events:
                        events = source_events(source, context)
                    else:
                        events = _live(source, reader, context) if live else reader.events(source)
                    if stored.seekable and not (live or context.settings.follow):
                        context.path = file_on_disk(target)
                stack.push_async_callback(events.aclose)
                async for event in events:
                    if type(event) is FileEnd:
                        context.path = None
                    yield event


def _may_be_anything(target: object, context: Context) -> bool:
    """A file on disk is what its name says, and a peer on a socket sends FITS."""
    if context.settings.only_fits or context.settings.follow or isinstance(target, ByteSource):
        return False
    if endpoints.scheme_of(target) in ("tcp", "tls", "unix") or file_on_disk(target):
        return False
    return suffix_of(target) not in ("fits", "fit", "fts", "fz")


def _opened(target: object, context: Context) -> AbstractAsyncContextManager[ByteSource]:
    path = None if endpoints.scheme_of(target) else endpoints.location(target)
    if context.settings.follow and path is not None:
        from fitsstream.transports.follow import can_follow, followed

        if can_follow(path):
            return followed(path, context.runtime, context.settings.idle)
    return endpoints.open_source(target, context.runtime)


async def _live(source: ByteSource, reader: Reader, context: Context) -> Events:
    """The events of a source that may be damaged, or whose files end in silence."""
    from fitsstream.pipeline.resync import resynced
    from fitsstream.pipeline.splitting import Splitter

    settings, files = context.settings, 0
    async with AsyncExitStack() as stack:
        if settings.file_gap is not None:
            from fitsstream.transports.lulls import with_lulls

            watched = with_lulls(source, context.runtime, settings.file_gap)
            source = await stack.enter_async_context(watched)
        if settings.resync:
            source = await stack.enter_async_context(resynced(source, context))
        splitter = Splitter(source, settings.limits)
        while (file := await splitter.next_file(context.warn)) is not None:
            async with aclosing(reader.events(file, files)) as events:
                async for event in events:
                    yield event
            files += 1
    if not files:
        Parser(name=source.name).close()  # which says that the input is empty


@asynccontextmanager
async def prepared(source: ByteSource, context: Context) -> AsyncIterator[ByteSource]:
    """The source, metered, unpacked and read ahead."""
    settings, runtime = context.settings, context.runtime
    name = source.name
    system.reuse_chunks()
    try:
        async with AsyncExitStack() as stack:
            if settings.on_progress is not None:
                source = _Metered(source, settings.on_progress)
            depth = settings.read_ahead
            threaded = depth and source.seekable and not source.buffered and not runtime.has_loop
            if threaded:
                source = await stack.enter_async_context(read_ahead(source, runtime, depth))
            source = await stack.enter_async_context(unpacked(source, runtime))
            if threaded and not source.seekable:  # unpacking is slow enough for a thread of its own
                source = await stack.enter_async_context(read_ahead(source, runtime, 2 * depth))
            elif depth and runtime.has_loop and not source.buffered:
                source = await stack.enter_async_context(read_ahead(source, runtime, depth))
            yield source
    except FitsError as error:
        error.locate(source=name)
        raise


class Reader:
    """Feeds a Parser from a source, and seeks over what nobody wants."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._offset: int | None = None  # of the HDU that is being delivered
        self._skipping = False
        self._skip_to: int | None = None

    def skip(self, head: HeaderEvent, to: int | None) -> None:
        if head.offset == self._offset and not (self._skipping and self._skip_to is None):
            self._skipping, self._skip_to = True, to

    async def events(self, source: ByteSource, files_before: int = 0) -> Events:
        parser = self._parser(source.name)
        parser._files = files_before  # so that messages count the files of the whole stream
        ended, offset = False, 0
        while not ended:
            events = parser.feed(b"")  # raises a fault that the last chunk held, without waiting
            unwanted = parser.skippable(self._skip_to) if self._skipping else 0
            if unwanted >= _WORTH_SEEKING and (skipped := await source.skip(unwanted)):
                events += parser.skip(skipped)
                offset += skipped
            elif chunk := await source.read():
                events += parser.feed(chunk)
                offset += len(chunk)
                _align(source, offset, parser, events)
            else:
                events += parser.close()
                ended = True
            for event in events:
                if type(event) is not DataEvent:
                    self._notice(event)
                yield event

    def events_of(self, blob: bytes) -> Iterator[Event]:
        """The same, for a few bytes that are all at hand."""
        parser = self._parser(MEMORY)
        yield from self.noticed(parser.feed(blob))
        yield from self.noticed(parser.close())

    def parsed(self, blob: bytes, name: str) -> list[Event]:
        """All the events or none. They are to be passed on through `noticed`."""
        parser = self._parser(name)
        return parser.feed(blob) + parser.close()

    def noticed(self, events: list[Event]) -> Iterator[Event]:
        for event in events:
            self._notice(event)
            yield event

    def _parser(self, name: str) -> Parser:
        settings = self._context.settings
        return Parser(
            name=name,
            strict=settings.strict,
            limits=settings.limits,
            check_cards=settings.check_cards,
        )

    def _notice(self, event: Event) -> None:
        if type(event) is HeaderEvent:
            self._offset = event.offset
        elif type(event) is HDUEnd:
            self._offset, self._skipping = None, False
        elif type(event) is not SpecialRecords:
            return
        for warning in event.warnings:
            self._context.warn(warning)


def _align(source: ByteSource, offset: int, parser: Parser, events: list[Event]) -> None:
    """If data has just begun, ask for whole rows: joining a cut one costs a copy of a chunk."""
    head = next((each for each in events[:-3:-1] if type(each) is HeaderEvent), None)
    if head is None or head.layout.kind not in (Kind.BINTABLE, Kind.TABLE, Kind.IMAGE):
        return
    if left := parser.skippable(head.layout.data_size):
        source.align(offset + left, head.layout.axes[0] * abs(head.layout.bitpix) // 8)


class _Metered(ByteSource):
    def __init__(self, source: ByteSource, report: Callable[[int, int | None], object]) -> None:
        self.name, self.size = source.name, source.size
        self.seekable, self.buffered = source.seekable, source.buffered
        self._source = source
        self._report = report
        self._done = 0

    def _count(self, count: int) -> int:
        self._done += count
        self._report(self._done, self.size)
        return count

    async def read(self) -> Bytes:
        chunk = await self._source.read()
        self._count(len(chunk))
        return chunk

    async def skip(self, count: int) -> int:
        return self._count(await self._source.skip(count))

    def align(self, end: int, row: int) -> None:
        self._source.align(end, row)
