"""One stream of bytes as a source for each of its files.

A Parser that looks only at sizes says where a file ends. Bytes are passed on at once, but for the
few that may be the start of the next file. A file also ends with a lull after a complete HDU,
and a damaged one ends where the next primary header starts.
"""

from __future__ import annotations

from collections.abc import Callable

from fitsstream.core.errors import FitsError, FitsWarning
from fitsstream.core.events import (
    DataEvent,
    FileEnd,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.limits import Limits
from fitsstream.core.parser import Parser
from fitsstream.keywords.recasting import empty_primary
from fitsstream.transports.base import Bytes, ByteSource, Lull

EMPTY_PRIMARY = empty_primary().to_bytes()

_SIMPLE = b"SIMPLE  ="
_FIXED_SIMPLE = _SIMPLE + b"T".rjust(21)


class Splitter:
    """Each file must be read to its end before the next is asked for.

    If it is `wary`, no lull ends a file whose primary header promises more than has come.
    """

    def __init__(self, source: ByteSource, limits: Limits, wary: bool = False) -> None:
        self.name, self.limits, self.wary = source.name, limits, wary
        self.was_whole = False
        """Whether the last file ended behind a complete HDU."""
        self._source = source
        self._ahead: Bytes = b""
        self._ended = False
        self._failure: FitsError | None = None
        self._after_lull = False

    @property
    def has_more(self) -> bool:
        """Whether another file is known to have begun."""
        return bool(self._ahead)

    async def next_file(self, warn: Callable[[FitsWarning], object]) -> ByteSource | None:
        """Waits for the first byte of a file. `warn` hears of an extension that came too late."""
        while not self._ahead and not self._ended:
            try:
                self._ahead = await self._read()
            except Lull:
                continue
        if not self._ahead:
            return None
        late, self._after_lull = self._after_lull and self._ahead[0] == ord("X"), False
        if late:
            message = "an extension came after the gap had ended its file, and starts a new one"
            warn(FitsWarning("late-extension", message, self.name))
            self._ahead = EMPTY_PRIMARY + self._ahead
        return _File(self)

    async def _read(self) -> Bytes:
        """What was put back, or else more. The end, or a failure, is met again and again."""
        chunk, self._ahead = self._ahead, b""
        if chunk or self._ended:
            return chunk
        if self._failure is not None:
            raise self._failure
        try:
            chunk = await self._source.read()
        except FitsError as error:
            self._failure = error
            raise
        self._ended = not chunk
        return chunk


class _File(ByteSource):
    buffered = True

    def __init__(self, stream: Splitter) -> None:
        self.name = stream.name
        self._stream = stream
        self._parser: Parser | None = Parser(limits=stream.limits, check_cards=False)
        self._held = b""  # read, but perhaps of the next file
        self._given = 0
        self._claimed = 0  # by events
        self._between = False  # whether the last of them completed an HDU
        self._promised = 0  # extensions
        self._over = False

    async def read(self) -> Bytes:
        out: Bytes = b""
        while not out and not self._over:
            try:
                chunk = await self._stream._read()
            except Lull:
                may_end = self._between and self._given == self._claimed and self._promised <= 0
                if self._parser is None or may_end:
                    self._stream._after_lull = self._parser is not None
                    out = self._end_here()
                continue
            except FitsError:
                if not self._held:
                    raise
                if self._between:  # the next file had begun, so this one is whole
                    self._end_here()
                out, self._held = self._held, b""
                break
            out = self._divide(chunk) if chunk else self._end_here()
        self._given += len(out)
        self._stream.was_whole = self._between
        if self._over and self._parser is not None:
            self._parser._steps.close()  # suspended, it is a cycle that holds on to a whole chunk
        return out

    def _end_here(self) -> bytes:
        held, self._held, self._over = self._held, b"", True
        if self._between:
            self._stream._ahead, held = held, b""
        return held

    def _divide(self, chunk: Bytes) -> Bytes:
        """The part of what is held, and of this chunk, that is certainly this file's."""
        data = memoryview(self._held + chunk if self._held else chunk)
        self._over = self._parser is not None and self._parse(self._parser, chunk)
        keep = self._claimed - self._given
        if self._parser is None:
            keep, self._over = _next_primary(bytes(data), max(0, keep + 1))
        elif not self._over and not (keep >= 0 and _SIMPLE.startswith(data[keep : keep + 10])):
            keep = len(data)
        if self._over:
            self._stream._ahead = data[keep:]
        self._held = b"" if self._over else bytes(data[keep:])
        return data[:keep]

    def _parse(self, parser: Parser, chunk: Bytes) -> bool:
        """Count the bytes that events claim, and say whether the file has ended."""
        view = memoryview(chunk)
        try:
            # In growing pieces, or a chunk of many small files would be parsed once for each.
            while view:
                size = max(self._claimed, 1 << 13)
                for event in parser.feed(view[:size]):
                    if type(event) is FileEnd:
                        return True
                    if isinstance(event, DataEvent | HeapEvent | SpecialRecords):
                        self._claimed += len(event.data)
                    elif type(event) is HeaderEvent:
                        self._claimed += len(event.header.to_bytes())
                        if self._stream.wary:
                            self._promised = self._promised - 1 if event.index else _promised(event)
                    elif type(event) is HDUEnd:
                        self._claimed += len(event.fill or b"")
                    self._between = isinstance(event, HDUEnd | SpecialRecords)
                view = view[size:]
            parser.feed(b"")
        except FitsError:  # whoever parses this file will meet it too
            self._parser, self._between = None, False
        return False


def _promised(primary: HeaderEvent) -> int:
    """How many extensions there must be for the file to make sense."""
    if type(count := primary.header.get("NEXTEND")) is int:
        return count
    return int(not primary.layout.size and primary.header.get("EXTEND") is True)


def _next_primary(data: bytes, start: int) -> tuple[int, bool]:
    """Where a primary header starts, and True; or where one may yet prove to, and False."""
    if (at := data.find(_FIXED_SIMPLE, start)) >= 0:
        return at, True
    tail = range(max(start, len(data) - len(_FIXED_SIMPLE)), len(data))
    return next((at for at in tail if _FIXED_SIMPLE.startswith(data[at:])), len(data)), False
