"""One HDU of a stream, for whoever consumes it: the HDU view, or a stage that rewrites it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from fitsstream.core.errors import FitsWarning, LimitError, Locating, StageError
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.stream.event_stream import EventStream, one_by_one
from fitsstream.stream.owner import Owner
from fitsstream.stream.spool import Spool

if TYPE_CHECKING:
    from fitsstream.data.scaling import Array


class HDUInput(Owner):
    """The events from a header to its HDUEnd, pulled on demand.

    It owns the generators and spools that are made for the HDU, and `aclose` closes them.
    """

    from_tiles = False
    """Whether it stands in for a tile-compressed HDU."""
    touched = False
    """Whether any of its data has been taken."""
    passed = False
    """Whether the stream has gone on beyond it."""

    def __init__(self, head: HeaderEvent, events: EventStream) -> None:
        super().__init__(events._context.runtime)
        self.head = head
        self.end: HDUEnd | None = None
        self.source = events._place.source
        self.limits = events.limits
        self._stream = events
        self._events: AsyncIterator[Event] = aiter(events)
        self._held: DataEvent | HeapEvent | None = None
        self._skipped = False
        self._warned: set[str] = set()
        self._watchers: list[Callable[[Event], object]] = []

    @property
    def header(self) -> Header:
        return self.head.header

    @property
    def layout(self) -> Layout:
        return self.head.layout

    def spool(self, shares: int = 1) -> Spool:
        return self.enter(Spool(self.limits.spool, shares))

    def warn(self, code: str, message: str) -> None:
        """Report a fault in the data, once for each code."""
        if code not in self._warned:
            place = self.source, self.head.index, self.head.offset
            self._stream._context.warn(FitsWarning(code, message, *place))
            self._warned.add(code)

    def located(self) -> Locating:
        return Locating(self.source, self.head.index)

    def require_room(self, size: int, what: str) -> None:
        if size > self.limits.row:
            raise LimitError(
                f"{what} takes {size} bytes, over the row limit of {self.limits.row} "
                "(--limit row=SIZE)"
            )

    def skip(self, to: int | None = None) -> None:
        """Advise the source that the bytes before `to`, or all that remain, are not wanted."""
        self._skipped = True
        self._stream.skip(self.head, to)

    def narrow(self, section: Sequence[range]) -> None:
        """Advise that only these pixels along each axis will be used. The others may be wrong."""

    def watch(self, watcher: Callable[[Event], object]) -> None:
        """Show it each further event, whoever pulls it."""
        self._watchers.append(watcher)

    async def next(self) -> DataEvent | HeapEvent | None:
        """The next piece of data or heap; None once the HDU has ended."""
        held, self._held = self._held, None
        if held is not None or self.end is not None:
            return held
        self.touched = True
        event = await anext(self._events, None)
        if not isinstance(event, (DataEvent, HeapEvent, HDUEnd)):
            found = "the end of the events" if event is None else type(event).__name__
            raise StageError(f"expected data or HDUEnd, found {found}")
        if isinstance(event, HDUEnd):
            self.end = event
        elif type(event.data) is not memoryview or event.data.format != "B" or event.data.ndim != 1:
            event = replace(event, data=memoryview(bytes(event.data)))
        for watcher in self._watchers:
            watcher(event)
        return None if isinstance(event, HDUEnd) else event

    async def drain(self) -> HDUEnd:
        """Pass over whatever is left."""
        if self.end is None:
            self.skip()
        while await self.next() is not None:
            pass
        assert self.end is not None
        return self.end

    async def rest(self) -> AsyncGenerator[Event, None]:
        """The remaining events, untouched."""
        while (event := await self.next()) is not None:
            yield event
        yield await self.drain()

    async def whole(
        self, header: Header | None = None, skippable: bool = True
    ) -> AsyncGenerator[Event, None]:
        """Its events as they are, or under another header.

        If they are `skippable`, they go straight on, and a later stage may decline the data.
        """
        self.touched, self._stream._passing = True, skippable
        try:
            yield self.head if header is None else replace(self.head, header=header)
            async for event in self._events:
                if isinstance(event, HDUEnd):
                    self.end = event
                yield event
                if self.end is not None:
                    break
        finally:
            self._stream._passing = False

    @property
    def final_header(self) -> Header:
        """The header with its true counts, as far as they are known by now."""
        return self.header if self.end is None or self.end.header is None else self.end.header

    async def settle(self) -> None:
        """If the header is provisional, spool the data until the final one has come."""
        if not self.head.provisional:
            return
        from fitsstream.stream.parking import Parking

        parked = self.enter(Parking(self.limits.spool))
        while (event := await self.next()) is not None:
            parked.park(event)
        end = await self.drain()
        parked.park(replace(end, header=None))
        self.head = replace(self.head, header=end.header or self.header, provisional=False)
        self._events, self.end, self.touched = self.own(one_by_one(parked.events())), None, False

    async def records(self, size: int) -> AsyncGenerator[tuple[int, Array], None]:
        """The data in whole records of `size` bytes, as they arrive, with the first one's index.

        After `skip`, records may be missing. An empty DataEvent gives an empty array, so that a
        live stage can be woken.
        """
        import numpy as np  # which work on headers alone does not need

        pieces: list[memoryview] = []
        position = held = 0  # `held` bytes of one record end at `position`
        while isinstance(event := await self.next(), DataEvent):
            data = event.data
            if self._skipped and event.offset > position:
                pieces, held, position = [], 0, event.offset
            stray = 0 if held else -position % size  # the tail of a record that was skipped into
            position += len(data)
            pieces.append(data[stray:])
            held += len(pieces[-1])
            if held >= size or not data:
                joined = pieces[0] if len(pieces) == 1 else memoryview(b"".join(pieces))
                first, (count, held) = (position - held) // size, divmod(held, size)
                pieces = [joined[count * size :]] if held else []
                yield first, np.frombuffer(joined, np.uint8, count * size).reshape(count, size)
        self._held = event
        if held and not self._skipped:
            raise StageError(f"the data ends {held} bytes into a row of {size}")
