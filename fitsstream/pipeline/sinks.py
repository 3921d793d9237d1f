"""From what the user named to an open sink of events, and the loop that fills the sinks."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass

from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import Event, FileEnd, FileStart, HDUEnd
from fitsstream.pipeline.formats import opener
from fitsstream.pipeline.writer import EventSink, Writer
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import EventStream
from fitsstream.transports import endpoints
from fitsstream.transports.base import ByteSink


@dataclass(frozen=True, slots=True)
class Report:
    """What a pipeline wrote."""

    files: int
    hdus: int
    bytes: int
    """Before any packing; with `tee`, those of the first sink."""
    warnings: tuple[FitsWarning, ...]
    """The first thousand."""


@asynccontextmanager
async def open_sink(target: object, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    if (path := _folder(target)) is not None:
        from fitsstream.pipeline.folder import open_folder

        async with open_folder(path, context, overwrite) as folder:
            yield folder
        return
    if open_special := opener("sink", target):
        async with open_special(target, context, overwrite) as special:
            yield special
        return
    async with endpoints.open_sink(target, context.runtime, overwrite) as sink:
        one_file = sink.atomic and not endpoints.scheme_of(target)
        writer = _OneFile(sink, context) if one_file else Writer(sink, context.settings.limits)
        with closing(writer):
            yield writer


def _folder(target: object) -> str | None:
    """The path of a folder that exists, or that a closing slash asks for."""
    path = endpoints.location(target)
    if path is None or path == "-" or endpoints.scheme_of(target):
        return None
    return path if path.endswith(os.sep) or os.path.isdir(path) else None


class _OneFile(Writer):
    """Writes a regular file, in which other software would not look for a second FITS file."""

    def __init__(self, sink: ByteSink, context: Context) -> None:
        super().__init__(sink, context.settings.limits)
        self._context = context
        self._files = 0

    async def send(self, event: Event) -> None:
        if type(event) is FileStart:
            self._files += 1
            if self._files == 2:
                message = "several FITS files go into this one, end to end; a folder gets one each"
                self._context.warn(FitsWarning("several-files", message, self._sink.name))
        await super().send(event)


async def pour(events: EventStream, sinks: Sequence[EventSink]) -> Report:
    """Send every event to every sink, and commit them if the stream is whole."""
    runtime, uncut = events._context.runtime, list(sinks)
    files = hdus = 0
    try:
        async for event in events:
            for sink in sinks:
                await sink.send(event)
            hdus += type(event) is HDUEnd
            files += type(event) is FileEnd
        for sink in sinks:
            await sink.finish()
        # A generator that was cancelled ends like one that is done, so cancellation is checked.
        await runtime.checkpoint()
        uncut.clear()
    except Exception:
        while uncut:
            with suppress(Exception):  # the first error is the one to report
                await uncut[0].cut()
            del uncut[0]
        raise
    except GeneratorExit:  # nothing can be awaited any more
        uncut.clear()
        raise
    finally:
        for sink in uncut:  # after a cancellation or Ctrl-C, which a slow reader must not hold up
            with runtime.grace(), suppress(Exception):
                await sink.cut()
    for sink in sinks:
        await sink.commit()
    return Report(files, hdus, sinks[0].size, tuple(events.warnings))
