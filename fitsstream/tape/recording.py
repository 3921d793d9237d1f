"""Files onto a tape: cut into blocks, closed with marks and labels, carried on to new reels."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from fitsstream.core.errors import TransportError
from fitsstream.core.header import RECORD, padding
from fitsstream.tape.labels import FileLabels, Label, next_volume, volume_label
from fitsstream.tape.media.base import Writable
from fitsstream.transports.base import Bytes, ByteSink


class Recording(ByteSink):
    """Takes the bytes of each file between `begin_file` and `end_file`.

    Args:
        tape: The first volume, at the place where the next file belongs.
        block_size: Of every block but a file's last, which is cut to whole records.
        fixed: Fill the last block, and each label, with zeros to the full size instead.
        volume: VOL1 of the first volume, or None for an unlabelled tape.
        last: HDR1 of the last file that is on the tape already.
        change_reel: Gives the next volume, or None if there is none.
    """

    def __init__(
        self,
        tape: Writable,
        block_size: int,
        fixed: bool,
        volume: Label | None,
        last: Label | None,
        change_reel: Callable[[], Awaitable[Writable | None]],
    ) -> None:
        self.name = tape.name
        self.marks: int | None = 0
        """Written on this volume up to the end of its last whole file; None in a carried one."""
        self._tape = tape
        self._block_size = block_size
        self._fixed = fixed
        self._volume = volume
        self._file_set = last.file_set if last else volume.volume if volume else ""
        self._sequence = (last.sequence or 0) if last else 0
        self._change_reel = change_reel
        self._labels: FileLabels | None = None
        self._pending = bytearray()
        self._blocks = self._size = self._marks = 0

    async def begin_volume(self) -> None:
        if self._volume is not None:
            await self._put(self._volume.to_bytes())

    async def begin_file(self, name: str) -> None:
        self._sequence += 1
        self._blocks = self._size = 0
        if self._volume is None:
            return
        self._labels = FileLabels(
            name or f"FILE{self._sequence:04}.FITS",
            self._file_set,
            self._sequence,
            self._block_size,
            self._block_size if self._block_size % RECORD else RECORD,
            self._volume.encoding,
        )
        await self._group("HDR")

    async def write(self, data: Bytes) -> None:
        self._size += len(data)
        self._pending += data
        while len(self._pending) >= self._block_size:
            block = bytes(self._pending[: self._block_size])
            del self._pending[: self._block_size]
            await self._data_block(block)

    async def end_file(self, filler: bytes) -> int:
        """Give the file's size. `filler` completes the last record, if the file did not."""
        await self.write(filler * padding(self._size))
        if self._pending:
            await self._data_block(bytes(self._pending))
            self._pending.clear()
        await self._mark()
        if self._labels is not None:
            await self._group("EOF")
        self.marks = self._marks
        return self._size

    async def end_volume(self, empty: bool = False) -> None:
        for _ in range(2 if empty else 1):
            await self._mark()

    async def _data_block(self, block: bytes) -> None:
        # The marker is heeded only here, so each volume gets a block, and ends in EOV labels.
        if self._tape.at_end:
            await self._next_volume()
        await self._put(block)
        self._blocks += 1

    async def _next_volume(self) -> None:
        if self._labels is None or self._volume is None:
            message = "the reel is full, and only a labelled tape can go on to another"
            raise TransportError(message, source=self._tape.name)
        if (following := await self._change_reel()) is None:
            message = f"the reel is full in {self._labels.name}, and no further volume was given"
            raise TransportError(message, source=self._tape.name)
        await self._mark()
        await self._group("EOV")
        await self.end_volume()
        self._tape, self.marks = following, None
        self._blocks = self._marks = 0
        self._volume = volume_label(next_volume(self._volume.volume), self._volume.encoding)
        self._labels.section += 1
        await self.begin_volume()
        await self._group("HDR")

    async def _group(self, kind: str) -> None:
        assert self._labels is not None
        for label in self._labels.group(kind, self._blocks):
            await self._put(label.to_bytes())
        await self._mark()

    async def _put(self, block: bytes) -> None:
        await self._tape.write(block.ljust(self._block_size, b"\0") if self._fixed else block)

    async def _mark(self) -> None:
        await self._tape.write_mark()
        self._marks += 1
