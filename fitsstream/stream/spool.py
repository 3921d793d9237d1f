"""Bytes that must wait: in memory up to a few MiB, then in a temporary file with no name."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Self

from fitsstream.core.errors import LimitError, os_errors
from fitsstream.runtime import system
from fitsstream.transports.base import CHUNK, Bytes

IN_MEMORY = 4 * CHUNK


class Spool:
    """An append-only store with random reads. TMPDIR chooses where it overflows to.

    Its calls block, but only on the page cache, for about as long as a stage takes over a chunk.
    """

    def __init__(self, limit: int | None = None, shares: int = 1) -> None:
        """Spools that fill side by side take one of so many `shares` of the memory."""
        self.size = 0
        self._limit, self._in_memory = limit, IN_MEMORY // shares
        self._memory = bytearray()
        self._file: IO[bytes] | None = None

    def append(self, data: Bytes) -> None:
        self.size += len(data)
        if self._limit is not None and self.size > self._limit:
            raise LimitError(f"the HDU needs more than the spool limit of {self._limit} bytes")
        if self.size <= self._in_memory:
            self._memory += data
            return
        import tempfile

        with os_errors("spool", tempfile.gettempdir()):
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="fitsstream-")  # noqa: SIM115
                self._file.write(self._memory)
                self._memory = bytearray()
            self._file.write(data)

    def read(self, offset: int, size: int) -> bytes:
        """`size` bytes from `offset`, or as many as there are."""
        if self._file is None:
            return bytes(memoryview(self._memory)[offset : offset + size])
        with os_errors("read", "the spool"):
            self._file.flush()
            return system.read_at(
                self._file.fileno(), min(size, max(0, self.size - offset)), offset
            )

    def chunks(self, size: int = CHUNK) -> Iterator[bytes]:
        for offset in range(0, self.size, size):
            yield self.read(offset, size)

    def close(self) -> None:
        self._memory = bytearray()
        if self._file is not None:
            with suppress(OSError):  # closing retries a write that has failed already
                self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
