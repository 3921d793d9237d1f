"""The link between two stages: events flow down it, and requests to skip flow up."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import Protocol, TypeAlias, TypeVar

from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import Event, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.limits import Limits
from fitsstream.stream.context import Context

Events: TypeAlias = AsyncGenerator[Event, None]
Skip: TypeAlias = Callable[[HeaderEvent, int | None], None]
T = TypeVar("T")


async def one_by_one(items: Iterable[T]) -> AsyncGenerator[T, None]:
    """What is at hand already, for a consumer that expects to wait."""
    for item in items:
        yield item


class Place:
    """Where a stream has got to, for messages; and its latest headers, for `supervision`."""

    __slots__ = ("final", "final_header", "hdu", "head", "header", "offset", "source")

    def __init__(self) -> None:
        self.source: str | None = None
        self.hdu: int | None = None
        self.offset: int | None = None
        self.head: HeaderEvent | None = None
        self.header = b""
        self.final = b""
        self.final_header: Header | None = None


class EventStream:
    """An async iterator of events: what a stage receives, and what `events()` gives."""

    _is_first = False  # whether it comes straight from the source

    def __init__(self, events: Events, context: Context, place: Place, skip: Skip | None) -> None:
        self._events = events
        self._context = context
        self._place = place
        self._skip = skip
        self._passing = False  # whether the stage hands this HDU's data on without looking at it

    def __aiter__(self) -> Events:
        return self._events

    def __anext__(self) -> Awaitable[Event]:
        return self._events.__anext__()

    @property
    def limits(self) -> Limits:
        return self._context.settings.limits

    @property
    def warnings(self) -> list[FitsWarning]:
        """The pipeline's warnings so far, up to the first thousand."""
        return self._context.warnings

    def skip(self, head: HeaderEvent, to: int | None = None) -> None:
        """Say that this HDU's bytes are not wanted: all that remain, or those before offset `to`.

        This is advice, which a source that can seek takes. Unwanted events may still come, and
        each `DataEvent.offset` says where the stream is.
        """
        if self._skip is not None:
            self._skip(head, to)

    def _relay(self, head: HeaderEvent, to: int | None) -> None:
        """A skip from beyond the stage. It is not for an HDU that the stage has made itself."""
        given = self._place.head
        if self._passing and given and (given is head or given.layout.size == head.layout.size):
            self.skip(head, to)

    def warn(self, code: str, message: str) -> None:
        """Report a fault in the current HDU. In strict mode this raises."""
        place = self._place
        self._context.warn(FitsWarning(code, message, place.source, place.hdu, place.offset))


class Origin(Protocol):
    """The head of a pipeline."""

    @property
    def needs_loop(self) -> bool: ...

    def open(self, context: Context) -> tuple[Events, Skip | None]:
        """The events, which acquire nothing until iterated, and the way to skip among them."""


def is_live(origin: Origin) -> bool:
    """Whether it has a source that goes on until it is stopped, and must hear "done"."""
    return getattr(origin, "is_live", False)
