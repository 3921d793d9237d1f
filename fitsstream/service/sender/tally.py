"""How far a transfer of many files has come."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from fitsstream.core.errors import FitsError, TransportError


@dataclass(slots=True)
class Tally:
    on_change: Callable[[Tally], object] = lambda tally: None
    files: int = 0
    """How many are known of."""
    ends: Counter[str] = field(default_factory=Counter)
    """How many have been "moved", were "there", have been "dropped" or have "failed"."""
    bytes: int = 0
    spared: int = 0
    """Of those bytes, the ones that an earlier run had moved."""
    total: int | None = 0
    """The bytes that are to move, if that is known."""
    is_tree: bool = False
    """Whether it is worth summing up."""

    def expect(self, files: int, size: int | None) -> None:
        self.files += files
        self.total = None if size is None or self.total is None else self.total + size

    def reach(self, count: int, spared: int = 0) -> None:
        self.bytes, self.spared = count, spared
        self.on_change(self)

    def end(self, how: str, unmoved: int = 0) -> None:
        self.ends[how] += 1
        self.expect(0, -unmoved)
        self.on_change(self)

    def take_back(self) -> None:
        """A file that has failed will be counted anew."""
        self.files -= 1
        self.ends["failed"] -= 1

    @property
    def shown_total(self) -> int | None:
        return self.total and max(self.total, self.bytes)


def raise_together(failures: list[FitsError]) -> None:
    """One error, with the others as notes. The network's leads, as it has the highest status."""
    if failures:
        first, *others = sorted(failures, key=lambda each: not isinstance(each, TransportError))
        for other in others:
            first.add_note(f"also: {other}")
        raise first
