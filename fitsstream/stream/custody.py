"""Telling live sources "done", and only of files that every stage and sink is through with."""

from __future__ import annotations

import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from typing import Any, Protocol, TypeAlias

from fitsstream.core.events import Event, FileEnd

Events: TypeAlias = AsyncGenerator[Event, None]
Done: TypeAlias = Callable[[Any], Awaitable[object]]
"""Takes the mark of a source's file, which stands for all before it too."""

_OVERDUE = 0.25  # seconds for which a busy source hears nothing


class Attempt(Protocol):
    """A source's lasting note of one output, by which a run knows the work of one that was killed.

    Comparing the two is not enough, since stages need not make the same bytes twice.
    """

    def earlier(self) -> str | None:
        """The path of this output, if it has been made before and is still there."""

    def intend(self, temporary: str, path: str) -> None:
        """The file is about to get this name."""


class Holder:
    """Counts the files that have gone into a stage, and have not come out."""

    def __init__(self, on_empty: Callable[[], object]) -> None:
        self.files = 0
        self._on_empty = on_empty

    async def entering(self, events: Events) -> Events:
        async with aclosing(events):
            async for event in events:
                self.files += type(event) is FileEnd
                yield event

    async def leaving(self, events: Events) -> Events:
        """A file has left when what follows asks for more."""
        async with aclosing(events):
            async for event in events:
                yield event
                if type(event) is FileEnd:
                    self.files = max(0, self.files - 1)
                    self._on_empty()


class Custody:
    """One for each run that has a live source.

    Most stages ask for the next file only when they have passed on the last, so a source that is
    asked knows that its file has reached the sinks. The others have a Holder each.
    """

    def __init__(self) -> None:
        self.sources = AsyncExitStack()
        """They stay open until the sinks have been committed."""
        self.sinks: Sequence[Callable[[], Awaitable[bool]]] = ()
        """Each makes safe what it has been sent, or says that it cannot before the end."""
        self.attempt: Callable[[str | None], Attempt | None] | None = None
        """From a source that keeps notes: that for the next output of its file of this name."""
        self.is_merged = False
        """Whether an output may have been made of several sources."""
        self._holders: list[Holder] = []
        self._held: dict[Done, Any] = {}
        self._passed: dict[Done, Any] = {}
        self._settled = time.monotonic()

    def holder(self) -> Holder:
        self._holders.append(holder := Holder(self._release))
        return holder

    def forget(self, holders: Sequence[Holder]) -> None:
        self._holders = [each for each in self._holders if each not in holders]

    def taken(self, done: Done, mark: object) -> None:
        """The source has been asked for what follows the file of this mark."""
        self._held[done] = mark
        self._release()

    def _release(self) -> None:
        if not any(holder.files for holder in self._holders):
            self._passed |= self._held
            self._held.clear()

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() - self._settled > _OVERDUE

    async def settle(self) -> None:
        self._settled = time.monotonic()
        if not (marks := dict(self._passed)):
            return
        for secure in self.sinks:
            if not await secure():
                return
        for done, mark in marks.items():
            if done in self._passed and self._passed[done] is mark:
                del self._passed[done]
                await done(mark)

    async def finish(self) -> None:
        """The run has ended well, and all its output is safe."""
        self.sinks, self._holders = (), []
        self._release()
        await self.settle()

    async def to_the_end(self, events: Events) -> Events:
        """A program that takes the events itself is through with them when it asks for more."""
        async with aclosing(events):
            async for event in events:
                yield event
        if not self.sinks:
            await self.finish()

    async def aclose(self) -> None:
        async with self.sources:
            if not self.sinks:  # the program has left its loop
                await self.settle()
