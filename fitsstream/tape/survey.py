"""One pass over a tape file, to learn what it is and whether it is whole.

A file's block size is the one that holds most of its bytes. Section 3.6.2 lets other sizes occur,
so a shorter block counts as damage only if the file does not add up without the bytes it lacks.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

from fitsstream.core.errors import FitsError, FitsWarning, FormatError, TruncatedError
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
from fitsstream.core.sniff import describe
from fitsstream.tape.playback import Block, Playback, TapeFile

LARGEST_FACTOR = 10

_MOST_RUNS = 4096  # remembered for one file, however ragged it is
_A_REEL = 256 << 20  # more than any nine-track reel holds, and so more than a cut can cost


@dataclass(slots=True)
class Survey:
    file: TapeFile
    kind: Literal["fits", "short", "other"] = "fits"
    about: str = ""
    """What the file is, if it is not FITS."""
    size: int = 0
    """Bytes, without the fill of fixed-block media."""
    block_size: int = 0
    block_size_is_sure: bool = False
    hdus: int = 0
    faults: list[FitsWarning] = field(default_factory=list)
    """Empty if the file is whole."""
    remark: FitsWarning | None = None
    failure: FormatError | None = None
    """What is wrong with the image, if it cannot be read beyond this file."""
    short_blocks: list[range] = field(default_factory=list)
    tail: int = 0
    """The most bytes that can have been lost at the file's end."""
    lost_its_end: bool = False
    """Whether more HDUs may have followed the last that was seen."""

    @property
    def factor(self) -> int | None:
        whole, rest = divmod(self.block_size, RECORD)
        return whole if self.kind == "fits" and whole and not rest else None


def holds_a_header(data: memoryview, offset: int) -> bool:
    """Whether one of the records in this data, at `offset` in its file, opens an extension."""
    starts = range(padding(offset), len(data), RECORD)
    return any(bytes(data[at : at + 11]) == b"XTENSION= '" for at in starts)


class _Trace:
    """Follows FITS bytes, and keeps only where they have got to."""

    def __init__(self, limits: Limits) -> None:
        self.hdus = 0
        self.error: FitsError | None = None
        self.special = self.junk = False
        self.slipped: int | None = None  # an HDU whose data seems to run on into the next
        self.cut_fill = self.odd_fill = False
        self.content = 0  # up to the end of the last record that is not just zeros after the HDUs
        self._parser = Parser(limits=limits, check_cards=False)
        self._index = self._fed = self._parsed = self._boundary = 0

    @property
    def hdu(self) -> int | None:
        """The HDU that the next byte belongs to."""
        return None if self.error or self.special else self._index

    @property
    def at_boundary(self) -> bool:
        """Whether a header or an HDU has just ended."""
        return self._fed == self._boundary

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
        elif type(event) is HDUEnd:
            self._index += 1
            self.content = self._boundary = self._parsed = self._parsed + len(event.fill or b"")
            self.cut_fill = bool(event.fill and self._parsed % RECORD)
            self.odd_fill |= bool(event.warnings)
        elif type(event) is SpecialRecords:
            record = bytes(event.data)
            self._parsed += len(record)
            self.special, self.junk = True, self.junk or bool(record.strip(b"\0 "))
            if len(record) == RECORD and record.strip(b"\0"):
                self.content = self._parsed


@dataclass(slots=True)
class _Run:
    """Blocks of one size, all good or all bad."""

    first: int
    last: int
    size: int
    bad: bool
    hdu: int | None
    at_boundary: bool

    def __str__(self) -> str:
        alone = self.first == self.last
        return f"block {self.first}" if alone else f"each of blocks {self.first}-{self.last}"


class _Blocks:
    """What is learnt from a file's blocks as they go by."""

    def __init__(self, limits: Limits) -> None:
        self.opening = b""
        self.bytes_by_size: Counter[int] = Counter()
        self.runs: list[_Run] = []
        self.last = Block(0, b"")
        self.as_found = _Trace(limits)
        self.in_place = _Trace(limits)  # with zeros for what seems lost, to keep count of the HDUs
        self._count = self._largest = self._lacking = 0
        self._any_bad = False

    def add(self, block: Block) -> None:
        if self._lacking:
            self.in_place.feed(bytes(self._lacking))
        hdu = self.in_place.hdu
        data = bytes(block.size) if block.data is None else block.data
        self.as_found.feed(data)
        self.in_place.feed(data)
        self.opening = self.opening or data[:RECORD]
        self._count += 1
        self.bytes_by_size[block.size] += block.size
        self.last, self._largest = block, max(self._largest, block.size)

        bad = block.data is None
        at_boundary = not bad and not block.size % RECORD and self.in_place.at_boundary
        self._lacking = 0 if at_boundary else self._largest - block.size
        run = self.runs[-1] if self.runs else None
        if run and (run.last + 1, run.size, run.bad) == (self._count, block.size, bad):
            run.last, run.at_boundary = self._count, run.at_boundary and at_boundary
        elif len(self.runs) < _MOST_RUNS or (bad and not self._any_bad):
            hdu = hdu if bad else self.in_place.hdu  # a short block lacks its end
            self.runs.append(_Run(self._count, self._count, block.size, bad, hdu, at_boundary))
        self._any_bad |= bad

    @property
    def size(self) -> int:
        return self.bytes_by_size.total()

    def uneven(self, block_size: int) -> list[_Run]:
        """The good blocks of another size, but for the last, which may be short."""
        # If only the last is whole records, and the file is not, even the usual size is short.
        ends_well = self.last.size and not self.last.size % RECORD
        usual = None if ends_well and self.size % RECORD and block_size % RECORD else block_size
        runs = [run for run in self.runs if not run.bad and run.size != usual]
        runs = [replace(run, last=min(run.last, self._count - 1)) for run in runs]
        return [run for run in runs if run.first <= run.last]


