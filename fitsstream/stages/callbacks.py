"""Stages that call the user's own function."""

from __future__ import annotations

import inspect
from collections.abc import Callable

from fitsstream.core.arguments import checked
from fitsstream.core.events import Event
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, stage


@checked
def tap(callback: Callable[[Event], object]) -> Stage:
    """Call `callback`, plain or async, with every event as it passes.

    It is called on the event loop, so that it can use the loop's objects, and must be quick.
    """
    return _tap(callback)


@stage
async def _tap(events: EventStream, callback: Callable[[Event], object]) -> Events:
    async for event in events:
        if inspect.isawaitable(result := callback(event)):
            await result
        yield event
