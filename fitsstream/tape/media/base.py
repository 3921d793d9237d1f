"""What a tape is: blocks and marks, one after another, on a reel of some length."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from fitsstream.core.arguments import WrongType, is_number
from fitsstream.core.errors import FormatError, TransportError, UsageError

MARK = b""
"""What reading a tape mark gives, as on a Unix tape device."""

LONGEST_BLOCK = (1 << 24) - 1
"""SCSI counts a block's bytes in 24 bits, so a larger length in an image is garbage."""

# NRZI and phase encoding leave 0.6 inches between blocks; group coding leaves half that.
_GAPS = {800: 0.6, 1600: 0.6, 6250: 0.3}
_MARK_INCHES = 3.0
_RESERVE_INCHES = 25 * 12


class BadBlockError(FormatError):
    """A block cannot be read. The tape has moved past it; `size` is its length, or 0 if unknown."""

    size = 0


def bad_block(size: int) -> BadBlockError:
    error = BadBlockError("the block cannot be read")
    error.size = size
    return error


@dataclass(frozen=True, slots=True, kw_only=True)
class Reel:
    """A length of nine-track tape, and how tightly it is written."""

    feet: float = 2400
    """From the beginning to the end-of-tape marker. 25 more, for closing labels, lie beyond it."""
    density: int = 6250
    """Bytes in an inch: 800, 1600 or 6250."""
    gap: float | None = None
    """Inches between blocks; None takes what is usual for the density."""

    def __post_init__(self) -> None:
        if not (is_number(self.feet) and is_number(self.gap or 0)):
            raise WrongType("Reel: feet and gap are given as numbers")
        if self.density not in _GAPS:
            raise UsageError(f"the density is {self.density}, expected 800, 1600 or 6250")
        if not self.feet > 0 or not (self.gap or 0) >= 0:
            raise UsageError("a reel needs a length above 0, and a gap of 0 or more")

    def inches(self, size: int) -> float:
        """The tape taken by a block of `size` bytes, or for 0 by a mark, with its gap."""
        gap = _GAPS[self.density] if self.gap is None else self.gap
        return gap + (size / self.density if size else _MARK_INCHES)


def past_marker(reel: Reel, inches: float) -> bool:
    return inches >= 12 * reel.feet


def require_room(reel: Reel, inches: float, name: str) -> None:
    if inches > 12 * reel.feet + _RESERVE_INCHES:
        raise TransportError("cannot write: the tape would run off its reel", source=name)


class Readable(Protocol):
    """A tape that is read front to back: a drive, or an image that streams."""

    name: str

    async def read(self) -> bytes | None:
        """A block, MARK, or None where the recording ends. Raises BadBlockError for a bad block."""


class Writable(Protocol):
    """A tape that is written front to back."""

    name: str

    @property
    def at_end(self) -> bool:
        """Whether writing has passed the end-of-tape marker."""

    async def write(self, block: bytes) -> None: ...

    async def write_mark(self) -> None: ...
