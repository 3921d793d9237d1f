"""The HDU view: a stream as HDUs with arrays in them, async or blocking."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from typing import Any

from fitsstream.core.conversions import convert
from fitsstream.core.errors import FitsWarning, UsageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind, Layout
from fitsstream.data.batch import Batch, Decoding, Lineage
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.hdu.image_reader import read_image, read_slabs
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import read_rows, read_table
from fitsstream.hdu.walk import Walk, unpacked
from fitsstream.keywords.selector import hdu_name
from fitsstream.runtime.driving import Call
from fitsstream.stream.chain import Running


class ColumnNames(list[str]):
    """A list in which a name is found in any letter case."""

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and any(name.upper() == each.upper() for each in self)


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
        return self._input.final_header

    @property
    def name(self) -> str:
        return hdu_name(self._stored.head)

    @property
    def kind(self) -> Kind:
        return self._input.layout.kind

    @property
    def layout(self) -> Layout:
        hdu = self._input
        return hdu.layout if hdu.final_header is hdu.header else Layout.of(hdu.final_header)

    @property
    def columns(self) -> ColumnNames:
        """The names of its columns, in which `in` ignores letter case; empty for an image."""
        hdu = self._input
        with hdu.located():
            return ColumnNames(Schema.of(hdu.header).names if self.kind in TABULAR else ())

    def warn(self, code: str, message: str) -> None:
        """Report a fault in this HDU, once for each code. In strict mode this raises."""
        self._input.warn(code, message)

    def __repr__(self) -> str:
        return f"<HDU {self.index} {self.name} ({self.kind})>"


class AsyncHDU(_Described):
    """One HDU of a stream. Its data can be read once, before the next HDU is asked for."""

    _lineage: Lineage | None = None

    def __init__(self, stored: HDUInput, held: HDUInput) -> None:
        self._stored, self._input = stored, held
        self._unread = True

    def batches(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> AsyncIterator[Any]:
        """The data in bounded pieces: a `Slab` of an image, or a `Batch` of rows.

        Args:
            raw: Give stored values, without scaling or nulls.
            blanks_as_nulls: In an ASCII table, read a blank number as null instead of 0.
        """
        self._begin()
        decoding = Decoding(raw, blanks_as_nulls, self._input.warn, self._lineage)
        return self._input.own(self._pieces(decoding))

    def _begin(self) -> None:
        self._require_current(self._unread)
        self._unread = False

    def _require_current(self, usable: bool = True) -> None:
        if self._stored.passed or not usable:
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
        self._begin()
        hdu = self._input
        if self.kind in TABULAR:
            decoding = Decoding(raw, blanks_as_nulls, hdu.warn, self._lineage)
            with hdu.located():
                return await read_table(hdu, decoding)
        with hdu.located():
            return await read_image(hdu, raw)


class AsyncHDUs:
    """An async iterator of HDUs. Data that is left unread is skipped."""

    def __init__(self, running: Running, decompress: bool) -> None:
        self._events = running.events
        self._walk = running.own(Walk(running.events))
        self._decompress = decompress

    @property
    def warnings(self) -> list[FitsWarning]:
        return self._events.warnings

    def __aiter__(self) -> AsyncHDUs:
        return self

    async def __anext__(self) -> AsyncHDU:
        while not isinstance(stored := await anext(self._walk), HDUInput):
            pass
        if stored.layout.kind is Kind.IMAGE:
            await stored.settle()
        elif self._decompress:
            return AsyncHDU(stored, await unpacked(stored))
        return AsyncHDU(stored, stored)

    async def aclose(self) -> None:
        await self._walk.aclose()


class HDU(_Described):
    """The blocking twin of `AsyncHDU`."""

    def __init__(self, hdu: AsyncHDU, call: Call) -> None:
        self._stored, self._input = hdu._stored, hdu._input
        self._hdu = hdu
        self._call = call

    @property
    def header(self) -> Header:
        """After a stage such as `where`, its counts are true only once the data has been read."""
        return self._hdu.header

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
        return convert("arrow", self)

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
