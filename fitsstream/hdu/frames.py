"""Images whose pixels can be read at any place, after the stream has gone past them.

One that lies in a plain file is read from there. The file is opened for each read, so any number
of them need no descriptors. Any other is copied to a spool, which many can share.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fitsstream.core.errors import StageError, TransportError, os_errors
from fitsstream.core.events import DataEvent
from fitsstream.data.images import image_scaling
from fitsstream.data.scaling import Array, Scaling
from fitsstream.hdu.input import HDUInput
from fitsstream.runtime import system
from fitsstream.stream.spool import Spool


class Frame(NamedTuple):
    scaling: Scaling
    read: Callable[[int, int], bytes]
    """Takes an offset and a size."""
    offset: int = 0

    def stored(self, first: int, count: int) -> Array:
        """A run of pixels, counted from 0 in the order of the file."""
        dtype = self.scaling.stored
        raw = self.read(self.offset + first * dtype.itemsize, count * dtype.itemsize)
        return np.frombuffer(raw, dtype, count)


def _stamp(descriptor: int) -> tuple[int, ...]:
    found = os.fstat(descriptor)
    return found.st_ino, found.st_size, found.st_mtime_ns


def _reread(path: str, stamp: tuple[int, ...], offset: int, size: int) -> bytes:
    with os_errors("read", path):
        descriptor = system.open_fd(path, os.O_RDONLY)
        try:
            data = system.read_at(descriptor, size, offset)
            if len(data) != size or _stamp(descriptor) != stamp:
                raise TransportError("the file has changed while it was in use", source=path)
        finally:
            os.close(descriptor)
    return data


def _in_place(hdu: HDUInput, scaling: Scaling) -> Frame | None:
    """Only if no stage has come between, and the file is not packed."""
    path, head = hdu._stream._context.path, hdu.head
    if path is None or hdu.from_tiles or not hdu._stream._is_first:
        return None
    header = head.header.to_bytes()
    try:
        with open(path, "rb", buffering=0) as file:
            is_cut = os.fstat(file.fileno()).st_size < head.offset + len(header) + hdu.layout.size
            if is_cut or system.read_at(file.fileno(), len(header), head.offset) != header:
                return None
            read = partial(_reread, os.path.abspath(path), _stamp(file.fileno()))
    except OSError:  # the source has it open still
        return None
    return Frame(scaling, read, head.offset + len(header))


class Intake:
    """Takes in a settled image as its `frame`. The spool is for it alone until it is whole."""

    def __init__(self, hdu: HDUInput, spool: Spool) -> None:
        scaling = image_scaling(hdu.header, hdu.layout.bitpix)
        found = _in_place(hdu, scaling)
        self.frame = found or Frame(scaling, spool.read, spool.size)
        self._hdu, self._spool, self._is_whole = hdu, spool, found is not None

    async def reach(self, pixels: int | None = None) -> None:
        """Wait until so many can be read; by default, all."""
        hdu, spool, start = self._hdu, self._spool, self.frame.offset
        wanted = hdu.layout.size if pixels is None else pixels * self.frame.scaling.stored.itemsize
        while not self._is_whole and (wanted >= hdu.layout.size or spool.size - start < wanted):
            if isinstance(event := await hdu.next(), DataEvent):
                spool.append(event.data)
            elif (came := spool.size - start) != hdu.layout.size:
                raise StageError(f"the header promises {hdu.layout.size} bytes, but {came} came")
            else:
                self._is_whole = True
