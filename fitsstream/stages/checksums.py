"""Writing checksums."""

from __future__ import annotations

from dataclasses import replace

from fitsstream.core.checksum import UNSEALED, sealing
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.header import Header, put
from fitsstream.core.layout import Kind, Layout
from fitsstream.data.checksum import DataSum, sum_of
from fitsstream.hdu.walk import report_missing
from fitsstream.keywords.selector import HDUNames, Selection, Term, parse_hdus
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage

_HELD = 1 << 16  # bytes


def checksum(*, hdu: HDUNames = "*") -> Stage:
    """Write DATASUM and CHECKSUM, replacing any that are there.

    The sums precede the data, so on its way to a pipe each HDU waits in a temporary file.

    Args:
        hdu: The HDUs to sum. The default is all of them.

    Example:
        fitsstream pipe in.fits out.fits checksum
    """
    return _checksum(parse_hdus(hdu))


def _summed(header: Header, data_sum: int) -> Header:
    header = header.copy()
    put(header, UNSEALED)  # by custom it comes first
    header.set("DATASUM", str(data_sum), "data unit checksum")
    put(header, sealing(sum_of(header.to_bytes()) + data_sum))
    return header


@builtin
@stage
async def _checksum(events: EventStream, terms: tuple[Term, ...]) -> Events:
    selection = Selection(terms)
    head: HeaderEvent | None = None  # of the HDU that is being summed
    held: list[Event] | None = None  # its data, if it is so small that its header can wait
    total = DataSum()
    room = _HELD if events.limits.spool is None else min(_HELD, events.limits.spool)
    async for event in events:
        if isinstance(event, HeaderEvent) and selection(event):
            head, total = event, DataSum()
            if not event.provisional and not event.layout.size:
                head, event = None, replace(event, header=_summed(event.header, 0))
            elif not event.provisional and event.layout.size <= room:
                held = []
                continue
            else:
                event = replace(event, header=_summed(event.header, 0), provisional=True)
        elif head is not None and isinstance(event, (DataEvent, HeapEvent)):
            total.update(event.data)
            if held is not None:
                held.append(event)
                continue
        elif head is not None and isinstance(event, HDUEnd):
            layout = Layout.of(event.header) if event.header else head.layout
            if layout.kind is Kind.TABLE:  # other fill is zeros
                total.update(layout.fill)
            final = _summed(event.header or head.header, total.value)
            for each in [] if held is None else [replace(head, header=final), *held]:
                yield each
            event = HDUEnd(header=final if held is None else None)
            head = held = None
        yield event
    report_missing(selection, events)
