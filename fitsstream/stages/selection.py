"""Choosing HDUs. The output is always a valid file."""

from __future__ import annotations

from contextlib import aclosing
from dataclasses import replace

from fitsstream.core.errors import StageError
from fitsstream.core.events import (
    DataEvent,
    FileEnd,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.header import Header, padding
from fitsstream.core.layout import Kind
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.walk import Walk, report_missing
from fitsstream.keywords.recasting import as_primary, without_data
from fitsstream.keywords.selector import HDUNames, Selection, Term, held_kind, parse_hdus
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


def select(*hdus: HDUNames, promote: bool = False) -> Stage:
    """Keep only the chosen HDUs.

    If the primary is not among them, its header stays and its data goes.

    Args:
        hdus: Indexes from 0, EXTNAMEs, NAME:VERSION or type=KIND, with commas between.
        promote: Make the first chosen image the primary, decompressing it if need be.

    Example:
        fitsstream pipe in.fits out.fits select SCI:2,type=bintable
    """
    chosen = _select(tuple(term for each in hdus or [()] for term in parse_hdus(each)), True)
    return chosen | _promote() if promote else chosen


def drop(*hdus: HDUNames) -> Stage:
    """Leave out the chosen HDUs.

    A primary that is dropped keeps its header and loses its data.

    Args:
        hdus: Indexes from 0, EXTNAMEs, NAME:VERSION or type=KIND, with commas between.

    Example:
        fitsstream pipe in.fits out.fits drop ERR,DQ
    """
    return _select(tuple(term for each in hdus or [()] for term in parse_hdus(each)), False)


@builtin
@stage(headers_only=True)
async def _select(events: EventStream, terms: tuple[Term, ...], wanted: bool) -> Events:
    selection, keeping, size = Selection(terms), False, 0
    async for event in events:
        if isinstance(event, DataEvent | HeapEvent):
            if keeping:
                yield event
        elif isinstance(event, HeaderEvent):
            keeping = selection(event) == wanted
            if event.index == 0 and not (event.layout.axes or event.provisional):
                keeping = True
            if keeping:
                size = event.layout.size
                overrules = wanted and event._picked is False  # what the source's name picks
                yield replace(event, _picked=None) if overrules else event
            else:
                events.skip(event)
                if event.index == 0:
                    yield HeaderEvent(without_data(event.header))
                    yield HDUEnd()
        elif isinstance(event, HDUEnd):
            if keeping:
                whole = event.header is None and len(event.fill or b"") == padding(size)
                yield event if whole else replace(event, fill=None)
        elif not isinstance(event, SpecialRecords):
            yield event
    report_missing(selection, events)


@builtin
@stage
async def _promote(events: EventStream) -> Events:
    """Put each file's first image in place of an empty primary. Tables before it must wait."""
    from fitsstream.stream.parking import Parking

    parent: Header | None = None  # the empty primary, until the image has passed
    parked = Parking(events.limits.spool)
    try:
        async with aclosing(Walk(events)) as walk:
            async for hdu in walk:
                if not isinstance(hdu, HDUInput):
                    if isinstance(hdu, FileEnd) and parent is not None:
                        raise StageError("select --promote: none of the chosen HDUs is an image")
                    yield hdu
                elif hdu.head.index == 0 and not hdu.layout.axes:
                    parent = hdu.header
                elif parent is None:
                    async for event in hdu.own(hdu.whole()):
                        yield event
                elif (promoted := await _promoted(hdu, parent)) is None:
                    async for event in hdu.own(hdu.whole(skippable=False)):
                        parked.park(event)
                else:
                    async for event in hdu.own(promoted):
                        yield event
                    for event in parked.events():
                        yield event
                    parked.close()
                    parent, parked = None, Parking(events.limits.spool)
    finally:
        parked.close()


async def _promoted(hdu: HDUInput, parent: Header) -> Events | None:
    """The events of an image as a primary array, which is never compressed; None for any other."""
    if hdu.layout.kind is Kind.IMAGE and hdu.layout.axes:
        return hdu.whole(as_primary(hdu.header, parent))
    if held_kind(hdu.head) is not Kind.IMAGE:
        return None
    from fitsstream.hdu.tiles.input import held_input  # with numpy, which `select` can do without
    from fitsstream.keywords.tiles import held_head, readable_head

    await hdu.settle()
    held = readable_head(hdu.head, hdu.warn)
    if held is None or not held.layout.axes:
        return None
    return (await held_input(hdu, held_head(hdu.head, parent))).whole(skippable=False)
