"""Events into a sink of bytes, with the one mechanism for provisional headers.

The HDU's data waits in a spool until its final header has been written. But once it proves to be
large, a sink that can seek gets a placeholder instead, which is patched when the HDU ends.
"""

from __future__ import annotations

from itertools import chain
from typing import Protocol, runtime_checkable

from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import Event, FileEnd, HeaderEvent, SpecialRecords
from fitsstream.core.header import find_end, padding
from fitsstream.core.layout import Kind
from fitsstream.core.limits import Limits
from fitsstream.core.serializer import Serializer
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import ByteSink

_SMALL = 1 << 16  # bytes; so few are quicker copied than written by themselves, or patched


class EventSink(Protocol):
    """Where a pipeline ends. With several, all finish before any commits.

    One that writes a ByteSink has it as `outlet`, through which a commit may be taken back.
    """

    size: int
    """Bytes written so far, before packing."""

    async def send(self, event: Event) -> None: ...

    async def finish(self) -> None:
        """Check that the events were complete, and write out what is held back."""

    async def commit(self) -> None: ...

    async def cut(self) -> None:
        """The pipeline has failed: make sure that no reader takes the output for complete."""


@runtime_checkable
class Securing(Protocol):
    """A sink that can have files safe before it is committed, which live sources wait for."""

    async def secure(self) -> bool:
        """Make safe each file that has ended, and say whether that could be done."""


def no_output(sink: str) -> FitsWarning:
    return FitsWarning("no-output", "no file came through, so nothing is written", sink)


class Writer:
    def __init__(self, sink: ByteSink, limits: Limits) -> None:
        self.size = 0
        self._sink = self.outlet = sink
        self._gathers = sink.atomic and sink.seekable  # a file, which nobody reads until it is done
        self._gathered = bytearray()
        self._limits = limits
        self._patches: list[tuple[int, bytes]] = []
        self._serializer = Serializer(lambda offset, raw: self._patches.append((offset, raw)))
        self._spool: Spool | None = None
        self._whole: int | None = None  # the size from which the output would pass for complete
        self._filler = b"\0"
        self._next = b""  # how the next header would then start

    async def send(self, event: Event) -> None:
        data = self._serializer.feed(event)
        if type(event) is HeaderEvent:
            if event.provisional:
                await self._begin_provisional(event, data)
                return
            self._expect(event, len(data) + event.layout.size)
        elif type(event) is FileEnd or type(event) is SpecialRecords:
            self._next = b"SIMPLE  "
        if self._patches:
            await self._settle(*self._patches.pop())
        if self._spool is not None:
            if not self._sink.seekable or self._spool.size + len(data) <= _SMALL:
                self._spool.append(data)
                return
            await self._write_placeholder(self._spool)
        if data and not self._gathered_up(data):
            await self._write(data)

    def _gathered_up(self, data: bytes | memoryview) -> bool:
        """Keep a small piece for a later write, if there is room."""
        if not self._gathers or len(data) >= _SMALL or len(self._gathered) >= 4 * _SMALL:
            return False
        self._gathered += data
        self.size += len(data)
        return True

    def _expect(self, head: HeaderEvent, size: int) -> None:
        """Note that `size` more bytes will complete this HDU, but for its fill."""
        self._whole, self._next = self.size + size, b"XTENSION"
        self._filler = b" " if head.layout.kind is Kind.TABLE else b"\0"

    async def _write(self, data: bytes | memoryview) -> None:
        await self._write_gathered()
        self.size += len(data)
        try:
            await self._sink.write(data)
        except BaseException:
            # Any part of it may be missing, and what `cut` adds must not make up for that.
            if not self._sink.queues and (padding(self.size) or len(data) <= len(self._next)):
                self._whole = None
            raise

    async def _write_gathered(self) -> None:
        if self._gathered:
            gathered, self._gathered = self._gathered, bytearray()
            await self._sink.write(memoryview(gathered).toreadonly())

    async def _begin_provisional(self, head: HeaderEvent, data: bytes | memoryview) -> None:
        self._provisional, self._placeholder = head, head.header.to_bytes()
        self._spool = Spool(None if self._sink.seekable else self._limits.spool)
        if fill := data[: -len(self._placeholder)]:
            await self._write(fill)

    async def _write_placeholder(self, spool: Spool) -> None:
        # With no END card, it cannot pass for a header with true counts.
        self._whole, header = None, self._placeholder
        await self._empty(spool, header[: find_end(header)].ljust(len(header)))

    async def _settle(self, offset: int, header: bytes) -> None:
        if self._spool is None:
            self._expect(self._provisional, 0)
            await self._write_gathered()
            await self._sink.patch(offset, header)
        else:
            self._expect(self._provisional, len(header) + self._spool.size)
            await self._empty(self._spool, header)

    async def _empty(self, spool: Spool, header: bytes) -> None:
        with spool:
            self._spool = None
            for chunk in chain([header], spool.chunks()):
                if not self._gathered_up(chunk):
                    await self._write(chunk)

    async def secure(self) -> bool:
        return not self._sink.atomic and await self._sink.drain()

    async def finish(self) -> None:
        self._serializer.close()
        await self._write_gathered()
        await self._sink.flush()

    async def commit(self) -> None:
        await self._sink.commit()

    async def cut(self) -> None:
        # FITS has no end marker, so output that stops after an HDU's data would look whole. It
        # gets the start of one more header, which every reader sees is cut short.
        if not self._sink.atomic:
            whole, self._whole = self._whole, None
            if whole is not None and self.size >= whole:
                await self._sink.write(self._filler * padding(self.size) + self._next)
            await self._sink.flush()

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()
