"""From what the user named to a tape that can be read: an image, a device or a Drive."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

from fitsstream.core.errors import FitsWarning
from fitsstream.pipeline.formats import is_tape_device
from fitsstream.pipeline.reader import prepared
from fitsstream.stream.context import Context
from fitsstream.tape.media.base import Readable, Reel
from fitsstream.tape.media.containers import recognise
from fitsstream.tape.media.cursor import Cursor
from fitsstream.tape.media.drive import Drive
from fitsstream.tape.media.images import ImageReader
from fitsstream.tape.playback import Playback
from fitsstream.transports import endpoints
from fitsstream.transports.base import Bytes, ByteSource

if TYPE_CHECKING:
    from fitsstream.tape.media.device import DeviceDrive


class _Reported(Cursor):
    def __init__(self, source: ByteSource, report: Callable[[int, int | None], object]) -> None:
        super().__init__(source)
        self._report = report

    async def read(self) -> Bytes:
        chunk = await super().read()
        self._report(self.offset, self.size)
        return chunk


@asynccontextmanager
async def open_counted(target: object, context: Context) -> AsyncIterator[Cursor]:
    """The unpacked bytes of a file that opens with a 32-bit count, as images and AIPS tables do."""
    async with AsyncExitStack() as stack:
        stored = Cursor(
            await stack.enter_async_context(endpoints.open_source(target, context.runtime))
        )
        # A little-endian count such as 376 is also zlib's magic number. Two zeros tell them apart.
        if (await stored.peek(4))[2:] != bytes(2):
            yield Cursor(await stack.enter_async_context(prepared(stored, context)))
        elif context.settings.on_progress is not None:
            yield Cursor(_Reported(stored, context.settings.on_progress))
        else:
            yield stored


def open_device(path: str, context: Context, write_protected: bool) -> DeviceDrive:
    from fitsstream.tape.media.device import DeviceDrive

    drive = DeviceDrive(path, write_protected=write_protected)
    drive._runtime = context.runtime
    return drive


@asynccontextmanager
async def mounted(target: object, context: Context) -> AsyncIterator[Readable]:
    """One volume, at its beginning."""
    async with AsyncExitStack() as stack:
        if (path := endpoints.location(target)) and is_tape_device(path):
            target = stack.enter_context(open_device(path, context, write_protected=True))
        if isinstance(target, Drive):
            await target.rewind()
            yield target
        else:
            cursor = await stack.enter_async_context(open_counted(target, context))
            yield ImageReader(cursor, (await recognise(cursor))())


@asynccontextmanager
async def playing(
    volumes: Sequence[object],
    context: Context,
    warn: Callable[[FitsWarning], object],
    reel: Reel | None = None,
) -> AsyncIterator[Playback]:
    """`reel` is for measuring only."""
    playback = Playback([partial(mounted, each, context) for each in volumes], warn, reel or Reel())
    try:
        yield playback
    finally:
        await playback.aclose()


def is_stored(target: object) -> bool:
    """Whether the volume is a file or bytes, which can be read twice at once."""
    path = endpoints.location(target)
    return isinstance(target, bytes) if path is None else path != "-" and _is_own_file(path)


def _is_own_file(path: str) -> bool:
    # On some systems /dev/stdin and /dev/fd/N share their position with the descriptor.
    return os.path.isfile(path) and not path.startswith(("/dev/std", "/dev/fd/"))
