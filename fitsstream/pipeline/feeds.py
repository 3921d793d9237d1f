"""What a live source is: something that hands over whole files, and hears when they are safe."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from fitsstream.stream.context import Context
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK, Bytes, ByteSource


class Delivery(NamedTuple):
    name: str
    """For messages. Its last part names the output, so that should tell it from other files."""
    content: bytes | Path | Spool
    """Packed or not. A Spool is closed for the feed."""
    mark: Any = None
    """What `Feed.done` gets."""
    fault: str | None = None
    """Why it is bad, if the feed knows that already."""
    may_be_mistyped: bool = False
    """Whether the fault may lie in the source's options, and so counts as a stage's refusal."""
    unpacks_to: int | None = None
    """The most bytes that content in no file may unpack to."""


class Feed(ABC):
    is_ready = False
    """Whether `next` has a file at hand. If not, `done` is brought up to date before it."""
    is_busy = False
    """Whether the run must not end yet for being idle or, once `stop` is called, stopped."""

    @abstractmethod
    async def next(self, seconds: float) -> Delivery | None:
        """The next file, or None if none has come within about this time."""

    async def done(self, mark: Any) -> None:  # noqa: B027
        """The file of this mark and all before it are safe, or were bad, or were not wanted."""

    def stop(self) -> None:  # noqa: B027
        """The run is to end. Begin no new file, and stay busy only with what cannot come again."""


def as_it_is(feed: Feed, context: Context) -> AbstractAsyncContextManager[Feed]:
    return nullcontext(feed)


class Held(ByteSource):
    """The content of a delivery that is in no file."""

    buffered = True

    def __init__(self, name: str, content: bytes | Spool, unpacks_to: int | None = None) -> None:
        self.name, self.unpacks_to = name, unpacks_to
        self._content, self._at = content, 0

    async def read(self) -> Bytes:
        content, at = self._content, self._at
        chunk = content.read(at, CHUNK) if isinstance(content, Spool) else content[at : at + CHUNK]
        self._at += len(chunk)
        return chunk
