"""A pipeline at work: its generators, chained, and closed again downstream first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fitsstream.runtime import pool
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import EventStream, Origin, Place, is_live
from fitsstream.stream.owner import Owner
from fitsstream.stream.stage import Step
from fitsstream.stream.supervision import supervised, tracked

if TYPE_CHECKING:
    from fitsstream.stream.custody import Holder


class Running(Owner):
    """An async context manager that gives the events. Nothing is opened until they are pulled."""

    def __init__(self, origin: Origin, steps: Sequence[Step], context: Context) -> None:
        super().__init__(context.runtime)
        self.enter(pool.in_use)
        self.holders: list[Holder] = []
        custody = context.custody
        if is_outermost := custody is None and is_live(origin):
            from fitsstream.stream.custody import Custody

            custody = context.custody = self.own(Custody())
        source, skip = origin.open(context)
        place = Place()
        self.events = EventStream(self.own(tracked(self.own(source), place)), context, place, skip)
        self.events._is_first = True
        for step in steps:
            given, place, upstream = place, Place(), self.events
            upstream._passing = step.ignores_data
            if holder := custody and step.may_hold and custody.holder():
                self.holders.append(holder)
                upstream._events = self.own(holder.entering(upstream._events))
            output = self.own(supervised(self.own(step.start(upstream)), step, given, place))
            output = self.own(holder.leaving(output)) if holder else output
            self.events = EventStream(output, context, place, upstream._relay)
        if is_outermost and custody:
            self.events._events = self.own(custody.to_the_end(self.events._events))

    async def __aenter__(self) -> EventStream:
        return self.events

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()
