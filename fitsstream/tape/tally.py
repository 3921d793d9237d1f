"""What is learnt from a tape file's blocks as they go by: their sizes, and the HDUs in them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

from fitsstream.core.errors import FitsError
from fitsstream.core.events import (
    DataEvent,
    Event,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.header import RECORD, padding
from fitsstream.core.limits import Limits
from fitsstream.core.parser import Parser
from fitsstream.tape.playback import Block
from fitsstream.tape.records import Records

_MOST_RUNS = 4096  # remembered for one file, however ragged it is


def holds_a_header(data: memoryview, offset: int) -> bool:
    """Whether one of the records in this data, at `offset` in its file, opens an extension."""
    starts = range(padding(offset), len(data), RECORD)
    return any(bytes(data[at : at + 11]) == b"XTENSION= '" for at in starts)


class Trace:
    """Follows FITS bytes, and keeps only where they have got to."""

    def __init__(self, limits: Limits) -> None:
        self.hdus = 0
        self.error: FitsError | None = None
        self.special = self.junk = False
        self.slipped: int | None = None  # an HDU whose data seems to run on into the next
        self.cut_fill = self.odd_fill = False
        self.hdus_end = 0
        self.content = 0  # up to the end of the last record that is not just zeros after the HDUs
        self._parser = Parser(limits=limits, check_cards=False)
        self._index = self._fed = self._parsed = self._boundary = self._data_end = 0

    @property
    def hdu(self) -> int | None:
        """The HDU that the next byte belongs to."""
        return None if self.error or self.special else self._index

    @property
    def at_boundary(self) -> bool:
        """Whether a header or an HDU has just ended."""
        return self._fed == self._boundary

    @property
    def misfit(self) -> int:
        """0 if the bytes were whole HDUs, 1 if blanks or zeros followed those, else 2."""
        return 2 if self.error or self.junk or self.slipped is not None else int(self.special)

    def wants(self, offered: int) -> int:
        """How many of these last bytes complete the HDU's data. Its fill is never among them."""
        lacking = self._data_end - self._fed
        fits = lacking == offered or (0 < lacking < offered and not padding(self._data_end))
        return lacking if fits else 0

    def feed(self, data: bytes | None) -> None:
        """None is the end."""
        self._fed += len(data or b"")
        if self.error is None:
            try:
                for event in self._parser.close() if data is None else self._parser.feed(data):
                    self._notice(event)
            except FitsError as error:
                self.error = error.with_traceback(None)

    def _notice(self, event: Event) -> None:
        if type(event) is DataEvent or type(event) is HeapEvent:
            if self.slipped is None and holds_a_header(event.data, self._parsed):
                self.slipped = self._index
            self._parsed += len(event.data)
        elif type(event) is HeaderEvent:
            self.hdus += 1
            self._index = event.index
            self._boundary = self._parsed = self._parsed + len(event.header.to_bytes())
            self._data_end = self._parsed + event.layout.size
        elif type(event) is HDUEnd:
            self._index += 1
            self.content = self._boundary = self._parsed = self._parsed + len(event.fill or b"")
            self.hdus_end = self._parsed
            self.cut_fill = bool(event.fill and self._parsed % RECORD)
            self.odd_fill |= bool(event.warnings)
        elif type(event) is SpecialRecords:
            record = bytes(event.data)
            self._parsed += len(record)
            self.special, self.junk = True, self.junk or bool(record.strip(b"\0 "))
            if len(record) == RECORD and record.strip(b"\0"):
                self.content = self._parsed


@dataclass(slots=True)
class Run:
    """Blocks of one size, all good or all bad."""

    first: int
    last: int
    size: int
    bad: bool
    hdu: int | None
    at_boundary: bool
    cut: bool

    def __str__(self) -> str:
        alone = self.first == self.last
        return f"block {self.first}" if alone else f"each of blocks {self.first}-{self.last}"


