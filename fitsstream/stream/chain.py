"""A pipeline at work: its generators, chained, and closed again downstream first."""

from __future__ import annotations

from collections.abc import Sequence

from fitsstream.runtime import pool
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import EventStream, Origin, Place
from fitsstream.stream.owner import Owner
from fitsstream.stream.stage import Step
from fitsstream.stream.supervision import supervised, tracked


class Running(Owner):
    """An async context manager that gives the events. Nothing is opened until they are pulled."""

    def __init__(self, origin: Origin, steps: Sequence[Step], context: Context) -> None:
        super().__init__(context.runtime)
        self.enter(pool.in_use)
        source, skip = origin.open(context)
        place = Place()
        self.events = EventStream(self.own(tracked(self.own(source), place)), context, place, skip)
        self.events._is_first = True
        for step in steps:
            given, place = place, Place()
            self.events._passing = step.ignores_data
            output = supervised(self.own(step.start(self.events)), step, given, place)
            self.events = EventStream(self.own(output), context, place, self.events._relay)

    async def __aenter__(self) -> EventStream:
        return self.events

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()
