"""Messages that each hold one file, as the origin of a pipeline."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterable
from contextlib import aclosing
from dataclasses import dataclass, replace
from typing import Any

from fitsstream.core.errors import FitsWarning, FormatError, LimitError, UsageError
from fitsstream.core.events import DataEvent, Event, HeaderEvent, HeapEvent, SpecialRecords
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.pipeline.reader import Reader
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.transports.base import CHUNK, Bytes
from fitsstream.transports.objects import MemorySource
from fitsstream.transports.packing import unpacked

_HELD = 4 * CHUNK  # a message that unpacks to more is parsed twice instead of being held


def read_messages(messages: AsyncIterable[Bytes | tuple[str, Bytes]], **options: Any) -> Pipeline:
    """A pipeline over messages, each the bytes of a file, gzipped or not, or a name and those.

    A message is checked to its end before any of it is passed on. One that is not whole FITS is
    left out with a `bad-message` warning; under `strict`, so is one with any other warning.

    The options are `read`'s `strict`, `limits`, `check_cards` and `on_warning`.
    """
    if not isinstance(messages, AsyncIterable):
        raise UsageError(f"expected an async iterable of messages, got {type(messages).__name__}")
    if unknown := set(options) - {"strict", "limits", "check_cards", "on_warning"}:
        raise UsageError(f"read_messages has no option {min(unknown)}")
    return Pipeline(_Messages(messages), read(messages, **options)._settings)


@dataclass(frozen=True, slots=True)
class _Messages:
    messages: AsyncIterable[Bytes | tuple[str, Bytes]]
    needs_loop = True

    def open(self, context: Context) -> tuple[Events, None]:
        return self._events(context), None

    async def _events(self, context: Context) -> Events:
        quiet = Context(context.runtime, replace(context.settings, on_warning=None))
        lenient = replace(context, settings=replace(context.settings, strict=False))
        messages, number = aiter(self.messages), 0
        try:
            async for message in messages:
                number += 1
                name, data = message if isinstance(message, tuple) else (None, message)
                name = name or f"message {number}"
                quiet.warnings.clear()
                try:
                    held = await _checked(data, name, quiet)
                except (FormatError, LimitError) as error:
                    place = name, error.hdu, error.offset
                    lenient.warn(FitsWarning("bad-message", error.message, *place))
                    continue
                if held is None:
                    async with aclosing(_parsed(data, name, context)) as events:
                        async for event in events:
                            yield event
                    continue
                for warning in quiet.warnings:
                    context.warn(warning)
                for event in held:
                    yield event
        finally:
            if inspect.isasyncgen(messages):
                await context.runtime.close(messages)


async def _parsed(data: Bytes, name: str, context: Context) -> Events:
    try:
        source = MemorySource(data, context.runtime)
    except TypeError:  # such as Kafka's None, for a key that was deleted
        raise FormatError(f"expected bytes, found {type(data).__name__}") from None
    source.name = name
    async with (
        unpacked(source, context.runtime) as plain,
        aclosing(Reader(context).events(plain)) as events,
    ):
        async for event in events:
            yield event


async def _checked(data: Bytes, name: str, context: Context) -> list[Event] | None:
    """The events of a good message, or None if they are too large to hold."""
    held: list[Event] = []
    size = 0
    async with aclosing(_parsed(data, name, context)) as events:
        async for event in events:
            if isinstance(event, DataEvent | HeapEvent | SpecialRecords):
                size += len(event.data)
            elif isinstance(event, HeaderEvent):
                size += len(event.header.to_bytes())
            if size <= _HELD:
                held.append(event)
    return held if size <= _HELD else None
