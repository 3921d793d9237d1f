"""A damaged stream of bytes, as the HDUs in it that are whole.

Bytes may have been lost or gained anywhere, so an HDU's own sizes cannot be trusted. It waits in
the spool until what follows it confirms them: another header, the end of the input, or a lull. If
a header turns up inside it instead, it was cut short, and the search goes on from there.
"""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, closing, suppress

from fitsstream.core.card import CARD
from fitsstream.core.errors import FitsWarning, FormatError
from fitsstream.core.header import RECORD, Header, find_end
from fitsstream.core.layout import Kind, Layout
from fitsstream.pipeline.splitting import EMPTY_PRIMARY
from fitsstream.stream.context import Context
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK, Bytes, ByteSource, Lull

_SIMPLE = b"SIMPLE  ="
_FIRST_CARDS = (_SIMPLE, b"XTENSION=")
_SECOND_CARD = b"BITPIX  ="
_OPENING = CARD + len(_SECOND_CARD)  # the bytes by which a header is recognised
_KEYWORDS = re.compile(rb"(?:[\0 -~]{8}.{72})*+", re.DOTALL)
_OF_A_PRIMARY = re.compile(rb"SIMPLE  =|EXTEND  =")
# Some tables and archives hold headers as data. That is believed if the HDU ends this soon after.
_PATIENCE = 64 << 20


