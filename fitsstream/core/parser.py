"""Bytes in, events out.

The grammar of FITS 3.0 section 3 is written as plain generators that suspend when they run out of
bytes. Data is never copied: its events are views of the chunks that were fed. Only a header, fill
or a special record that spans two chunks is gathered.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Generator
from functools import cache
from typing import TypeAlias, TypeVar

from fitsstream.core.card import CARD
from fitsstream.core.errors import (
    FitsError,
    FitsWarning,
    FormatError,
    LimitError,
    TruncatedError,
)
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
    FileStart,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.header import RECORD, Header, find_end, framed_header, padding
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.limits import DEFAULT_LIMITS, Limits
from fitsstream.core.sniff import describe

T = TypeVar("T")
_Step: TypeAlias = Generator[None, None, T]

_SIMPLE = b"SIMPLE  ="
_XTENSION = b"XTENSION"


class Parser:
    """An incremental FITS parser with no I/O of its own.

    `name` labels errors, warnings and `FileStart`. Warnings ride on the events they concern;
    `strict` raises them instead. `check_cards=False` skips the search of each header for faults,
    which is most of the work when only a few keywords are wanted.
    """

    def __init__(
        self,
        *,
        name: str | None = None,
        strict: bool = False,
        limits: Limits | None = None,
        check_cards: bool = True,
    ) -> None:
        self._name = name
        self._strict = strict
        self._limits = limits or DEFAULT_LIMITS
        self._check_cards = check_cards or strict
        self._chunk = memoryview(b"")
        self._at = 0  # in the chunk
        self._offset = 0  # in the file
        self._index = 0
        self._files = 0
        self._closed = False
        self._events: list[Event] = []
        self._error: FitsError | None = None
        self._data_start = self._data_end = 0
        self._primary = b"", 0
        self._steps = self._stream()

    def feed(self, chunk: bytes | bytearray | memoryview) -> list[Event]:
        """The events that this chunk completes.

        Events that precede a fault in the chunk are returned first, and the next call raises.
        """
        if self._closed and self._error is None:
            raise ValueError("the parser is closed")
        view = memoryview(chunk)
        if not (isinstance(view.obj, bytes) and view.c_contiguous and view.format == "B"):
            view = memoryview(view.tobytes())  # the caller may reuse a buffer that can change
        if self._at < len(self._chunk):  # a few bytes that could not be told apart yet
            view = memoryview(b"".join((self._chunk[self._at :], view)))
        self._chunk, self._at = view, 0
        events = self._advance()
        if self._error is not None and not events:
            raise self._error
        return events

    def close(self) -> list[Event]:
        """Say that the input has ended. Gives the last events, or raises if it ended too soon."""
        self._closed = True
        events = self._advance()
        if self._error is not None:
            raise self._error
        return events

    def skippable(self, to: int | None = None) -> int:
        """Bytes from here to offset `to` of the current HDU's data and heap, or to their end."""
        end = self._data_end if to is None else min(self._data_start + to, self._data_end)
        return max(0, end - self._offset) if self._offset >= self._data_start else 0

    def skip(self, count: int) -> list[Event]:
        """Go on as if `count` of the skippable bytes had been fed."""
        self._offset += count
        return self.feed(b"")

    def _advance(self) -> list[Event]:
        if self._error is None:
            try:
                next(self._steps, None)
            except FitsError as error:
                source = self._label()
                self._error = error.locate(source=source, hdu=self._index, offset=self._offset)
        events, self._events = self._events, []
        return events

    def _label(self) -> str | None:
        if self._files < 2:
            return self._name
        return f"{self._name or 'the stream'} (file {self._files})"

    def _warning(self, code: str, message: str, offset: int) -> FitsWarning:
        warning = FitsWarning(code, message, self._label(), self._index, offset)
        if self._strict:
            raise warning.as_error()
        return warning

    def _stream(self) -> _Step[None]:
        if not (yield from self._comes(_SIMPLE)):
            record = yield from self._take(RECORD)
            if not record:
                raise FormatError("expected a FITS file, but the input is empty", offset=0)
            raise FormatError(f"expected a FITS file, found {describe(record)}", offset=0)
        while True:
            self._files += 1
            self._offset = self._index = self._data_start = self._data_end = 0
            yield from self._file()
            if self._at == len(self._chunk):
                return

    def _file(self) -> _Step[None]:
        aligned = yield from self._hdu()
        while aligned and (yield from self._comes(_XTENSION)):
            self._index += 1
            aligned = yield from self._hdu()
        yield from self._special_records()
        self._events.append(FileEnd())

    def _hdu(self) -> _Step[bool]:
        """Read one HDU, and say whether it ended at a record boundary."""
        offset = self._offset
        raw, end = self._header_at_hand() or (yield from self._header())
        header = framed_header(raw, end)
        try:
            layout = Layout.of(header)
        except FormatError as error:
            raise error.locate(offset=offset) from None
        warnings = self._quirks(header, layout, end, offset) if self._check_cards else ()
        if not self._index:
            self._events.append(FileStart(self._name))
        self._events.append(
            HeaderEvent(header, self._index, offset, warnings=warnings, _known=(raw, layout))
        )
        self._data_start = self._offset
        self._data_end = self._offset + layout.size
        if self._took_at_once(layout):
            return True
        if self._offset < self._data_end:
            yield from self._data(layout)
        return (yield from self._fill(layout))

    def _header_at_hand(self) -> tuple[bytes, int] | None:
        end = find_end(self._chunk, self._at) - self._at
        size = end + CARD + padding(end + CARD)
        if self._at + size <= len(self._chunk) and size <= self._limits.header:
            return self._consume(size).tobytes(), end
        return None

    def _took_at_once(self, layout: Layout) -> bool:
        """Take the rest of an HDU in one step, if it is all at hand, with no heap and no fault."""
        size, fill = layout.data_size, layout.fill
        rest = self._chunk[self._at : self._at + size + len(fill)]
        if layout.heap_size or len(rest) < size or rest[size:].tobytes() != fill:
            return False
        self._at += len(rest)
        self._offset += len(rest)
        if size:
            self._events.append(DataEvent(rest[:size]))
        self._events.append(HDUEnd(fill))
        return True

    def _header(self) -> _Step[tuple[bytes, int]]:
        """The header's records, and where its END card starts."""
        start, limit = self._offset, self._limits.header
        records: list[bytes] = []
        while self._offset + RECORD - start <= limit:
            records.append(record := (yield from self._take(RECORD)))
            end = find_end(record)
            if len(record) < RECORD:
                lacking = "the rest of its last record" if end + CARD <= len(record) else "its END"
                found = self._offset - start
                raise TruncatedError(
                    f"the input ends {found} bytes into a header, before {lacking}"
                )
            if end < RECORD:
                return b"".join(records), (len(records) - 1) * RECORD + end
        raise LimitError(f"no END card within the header limit of {limit} bytes", offset=start)

    def _quirks(
        self, header: Header, layout: Layout, end: int, offset: int
    ) -> tuple[FitsWarning, ...]:
        found = _quirk_finder()(header, layout, end)
        if self._index == 0:
            self._primary = header.to_bytes(), end
        elif self._index == 1 and framed_header(*self._primary).get("EXTEND") is not True:
            found.append(("missing-extend", "an extension follows a primary without EXTEND = T"))
        return tuple([self._warning(*quirk, offset) for quirk in found]) if found else ()

    def _data(self, layout: Layout) -> _Step[None]:
        gap_start = self._data_start + layout.data_size
        heap_start = gap_start + layout.gap_size
        while (at := self._offset) < self._data_end:
            if self._at == len(self._chunk):
                if self._closed:
                    found = at - self._data_start
                    raise TruncatedError(
                        f"the input ends after {found} of {layout.size} data bytes"
                    )
                yield
            elif at < gap_start:
                self._events.append(DataEvent(self._consume(gap_start - at), at - self._data_start))
            elif at < heap_start:
                self._events.append(HeapEvent(self._consume(heap_start - at), at - gap_start, True))
            else:
                self._events.append(HeapEvent(self._consume(self._data_end - at), at - heap_start))

    def _fill(self, layout: Layout) -> _Step[bool]:
        expected, offset = layout.fill, self._offset
        fill = b""
        if expected == self._chunk[self._at : self._at + len(expected)].tobytes():
            self._consume(len(expected))
            self._events.append(HDUEnd(expected))
            return True
        # `cat a b` puts the next file where the fill belongs, if a has none.
        if expected and not (yield from self._comes(_SIMPLE, or_part=False)):
            fill = yield from self._take(len(expected))
        warnings: tuple[FitsWarning, ...] = ()
        if len(fill) < len(expected):
            lacking = len(expected) - len(fill)
            message = f"the data is complete, but the last {lacking} bytes of fill are missing"
            warnings = (self._warning("missing-fill", message, self._offset),)
        elif fill != expected:
            filler = "blanks" if layout.kind is Kind.TABLE else "zeros"
            warnings = (self._warning("data-fill", f"the data's fill is not {filler}", offset),)
        self._events.append(HDUEnd(fill, warnings=warnings))
        return len(fill) == len(expected)

    def _special_records(self) -> _Step[None]:
        reported = set()
        while not (yield from self._comes(_SIMPLE)):
            offset = self._offset
            record = yield from self._take(RECORD)
            if not record:
                return
            code, message = _special_kind(record)
            warnings = () if code in reported else (self._warning(code, message, offset),)
            reported.add(code)
            self._events.append(SpecialRecords(memoryview(record), warnings=warnings))

    def _comes(self, opening: bytes, or_part: bool = True) -> _Step[bool]:
        """Whether `opening` is next, or the input ends inside it. Waits only while in doubt."""
        while True:
            seen = bytes(self._chunk[self._at : self._at + len(opening)])
            if seen == opening:
                return True
            if not opening.startswith(seen):
                return False
            if self._closed:
                return or_part and bool(seen)
            yield

    def _take(self, count: int) -> _Step[bytes]:
        """The next `count` bytes, or fewer at the end of the input."""
        taken = bytearray(self._consume(count))
        while len(taken) < count and not self._closed:
            yield
            taken += self._consume(count - len(taken))
        return bytes(taken)

    def _consume(self, most: int) -> memoryview:
        view = self._chunk[self._at : self._at + most]
        self._at += len(view)
        self._offset += len(view)
        return view


@cache
def _quirk_finder() -> Callable[[Header, Layout, int], list[tuple[str, str]]]:
    from fitsstream.core.quirks import find_quirks

    return find_quirks


def _special_kind(record: bytes) -> tuple[str, str]:
    if re.search(rb"XTENSION= +'|SIMPLE  = +[TF] ", record):
        return "stray-header", "a header lies among bytes that belong to no HDU, and is not read"
    if not record.strip(b"\0 "):
        return "trailing-fill", "blanks or zeros follow the last HDU"
    return "special-records", "bytes that belong to no HDU follow the last one"
