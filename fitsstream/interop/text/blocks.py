"""The rows of a text table, a block at a time."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterator

import numpy as np

from fitsstream.core.errors import FitsWarning, FormatError, LimitError
from fitsstream.interop.text.grid import Remarks
from fitsstream.interop.text.heading import PREAMBLE, SAMPLE, Heading
from fitsstream.interop.text.lines import BLOCK, Lines
from fitsstream.interop.text.splitting import Records, split
from fitsstream.stream.context import Context
from fitsstream.transports.base import ByteSource

MOST_VALUES = 2 * BLOCK
"""In the rows that are made at once. A block of full rows has fewer."""
_LONGEST_QUOTE = 8 * BLOCK  # over several lines; without a bound, a stray one would take them all


class Blocks:
    def __init__(self, source: ByteSource, context: Context) -> None:
        self.remarks = Remarks()
        self._name, self._context = source.name, context
        self._lines = Lines(source, context.settings.limits.row)
        self._held = b""

    async def opening(self) -> bytes:
        """The first lines: any comments, and then enough to tell the layout by."""
        limit, start = self._context.settings.limits.header, 0
        while not self._lines.ended:
            self._held += await self._lines.take()
            comments = PREAMBLE.match(self._held, start)
            start = comments.end() if comments else start
            if start > limit:
                raise LimitError(f"the comments are longer than the header limit of {limit}")
            count = self._held.count(b"\n", start)
            if count > SAMPLE or (count > 2 and len(self._held) - start > _LONGEST_QUOTE):
                break
        return self._held

    async def records(
        self, heading: Heading, values: int = 0
    ) -> AsyncGenerator[tuple[bytes, Records, bool], None]:
        """Each block as it was, as records, and whether it ends without a line end.

        However short a line is, it becomes a value for each name, or so many `values`.
        """
        held, line, runtime = b"", heading.skipped + 1, self._context.runtime
        most = max(1, MOST_VALUES // max(1, values, len(heading.names)))
        block, self._held = self._held.split(b"\n", heading.skipped)[-1], b""
        while True:
            for left, part in _parts(block, most):
                held, is_last = held + part, self._lines.ended and not left
                if left and len(held) > len(part) and b'"' not in part:
                    continue  # the quote is still open
                records = await runtime.offload(
                    split, held, heading.separator, line, heading.is_exact
                )
                whole, held = held[: records.size], held[records.size :]
                yield whole, records, is_last and self._lines.is_cut and not held
                self.warn()
                line += whole.count(b"\n")
                if held and (is_last or len(held) > _LONGEST_QUOTE):
                    place = _last_cell(held, heading, line)
                    raise FormatError(f"{place}: a quote is never closed")
            if self._lines.ended:
                return
            await runtime.checkpoint()
            block = await self._lines.take()

    def warn(self) -> None:
        """Give the warnings that wait. They were made on another thread."""
        for code, message in self.remarks.take():
            self._context.warn(FitsWarning(code, message, self._name))


def _parts(block: bytes, most: int) -> Iterator[tuple[int, bytes]]:
    """So many lines at a time, each with the number of bytes that follow them."""
    start = 0
    if block.count(b"\n") > most:
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
        for end in ends[most - 1 : -1 : most].tolist():
            yield len(block) - end, block[start:end]
            start = end
    yield 0, block[start:]


def _last_cell(record: bytes, heading: Heading, line: int) -> str:
    closed = split(record + b'"\n', heading.separator, line)
    return f"line {closed.line(-1)}, column {len(closed.cells)}"