class Tally:
    """A file's blocks, by one reading of their records. Sizes are those of the records."""

    def __init__(self, records: Records, limits: Limits) -> None:
        self.records = records
        self.in_doubt = False
        """Whether records before the last block were taken for data, but could be padding."""
        self.opening = b""
        self.bytes_by_size: Counter[int] = Counter()
        self.runs: list[Run] = []
        self.last = Block(0, b"")
        self.as_found = Trace(limits)
        self.in_place = Trace(limits)  # with zeros for what seems lost, to keep count of the HDUs
        self._count = self._largest = self._lacking = 0
        self._any_bad = False
        self._latest: Block | None = None  # it waits, since the last has padding of its own

    def add(self, block: Block) -> None:
        if (earlier := self._latest) is not None:
            self.in_doubt |= self.records.padding(earlier.data or b"") > 0
            self._take(earlier, 0)
        self._latest = self.records.of(block)

    def end(self) -> int | None:
        """Gives the HDU in which the blocks ended."""
        if (last := self._latest) is not None:
            data = last.data or b""
            # FITS may end within a record of the tape's, and padding then completes that one.
            carets = len(data) - len(data.rstrip(self.records.pad))
            beyond = carets - padding(self.size + len(data) - carets)
            self._take(last, max(beyond, self.records.padding(data)))
        hdu = self.in_place.hdu
        self.as_found.feed(None)
        self.in_place.feed(None)  # an open Parser is a cycle, and would wait for the collector
        return hdu

    def _feed(self, data: bytes) -> None:
        self.as_found.feed(data)
        self.in_place.feed(data)

    def _take(self, block: Block, spare: int) -> None:
        """The last `spare` bytes are padding, but for those that an HDU needs."""
        if self._lacking:
            self.in_place.feed(bytes(self._lacking))
        hdu = self.in_place.hdu
        data = bytes(block.size) if block.data is None else block.data
        self._feed(data[: (sure := block.size - spare)])
        if spare:
            data = data[: sure + self.in_place.wants(spare)]
            self._feed(data[sure:])
            block = Block(len(data), data)
        self.opening = self.opening or data[:RECORD]
        self._count += 1
        self.bytes_by_size[block.size] += block.size
        self.last, self._largest = block, max(self._largest, block.size)

        bad = block.data is None
        at_boundary = not bad and not block.size % RECORD and self.in_place.at_boundary
        is_whole = at_boundary or (self.records.may_vary and not (bad or block.cut))
        self._lacking = 0 if is_whole else self._largest - block.size
        run = self.runs[-1] if self.runs else None
        kind = block.size, bad, block.cut
        if run and run.last + 1 == self._count and (run.size, run.bad, run.cut) == kind:
            run.last, run.at_boundary = self._count, run.at_boundary and at_boundary
        elif len(self.runs) < _MOST_RUNS or (bad and not self._any_bad):
            hdu = hdu if bad else self.in_place.hdu  # a short block lacks its end
            self.runs.append(
                Run(self._count, self._count, block.size, bad, hdu, at_boundary, block.cut)
            )
        self._any_bad |= bad

    @property
    def size(self) -> int:
        return self.bytes_by_size.total()

    @property
    def varies(self) -> bool:
        """Whether whole blocks before the last hold different amounts, as their format allows."""
        whole = (run for run in self.runs if not (run.bad or run.cut) and run.first < self._count)
        return self.records.may_vary and len({run.size for run in whole}) > 1

    def uneven(self, block_size: int) -> list[Run]:
        """The good blocks of another size, but for the last, which may be short."""
        # If only the last is whole records, and the file is not, even the usual size is short.
        ends_well = self.last.size and not self.last.size % RECORD
        usual = None if ends_well and self.size % RECORD and block_size % RECORD else block_size
        runs = [run for run in self.runs if not run.bad and run.size != usual]
        runs = [run for run in self.runs if run.cut] if self.records.may_vary else runs
        runs = [replace(run, last=min(run.last, self._count - 1)) for run in runs]
        return [run for run in runs if run.first <= run.last]
