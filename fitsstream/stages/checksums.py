"""Writing checksums."""

from __future__ import annotations

from dataclasses import replace

from fitsstream.core.checksum import seal
from fitsstream.core.events import DataEvent, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.data.checksum import DataSum
from fitsstream.hdu.walk import report_missing
from fitsstream.keywords.selector import HDUNames, Selection, Term, parse_hdus
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


def checksum(*, hdu: HDUNames = "*") -> Stage:
    """Write DATASUM and CHECKSUM, replacing any that are there.

    The sums precede the data, so a destination that cannot seek gets each HDU from the spool.

    Args:
        hdu: The HDUs to sum. The default is all of them.

    Example:
        fitsstream pipe in.fits out.fits checksum
    """
    return _checksum(parse_hdus(hdu))


def _summed(header: Header, data_sum: int) -> Header:
    header = header.copy()
    header.set("CHECKSUM", "")  # by custom it comes first
    header.set("DATASUM", str(data_sum), "data unit checksum")
    seal(header, data_sum)
    return header


@builtin
@stage
async def _checksum(events: EventStream, terms: tuple[Term, ...]) -> Events:
    selection = Selection(terms)
    header: Header | None = None  # of the HDU that is being summed
    total = DataSum()
    async for event in events:
        if isinstance(event, HeaderEvent) and selection(event):
            waits = event.provisional or event.layout.size > 0
            header, total = event.header if waits else None, DataSum()
            event = replace(event, header=_summed(event.header, 0), provisional=waits)
        elif header is not None and isinstance(event, DataEvent | HeapEvent):
            total.update(event.data)
        elif header is not None and isinstance(event, HDUEnd):
            final, header = event.header or header, None
            total.update(Layout.of(final).fill)
            event = HDUEnd(header=_summed(final, total.value))
        yield event
    report_missing(selection, events)
