"""What a stage keeps from one HDU to the next, and which must be closed when the stage ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from fitsstream.stream.event_stream import EventStream
from fitsstream.stream.owner import Owner


class Kept(Protocol):
    async def end_file(self) -> None:
        """Called before the end of each file is passed on."""

    async def aclose(self) -> None: ...


K = TypeVar("K", bound=Kept)


class Memory(Owner):
    """One for each run of a stage."""

    def __init__(self, events: EventStream) -> None:
        super().__init__(events._context.runtime)
        self._context = events._context
        self._kept: dict[object, Any] = {}

    def of(self, kind: Callable[..., K], *args: Any) -> K:
        """The one of its kind, made on first use from the run's Context and these arguments."""
        if kind not in self._kept:
            self._kept[kind] = self.own(kind(self._context, *args))
        kept: K = self._kept[kind]
        return kept

    async def end_file(self) -> None:
        for each in self._kept.values():
            await each.end_file()
