"""Noticing that a live source has fallen silent, without disturbing the read that waits on it."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import Bytes, ByteSource, Lull
from fitsstream.transports.buffering import ReadAhead


class _Watched(ReadAhead):
    def __init__(self, source: ByteSource, runtime: Runtime, seconds: float) -> None:
        super().__init__(source, runtime, depth=1)
        self.seekable = False  # a skip would pause the watch
        self._seconds = seconds
        self._silent = False

    async def read(self) -> Bytes:
        # In two waits, so that bytes which came while the loop itself was held up are seen.
        for share in () if self._silent else (0.9, 0.1):
            with anyio.move_on_after(share * self._seconds):
                await self._queue.wait()
        if not self._queue.is_ready and not self._silent:
            self._silent = True
            raise Lull
        chunk = await super().read()
        self._silent = False
        return chunk


@asynccontextmanager
async def with_lulls(
    source: ByteSource, runtime: Runtime, seconds: float
) -> AsyncIterator[ByteSource]:
    """The source, whose `read` raises Lull once for each silence of this length."""
    watched = _Watched(source, runtime, seconds)
    watched.start()
    try:
        yield watched
    finally:
        await watched.aclose()
