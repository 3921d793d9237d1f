"""How much may be held of what tiles unpack to, for the bytes that have come.

A few bytes of HCOMPRESS can stand for a tile of any size, and many tiles can share their bytes.
"""

from __future__ import annotations

from fitsstream.core.errors import LimitError
from fitsstream.core.events import DataEvent, Event, HeapEvent
from fitsstream.core.limits import DEFAULT_LIMITS
from fitsstream.hdu.input import HDUInput

_BEST_RATIO = 8192  # that of PLIO; gzip reaches 1032, and Rice 205


class Backing:
    def __init__(self, stored: HDUInput, parts: int = 16) -> None:
        """One of so many `parts` of the row limit, or of its default, needs no bytes behind it."""
        self._parts, self._free = parts, max(DEFAULT_LIMITS.row, stored.limits.row) // parts
        self._arrived = 0
        stored.watch(self._count)

    def _count(self, event: Event) -> None:
        if isinstance(event, DataEvent | HeapEvent):
            self._arrived += len(event.data)

    def backs(self, size: int) -> bool:
        return size <= self._arrived * _BEST_RATIO

    def allows(self, size: int) -> bool:
        return size <= self._free or self.backs(size)

    def refusal(self, size: int, what: str) -> LimitError:
        limit = -(-size * self._parts >> 30)
        return LimitError(
            f"{what} takes {size} bytes, with only {self._arrived} compressed bytes behind it; "
            f"if the file is sound, allow that with --limit row={limit}G"
        )
