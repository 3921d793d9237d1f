"""Reading the rows of an HDU whose events are pushed, as a sink's are.

The table reader pulls its events, and waits for nothing else. So it is stepped by hand, with no
task and no event loop: it runs until it asks for an event that has not come, and goes on from
there when one does.
"""

from __future__ import annotations

import types
from collections.abc import Generator, Iterator
from contextlib import aclosing, suppress
from dataclasses import replace
from inspect import CORO_CLOSED, getcoroutinestate
from typing import Any

from fitsstream.core.events import Event, HeaderEvent
from fitsstream.data.batch import Rows
from fitsstream.data.schema import Schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.runtime.blocking import Runtime
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events, EventStream, Place


class _Abandoned(Exception):
    """Unwinds a reader whose HDU will never end."""


@types.coroutine
def _pause(rows: Rows | None = None) -> Generator[Rows | None, Any, Any]:
    """Hand these rows to `feed`; with none, wait for its next event."""
    return (yield rows)


async def _arrivals() -> Events:
    while True:
        yield await _pause()


class PushedRows:
    """Give `feed` None to start, then each event up to the HDUEnd. Always `close` it."""

    def __init__(
        self, head: HeaderEvent, schema: Schema, context: Context, source: str | None
    ) -> None:
        place = Place()
        place.source = source
        events = EventStream(_arrivals(), replace(context, runtime=Runtime()), place, None)
        self.hdu = HDUInput(head, events)
        self._reader = self._read(schema, aiter(events))

    async def _read(self, schema: Schema, events: Events) -> None:
        async with aclosing(events), aclosing(self.hdu) as hdu:
            async for rows in hdu.own(read_rows(hdu, schema)):
                if len(rows):
                    await _pause(rows)
            await hdu.drain()

    def feed(self, event: Event | None) -> Iterator[Rows]:
        """The rows that this event completes. They must all be taken before the next is fed."""
        with suppress(StopIteration):
            while (rows := self._reader.send(event)) is not None:
                yield rows
                event = None

    def close(self) -> None:
        if getcoroutinestate(self._reader) != CORO_CLOSED:
            with suppress(_Abandoned):
                self._reader.throw(_Abandoned())
