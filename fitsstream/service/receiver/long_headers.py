"""Very long headers take turns. Each keeps a core busy for seconds, at several times its size."""

from __future__ import annotations

import threading
from typing import Self

from fitsstream.core.events import Event, HDUEnd
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSource

_LONG = CHUNK  # bytes that have given no event
_turn = threading.Lock()  # for the process, as is the interpreter that they would hold up


class TakingTurns(ByteSource):
    """For a Parser on a thread, which has the turn from within a long header to its HDU's end.

    Whoever feeds it calls `give_way` before waiting for a sender, who may be slow.
    """

    buffered = True

    def __init__(self, source: ByteSource, runtime: Runtime) -> None:
        self.name = source.name
        self._source, self._runtime = source, runtime
        self._unclaimed = 0
        self._is_long = self._has_turn = False

    async def read(self) -> Bytes:
        self._is_long |= self._unclaimed >= _LONG
        chunk = await self._source.read()
        self._unclaimed += len(chunk)
        while self._is_long and not self._has_turn:
            await self._runtime.checkpoint()
            self._has_turn = _turn.acquire(timeout=0.1)
        return chunk

    def notice(self, event: Event) -> None:
        self._unclaimed = 0
        if type(event) is HDUEnd:
            self._is_long = False
            self.give_way()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.give_way()

    def give_way(self) -> None:
        if self._has_turn:
            self._has_turn = False
            _turn.release()
