"""What a source and a sink of bytes are.

Each is opened by an async context manager that closes what it opened. Objects that the caller
handed over stay open.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from typing import TypeAlias

Bytes: TypeAlias = bytes | bytearray | memoryview

EXISTS = "it exists; --overwrite (overwrite=True) replaces it"
CHUNK = 1 << 20
"""Bytes to move at a time. Much less, and hand-offs between threads dominate."""

MEMORY = "<bytes>"
"""What messages call a source that is in memory."""


class Lull(Exception):
    """Raised by the `read` of a source that is watched for silence. It can be read again."""


class ByteSource(ABC):
    name: str
    size: int | None = None
    """How many bytes there are, if that is known."""
    seekable = False
    buffered = False
    """Whether the bytes already wait in memory or the kernel, so that read-ahead gains nothing."""
    unpacks_to: int | None = None
    """The most bytes that may come out of any of its wrappers."""

    @abstractmethod
    async def read(self) -> Bytes:
        """Whatever is ready, once there is something. Empty at the end."""

    async def skip(self, count: int) -> int:
        """Pass over at most `count` bytes without reading them, and say how many."""
        return 0

    def align(self, end: int, row: int) -> None:  # noqa: B027
        """Advice: rows of this size run up to offset `end`, and are best not cut in two."""


class Sliced(ByteSource):
    """Another source, in pieces no larger than a subclass says."""

    buffered = True

    def __init__(self, source: ByteSource) -> None:
        self.name = source.name
        self._source = source
        self._rest = memoryview(b"")

    @abstractmethod
    def _most(self, waiting: memoryview) -> int: ...

    async def read(self) -> Bytes:
        rest = self._rest or memoryview(await self._source.read())
        size = self._most(rest)
        self._rest = rest[size:]
        return rest[:size]


class Undoing(IntEnum):
    """Whether a commit can be taken back."""

    NEVER = 0
    PERHAPS = 1
    SURELY = 2


class ByteSink(ABC):
    name: str
    inner: ByteSink | None = None
    """The sink that this one passes its bytes to."""
    undoing = Undoing.NEVER
    seekable = False
    atomic = False
    """Whether nobody sees any of the output unless `commit` is reached."""
    queues = False
    """Whether a `write` that is interrupted has still taken all of its data."""

    @abstractmethod
    async def write(self, data: Bytes) -> None:
        """Write all of `data`, which the caller leaves unchanged from now on."""

    async def patch(self, offset: int, data: bytes) -> None:
        """Overwrite bytes written earlier. Only a seekable sink can."""
        raise NotImplementedError

    async def drain(self) -> bool:
        """Wait until what was written has left this process. False if it cannot yet."""
        return False

    async def flush(self) -> None:  # noqa: B027
        """Push out what is held back. Nothing is written after this."""

    async def commit(self) -> None:  # noqa: B027
        """Declare the flushed output complete."""

    def expect_undo(self) -> None:  # noqa: B027
        """Keep what `commit` replaces, until this sink is closed."""

    async def undo(self) -> bool:
        """Take back a commit, and say whether that could be done."""
        return False


def whole_rows(size: int, offset: int, rows: tuple[int, int]) -> int:
    """How much of `size` to read at `offset`, given the advice of `ByteSource.align`."""
    end, row = rows
    is_inside = offset + size < end and row <= size // 2
    return size - (offset + size - end) % row if is_inside else size


def read_sizes() -> Iterator[int]:
    """Small reads first, since after a seek the next header may be all that is wanted."""
    size = CHUNK // 32
    while True:
        yield size
        size = min(2 * size, 2 * CHUNK)
