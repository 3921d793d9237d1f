"""One table as a series of tables."""

from __future__ import annotations

import time

from fitsstream.core.arguments import checked
from fitsstream.core.errors import UsageError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
)
from fitsstream.hdu.fitting import table_schema
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.table_reader import read_rows
from fitsstream.hdu.table_writer import TableWriter
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import HDUNames
from fitsstream.keywords.values import changed
from fitsstream.runtime.queue import Queue
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


@checked
def segment(rows: int, *, seconds: float | None = None, hdu: HDUNames | None = None) -> Stage:
    """Cut a table into a series of complete tables, each sent on as soon as it is full.

    They are numbered from 1 in SEGMENT and EXTVER, and concat joins them again.

    Args:
        rows: The most rows in one table.
        seconds: Also end a table when its first row has waited this long.
        hdu: The tables to cut. The default is every table.

    Example:
        fitsstream pipe - - where 'ENERGY > 500' segment 10000 --seconds 2
    """
    if rows % 1:
        raise UsageError(f"segment: rows must be a whole number, not {rows}")
    if rows < 1 or (seconds is not None and not seconds > 0):
        raise UsageError("segment: the rows and the seconds must be above 0")
    cut = _segment(int(rows), seconds, hdu=hdu)
    return cut if seconds is None else _ticking(seconds / 10) | cut


@stage
async def _ticking(events: EventStream, interval: float) -> Events:
    """Send an empty DataEvent whenever data has paused for this long."""
    import anyio

    runtime = events._context.runtime
    queue = Queue[Event](runtime, 1)

    # Waiting with a timeout on the stream itself would cancel the source.
    async def forward() -> None:
        try:
            async for event in events:
                await queue.put(event)
        except Exception as error:
            queue.end(error)
        queue.end()

    task = runtime.spawn(forward)
    try:
        event: Event | None = FileEnd()
        while True:
            with anyio.move_on_after(interval if isinstance(event, DataEvent) else None):
                await queue.wait()
            if not queue.is_ready:
                yield DataEvent(memoryview(b""))
            elif (event := await queue.get()) is None:
                return
            else:
                yield event
    finally:
        await task.stop()


@builtin
@hdu_stage
async def _segment(hdu: AsyncHDU, most: int, seconds: float | None) -> Output:
    schema, header, source = table_schema(hdu), changed(hdu.header), hdu._input
    count, due = 0, float("inf")

    def begin() -> TableWriter:
        header.set("SEGMENT", count + 1, "place in a series of tables")
        header["EXTVER"] = count + 1
        return TableWriter(header, source.limits, hold=True)

    writer = begin()
    try:
        async for rows in source.own(read_rows(source, schema, decoding=False)):
            while len(rows) or time.monotonic() >= due:
                if not writer.rows and seconds is not None:
                    due = time.monotonic() + seconds
                room = most - writer.rows
                writer.add(rows.take(slice(room)).compacted())
                rows = rows.take(slice(room, None))
                if writer.rows == most or time.monotonic() >= due:
                    for event in writer.finish():
                        yield event
                    writer.close()
                    count, due = count + 1, float("inf")
                    writer = begin()
        if writer.rows or not count:
            for event in writer.finish():
                yield event
    finally:
        writer.close()
