"""What can be saved of a damaged tape file.

Lost data becomes zeros. A lost header costs its HDU, and reading picks up at the next record that
opens an extension. HISTORY cards say what happened; as they precede the data, an HDU is parked
until it is known what became of it and of the next one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from fitsstream.core.checksum import reseal
from fitsstream.core.errors import FitsError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
    FileStart,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.header import RECORD, padding
from fitsstream.core.limits import Limits
from fitsstream.core.lookup import discard
from fitsstream.core.parser import Parser
from fitsstream.keywords.recasting import empty_primary
from fitsstream.stream.parking import Parking
from fitsstream.tape.playback import Block
from fitsstream.tape.survey import Survey
from fitsstream.tape.tally import holds_a_header


class _HDU(Parking):
    def __init__(self, head: HeaderEvent, data_start: int, limits: Limits) -> None:
        super().__init__(limits.spool)
        self.head = head
        self.data_start = data_start
        self.data_end = data_start + head.layout.size
        self.end = self.data_end + padding(self.data_end)
        self.zeroed: list[range] = []
        self.slipped = False

    def zero(self, start: int, stop: int) -> None:
        """Note that these bytes of the file are made up."""
        start, stop = start - self.data_start, min(stop, self.data_end) - self.data_start
        if self.zeroed and self.zeroed[-1].stop == start:
            start = self.zeroed.pop().start
        if start < stop:
            self.zeroed.append(range(start, stop))

    def annotated(self, notes: list[str]) -> HeaderEvent:
        lost = [
            f"data bytes {at.start + 1}-{at.stop} were lost, and are zero" for at in self.zeroed
        ]
        if self.slipped:
            notes = ["a header lies in this HDU's data, which may be out of place", *notes]
        if not (lost or notes):
            return self.head
        header = self.head.header.copy()
        for line in lost + notes:
            header["HISTORY"] = f"Salvaged: {line}"
        if lost:
            discard(header, "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
        elif "CHECKSUM" in header:
            reseal(header, self.head.header)
        return replace(self.head, header=header)


class Salvage:
    """Turns the blocks of one file into the events of a valid file, or into none."""

    def __init__(self, survey: Survey, name: str, limits: Limits) -> None:
        self.started = False
        self._survey = survey
        self._name = name
        self._limits = limits
        self._parser: Parser | None = Parser(limits=limits, check_cards=False)  # None while lost
        self._at = self._blocks = self._index = 0
        self._reading: _HDU | None = None
        self._waiting: _HDU | None = None
        self._notes: list[str] = []  # on what came after the HDU that is waiting

    def block(self, block: Block) -> Iterator[Event]:
        self._blocks += 1
        block = self._survey.contents(block, self._blocks)
        if block.data is not None:
            yield from self._data(block.data)
        if (lost := self._lost(block)) != 0:
            yield from self._hole(lost)

    def _lost(self, block: Block) -> int | None:
        """How many bytes this block lacks; None if nobody knows."""
        survey, bad = self._survey, block.data is None
        if self._blocks == survey.file.blocks:
            return block.size if bad else 0  # any more is the tail
        if not (bad or any(self._blocks in numbers for numbers in survey.short_blocks)):
            return 0
        lost = survey.block_size - (0 if bad else block.size)
        known = survey.block_size_is_sure and lost > 0 and block.size <= survey.block_size
        return lost if known else None

    def end(self) -> Iterator[Event]:
        survey, hdu = self._survey, self._reading
        if hdu is not None and hdu.data_end - self._at <= survey.tail:
            yield from self._hole(hdu.end - self._at)
        elif hdu is not None:
            self._lose("the HDU after this one was incomplete, and is left out")
        if survey.lost_its_end:
            self._note("the tape file was not whole; HDUs may be missing")
        if self._waiting is not None:
            yield from self._release(self._waiting)
            yield FileEnd()

    def close(self) -> None:
        for hdu in (self._reading, self._waiting):
            if hdu is not None:
                hdu.close()

    def _hole(self, size: int | None) -> Iterator[Event]:
        """Go past so many lost bytes; None if nobody knows how many."""
        if (hdu := self._reading) is not None and size is not None:
            stop = min(self._at + size, hdu.end)
            size -= stop - self._at
            hdu.zero(self._at, stop)
            while self._at < stop:
                yield from self._data(bytes(min(RECORD, stop - self._at)))
        if size != 0:
            self._lose(f"HDUs after this one were lost with tape block {self._blocks}")
            self._at += padding(self._at) if size is None else size

    def _data(self, data: bytes) -> Iterator[Event]:
        # One record at a time, so that a fault costs no more than it must.
        rest = memoryview(data)
        while rest:
            piece, opens_record = rest[: RECORD - self._at % RECORD], not self._at % RECORD
            rest = rest[len(piece) :]
            self._at += len(piece)
            if self._parser is None and opens_record and bytes(piece[:9]) == b"XTENSION=":
                self._parser = Parser(limits=self._limits, check_cards=False)
                self._parser.feed(empty_primary().to_bytes())
            if self._parser is None:
                continue
            try:
                events = self._parser.feed(piece) + self._parser.feed(b"")
            except FitsError:
                self._lose("a header after this HDU could not be read")
                continue
            for event in events:
                yield from self._take(event)

    def _take(self, event: Event) -> Iterator[Event]:
        hdu = self._reading
        if isinstance(event, HeaderEvent):
            self._reading = _HDU(event, self._at, self._limits)
        elif isinstance(event, DataEvent | HeapEvent) and hdu is not None:
            hdu.slipped |= holds_a_header(event.data, self._at - len(event.data))
            hdu.park(event)
        elif isinstance(event, HDUEnd) and hdu is not None:
            if self._waiting is None and hdu.head.index:
                self._waiting = _HDU(HeaderEvent(empty_primary()), 0, self._limits)
                self._notes = ["the primary HDU was lost; this one stands in for it"]
            if self._waiting is not None:
                yield from self._release(self._waiting)
            self._waiting, self._reading, self._notes = hdu, None, []
        elif isinstance(event, SpecialRecords) and bytes(event.data).strip(b"\0 "):
            self._lose("stray bytes followed this HDU; its data may be out of place")
        elif isinstance(event, SpecialRecords):
            self._parser = None

    def _release(self, hdu: _HDU) -> Iterator[Event]:
        if not hdu.head.index:
            if self.started:
                yield FileEnd()
            yield FileStart(self._name)
            self.started, self._index = True, 0
        with hdu:
            yield replace(hdu.annotated(self._notes), index=self._index)
            yield from hdu.events()
        yield HDUEnd()
        self._index += 1

    def _lose(self, why: str) -> None:
        if self._parser is not None:
            self._note(why)
        if self._reading is not None:
            self._reading.close()
        self._parser = self._reading = None

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)