async def survey(
    playback: Playback, file: TapeFile, limits: Limits, keep: Callable[[Block], None] | None = None
) -> Survey:
    """Read the rest of the current file, and give each block to `keep` as well."""
    found, blocks = Survey(file), _Blocks(limits)
    try:
        while block := await playback.next_block():
            blocks.add(block)
            if keep is not None:
                keep(block)
    except FormatError as error:
        found.failure = error
    ends_in = blocks.in_place.hdu
    blocks.as_found.feed(None)
    blocks.in_place.feed(None)  # an open Parser is a cycle, and would wait for the collector

    sizes = blocks.bytes_by_size
    found.size = blocks.size
    found.block_size = max(sizes, key=lambda size: (sizes[size], size), default=0)
    found.block_size_is_sure = _is_sure(found.block_size, blocks)
    bad = [run for run in blocks.runs if run.bad]
    found.faults = [_fault(found, "bad-block", f"{run} cannot be read", run.hdu) for run in bad]
    start_unknown = file.headless or (bad and bad[0].first == 1)
    if found.size < RECORD and not (bad or file.faults or found.failure):
        found.kind, found.about = "short", f"only {found.size} bytes"
    elif not (b"SIMPLE  =".startswith(blocks.opening[:9]) or start_unknown):
        found.kind, found.about = "other", describe(blocks.opening)
    else:
        _judge(found, blocks)
    found.faults += file.faults
    if found.failure is not None:
        where = f"after block {file.blocks}" if file.blocks else "before its first block"
        found.faults.append(_fault(found, "damaged-file", f"the file breaks off {where}", ends_in))
    found.lost_its_end |= bool(file.faults or found.failure) or blocks.last == Block(0, None)
    return found


def _is_sure(size: int, blocks: _Blocks) -> bool:
    """One block of some size may be a short one, and the last is cut to fit."""
    if blocks.bytes_by_size[size] > size or size == LARGEST_FACTOR * RECORD:
        return True
    return size != blocks.last.size and not size % RECORD


def _judge(found: Survey, blocks: _Blocks) -> None:
    """Find the faults of a FITS file, or else its true size."""
    file, trace, last = found.file, blocks.as_found, blocks.last
    found.hdus = blocks.in_place.hdus
    cut = file.unfinished or found.failure is not None
    explained = bool(found.faults) or cut or file.headless
    found.tail = _A_REEL if cut else _tail(found, last)

    uneven = blocks.uneven(found.block_size)
    suspects = [run for run in uneven if not run.at_boundary]
    slipped = trace.slipped is not None or (trace.odd_fill and bool(suspects))
    if not (explained or slipped or trace.error or trace.special or found.size % RECORD):
        if uneven:
            message = f"{_wrong_size(uneven[0], found)}, but the file adds up"
            found.remark = _fault(found, "uneven-blocks", message, uneven[0].hdu)
        return
    if not suspects and not explained and (slipped or trace.error or trace.junk):
        suspects = uneven
    for run in suspects:
        found.faults.append(_fault(found, "short-block", _wrong_size(run, found), run.hdu))
        found.short_blocks.append(range(run.first, run.last + 1))

    if not (explained or suspects) and (fault := _unplaced_fault(found, trace, last)):
        found.faults.append(fault)
        found.lost_its_end = True
    elif len(blocks.bytes_by_size) == 1 and (file.fixed_blocks or last.size % RECORD):
        # Section 3.6.1. The last block has some of the file in it, and the rest may be fill.
        least = found.size - last.size + 1
        found.size = min(found.size, max(trace.content, least + padding(least)))


def _unplaced_fault(found: Survey, trace: _Trace, last: Block) -> FitsWarning | None:
    """What is wrong with a file whose blocks, the last apart, all look right."""
    ending = f"block {found.file.blocks}, of {last.size} bytes, is the last"
    if isinstance(trace.error, TruncatedError):
        code = "short-block" if last.size % RECORD and found.tail else "damaged-file"
        return _fault(found, code, f"{ending}: {trace.error.message}", trace.error.hdu)
    if trace.error:
        message = f"at byte {trace.error.offset} of the file, {trace.error.message}"
        return _fault(found, "damaged-file", message, trace.error.hdu)
    if trace.cut_fill:  # some writers leave out the fill, but they leave out all of it
        message = f"{ending}, and ends within fill: more HDUs may have followed"
        return _fault(found, "short-block", message, trace.hdus - 1)
    alone = found.file.blocks == 2 and last.size <= found.block_size < LARGEST_FACTOR * RECORD
    if alone and trace.slipped is not None:
        message = f"block 1, of {found.block_size} bytes, seems short: a header lies in the data"
        return _fault(found, "short-block", message, trace.slipped)
    return None


def _tail(found: Survey, last: Block) -> int:
    """What the last block can have lost."""
    if found.file.blocks == 1:
        return max(0, LARGEST_FACTOR * RECORD - last.size)
    if found.file.blocks == 2 and last.data and not last.size % RECORD:
        return 0  # it may as well be the first that is short
    return max(0, found.block_size - last.size)


def _wrong_size(run: _Run, found: Survey) -> str:
    if run.size == found.block_size:
        return f"{run} has {run.size} bytes, which are not whole records"
    return f"{run} has {run.size} bytes, where others have {found.block_size}"


def _fault(found: Survey, code: str, message: str, hdu: int | None) -> FitsWarning:
    return FitsWarning(code, message, found.file.source, hdu)