class _Window:
    """The part of the stream that is still of interest, addressed by offset in the stream."""

    def __init__(self, source: ByteSource, limit: int | None) -> None:
        self.end = 0
        self.ended = self.lull = False
        self._source = source
        self._limit = limit
        self._spool = Spool(limit)
        self._start = 0

    async def grow(self) -> None:
        try:
            chunk = await self._source.read()
        except Lull:
            self.lull = True
        else:
            self._spool.append(chunk)
            self.end += len(chunk)
            self.ended, self.lull = not chunk, False

    async def take(self, offset: int, size: int) -> bytes:
        """These bytes once they have come, or fewer if the input ends."""
        while self.end < offset + size and not self.ended:
            await self.grow()
        return self.read(offset, size)

    def read(self, offset: int, size: int) -> bytes:
        return self._spool.read(offset - self._start, size)

    def forget(self, before: int) -> None:
        """Moving the rest costs less than what is dropped, so the work stays linear."""
        if before - self._start >= max(CHUNK // 4, self.end - before):
            kept = Spool(self._limit)
            with self._spool as old:
                self._spool = kept
                for at in range(before - self._start, old.size, CHUNK):
                    kept.append(old.read(at, CHUNK))
            self._start = before

    def close(self) -> None:
        self._spool.close()


def _openings(data: bytes) -> list[int]:
    """The offsets at which the first two cards of a header stand."""
    found, at = [], data.find(_SECOND_CARD, CARD)
    while at >= 0:
        first = at - CARD
        quoted = data.endswith((b"HISTORY ", b"COMMENT "), 0, at)
        if data.startswith(_FIRST_CARDS, first) and not quoted:
            found.append(first)
        at = data.find(_SECOND_CARD, at + 1)
    return found


class Resynced(ByteSource):
    buffered = True

    def __init__(self, window: _Window, name: str, context: Context) -> None:
        self.name = name
        self._window = window
        self._context = context
        self.needs_primary = True
        self.pieces = self._pieces()

    async def read(self) -> Bytes:
        if (piece := await anext(self.pieces, b"")) is None:
            raise Lull
        return piece

    async def _pieces(self) -> AsyncGenerator[bytes | None, None]:
        """The bytes of each whole HDU, and None for a lull between them."""
        window = self._window
        at = kept = 0  # where to look next, and where the last whole HDU ended
        while at < window.end or not window.ended:
            window.forget(at)
            if at == window.end:
                if window.lull:
                    yield None
                await window.grow()
            elif (end := await self._whole_hdu(at)) is None:
                at = await self._search(at)
            else:
                self._report(kept, at)
                if self.needs_primary and window.read(at, len(_SIMPLE)) != _SIMPLE:
                    self._warn("lost-primary", "an empty primary HDU stands in for a lost one", at)
                    yield EMPTY_PRIMARY
                self.needs_primary = False
                for start in range(at, end, CHUNK):
                    yield window.read(start, min(CHUNK, end - start))
                at = kept = end
        if at and not kept:
            raise FormatError(f"found no whole HDU in {at} bytes", source=self.name)
        self._report(kept, at)

    def _report(self, start: int, end: int) -> None:
        if start < end:
            self._warn("resync", f"lost {end - start} bytes, up to byte {end}", start)

    def _warn(self, code: str, message: str, offset: int) -> None:
        self._context.warn(FitsWarning(code, message, self.name, offset=offset))

    async def _search(self, at: int) -> int:
        """Give up the bytes from here, and find the next opening or else the end."""
        window, beyond = self._window, at + 1
        while True:
            await window.take(at, _OPENING + 1)
            data = window.read(at, CHUNK // 16)
            found = next((each for each in _openings(data) if at + each >= beyond), None)
            # An extension after this belongs to another file than the HDUs before it.
            self.needs_primary |= bool(_OF_A_PRIMARY.search(data[:found]))
            if found is not None:
                return at + found
            if len(data) <= _OPENING:
                return window.end
            at += len(data) - _OPENING
            window.forget(at)

    async def _header(self, start: int) -> tuple[int, Layout] | None:
        """Where the data starts, and its layout, if a good header starts here."""
        if not (await self._window.take(start, len(_SIMPLE))).startswith(_FIRST_CARDS):
            return None
        for at in range(start, start + self._context.settings.limits.header, RECORD):
            record = await self._window.take(at, RECORD)
            end = find_end(record)
            behind = min(at - start, _OPENING)  # an opening may span two records
            inner = _openings(self._window.read(at - behind, behind + RECORD))
            if len(record) < RECORD or not _KEYWORDS.fullmatch(record, 0, end):
                break
            if any(at - behind + each > start for each in inner):
                break
            if end < RECORD:
                raw = self._window.read(start, at + RECORD - start)
                with suppress(FormatError):
                    return at + RECORD, Layout.of(Header.from_bytes(raw))
                break
        return None

    async def _whole_hdu(self, start: int) -> int | None:
        """Where the HDU that starts here ends, if it is whole."""
        if (header := await self._header(start)) is None:
            return None
        window, (data_start, layout) = self._window, header
        data_end = data_start + layout.size
        end = data_end + len(layout.fill)
        inner = await self._first_opening(data_start - _OPENING, end)
        if inner == data_end and window.read(inner, len(_SIMPLE)) == _SIMPLE:
            return data_end  # a file without its last fill, and then another
        if inner is not None and (layout.kind is Kind.IMAGE or end - inner > _PATIENCE):
            return None
        await window.take(data_end, end - data_end)
        while end <= window.end < end + len(_SIMPLE) and not (window.ended or window.lull):
            await window.grow()
        well_filled = window.read(data_end, end - data_end) == layout.fill
        if window.end == end or window.read(end, len(_SIMPLE)).startswith(_FIRST_CARDS):
            return end if inner is None or well_filled else None
        if window.end < end:
            return window.end if inner is None and window.end >= data_end else None
        # Either this HDU or the next header is damaged, and the fill is the only witness.
        if inner is None and well_filled:
            inner = await self._first_opening(end - _OPENING, end + _OPENING - 1)
        return end if inner is None and well_filled else None

    async def _first_opening(self, at: int, end: int) -> int | None:
        """The first opening that lies between `at` and `end`, as soon as it has come."""
        while at + _OPENING <= end and len(await self._window.take(at, _OPENING)) == _OPENING:
            data = self._window.read(at, min(CHUNK // 4, end - at))
            if found := _openings(data):
                return at + found[0]
            at += len(data) - _OPENING + 1
        return None


@asynccontextmanager
async def resynced(source: ByteSource, context: Context) -> AsyncIterator[Resynced]:
    """The source without its damage. Each loss is a warning, placed by offset in the source."""
    with closing(_Window(source, context.settings.limits.spool)) as window:
        whole = Resynced(window, source.name, context)
        async with aclosing(whole.pieces):
            yield whole
