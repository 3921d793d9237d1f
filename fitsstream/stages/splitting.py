"""Making a file of each HDU."""

from __future__ import annotations

from contextlib import aclosing

from fitsstream.core.checksum import reseal
from fitsstream.core.events import FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import discard
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.walk import Walk, unpacked
from fitsstream.keywords.recasting import as_primary, empty_primary, without_data
from fitsstream.keywords.selector import held_kind
from fitsstream.keywords.tiles import was_primary
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


def split() -> Stage:
    """Make each HDU that has data a file of its own.

    An image becomes the primary of its file, decompressed and with the keywords that it inherited.
    A table follows the old primary's header.

    Example:
        fitsstream pipe --name '{name}-{EXTNAME}.fits' mosaic.fits chips/ split
    """
    return _split()


@builtin
@stage
async def _split(events: EventStream) -> Events:
    start, parent, count = FileStart(), empty_primary(), 0
    async with aclosing(Walk(events)) as walk:
        async for hdu in walk:
            if isinstance(hdu, FileStart):
                start, count = hdu, 0
            elif isinstance(hdu, FileEnd) and not count:
                events.warn("no-data", "split: no HDU has data, so no file is made")
            elif isinstance(hdu, HDUInput):
                if hdu.layout.kind is Kind.IMAGE:
                    await hdu.settle()
                if hdu.layout.size or hdu.layout.kind is not Kind.IMAGE:
                    count += 1
                    yield start
                    async for event in hdu.own(_alone(hdu, parent)):
                        yield event
                    yield FileEnd()
                if hdu.head.index == 0:
                    parent = hdu.final_header


async def _alone(stored: HDUInput, parent: Header) -> Events:
    hdu = await unpacked(stored) if held_kind(stored.head) is Kind.IMAGE else stored
    header = hdu.header.copy()
    if stored.head.index and hdu.layout.kind is Kind.IMAGE:
        if was_primary(stored.header):  # what was added to the empty primary is the image's
            header["INHERIT"] = True
        header = as_primary(header, parent)
    elif stored.head.index:
        primary = parent.copy()
        if "NEXTEND" in primary:
            primary["NEXTEND"] = 1
        yield HeaderEvent(without_data(primary))
        yield HDUEnd()
    if "SIMPLE" in header:
        discard(header, "NEXTEND")
    if header != hdu.header and "CHECKSUM" in header and not hdu.head.provisional:
        reseal(header, hdu.header)
    # An offset among decoded pixels would mean nothing to the source.
    async for event in hdu.own(hdu.whole(header, skippable=hdu is stored)):
        yield event
