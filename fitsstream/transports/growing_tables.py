"""Following a LiveTable, which changes in place, as a file that is only appended to."""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator
from typing import Protocol

from fitsstream.core.header import RECORD, Header, find_end, padding
from fitsstream.core.layout import Kind, Layout
from fitsstream.keywords.recasting import empty_primary
from fitsstream.transports.base import CHUNK

FINISHED = empty_primary().to_bytes()
GROWING = Header([*empty_primary().cards, ("GROWING", True, "rows are being added")]).to_bytes()
"""The primary header for as long as the writer has the file."""

_LONGEST_HEADER = 64 << 20


class Growing(Protocol):
    def at(self, offset: int, size: int) -> bytes: ...

    async def more(self, offset: int, size: int) -> bytes:
        """Some of these bytes, once there are any; none if the following is over."""

    async def pause(self, has_grown: bool) -> bool:
        """Wait a moment. False if the following is over."""


async def appended(file: Growing) -> AsyncGenerator[bytes, None]:
    """The rows that each look finds come as one more extension."""
    yield FINISHED
    offset, pieces, given, is_followed = RECORD, 0, 0, True
    while True:
        is_last_look = not is_followed or file.at(0, RECORD) != GROWING
        before = offset, pieces
        if raw := _header_at(file, offset):
            header = Header.from_bytes(raw)
            layout, start = Layout.of(header), offset + len(raw)
            if not pieces or (_has_only_rows(header, layout) and layout.axes[1] > given):
                if _has_only_rows(header, layout):
                    header["NAXIS2"], header["PCOUNT"] = layout.axes[1] - given, 0
                    start, given = start + given * layout.axes[0], layout.axes[1]
                if (pieces := pieces + 1) > 1:
                    header["EXTVER"] = pieces
                yield header.to_bytes()
                end = start + (piece := Layout.of(header)).size
                while start < end:
                    if not (chunk := await file.more(start, min(CHUNK, end - start))):
                        return
                    start += len(chunk)
                    yield chunk
                yield piece.fill
            after = offset + len(raw) + layout.size + padding(layout.size)
            # While the next extension is written, PCOUNT covers it, and `after` lies beyond it.
            if file.at(after, 8) == b"XTENSION" and file.at(offset, len(raw)) == raw:
                offset, pieces, given = after, 0, 0
                continue
            if file.at(offset, len(raw)) != raw:
                continue
        if is_last_look:
            if not raw:  # a header that was cut, for the parser to report
                yield file.at(offset, RECORD)
            return
        is_followed = await file.pause(has_grown=(offset, pieces) != before)


def _header_at(file: Growing, offset: int) -> bytes | None:
    """It is read until two readings agree, since one may catch a count that is half written."""
    raw = b""
    while (
        len(raw) < _LONGEST_HEADER and len(record := file.at(offset + len(raw), RECORD)) == RECORD
    ):
        raw += record
        if find_end(record) < RECORD:
            if file.at(offset, len(raw)) == raw:
                return raw
            raw = b""
    return None


def _has_only_rows(header: Header, layout: Layout) -> bool:
    forms = (str(header[keyword]) for keyword in header if keyword.startswith("TFORM"))
    return layout.kind is Kind.BINTABLE and not any(re.match(r"\s*\d*[PQ]", x) for x in forms)
