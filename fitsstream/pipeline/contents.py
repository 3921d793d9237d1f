"""Telling a table by its first bytes, where a source has no name to tell by: a pipe, most often."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import aclosing
from dataclasses import replace

from fitsstream.core.events import FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.stream.event_stream import Events
from fitsstream.transports.base import Bytes, ByteSource

_FITS = b"SIMPLE  ="
_ENOUGH = 1 << 18  # archives put hundreds of comment lines above the names
_LINES = 20


class Peeked(ByteSource):
    """A source whose first bytes can be looked at before they are read."""

    def __init__(self, source: ByteSource) -> None:
        self.name, self.size = source.name, source.size
        self.seekable, self.buffered = source.seekable, source.buffered
        self.ended = False
        self._source = source
        self._held: Bytes = b""

    async def start(self, size: int) -> bytes:
        """That many bytes, or all that there are."""
        while len(self._held) < size and not self.ended:
            more = await self._source.read()
            self._held, self.ended = b"".join([self._held, more]) if self._held else more, not more
        return bytes(self._held[:size])

    async def telling_start(self) -> bytes:
        """As much as it takes to tell the format; nothing for FITS."""
        for size in range(1, len(_FITS) + 1):  # no more than that is waited for
            if not _FITS.startswith(start := await self.start(size)):
                break
        else:
            return b""
        size = 8
        while True:
            start = await self.start(size)
            lines = _lines(start)
            if self.ended or size >= _ENOUGH or lines is None or len(lines) >= _LINES:
                return start
            size *= 2

    async def read(self) -> Bytes:
        held, self._held = self._held, b""
        return held or (b"" if self.ended else await self._source.read())

    async def skip(self, count: int) -> int:
        return 0 if self._held else await self._source.skip(count)

    def align(self, end: int, row: int) -> None:
        self._source.align(end, row)


def _lines(start: bytes) -> list[str] | None:
    """The whole lines that are neither comments nor blank; None if it is not text."""
    from fitsstream.transports.text import wide_encoding

    text = start.decode(wide_encoding(start) or "utf-8-sig", "replace")
    if re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text):
        return None
    lines = re.split(r"[\r\n]+", text)
    return [line for line in lines if line.strip() and not line.lstrip().startswith("#")]


def is_text_table(start: object) -> bool:
    """Whether most lines have as many separators, or all but the first are one number."""
    assert isinstance(start, bytes)
    if (lines := _lines(start)) is None:
        return False
    if b"# %ECSV" in start[:40].replace(b"\0", b""):
        return True
    if (
        not lines
        or lines[0].lstrip().startswith(("<", "{", "["))
        or lines[0].startswith("XTENSION")
    ):
        return False
    bare = re.sub(r'"[^"]*"', "", "\n".join(lines[: _LINES - 1])).split("\n")
    for separator in ",;\t|":
        counts = Counter(line.count(separator) for line in bare if separator in line)
        agreeing = max(counts.values(), default=0)
        if 2 * agreeing > len(bare) and (agreeing > 1 or " " not in bare[0]):
            return True
    return len(bare) > 1 and all(re.fullmatch(r" *[-+\d.eE]* *", line) for line in bare[1:])


def is_arrow(start: object) -> bool:
    """Parquet, an Arrow file, or an Arrow stream, which starts with the mark of a message."""
    assert isinstance(start, bytes)
    return re.match(rb"PAR1\x15|ARROW1\0|\xff{4}...\0", start, re.DOTALL) is not None


async def file_of_one_table(name: str, table: Events) -> Events:
    """With an empty primary, which waits for the table's header, so that a fault leaves nothing."""
    from fitsstream.keywords.recasting import empty_primary

    async with aclosing(table):
        async for event in table:
            if isinstance(event, HeaderEvent):
                yield FileStart(name)
                yield HeaderEvent(empty_primary())
                yield HDUEnd()
                event = replace(event, index=1)
            yield event
    yield FileEnd()
