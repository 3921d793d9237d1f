"""A pipeline: an origin and its stages, as an inert recipe, and the ways to run one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import (
    AsyncExitStack,
)
from typing import TYPE_CHECKING, Any

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsWarning, UsageError
from fitsstream.core.events import Event
from fitsstream.core.limits import DEFAULT_LIMITS, Limits
from fitsstream.pipeline.destinations import Destination, last_steps
from fitsstream.pipeline.formats import is_for, opener
from fitsstream.pipeline.opening import BlockingEvents, Opening
from fitsstream.pipeline.reader import Sources
from fitsstream.runtime import stopping
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.driving import opened_runtime, run_blocking
from fitsstream.stream.chain import Running
from fitsstream.stream.context import Context, Settings
from fitsstream.stream.event_stream import EventStream, Origin, is_live
from fitsstream.stream.stage import Stage, Step, steps_of

if TYPE_CHECKING:
    from fitsstream.hdu.view import AsyncHDUs, HDUs
    from fitsstream.pipeline.sinks import Report


class Pipeline:
    """A recipe made by `read` and extended with `|`. Nothing is opened until it runs."""

    def __init__(
        self, origin: Origin, settings: Settings | None = None, steps: tuple[Step, ...] = ()
    ) -> None:
        self._origin = origin
        self._settings = settings or Settings()
        self._steps = steps

    def __or__(self, stage: Stage) -> Pipeline:
        return Pipeline(self._origin, self._settings, self._steps + steps_of(stage))

    def __repr__(self) -> str:
        return f"<Pipeline {' | '.join(['read', *(step.name for step in self._steps)])}>"

    async def write(self, sink: object, *, overwrite: bool = False) -> Report:
        """Run into one sink. A file appears only when complete, and replaces one only if asked."""
        return await self.tee(sink, overwrite=overwrite)

    def run(self, sink: object, *, overwrite: bool = False) -> Report:
        """The blocking twin of `write`."""
        from fitsstream.pipeline.sinks import needs_loop

        loop = self._needs_loop or needs_loop(Destination.of(sink, overwrite).sink)
        with stopping.heeded(is_live(self._origin)):
            return run_blocking(lambda: self._pour([sink], overwrite, loop), loop)

    async def tee(self, *sinks: object, overwrite: bool = False) -> Report:
        """Run into several sinks, at the pace of the slowest. If one fails, none is committed.

        What a server has accepted cannot be taken back, so servers go first.
        """
        if not sinks:
            raise UsageError("tee needs at least one sink")
        with stopping.heeded(is_live(self._origin)):
            return await self._pour(sinks, overwrite, loop=True)

    async def _pour(self, sinks: Sequence[object], overwrite: bool, loop: bool) -> Report:
        from fitsstream.pipeline.sinks import open_sink, pour

        named = [Destination.of(sink, overwrite) for sink in sinks]
        whole = Pipeline(self._origin, self._settings, self._steps + last_steps(named))
        async with (
            opened_runtime(loop) as runtime,
            whole._running(runtime) as events,
            AsyncExitStack() as stack,
        ):
            opened = [
                await stack.enter_async_context(open_sink(sink, events._context, replacing))
                for sink, replacing, _ in named
            ]
            return await pour(events, opened)

    def events(self) -> Opening[EventStream, BlockingEvents]:
        """The events, inside `async with` or `with`. Leaving the block closes everything."""
        return Opening(self, lambda running: running.events, BlockingEvents)

    def hdus(self, *, decompress: bool = True) -> Opening[AsyncHDUs, HDUs]:
        """The HDUs and their data, inside `async with` or `with`.

        A tile-compressed HDU appears as the image or table that it holds, unless `decompress`
        is false.
        """
        from fitsstream.hdu import view  # and with it numpy, which copying does not need

        return Opening(self, lambda running: view.AsyncHDUs(running, decompress), view.HDUs)

    @property
    def _needs_loop(self) -> bool:
        timed = self._settings.file_gap is not None
        return timed or self._origin.needs_loop or any(step.needs_loop for step in self._steps)

    def _running(self, runtime: Runtime) -> Running:
        return self._start(Context(runtime, self._settings))

    def _start(self, context: Context) -> Running:
        if through := getattr(self._origin, "through", None):
            return Running(through(self._steps), (), context)
        return Running(self._origin, self._steps, context)


@checked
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
    """A pipeline that reads these sources, one after another, undoing gzip and the like.

    Args:
        sources: Each a path, "-", a URL, bytes, an object with a blocking or async `read`, an
            anyio stream, or a blocking or async iterable of bytes. A folder, a glob or "@LIST"
            stands for its files.
        strict: Make every warning an error.
        limits: Caps on what is held at once.
        check_cards: Search each header for faults. Off, a header costs a fraction as much.
        read_ahead: How many chunks may be read before the stages ask for them.
        follow: Read a file while it grows, until it is renamed or removed.
        idle: With `follow` or a live source, stop after this many seconds of nothing new.
        resync: Pass over damage to the next good header, with a warning of the bytes lost.
        file_gap: End a file after this many seconds of silence behind a complete HDU.
        on_warning: Called with each warning as it arises.
        on_progress: Called with the bytes taken from the current source, and its size if known.
    """
    if not sources:
        raise UsageError("read needs at least one source")
    if not all(seconds is None or seconds > 0 for seconds in (idle, file_gap)):
        raise UsageError("idle and file_gap are seconds, above 0")
    settings = Settings(
        strict=strict,
        limits=limits or DEFAULT_LIMITS,
        check_cards=check_cards,
        read_ahead=read_ahead,
        follow=follow,
        idle=idle,
        resync=resync,
        file_gap=file_gap,
        on_warning=on_warning,
        on_progress=on_progress,
    )
    steps: tuple[Step, ...] = ()
    # Bytes come by the thousand a second, and are spared the table of formats.
    may_be_special = len(sources) == 1 and type(sources[0]) is not bytes
    if may_be_special and (translate := opener("name", sources[0])):
        name = translate(sources[0])
        sources, steps = (name.path,), name.stage._steps
    if may_be_special and is_for("feed", sources[0]):
        from fitsstream.pipeline.live import Live

        return Pipeline(Live(sources[0]), settings, steps)
    if idle is not None and not follow:
        raise UsageError("idle says when to stop following, so it needs follow or a live source")
    return Pipeline(Sources(sources), settings, steps)


def parse(source: object, **options: Any) -> Iterator[Event]:
    """The events of a source, blocking and with no event loop. The options are those of `read`."""
    with read(source, **options).events() as events:
        yield from events
