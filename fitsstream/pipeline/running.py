"""A pipeline at work: its generators, chained, and closed again downstream first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fitsstream.pipeline.context import Context
from fitsstream.pipeline.owner import Owner
from fitsstream.pipeline.stream import EventStream, Origin, Place
from fitsstream.pipeline.supervision import supervised, tracked

if TYPE_CHECKING:
    from fitsstream.pipeline.stage import Step


class Running(Owner):
    """An async context manager that gives the events. Nothing is opened until they are pulled."""

    def __init__(self, origin: Origin, steps: Sequence[Step], context: Context) -> None:
        super().__init__(context.runtime)
        source, skip = origin.open(context)
        place = Place()
        self.events = EventStream(self.own(tracked(self.own(source), place)), context, place, skip)
        for step in steps:
            given, place = place, Place()
            output = supervised(self.own(step.start(self.events)), step.name, given, place)
            skip = skip if step.ignores_data else None
            self.events = EventStream(self.own(output), context, place, skip)

    async def __aenter__(self) -> EventStream:
        return self.events

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()
