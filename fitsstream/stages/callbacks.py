"""Stages that call the user's own function."""

from __future__ import annotations

import inspect
from collections.abc import Callable

from fitsstream.core.events import Event
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import stage


@stage
async def tap(events: EventStream, callback: Callable[[Event], object]) -> Events:
    """Call `callback`, plain or async, with every event as it passes."""
    async for event in events:
        if inspect.isawaitable(result := callback(event)):
            await result
        yield event
