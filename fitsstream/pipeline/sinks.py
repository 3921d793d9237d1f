"""From what the user named to an open sink of events, and the loop that fills the sinks."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import Event, FileEnd, FileStart, HDUEnd
from fitsstream.pipeline.committing import commit_all
from fitsstream.pipeline.formats import opener
from fitsstream.pipeline.writer import EventSink, Securing, Writer, no_output
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import EventStream
from fitsstream.transports import endpoints
from fitsstream.transports.base import ByteSink

if TYPE_CHECKING:
    from fitsstream.pipeline.folder import Folder


@dataclass(frozen=True, slots=True)
class Report:
    """What a pipeline wrote."""

    files: int
    hdus: int
    bytes: int
    """Before gzip or the like; with `tee`, those of the first sink."""
    warnings: tuple[FitsWarning, ...]
    """The first thousand."""


def open_sink(
    target: object, context: Context, overwrite: bool
) -> AbstractAsyncContextManager[EventSink]:
    if (plan := folder_of(target)) is None:
        return _open_one(target, context, overwrite)
    from fitsstream.pipeline.folder import open_folder

    return open_folder(plan, context, overwrite, _open_one)


def needs_loop(target: object) -> bool:
    plan = folder_of(target)
    return endpoints.sink_needs_loop(target if plan is None else plan._path)


@asynccontextmanager
async def _open_one(target: object, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    if open_special := opener("sink", target):
        async with open_special(target, context, overwrite) as special:
            yield special
        return
    async with endpoints.open_sink(target, context.runtime, overwrite) as sink:
        local = not endpoints.scheme_of(target)
        if local and overwrite and sink.atomic and not context.folders:
            context.files.append(sink.name)
        writer = (
            _OneFile(sink, context, local) if sink.atomic else Writer(sink, context.settings.limits)
        )
        with closing(writer):
            yield writer


def folder_of(target: object) -> Folder | None:
    """A Folder as it is, or for a folder that exists or that a closing slash asks for."""
    path = endpoints.location(target)
    if path is not None and (
        not (path.endswith("/") and endpoints.is_store(target))
        if endpoints.scheme_of(target)
        else path == "-" or not (path.endswith(os.sep) or os.path.isdir(path))
    ):
        return None
    from fitsstream.pipeline.folder import Folder

    return target if isinstance(target, Folder) else None if path is None else Folder(path)


class _OneFile(Writer):
    """Writes a file or an object, which must not be empty.

    In a `local` one, other software would not look for a second FITS file.
    """

    def __init__(self, sink: ByteSink, context: Context, local: bool) -> None:
        super().__init__(sink, context.settings.limits)
        self._context = context
        self._local = local
        self._files = 0

    async def send(self, event: Event) -> None:
        if type(event) is FileStart:
            self._files += 1
            if self._files == 2 and self._local:
                message = "several FITS files go into this one, end to end; a folder gets one each"
                self._context.warn(FitsWarning("several-files", message, self._sink.name))
        await super().send(event)

    async def commit(self) -> None:
        if self._files:
            await super().commit()
            if self._context.custody and self._local:
                from fitsstream.pipeline.keeping import sync_files

                await self._context.runtime.offload(sync_files, [self._sink.name])
        else:
            self._context.tell(no_output(self._sink.name))


async def pour(events: EventStream, sinks: Sequence[EventSink]) -> Report:
    """Send every event to every sink, and commit them if the stream is whole."""
    runtime, uncut = events._context.runtime, list(sinks)
    files = hdus = 0
    if custody := events._context.custody:
        custody.sinks = [partial(_secured, sink) for sink in sinks]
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
    await commit_all(sinks, runtime)
    if custody:
        for sink in sinks:
            await _secured(sink)
        await custody.finish()
    return Report(files, hdus, sinks[0].size, tuple(events.warnings))


async def _secured(sink: EventSink) -> bool:
    return isinstance(sink, Securing) and await sink.secure()
