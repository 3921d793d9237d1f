"""The HDU view: a stream as HDUs with arrays in them, async or blocking."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from importlib import import_module
from typing import Any

from fitsstream.core.errors import FitsWarning, UsageError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.selector import hdu_name
from fitsstream.data.batch import Batch, Decoding, Rows
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.pipeline.blocking import Call
from fitsstream.pipeline.hdu_input import HDUInput
from fitsstream.pipeline.image_reader import read_image, read_slabs
from fitsstream.pipeline.running import Running
from fitsstream.pipeline.table_reader import read_rows


class _Described:
    """What an HDU says of itself before its data is read."""

    _stored: HDUInput
    _input: HDUInput
    """The same, or what its tiles hold."""

    @property
    def index(self) -> int:
        return self._input.head.index

    @property
    def header(self) -> Header:
        """After a stage such as `where`, its counts are true only once the data has been read."""
        end = self._input.end
        return self._input.header if end is None or end.header is None else end.header

    @property
    def name(self) -> str:
        return hdu_name(self._stored.head)

    @property
    def kind(self) -> Kind:
        return self._input.layout.kind

    @property
    def layout(self) -> Layout:
        return self._input.layout if self.header is self._input.header else Layout.of(self.header)

    def __repr__(self) -> str:
        return f"<HDU {self.index} {self.name} ({self.kind})>"


class AsyncHDU(_Described):
    """One HDU of a stream. Its data can be read once, before the next HDU is asked for."""

    def __init__(self, stored: HDUInput) -> None:
        self._stored = self._input = stored
        self._unread = True
        self._passed = False

    def batches(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> AsyncIterator[Any]:
        """The data in bounded pieces: a `Slab` of an image, or a `Batch` of rows.

        Args:
            raw: Give stored values, without scaling or nulls.
            blanks_as_nulls: In an ASCII table, read a blank number as null instead of 0.
        """
        self._begin()
        return self._input.own(self._pieces(Decoding(raw, blanks_as_nulls, self._input.warn)))

    def _begin(self) -> None:
        self._require_current(self._unread)
        self._unread = False

    def _require_current(self, usable: bool = True) -> None:
        if self._passed or not usable:
            raise UsageError(
                f"the data of HDU {self.index} has streamed past, and is read only once"
            )

    async def _pieces(self, decoding: Decoding) -> AsyncGenerator[Any, None]:
        hdu = self._input
        with hdu.located():
            if self.kind in TABULAR:
                async for rows in hdu.own(read_rows(hdu, Schema.of(hdu.header, hdu.layout))):
                    if len(rows):
                        yield Batch(rows, decoding)
            else:
                async for slab in hdu.own(read_slabs(hdu, decoding.raw)):
                    yield slab

    async def read(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> Any:
        """All the data, in memory: an ndarray (None if there is none), or one `Batch`."""
        hdu = self._input
        if self.kind in TABULAR:
            batches = self.batches(raw=raw, blanks_as_nulls=blanks_as_nulls)
            parts = [batch._rows async for batch in batches] or [Rows.empty(Schema.of(self.header))]
            return Batch(Rows.joined(parts), Decoding(raw, blanks_as_nulls, hdu.warn))
        self._begin()
        with hdu.located():
            return await read_image(hdu, raw)


class AsyncHDUs:
    """An async iterator of HDUs. Data that is left unread is skipped."""

    def __init__(self, running: Running, decompress: bool) -> None:
        running.own(self)
        self._events = running.events
        self._decompress = decompress
        self._current: AsyncHDU | None = None

    @property
    def warnings(self) -> list[FitsWarning]:
        return self._events.warnings

    def __aiter__(self) -> AsyncHDUs:
        return self

    async def __anext__(self) -> AsyncHDU:
        if self._current is not None:
            await self._current._stored.drain()
            await self.aclose()
        while not isinstance(event := await anext(self._events), HeaderEvent):
            pass
        hdu = self._current = AsyncHDU(HDUInput(event, self._events))
        if event.layout.kind is Kind.IMAGE:
            await hdu._stored.settle()
        elif self._decompress:
            hdu._input = await hdu._stored.unpacked()
        return hdu

    async def aclose(self) -> None:
        hdu, self._current = self._current, None
        if hdu is not None:
            hdu._passed = True
            await hdu._stored.aclose()


class HDU(_Described):
    """The blocking twin of `AsyncHDU`."""

    def __init__(self, hdu: AsyncHDU, call: Call) -> None:
        self._stored, self._input = hdu._stored, hdu._input
        self._hdu = hdu
        self._call = call

    def batches(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> Iterator[Any]:
        """The data in bounded pieces: a `Slab` of an image, or a `Batch` of rows."""
        return self._pieces(self._hdu.batches(raw=raw, blanks_as_nulls=blanks_as_nulls))

    def _pieces(self, pieces: AsyncIterator[Any]) -> Iterator[Any]:
        while True:
            self._hdu._require_current()
            try:
                yield self._call(pieces.__anext__)
            except StopAsyncIteration:
                return

    def read(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> Any:
        """All the data, in memory: an ndarray (None if there is none), or one `Batch`."""
        self._hdu._require_current()
        return self._call(lambda: self._hdu.read(raw=raw, blanks_as_nulls=blanks_as_nulls))

    def to_arrow(self) -> Any:
        """The rows as a `pyarrow.RecordBatchReader`, which streams. Needs the `arrow` extra."""
        return import_module("fitsstream.interop.arrow").hdu_reader(self)

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self.to_arrow().__arrow_c_stream__(requested_schema)


class HDUs:
    """The blocking twin of `AsyncHDUs`."""

    def __init__(self, hdus: AsyncHDUs, call: Call) -> None:
        self._hdus = hdus
        self._call = call

    @property
    def warnings(self) -> list[FitsWarning]:
        return self._hdus.warnings

    def __iter__(self) -> HDUs:
        return self

    def __next__(self) -> HDU:
        try:
            return HDU(self._call(self._hdus.__anext__), self._call)
        except StopAsyncIteration:
            raise StopIteration from None
