"""One pass over a tape file, to learn what it is and whether it is whole.

A file's block size is the one that holds most of its bytes. Section 3.6.2 lets other sizes occur,
so a shorter block counts as damage only if the file does not add up without the bytes it lacks.
Where a labelled file's padding could be data, each reading is followed, and the one that adds up
is kept.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from fitsstream.core.errors import FitsWarning, FormatError, TruncatedError
from fitsstream.core.header import RECORD, padding
from fitsstream.core.limits import Limits
from fitsstream.core.sniff import describe
from fitsstream.tape.playback import Block, Playback, TapeFile
from fitsstream.tape.records import Records, hides_fits, readings
from fitsstream.tape.tally import Run, Tally, Trace

LARGEST_FACTOR = 10

_A_REEL = 256 << 20  # more than any nine-track reel holds, and so more than a cut can cost


@dataclass(slots=True)
class Survey:
    file: TapeFile
    kind: Literal["fits", "short", "other"] = "fits"
    about: str = ""
    """What the file is, if it is not FITS."""
    size: int = 0
    """Bytes, without padding, counts and the fill of fixed-block media."""
    records: Records = field(default_factory=Records)
    stored_block_size: int = 0
    block_size: int = 0
    """Of the records in a block, as is `last_size`."""
    last_size: int = 0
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

    def contents(self, block: Block, number: int) -> Block:
        """What a block holds of the file, when it is read again."""
        block = self.records.of(block)
        if number < self.file.blocks or block.data is None:
            return block
        return Block(self.last_size, block.data[: self.last_size])


async def survey(
    playback: Playback, file: TapeFile, limits: Limits, keep: Callable[[Block], None] | None = None
) -> Survey:
    """Read the rest of the current file, and give each block to `keep` as well."""
    found, stored = Survey(file), Counter[int]()
    tallies: list[Tally] = []
    try:
        while block := await playback.next_block():
            tallies = tallies or [Tally(each, limits) for each in readings(file, block)]
            for tally in tallies:
                tally.add(block)
            stored[block.size] += block.size
            if keep is not None:
                keep(block)
    except FormatError as error:
        found.failure = error
    ends = {tally: tally.end() for tally in tallies or [Tally(Records(), limits)]}
    blocks = min(ends, key=lambda tally: tally.as_found.misfit)
    ends_in = ends[blocks]

    found.records, found.size, found.last_size = blocks.records, blocks.size, blocks.last.size
    found.stored_block_size, found.block_size = _usual(stored), _usual(blocks.bytes_by_size)
    found.block_size_is_sure = _is_sure(found.block_size, blocks)
    bad = [run for run in blocks.runs if run.bad]
    found.faults = [_fault(found, "bad-block", f"{run} cannot be read", run.hdu) for run in bad]
    start_unknown = file.headless or (bad and bad[0].first == 1)
    if found.size < RECORD and not (bad or file.faults or found.failure):
        found.kind, found.about = "short", f"only {found.size} bytes"
    elif not (b"SIMPLE  =".startswith(blocks.opening[:9]) or start_unknown):
        found.kind, found.about = "other", _describe(file, blocks.opening)
    else:
        _judge(found, blocks)
        if blocks.in_doubt and not found.faults and found.size > blocks.as_found.hdus_end:
            message = "records of ^ may be padding or data, and the file adds up neither way"
            found.faults.append(_fault(found, "damaged-file", message, None))
    found.faults += file.faults
    if found.failure is not None:
        where = f"after block {file.blocks}" if file.blocks else "before its first block"
        found.faults.append(_fault(found, "damaged-file", f"the file breaks off {where}", ends_in))
    found.lost_its_end |= bool(file.faults or found.failure) or blocks.last == Block(0, None)
    return found


def _usual(bytes_by_size: Counter[int]) -> int:
    return max(bytes_by_size, key=lambda size: (bytes_by_size[size], size), default=0)


def _describe(file: TapeFile, opening: bytes) -> str:
    if file.records is None or not hides_fits(opening):
        return describe(opening)
    return f"FITS in records that cannot be read; HDR2 gives format {file.records.record_format!r}"


def _is_sure(size: int, blocks: Tally) -> bool:
    """One block of some size may be a short one, and the last is cut to fit."""
    if blocks.varies:
        return False
    if blocks.bytes_by_size[size] > size or size == LARGEST_FACTOR * RECORD:
        return True
    return size != blocks.last.size and not size % RECORD


def _judge(found: Survey, blocks: Tally) -> None:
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


def _unplaced_fault(found: Survey, trace: Trace, last: Block) -> FitsWarning | None:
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


def _wrong_size(run: Run, found: Survey) -> str:
    if run.cut:
        return f"{run} ends before its counts say that it does"
    if run.size == found.block_size:
        return f"{run} has {run.size} bytes, which are not whole records"
    return f"{run} has {run.size} bytes, where others have {found.block_size}"


def _fault(found: Survey, code: str, message: str, hdu: int | None) -> FitsWarning:
    return FitsWarning(code, message, found.file.source, hdu)
