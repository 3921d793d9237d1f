"""From what the user named to an open sink of events, and the loop that fills the sinks."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass

from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import FileEnd, HDUEnd
from fitsstream.pipeline.containers import container_for
from fitsstream.pipeline.context import Context
from fitsstream.pipeline.stream import EventStream
from fitsstream.pipeline.writer import EventSink, Writer
from fitsstream.transports import endpoints


@dataclass(frozen=True, slots=True)
class Report:
    """What a pipeline wrote."""

    files: int
    hdus: int
    bytes: int
    """FITS bytes, before any packing; with `tee`, those of the first sink."""
    warnings: tuple[FitsWarning, ...]
    """The first thousand."""


@asynccontextmanager
async def open_sink(target: object, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    if container := container_for(target):
        async with container.open_sink(target, context, overwrite) as special:
            yield special
        return
    async with endpoints.open_sink(target, context.runtime, overwrite) as sink:
        with closing(Writer(sink, context.settings.limits)) as writer:
            yield writer


async def pour(events: EventStream, sinks: Sequence[EventSink]) -> Report:
    """Send every event to every sink, and commit them if the stream is whole."""
    files = hdus = 0
    try:
        async for event in events:
            for sink in sinks:
                await sink.send(event)
            hdus += type(event) is HDUEnd
            files += type(event) is FileEnd
        for sink in sinks:
            await sink.finish()
    except Exception:
        for sink in sinks:
            with suppress(Exception):  # the first error is the one to report
                await sink.cut()
        raise
    # A generator that was cancelled ends like one that is done, so cancellation is checked.
    await events._context.runtime.checkpoint()
    for sink in sinks:
        await sink.commit()
    return Report(files, hdus, sinks[0].size, tuple(events.warnings))
