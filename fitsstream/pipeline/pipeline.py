"""A pipeline: an origin and its stages, as an inert recipe, and the ways to run one."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
)
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from fitsstream.core.errors import FitsWarning, UsageError
from fitsstream.core.events import Event, HeaderEvent
from fitsstream.core.limits import Limits
from fitsstream.pipeline import blocking
from fitsstream.pipeline.context import Context, Settings
from fitsstream.pipeline.reader import Sources
from fitsstream.pipeline.stream import Events, EventStream, Origin, Place
from fitsstream.pipeline.supervision import supervised, tracked
from fitsstream.transports.endpoints import sink_needs_loop
from fitsstream.transports.runtime import Runtime, drive

if TYPE_CHECKING:
    from fitsstream.pipeline.hdus import AsyncHDUs, HDUs
    from fitsstream.pipeline.sinks import Report
    from fitsstream.pipeline.stage import Stage, Step

A = TypeVar("A")
B = TypeVar("B")


class Pipeline:
    """A recipe made by `read` and extended with `|`. Nothing is opened until it runs."""

    def __init__(
        self, origin: Origin, settings: Settings | None = None, steps: tuple[Step, ...] = ()
    ) -> None:
        self._origin = origin
        self._settings = settings or Settings()
        self._steps = steps

    def __or__(self, stage: Stage) -> Pipeline:
        from fitsstream.pipeline.stage import steps_of

        return Pipeline(self._origin, self._settings, self._steps + steps_of(stage))

    def __repr__(self) -> str:
        return f"<Pipeline {' | '.join(['read', *(step.name for step in self._steps)])}>"

    async def write(self, sink: object, *, overwrite: bool = False) -> Report:
        """Run into one sink. A file appears only when complete, and replaces one only if asked."""
        return await self.tee(sink, overwrite=overwrite)

    def run(self, sink: object, *, overwrite: bool = False) -> Report:
        """The blocking twin of `write`."""
        if self._needs_loop or sink_needs_loop(sink):
            return blocking.run_blocking(lambda: self.write(sink, overwrite=overwrite))
        return drive(self._pour([sink], overwrite, loop=False))

    async def tee(self, *sinks: object, overwrite: bool = False) -> Report:
        """Run into several sinks, at the pace of the slowest. If one fails, none is committed."""
        if not sinks:
            raise UsageError("tee needs at least one sink")
        return await self._pour(sinks, overwrite, loop=True)

    async def _pour(self, sinks: Sequence[object], overwrite: bool, loop: bool) -> Report:
        from fitsstream.pipeline.sinks import open_sink, pour

        async with self._open(loop) as events, AsyncExitStack() as stack:
            opened = [
                await stack.enter_async_context(open_sink(sink, events._context, overwrite))
                for sink in sinks
            ]
            return await pour(events, opened)

    def events(self) -> Opening[EventStream, BlockingEvents]:
        """The events, inside `async with` or `with`. Leaving the block closes everything."""
        return Opening(self, lambda events: events, BlockingEvents)

    def hdus(self, *, decompress: bool = True) -> Opening[AsyncHDUs, HDUs]:
        """The HDUs and their data, inside `async with` or `with`.

        A tile-compressed HDU appears as the image or table that it holds, unless `decompress`
        is false.
        """
        from fitsstream.pipeline.hdus import open_hdus

        return open_hdus(self, decompress)

    @property
    def _needs_loop(self) -> bool:
        timed = self._settings.file_gap is not None
        return timed or self._origin.needs_loop or any(step.needs_loop for step in self._steps)

    @asynccontextmanager
    async def _open(self, loop: bool) -> AsyncIterator[EventStream]:
        if not loop:
            async with self._start(Context(Runtime(), self._settings)) as events:
                yield events
            return
        from fitsstream.transports.looped import open_runtime

        async with (
            open_runtime() as runtime,
            self._start(Context(runtime, self._settings)) as events,
        ):
            yield events

    @asynccontextmanager
    async def _start(self, context: Context) -> AsyncIterator[EventStream]:
        """Chain the generators, and close each of them afterwards, downstream first."""
        async with AsyncExitStack() as stack:

            def own(generator: Events) -> Events:
                stack.push_async_callback(context.runtime.close, generator)
                return generator

            source, skip = self._origin.open(context)
            place = Place()
            events = EventStream(own(tracked(own(source), place)), context, place, skip)
            for step in self._steps:
                given, place = place, Place()
                output = own(supervised(own(step.start(events)), step.name, given, place))
                skip = skip if step.ignores_data else None
                events = EventStream(output, context, place, skip)
            yield events


class Opening(Generic[A, B]):
    """Runs a pipeline for the length of an `async with` block, or of a `with` block."""

    def __init__(
        self,
        pipeline: Pipeline,
        view: Callable[[EventStream], A],
        blocking_view: Callable[[A, blocking.Call], B],
    ) -> None:
        self._pipeline = pipeline
        self._view = view
        self._blocking_view = blocking_view
        self._manager: AbstractAsyncContextManager[A] | None = None
        self._stack = ExitStack()

    @asynccontextmanager
    async def _opened(self, loop: bool) -> AsyncIterator[A]:
        async with self._pipeline._open(loop) as events:
            view = self._view(events)
            try:
                yield view
            finally:
                if hasattr(view, "_close"):
                    await view._close()

    async def __aenter__(self) -> A:
        self._manager = self._opened(loop=True)
        return await self._manager.__aenter__()

    async def __aexit__(self, *exception: Any) -> bool | None:
        assert self._manager is not None
        return await self._manager.__aexit__(*exception)

    def __enter__(self) -> B:
        loop = self._pipeline._needs_loop
        view, call = self._stack.enter_context(blocking.entered(self._opened(loop), loop))
        return self._blocking_view(view, call)

    def __exit__(self, *exception: object) -> None:
        self._stack.close()


class BlockingEvents:
    """An `EventStream` for a plain `for` loop."""

    def __init__(self, events: EventStream, call: blocking.Call) -> None:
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


def read(
    *sources: object,
    strict: bool = False,
    limits: Limits | None = None,
    check_cards: bool = True,
    read_ahead: int = 2,
    follow: bool = False,
    idle: float | None = None,
    resync: bool = False,
    file_gap: float | None = None,
    on_warning: Callable[[FitsWarning], object] | None = None,
    on_progress: Callable[[int, int | None], object] | None = None,
) -> Pipeline:
    """A pipeline that reads these sources, one after another, unpacking gzip and its kin.

    Args:
        sources: Each a path, "-", a URL, bytes, an object with a blocking or async `read`, an
            anyio stream, or a blocking or async iterable of bytes.
        strict: Make every warning an error.
        limits: Caps on what is held at once.
        check_cards: Search each header for quirks. Off, a header costs a fraction as much.
        read_ahead: How many chunks may be read before the stages ask for them.
        follow: Read a file while it grows, until it is renamed or removed.
        idle: With `follow`, also stop after this many seconds without growth.
        resync: Pass over damage to the next good header, with a warning of the bytes lost.
        file_gap: End a file after this many seconds of silence behind a complete HDU.
        on_warning: Called with each warning as it arises.
        on_progress: Called with the bytes taken from the current source, and its size if known.
    """
    if not sources:
        raise UsageError("read needs at least one source")
    if idle is not None and not follow:
        raise UsageError("idle says when to stop following, so it needs follow")
    if not all(seconds is None or seconds > 0 for seconds in (idle, file_gap)):
        raise UsageError("idle and file_gap are seconds, above 0")
    settings = Settings(
        strict=strict,
        limits=limits or Limits(),
        check_cards=check_cards,
        read_ahead=read_ahead,
        follow=follow,
        idle=idle,
        resync=resync,
        file_gap=file_gap,
        on_warning=on_warning,
        on_progress=on_progress,
    )
    return Pipeline(Sources(sources), settings)


def parse(source: object, **options: Any) -> Iterator[Event]:
    """The events of a source, blocking and with no event loop. The options are those of `read`."""
    with read(source, **options).events() as events:
        yield from events
