"""The one loop over HDUs, which `hdus()` and every stage that looks into an HDU share."""

from __future__ import annotations

from fitsstream.core.events import (
    Event,
    HeaderEvent,
)
from fitsstream.hdu.input import HDUInput
from fitsstream.keywords.selector import Selection, held_kind
from fitsstream.stream.event_stream import EventStream


class Walk:
    """Gives each HDU as an HDUInput, and the events between HDUs as they are.

    When the next is asked for, what is left of an HDU is skipped, and what it owns is closed.
    """

    def __init__(self, events: EventStream) -> None:
        self._events = events
        self._current: HDUInput | None = None

    def __aiter__(self) -> Walk:
        return self

    async def __anext__(self) -> HDUInput | Event:
        if self._current is not None:
            await self._current.drain()
            await self.aclose()
        if not isinstance(event := await anext(self._events), HeaderEvent):
            return event
        self._current = HDUInput(event, self._events)
        return self._current

    async def aclose(self) -> None:
        hdu, self._current = self._current, None
        if hdu is not None:
            hdu.passed = True
            await hdu.aclose()


async def unpacked(hdu: HDUInput) -> HDUInput:
    """The image or table that a tile-compressed HDU holds. Any other HDU is itself."""
    if held_kind(hdu.head) is None:
        return hdu
    from fitsstream.hdu.tiles.input import held_input
    from fitsstream.keywords.tiles import readable_head

    await hdu.settle()
    held = readable_head(hdu.head, hdu.warn)
    return hdu if held is None else await held_input(hdu, held)


def report_missing(selection: Selection, events: EventStream) -> None:
    """After the last HDU: a warning if some names matched none, and an error if all did."""
    if message := selection.missing():
        events.warn("no-such-hdu", message)
