"""Committing several sinks, any of which may yet fail.

Those that cannot be taken back go first. A failure then takes back the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from fitsstream.core.errors import FitsError
from fitsstream.pipeline.writer import EventSink
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import ByteSink, Undoing


def _outlet(sink: EventSink) -> ByteSink | None:
    outlet: ByteSink | None = getattr(sink, "outlet", None)
    while outlet is not None and outlet.inner is not None:
        outlet = outlet.inner
    return outlet


async def commit_all(sinks: Sequence[EventSink], runtime: Runtime) -> None:
    if len(sinks) == 1:
        return await sinks[0].commit()
    pairs = [(sink, _outlet(sink)) for sink in sinks]
    pairs.sort(key=lambda pair: pair[1].undoing if pair[1] else Undoing.NEVER)
    done: list[ByteSink] = []
    try:
        for sink, outlet in pairs:
            if outlet is not None:
                outlet.expect_undo()
            await sink.commit()
            done += [outlet] if outlet is not None and outlet.atomic else []
    except BaseException as error:
        for outlet in reversed(done):
            is_undone = False
            with runtime.grace(), suppress(FitsError):
                is_undone = await outlet.undo()
            if not is_undone:
                error.add_note(f"{outlet.name} was complete already, and could not be taken back")
        raise
