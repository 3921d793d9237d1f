"""A real drive, through the Linux `st` driver: st(4), and the kernel's scsi/st.rst."""

from __future__ import annotations

import errno
import os
import struct
from collections.abc import Callable
from typing import Any, TypeVar

from fitsstream.core.errors import TransportError, os_errors
from fitsstream.runtime import system
from fitsstream.runtime.blocking import Runtime
from fitsstream.tape.media.base import LONGEST_BLOCK, bad_block
from fitsstream.tape.media.drive import Drive

T = TypeVar("T")

# From <linux/mtio.h>. Requests are numbered as on x86, Arm and RISC-V.
_MTOP, _MTGET = struct.Struct("hi"), struct.Struct("5L2i")
_MTIOCTOP = 0x40006D01 | _MTOP.size << 16
_MTIOCGET = 0x80006D02 | _MTGET.size << 16
_MTFSF, _MTBSF, _MTFSR, _MTBSR, _MTWEOF, _MTREW = range(1, 7)
_BOT, _EOD, _WRITE_PROTECTED = 0x40000000, 0x08000000, 0x04000000
_BLOCK_SIZE_MASK = 0xFFFFFF

_MOST_BAD_IN_A_ROW = 100  # a drive that is stuck fails for ever


class DeviceDrive(Drive):
    """The drive at `path`, such as /dev/nst0. With `write_protected` it is opened only to read."""

    def __init__(self, path: str | os.PathLike[str], *, write_protected: bool = False) -> None:
        self.name = os.fspath(path)
        system.require_linux(f"the tape drive {self.name}")
        self._runtime: Runtime | None = None  # a pipeline with no event loop gives its own
        self._at_end = False
        self._bad_in_a_row = 0
        with os_errors("open", self.name):
            try:
                self._fd = system.open_fd(path, os.O_RDONLY if write_protected else os.O_RDWR)
            except OSError as error:
                if error.errno not in (errno.EROFS, errno.EACCES):
                    raise
                self._fd, write_protected = system.open_fd(path, os.O_RDONLY), True
        try:
            with os_errors("use it as a tape drive", self.name):
                settings, status = self._status()
        except TransportError:
            self.close()
            raise
        self.write_protected = write_protected or bool(status & _WRITE_PROTECTED)
        self.block_size = settings & _BLOCK_SIZE_MASK or None
        self._read_size = self.block_size or 1 << 16

    def _status(self) -> tuple[int, int]:
        """mt_dsreg and mt_gstat."""
        fields = _MTGET.unpack(system.ioctl(self._fd, _MTIOCGET, bytes(_MTGET.size)))
        return fields[2], fields[3]

    def _operate(self, operation: int, count: int = 1) -> None:
        system.ioctl(self._fd, _MTIOCTOP, _MTOP.pack(operation, count))

    async def _call(self, action: str, function: Callable[..., T], *args: Any) -> T:
        with os_errors(action, self.name):
            if self._runtime is not None:
                return await self._runtime.offload(function, *args)
            from fitsstream.runtime.looped import offload

            return await offload(function, *args)

    @property
    def at_beginning(self) -> bool:
        with os_errors("ask the drive", self.name):
            return bool(self._status()[1] & _BOT)

    @property
    def at_end(self) -> bool:
        return self._at_end

    async def read(self) -> bytes | None:
        return await self._call("read", self._read)

    def _read(self) -> bytes | None:
        try:
            block = os.read(self._fd, self._read_size)
        except OSError as error:
            if error.errno == errno.ENOMEM and self._read_size < LONGEST_BLOCK:
                self._read_size = min(4 * self._read_size, LONGEST_BLOCK)
                self._operate(_MTBSR)  # the block that did not fit has gone by
                return self._read()
            if error.errno != errno.EIO or self._bad_in_a_row >= _MOST_BAD_IN_A_ROW:
                raise
            if self._status()[1] & _EOD:
                return None
            self._bad_in_a_row += 1
            raise bad_block(self.block_size or 0).locate(source=self.name) from None
        self._bad_in_a_row = 0
        # Two marks may be an empty file, so only the status tells a mark from the end.
        return None if not block and self._status()[1] & _EOD else block

    async def write(self, block: bytes) -> None:
        self._check_writable(block)
        await self._call("write", self._write, block)

    def _write(self, block: bytes) -> None:
        try:
            done = os.write(self._fd, block)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            # Past the marker the driver refuses every other write, so that a trailer still fits.
            self._at_end = True
            done = os.write(self._fd, block)
        if done < len(block):
            raise OSError(f"the drive took {done} of a block's {len(block)} bytes")

    async def write_mark(self) -> None:
        self._check_writable()
        await self._call("write a tape mark", self._operate, _MTWEOF)

    async def rewind(self) -> None:
        await self._call("rewind", self._operate, _MTREW)
        self._at_end = False

    async def space_blocks(self, count: int) -> bool:
        return await self._call("space", self._space, _MTFSR if count > 0 else _MTBSR, count)

    async def space_files(self, count: int) -> bool:
        return await self._call("space", self._space, _MTFSF if count > 0 else _MTBSF, count)

    def _space(self, operation: int, count: int) -> bool:
        if count < 0:
            self._at_end = False  # the next write finds out again
        try:
            self._operate(operation, abs(count))
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return False
        return True

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            with os_errors("close", self.name):
                os.close(fd)
