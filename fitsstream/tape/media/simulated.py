"""A nine-track drive whose reel is an image file."""

from __future__ import annotations

import os
import struct
import tempfile
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple, cast

from fitsstream.core.errors import UsageError, os_errors
from fitsstream.runtime import system
from fitsstream.tape.media.base import (
    LONGEST_BLOCK,
    MARK,
    BadBlockError,
    Reel,
    bad_block,
    past_marker,
    require_room,
)
from fitsstream.tape.media.containers import Simh, container_of_path
from fitsstream.tape.media.cursor import Cursor
from fitsstream.tape.media.drive import Drive
from fitsstream.tape.media.images import ImageReader
from fitsstream.transports.base import CHUNK, ByteSource
from fitsstream.transports.packing import packing_for

_READ_SIZE = 1 << 15


class _Position(NamedTuple):
    offset: int = 0  # in the image
    previous: int = 0  # the container's state
    inches: float = 0.0
    blocks: int = 0
    after_mark: bool = False
    steps: int = 0  # blocks and marks since the beginning


class _Trail:
    """Every position up to the head: the way back, whatever the container. It spills to disk."""

    _ENTRY = struct.Struct("QHdQ?Q")

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(CHUNK, prefix="fitsstream-")  # noqa: SIM115
        self.add(_Position())

    def add(self, position: _Position) -> None:
        self._file.seek(position.steps * self._ENTRY.size)
        self._file.write(self._ENTRY.pack(*position))

    def __getitem__(self, steps: int) -> _Position:
        self._file.seek(steps * self._ENTRY.size)
        return _Position(*self._ENTRY.unpack(self._file.read(self._ENTRY.size)))

    def close(self) -> None:
        self._file.close()


class _From(ByteSource):
    """A file from some offset on. Like the spool, it blocks only on the page cache."""

    def __init__(self, fd: int, name: str, offset: int) -> None:
        self.name = name
        self._fd = fd
        self._offset = offset

    async def read(self) -> bytes:
        with os_errors("read", self.name):
            chunk = system.read_at(self._fd, _READ_SIZE, self._offset)
        self._offset += len(chunk)
        return chunk


class SimulatedDrive(Drive):
    """A drive that reads and writes a .tap or .aws image in place.

    Args:
        path: The image, which is created if need be. With none, the tape is blank and temporary.
        reel: The length, density and gaps, which decide how much fits.
        write_protected: Refuse to write.
        block_size: Take blocks of this size only, as a cartridge does.
        speed: Inches a second, spent on the event loop's clock. With none, nothing takes time.
        bad_blocks: The blocks that cannot be read, counted from 1 along the tape, labels included.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        reel: Reel | None = None,
        write_protected: bool = False,
        block_size: int | None = None,
        speed: float | None = None,
        bad_blocks: Iterable[int] = (),
    ) -> None:
        self.name = "<tape>" if path is None else os.fspath(path)
        container = Simh if path is None else container_of_path(self.name)
        if container is None or packing_for(self.name):
            raise UsageError("a drive's image must end in .tap or .aws", source=self.name)
        if speed is not None and not speed > 0:
            raise UsageError(f"the speed is {speed}, expected inches a second above 0")
        if block_size is not None and not 0 < block_size <= LONGEST_BLOCK:
            raise UsageError(f"the block size is {block_size}, expected 1 to {LONGEST_BLOCK}")
        self.reel = reel or Reel()
        self.write_protected = write_protected
        self.block_size = block_size
        self.bad_blocks = set(bad_blocks)
        self._speed = speed
        self._container = container
        self._here = _Position()
        with os_errors("open", self.name):
            self._file = self._open(path)
        self._trail = _Trail()

    def _open(self, path: str | os.PathLike[str] | None) -> BinaryIO:
        if path is None:
            return cast(BinaryIO, tempfile.TemporaryFile(prefix="fitsstream-"))
        if self.write_protected:
            return open(path, "rb")
        return open(system.open_fd(path, os.O_RDWR | os.O_CREAT), "r+b")

    @property
    def feet(self) -> float:
        """How far the head is from the beginning of the tape."""
        return self._here.inches / 12

    @property
    def at_beginning(self) -> bool:
        return not self._here.steps

    @property
    def at_end(self) -> bool:
        return past_marker(self.reel, self._here.inches)

    async def read(self) -> bytes | None:
        here = self._here
        cursor = Cursor(_From(self._file.fileno(), self.name, here.offset), here.offset)
        image = ImageReader(cursor, self._container(here.previous))
        try:
            block = await image.read()
        except BadBlockError as error:
            await self._advance(cursor.offset, image.container.previous, error.size or 1)
            raise
        if block is not None:
            await self._advance(cursor.offset, image.container.previous, len(block))
        if block and self._here.blocks in self.bad_blocks:
            raise bad_block(len(block)).locate(source=self.name, offset=here.offset)
        return block

    async def write(self, block: bytes) -> None:
        self._check_writable(block)
        await self._record(block)

    async def write_mark(self) -> None:
        self._check_writable()
        await self._record(MARK)

    async def _record(self, block: bytes) -> None:
        here = self._here
        require_room(self.reel, here.inches + self.reel.inches(len(block)), self.name)
        container = self._container(here.previous)
        raw = container.encode(block)
        with os_errors("write", self.name):
            self._file.seek(here.offset)
            self._file.truncate()
            self._file.write(raw)
            self._file.flush()
        await self._advance(here.offset + len(raw), container.previous, len(block))

    async def rewind(self) -> None:
        await self._move(_Position())

    async def space_blocks(self, count: int) -> bool:
        for _ in range(abs(count)):
            if await self._step(count > 0) is not False:
                return False
        return True

    async def space_files(self, count: int) -> bool:
        for _ in range(abs(count)):
            while (was_mark := await self._step(count > 0)) is False:
                pass
            if was_mark is None:
                return False
        return True

    async def _step(self, forward: bool) -> bool | None:
        """Move over one block or mark, and say whether it was a mark. None if there was neither."""
        if forward:
            try:
                block = await self.read()
            except BadBlockError:  # spacing looks for gaps, and does not read what lies between
                return False
            return None if block is None else block == MARK
        if self.at_beginning:
            return None
        was_mark = self._here.after_mark
        await self._move(self._trail[self._here.steps - 1])
        return was_mark

    async def _advance(self, offset: int, previous: int, size: int) -> None:
        here, inches = self._here, self.reel.inches(size)
        blocks, steps = here.blocks + bool(size), here.steps + 1
        await self._move(_Position(offset, previous, here.inches + inches, blocks, not size, steps))

    async def _move(self, to: _Position) -> None:
        import anyio

        # The head moves before the wait, so that a cancellation cannot part it from the image.
        inches, self._here = abs(to.inches - self._here.inches), to
        self._trail.add(to)
        await anyio.sleep(0 if self._speed is None else inches / self._speed)

    def close(self) -> None:
        self._file.close()
        self._trail.close()
