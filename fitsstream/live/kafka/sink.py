"""A topic as a sink: a message for each file, which is safe when the broker says that it has it."""

from __future__ import annotations

import io
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fitsstream.core.errors import FitsError, LimitError, TransportError
from fitsstream.core.events import Event, FileEnd, FileStart
from fitsstream.live.kafka.address import SINK_OPTIONS, Address, parse
from fitsstream.live.kafka.link import Code, Link, kafka
from fitsstream.pipeline.naming import safe_stem
from fitsstream.pipeline.writer import EventSink, Writer, no_output
from fitsstream.stream.context import Context
from fitsstream.transports.base import Bytes, ByteSink

_LARGEST = 1_000_000  # librdkafka's message.max.bytes
_QUEUED = 1 << 23  # bytes that may await their reports
_PATIENCE = 0.1  # seconds between chances to be cancelled
_LAST_CALL = 5.0  # seconds

# The timeout of the URL stands in for that of each message.
_DEFAULTS = {"enable.idempotence": True, "message.timeout.ms": 0}
_FIXED = {"acks": "all", "delivery.report.only.error": False}


@asynccontextmanager
async def open_sink(url: str, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    sink = _Topic(parse(url, SINK_OPTIONS), context)
    try:
        yield sink
    finally:
        await context.runtime.close(sink)


class _Message(ByteSink):
    """One file after another. It is refused as soon as it is too large, and so never held."""

    seekable = True

    def __init__(self, name: str, most: int) -> None:
        self.name, self.file = name, ""
        self._most, self._start, self._content = most, 0, io.BytesIO()

    def too_large(self) -> LimitError:
        fault = f"the file is too large for a message to {self.name}"
        advice = f"message.max.bytes is {self._most}, and #config=FILE can set it"
        return LimitError(f"{fault}: {advice}", source=self.file)

    async def write(self, data: Bytes) -> None:
        if self._content.tell() + len(data) > self._most:
            raise self.too_large()
        self._content.write(data)

    async def patch(self, offset: int, data: bytes) -> None:
        self._content.seek(offset - self._start)
        self._content.write(data)
        self._content.seek(0, io.SEEK_END)

    def take(self) -> bytes:
        content, self._content = self._content.getvalue(), io.BytesIO()
        self._start += len(content)
        return content


class _Topic:
    def __init__(self, address: Address, context: Context) -> None:
        self.size = 0
        self._address, self._context = address, context
        self._link = link = Link(address, context)
        link.settings.values.pop("request.required.acks", None)  # another name for acks
        self._producer = link.client(kafka.Producer, _DEFAULTS, _FIXED)
        most = link.settings.values.get("message.max.bytes", "")
        self._message = _Message(address.name, int(most) if most.isdecimal() else _LARGEST)
        self._writer = Writer(self._message, context.settings.limits)
        self._files = self._queued = 0
        self._failure: FitsError | None = None

    async def send(self, event: Event) -> None:
        if type(event) is FileStart:
            self._files += 1
            self._message.file = event.name or f"file {self._files}"
        await self._writer.send(event)
        if type(event) is FileEnd:
            await self._produce(self._message.file, self._message.take())

    async def _produce(self, name: str, content: bytes) -> None:
        await self._until(lambda: self._queued < _QUEUED)
        while not self._offer(name, content):
            await self._until(lambda: not self._queued)
        self._queued += len(content)
        self.size += len(content)
        self._producer.poll(0)

    def _offer(self, name: str, content: bytes) -> bool:
        report, headers = partial(self._on_report, name, len(content)), {"name": safe_stem(name)}
        try:
            self._producer.produce(
                self._address.topic, content, on_delivery=report, headers=headers
            )
        except BufferError:
            if not self._queued:
                raise LimitError("it exceeds queue.buffering.max.kbytes", source=name) from None
            return False
        except kafka.KafkaException as error:
            if error.args[0].code() == Code.MSG_SIZE_TOO_LARGE:  # with its framing
                raise self._message.too_large() from None
            raise self._refusal(name, error.args[0]) from None
        return True

    def _refusal(self, name: str, error: Any) -> FitsError:
        kind = LimitError if error.code() == Code.MSG_SIZE_TOO_LARGE else TransportError
        return kind(
            f"cannot send it to {self._address.name}: {self._link.said(error)}", source=name
        )

    def _on_report(self, name: str, size: int, error: Any, message: Any) -> None:
        self._queued -= size
        if error is None:
            self._link.progressed()
        elif self._failure is None:
            self._failure = self._refusal(name, error)

    async def _until(self, is_enough: Callable[[], bool]) -> None:
        while True:
            self._link.check()
            if self._failure is not None:
                raise self._failure
            if is_enough():
                return
            start = time.monotonic()
            await self._context.runtime.offload(self._producer.flush, _PATIENCE)
            if self._queued:
                self._link.waited(time.monotonic() - start, "nothing is confirmed", may_end=True)

    async def secure(self) -> bool:
        await self._until(lambda: not self._queued)
        return True

    async def finish(self) -> None:
        await self._writer.finish()
        await self.secure()

    async def commit(self) -> None:
        """Each file was sent at its end."""
        if not self._files:
            self._context.tell(no_output(self._address.name))

    async def cut(self) -> None:
        """A file that has not ended is never sent. Those before it get a moment to arrive."""
        end = time.monotonic() + _LAST_CALL
        await self._until(lambda: not self._queued or time.monotonic() > end)

    def _close(self) -> None:
        self._producer.purge()
        self._producer.flush(0)
        del self._producer  # or its threads would last until the collector finds the cycle

    async def aclose(self) -> None:
        self._writer.close()
        await self._link.closed(self._close)
