"""The records in the blocks of a labelled file, without their counts, prefixes and padding.

HDR2 gives the format. In F the records have one length, and `^` pads a block. In D, S and IBM's V
each record, or each piece of one, starts with its own count. FITS is the records end to end.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from fitsstream.core.header import RECORD
from fitsstream.tape.playback import Block, TapeFile

_PAD = b"^"
_OPENING = b"SIMPLE  ="
_LONGEST_PREFIX = 108  # a buffer offset of two digits, and the counts behind it


class Records:
    """One way to read a file's blocks. This one takes them as they are."""

    may_vary = False
    """Whether blocks that hold different amounts are no sign of loss."""
    pad = b""
    """What may follow the end of the file in its last record."""

    def of(self, block: Block) -> Block:
        return block

    def padding(self, data: bytes) -> int:
        """How much at the end of what `of` gave is either padding or data that looks like it."""
        return 0


@dataclass(frozen=True, slots=True)
class _Fixed(Records):
    """Every block but the last is full, so whole records of `^` in those are data."""

    offset: int
    length: int
    slack: bool
    """Whether a block has room left behind its last record."""
    pad = _PAD

    def of(self, block: Block) -> Block:
        size = max(0, block.size - self.offset)
        whole = size - size % self.length if self.slack else size
        if block.data is None:
            return Block(whole, None)
        data = block.data[self.offset :]
        return _holding(data if data[whole:].strip(_PAD) else data[:whole])

    def padding(self, data: bytes) -> int:
        kept = len(data.rstrip(_PAD))
        return max(0, len(data) - kept - -kept % self.length)


@dataclass(frozen=True, slots=True)
class _Sparse(Records):
    """Any block may hold fewer records than it could, and none consists of `^` alone."""

    full: _Fixed
    may_vary = True
    pad = _PAD

    def of(self, block: Block) -> Block:
        block = self.full.of(block)
        if (data := block.data) is None:
            return block
        whole = len(data) - len(data) % self.full.length
        if whole and not data[whole:].strip(b"\0"):  # as a drive with fixed blocks pads
            data = data[:whole]
        return _holding(data[: len(data) - self.full.padding(data)])


@dataclass(frozen=True, slots=True)
class _Counted(Records):
    offset: int
    width: int
    count: Callable[[bytes], int]
    """The length that a word of this width gives, with itself; 0 if it is no count."""
    counts_block: bool = False
    may_vary = True

    def of(self, block: Block) -> Block:
        data, at, pieces = block.data, self.offset, []
        if data is None:
            return Block(0, None)
        promised = _block_count(data) if self.counts_block else 0
        data = data[: promised or None]
        while len(word := data[at : at + self.width]) == self.width:
            if (length := self.count(word)) < self.width:
                break
            pieces.append(data[at + self.width : at + length])
            at += length
        rest = data[at:].strip(_PAD + b"\0")
        if len(rest) >= self.width or (rest and len(word) == self.width):
            return Block(0, None)
        return _holding(b"".join(pieces), cut=bool(rest) or max(at, promised) > len(data))


def _holding(data: bytes, cut: bool = False) -> Block:
    return Block(len(data), data, cut)


def _decimal_count(word: bytes) -> int:
    """In format S a digit comes first, which says what part of a record this is."""
    return int(word[-4:]) if word.isdigit() else 0


def _binary_count(word: bytes) -> int:
    return int.from_bytes(word[:2]) if word[2] < 4 and not word[3] else 0


def _block_count(data: bytes) -> int:
    """IBM's block descriptor, whose first bit says that it takes all four bytes."""
    word = int.from_bytes(data[:4])
    return word - (1 << 31) if word >> 31 else word >> 16


def readings(file: TapeFile, first: Block) -> tuple[Records, ...]:
    """The ways to read a file, the likeliest first.

    Labels are often written by rote, so the first block overrules one that it contradicts.
    """
    label, data = file.records, first.data
    if not file.has_labels or (file.label is not None and file.label.is_ours):
        return (Records(),)
    form, offset = (label.record_format, label.buffer_offset) if label else ("U", 0)
    if data is not None and data.startswith(_OPENING):
        form, offset = "F" if form == "F" else "U", 0
    elif data is not None and form == "U" and re.match(rb"\d{4}" + _OPENING, data):
        form = "D"
    if form in ("D", "S", "V"):
        counted = {
            "D": _Counted(offset, 4, _decimal_count),
            "S": _Counted(offset, 5, _decimal_count),
            "V": _Counted(4, 4, _binary_count, counts_block=True),
        }[form]
        is_other = data is not None and counted.of(first).data is None and not hides_fits(data)
        return (Records() if is_other else counted,)
    length = (label.record_length if label and form == "F" else 0) or RECORD
    room = max(first.size, label.block_length if label else 0) - offset
    last = (data or b"")[offset:]
    spills = bool(last[len(last) - len(last) % length :].strip(_PAD))
    fixed = _Fixed(offset, length, slack=room > length and room % length > 0 and not spills)
    return fixed, _Sparse(replace(fixed, slack=room > length))


def hides_fits(opening: bytes) -> bool:
    """Whether FITS starts a little way into these bytes."""
    return opening.find(_OPENING, 1, _LONGEST_PREFIX + len(_OPENING)) > 0
