"""Events that must wait for something later in the stream."""

from __future__ import annotations

import pickle
from array import array
from collections.abc import Iterator
from dataclasses import replace

from fitsstream.core.events import DataEvent, Event, HeaderEvent, HeapEvent, SpecialRecords
from fitsstream.core.lookup import integer
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK

_WITH_DATA = (DataEvent, HeapEvent, SpecialRecords)


class Parking(Spool):
    """A spool of events, which only this process can read or write.

    Data comes back in whole rows and large pieces, however it was cut when it came.
    """

    def __init__(self, limit: int | None = None) -> None:
        super().__init__(limit)
        self._sizes = array("Q")  # of the data behind each event that has any
        self._next: int | None = None  # the offset of a DataEvent that would continue the last

    def park(self, event: Event) -> None:
        if type(event) is DataEvent and event.offset == self._next and event.data:
            self._sizes[-1] += len(event.data)
        elif isinstance(event, _WITH_DATA):
            self._sizes.append(len(event.data))
            self._record(replace(event, data=b""))  # type: ignore[arg-type]
        else:
            self._record(event)
        if isinstance(event, _WITH_DATA):
            self.append(event.data)
        self._next = event.offset + len(event.data) if type(event) is DataEvent else None

    def _record(self, event: Event) -> None:
        record = pickle.dumps(event)
        self.append(len(record).to_bytes(8) + record)

    def events(self) -> Iterator[Event]:
        at, sizes, step = 0, iter(self._sizes), CHUNK
        while at < self.size:
            start = at + 8 + int.from_bytes(self.read(at, 8))
            event = pickle.loads(self.read(at + 8, start - at - 8))
            at = start + (size := next(sizes) if isinstance(event, _WITH_DATA) else 0)
            if type(event) is DataEvent and size:
                for done in range(0, size, step):
                    data = self.read(start + done, min(step, size - done))
                    yield DataEvent(memoryview(data), event.offset + done)
                continue
            if isinstance(event, _WITH_DATA):
                event = replace(event, data=memoryview(self.read(start, size)))
            elif type(event) is HeaderEvent:
                step = _in_whole_rows(event)
            yield event


def _in_whole_rows(head: HeaderEvent) -> int:
    """About a chunk. The rows of an image are taken as of eight bytes a pixel, which suits all."""
    row = (integer(head.header, "NAXIS1") or 0) * (1 if "TFIELDS" in head.header else 8)
    return CHUNK - CHUNK % row if 0 < row <= CHUNK else CHUNK
