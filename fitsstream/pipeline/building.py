"""A FITS file made from numpy arrays, as the origin of a pipeline."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fitsstream.core.card import is_wrongly_continued
from fitsstream.core.errors import FitsWarning, UsageError
from fitsstream.core.events import FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.hdu.arrays import Image, Table, pieces_of
from fitsstream.hdu.grids import Derivation
from fitsstream.hdu.image_builder import image_events
from fitsstream.hdu.tables.builder import table_events
from fitsstream.keywords.recasting import as_primary, empty_primary
from fitsstream.keywords.values import add_keywords
from fitsstream.pipeline.pipeline import Pipeline
from fitsstream.runtime.blocking import Runtime
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events


def build(*hdus: Image | Table, header: Header | Mapping[str, Any] | None = None) -> Pipeline:
    """A pipeline that gives one file of these HDUs, with `header`'s keywords in the primary.

    A first image without a name is the primary; otherwise an empty primary comes first.
    """
    for hdu in hdus:
        if not isinstance(hdu, Image | Table):
            raise UsageError(f"build takes Image and Table objects, not {type(hdu).__name__}")
    return Pipeline(_Built(hdus, header))


@dataclass(frozen=True, slots=True)
class _Built:
    hdus: tuple[Image | Table, ...]
    header: Header | Mapping[str, Any] | None

    @property
    def needs_loop(self) -> bool:
        return any(isinstance(hdu.data, AsyncIterable) for hdu in self.hdus)

    def open(self, context: Context) -> tuple[Events, None]:
        return _checked(self._events(context), context), None

    def _primary(self, header: Header) -> Header:
        return add_keywords(as_primary(header), self.header)

    async def _events(self, context: Context) -> Events:
        def warn(code: str, message: str) -> None:
            context.warn(FitsWarning(code, message, hdu=index))

        yield FileStart()
        index = 0
        if not (self.hdus and isinstance(self.hdus[0], Image) and not self.hdus[0].name):
            yield HeaderEvent(self._primary(empty_primary()))
            yield HDUEnd()
            index = 1
        for hdu in self.hdus:
            pieces = pieces_of(hdu.data, partial(_offloaded, context.runtime), context.runtime)
            if isinstance(hdu, Image):
                output = image_events(hdu, pieces, Derivation(warn))
            else:
                output = table_events(hdu, pieces, context)
            async with aclosing(pieces), aclosing(output):
                async for event in output:
                    if isinstance(event, HeaderEvent | HDUEnd) and event.header and not index:
                        event = replace(event, header=self._primary(event.header))
                    yield replace(event, index=index) if isinstance(event, HeaderEvent) else event
            index += 1
        yield FileEnd()


async def _checked(events: Events, context: Context) -> Events:
    async with aclosing(events):
        async for event in events:
            if isinstance(event, HeaderEvent):
                for card in filter(is_wrongly_continued, event.header.cards):
                    message = f"{card.keyword} goes on in CONTINUE, which no reserved keyword may"
                    context.warn(FitsWarning("reserved-continue", message, hdu=event.index))
            yield event


async def _offloaded(runtime: Runtime, items: Iterable[Any]) -> AsyncGenerator[Any, None]:
    """The iterable may wait on an instrument, so a cancellation does not wait for it."""
    rest = iter(items)
    while (piece := await runtime.offload(next, rest, None, abandon=True)) is not None:
        yield piece
