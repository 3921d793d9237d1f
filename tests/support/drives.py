"""A stand-in for the Linux tape driver."""

import errno
import os
import struct
from types import SimpleNamespace

import pytest

from fitsstream.tape.media import device
from tests.support.tapes import (
    MARK,
    Bad,
)


def fail(code):
    raise OSError(code, os.strerror(code))


class St:
    """A drive as the st driver presents it, by its manual page and the kernel's scsi/st.rst."""

    def __init__(self, frames=(), protected=False, block_size=0, room=10**9):
        self.frames, self.at = list(frames), 0
        self.protected, self.block_size, self.room = protected, block_size, room
        self.is_open = self.blank = self.refused = False

    def open(self, flags):
        if self.protected and flags != os.O_RDONLY:
            fail(errno.EROFS)
        self.is_open = True
        return self

    def close(self):
        self.is_open = False

    def read(self, size):
        if self.at == len(self.frames):
            was_blank, self.blank = self.blank, True
            return fail(errno.EIO) if was_blank else b""
        frame, self.at = self.frames[self.at], self.at + 1
        if isinstance(frame, Bad):
            fail(errno.EIO)
        return frame if len(frame) <= size else fail(errno.ENOMEM)

    def write(self, data):
        if self.block_size and len(data) % self.block_size:
            fail(errno.EINVAL)
        self.refused = self.at >= self.room and not self.refused
        if self.refused:
            fail(errno.ENOSPC)
        self.record(data)
        return len(data)

    def record(self, frame):
        self.frames[self.at :] = [frame]
        self.at += 1

    def ioctl(self, request, argument):
        if request == 0x80306D02:  # MTIOCGET
            status = (self.at == 0) << 30 | self.blank << 27 | self.protected << 26
            return struct.pack("5l2i", 0x72, 0, 3 << 24 | self.block_size, status, 0, 0, 0)
        assert request == 0x40086D01  # MTIOCTOP
        operation, count = struct.unpack("hi", argument)
        self.blank = False
        for _ in range(count):
            if operation == 6:
                self.at = 0
            elif operation == 5:
                self.record(MARK)
            elif operation in (1, 2):
                while self.step(operation == 1) != MARK:
                    pass
            elif self.step(operation == 3) == MARK:
                fail(errno.EIO)
        return argument

    def step(self, forward):
        if self.at == (len(self.frames) if forward else 0):
            fail(errno.EIO)
        self.at += 1 if forward else -1
        return self.frames[self.at - forward]


@pytest.fixture
def devices(monkeypatch):
    """A list of stand-ins, which are /dev/nst0 and so on. No real device is ever opened."""
    drives = []

    def open_(path, flags):
        number = int(path.removeprefix("/dev/nst"))
        drives[number].open(flags)
        return number

    system = SimpleNamespace(
        read=lambda fd, size: drives[fd].read(size),
        write=lambda fd, data: drives[fd].write(data),
        close=lambda fd: drives[fd].close(),
        **{name: getattr(os, name) for name in ("fspath", "O_RDONLY", "O_RDWR")},
    )
    monkeypatch.setattr(device, "os", system)
    linux = SimpleNamespace(
        open_fd=open_, ioctl=lambda fd, *args: drives[fd].ioctl(*args), require_linux=str
    )
    monkeypatch.setattr(device, "system", linux)
    yield drives
    assert not any(each.is_open for each in drives)
