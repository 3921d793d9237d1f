"""Events that must wait for something later in the stream."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import replace

from fitsstream.core.events import DataEvent, Event, HeapEvent, SpecialRecords
from fitsstream.stream.spool import Spool

_WITH_DATA = (DataEvent, HeapEvent, SpecialRecords)


class Parking(Spool):
    """A spool of events, which only this process can read or write."""

    def park(self, event: Event) -> None:
        data: bytes | memoryview = b""
        if isinstance(event, _WITH_DATA):
            data, event = event.data, replace(event, data=b"")  # type: ignore[arg-type]
        record = pickle.dumps((event, len(data)))
        self.append(len(record).to_bytes(8) + record)
        self.append(data)

    def events(self) -> Iterator[Event]:
        at = 0
        while at < self.size:
            start = at + 8 + int.from_bytes(self.read(at, 8))
            event, size = pickle.loads(self.read(at + 8, start - at - 8))
            at = start + size
            if isinstance(event, _WITH_DATA):
                event = replace(event, data=memoryview(self.read(start, size)))
            yield event
