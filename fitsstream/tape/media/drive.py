"""What a tape drive can do, simulated or real."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

from fitsstream.core.errors import TransportError, UsageError
from fitsstream.tape.media.base import LONGEST_BLOCK


class Drive(ABC):
    """A drive with a tape in it. It is a source and a sink for a pipeline, which leaves it open."""

    name: str
    write_protected: bool
    block_size: int | None
    """The one size of block that the medium takes, if it is of that kind."""

    @property
    @abstractmethod
    def at_beginning(self) -> bool: ...

    @property
    @abstractmethod
    def at_end(self) -> bool:
        """Whether the end-of-tape marker has been passed, so that only a trailer still fits."""

    @abstractmethod
    async def read(self) -> bytes | None:
        """The next block; empty for a tape mark; None where the recording ends.

        Raises BadBlockError for a block that cannot be read, and moves past it.
        """

    @abstractmethod
    async def write(self, block: bytes) -> None:
        """Write one block. Whatever lay beyond it is gone."""

    @abstractmethod
    async def write_mark(self) -> None:
        """Write a tape mark. Whatever lay beyond it is gone."""

    @abstractmethod
    async def rewind(self) -> None: ...

    @abstractmethod
    async def space_blocks(self, count: int) -> bool:
        """Move over blocks, backward if `count` is negative, and say whether there were so many.

        The tape stops early at either end of the recording, or having crossed a mark.
        """

    @abstractmethod
    async def space_files(self, count: int) -> bool:
        """Cross so many marks, backward if `count` is negative, and say whether there were so many.

        The tape stops just beyond the last one, as seen in the direction of travel.
        """

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def _check_writable(self, block: bytes | None = None) -> None:
        if self.write_protected:
            raise TransportError("cannot write: the tape is write-protected", source=self.name)
        if block is None:
            return
        if self.block_size not in (None, len(block)) or not 0 < len(block) <= LONGEST_BLOCK:
            expected = self.block_size or f"1 to {LONGEST_BLOCK}"
            message = f"a block has {len(block)} bytes, expected {expected}"
            raise UsageError(message, source=self.name)
