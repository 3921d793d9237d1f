"""A source of text in any of the usual encodings, as whole lines that end in a line feed.

UTF-16 and UTF-32 become UTF-8. Other bytes stay as they are, since only a cell that is not ASCII
needs to know whether they are UTF-8 or Windows-1252.
"""

from __future__ import annotations

import codecs

from fitsstream.core.errors import FormatError, LimitError
from fitsstream.transports.base import CHUNK, ByteSource
from fitsstream.transports.text import wide_encoding

BLOCK = CHUNK // 2


class Lines:
    def __init__(self, source: ByteSource, limit: int) -> None:
        """`limit` bounds the bytes of one line."""
        self.ended = False
        """Whether all has been taken."""
        self.is_cut = False
        """Whether the last line had no line end."""
        self._source, self._limit = source, limit
        self._decoder: codecs.IncrementalDecoder | None = None
        self._held = bytearray()
        self._count = 0  # of the lines that were taken
        self._begun = self._dry = self._after_return = False

    async def take(self) -> bytes:
        """About a block of lines. They do not depend on how the source cuts its chunks."""
        held, searched = self._held, BLOCK
        while (end := held.find(b"\n", searched)) < 0 and not self._dry:
            if (searched := max(searched, len(held))) > BLOCK + self._limit:
                line = self._count + held.count(b"\n") + 1
                raise LimitError(f"line {line} is longer than the row limit of {self._limit}")
            held += await self._more()
        if end < 0:
            self.ended, end = True, len(held := held.rstrip(b"\x1a"))  # as MS-DOS ends a file
            self.is_cut = bool(held) and not held.endswith(b"\n")
            held += b"\n" * self.is_cut
        taken = bytes(held[: end + 1])
        del self._held[: end + 1]
        self._count += taken.count(b"\n")
        return taken

    async def _more(self) -> bytes:
        data = bytes(await self._source.read())
        self._dry = not data
        if not self._begun:
            while len(data) < 4 and not self._dry:
                data += (more := await self._source.read())
                self._dry = not more
            if encoding := wide_encoding(data):
                self._decoder = codecs.getincrementaldecoder(encoding)()
            data, self._begun = data.removeprefix(codecs.BOM_UTF8), True
        if self._decoder is not None:
            try:
                data = self._decoder.decode(data, self._dry).encode()
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(error.encoding, "replace")
                line = self._count + self._held.count(b"\n") + before.count("\n") + 1
                raise FormatError(f"line {line} is damaged {error.encoding} text") from None
        if data:
            skipped = self._after_return and data.startswith(b"\n")
            data, self._after_return = data[skipped:], data.endswith(b"\r")
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
