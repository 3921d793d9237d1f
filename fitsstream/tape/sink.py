"""A tape as the sink of a pipeline."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, replace

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsWarning, FormatError, TransportError, UsageError
from fitsstream.core.events import Event, FileEnd, FileStart, HeaderEvent, SpecialRecords
from fitsstream.core.header import RECORD
from fitsstream.core.layout import Kind
from fitsstream.pipeline.formats import is_tape_device
from fitsstream.pipeline.naming import safe_stem
from fitsstream.pipeline.writer import EventSink, Writer
from fitsstream.stream.context import Context
from fitsstream.tape.labels import LABEL, NAME_WIDTH, Label, volume_label, volume_name
from fitsstream.tape.media.base import LONGEST_BLOCK, BadBlockError, Reel
from fitsstream.tape.media.containers import (
    Container,
    container_named,
    container_of_path,
    recognise,
)
from fitsstream.tape.media.drive import Drive
from fitsstream.tape.media.images import ImageWriter
from fitsstream.tape.mounting import is_stored, open_counted, open_device, playing
from fitsstream.tape.playback import Place
from fitsstream.tape.recording import Recording
from fitsstream.tape.survey import LARGEST_FACTOR
from fitsstream.transports import endpoints
from fitsstream.transports.base import CHUNK

_BEGINNING = Place()


class TapeSink:
    """A destination that says how a tape is to be written. Nothing is opened until it is used.

    Args:
        volumes: The reels in their order: each a Drive, or any sink for an image. Those that are
            not needed are left alone.
        blocking_factor: Records of 2880 bytes in a block, from 1 to 10.
        label: Write ANSI labels, with this name for the first volume.
        append: Keep the files on the first volume, and its labelling, and write after them.
        reel: The length of an image, which otherwise has no end. A Drive has its own.
        block_size: Write as on fixed-block media: every block of this size, filled with zeros.
        container: "tap" or "aws", for an image whose name does not say. The default is "tap".
    """

    @checked
    def __init__(
        self,
        *volumes: object,
        blocking_factor: int = LARGEST_FACTOR,
        label: str | None = None,
        append: bool = False,
        reel: Reel | None = None,
        block_size: int | None = None,
        container: str = "tap",
    ) -> None:
        places = {endpoints.location(each) or id(each) for each in volumes}
        if len({os.path.realpath(x) if isinstance(x, str) else x for x in places}) < len(volumes):
            raise UsageError("a volume is given twice, and would be written over")
        if not volumes:
            raise UsageError("a tape needs at least one volume")
        if blocking_factor not in range(1, LARGEST_FACTOR + 1):
            raise UsageError(f"the blocking factor is {blocking_factor}, expected 1 to 10")
        if block_size is not None and not LABEL <= block_size <= LONGEST_BLOCK:
            raise UsageError(f"the block size is {block_size}, expected {LABEL} to {LONGEST_BLOCK}")
        if block_size is not None and not block_size % RECORD:
            raise UsageError(
                f"blocks of {block_size} bytes are whole records: use a blocking factor"
            )
        if len(volumes) > 1 and label is None and not append:
            raise UsageError("only a labelled tape can have several volumes")
        self._volumes = volumes
        self._factor = blocking_factor
        self._label = None if label is None else volume_name(label)
        self._append = append
        self._reel = reel
        self._block_size = block_size
        self._container = container_named(container)


@dataclass(frozen=True, slots=True)
class _Existing:
    """What is on the volume that is appended to."""

    files: int = 0
    end: Place = _BEGINNING
    volume: Label | None = None
    last: Label | None = None


class _Reels:
    """Opens the volumes in their turn, and keeps them open until all can be committed."""

    def __init__(
        self, plan: TapeSink, context: Context, overwrite: bool, stack: AsyncExitStack
    ) -> None:
        self.opened: list[Drive | ImageWriter] = []
        self.existing = _Existing()
        self._plan = plan
        self._context = context
        self._overwrite = overwrite
        self._stack = stack

    async def next(self) -> Drive | ImageWriter | None:
        if len(self.opened) == len(self._plan._volumes):
            return None
        target = self._plan._volumes[len(self.opened)]
        append = self._plan._append and not self.opened
        if (path := endpoints.location(target)) and is_tape_device(path):
            target = self._stack.enter_context(open_device(path, self._context, False))
        if isinstance(target, Drive):
            self.opened.append(await self._drive(target, append))
        else:
            self.opened.append(await self._image(target, append))
        return self.opened[-1]

    async def _drive(self, drive: Drive, append: bool) -> Drive:
        drive._check_writable()
        if append:
            self.existing = await self._inspect(drive)
        elif not self._overwrite and await _holds_data(drive):
            message = "the tape is not blank; --overwrite (overwrite=True) writes over it"
            raise TransportError(message, source=drive.name)
        await _wind(drive, self.existing.end.marks if append else 0)
        return drive

    async def _image(self, target: object, append: bool) -> ImageWriter:
        path, context = endpoints.location(target), self._context
        container: type[Container] = container_of_path(path or "") or self._plan._container
        if append and path and _could_be_new(path):
            append = False
        elif append and not (path and is_stored(path)):
            raise UsageError("only an image in a file, or a drive, can be appended to", source=path)
        opening = endpoints.open_sink(target, context.runtime, self._overwrite or append)
        sink = await self._stack.enter_async_context(opening)
        if not append:
            return ImageWriter(sink, container(), self._plan._reel)
        # The old image is copied, not written to, so that it survives a failure.
        self.existing = await self._inspect(target)
        async with open_counted(target, context) as old:
            container = await recognise(old) if await old.peek(1) else container
            while left := (self.existing.end.offset or 0) - old.offset:
                if not (chunk := await old.take(min(left, CHUNK))):
                    raise FormatError("the image changed while it was read", source=path)
                await sink.write(chunk)
        image = ImageWriter(sink, container(), self._plan._reel)
        image.inches = self.existing.end.inches
        return image

    async def _inspect(self, target: object) -> _Existing:
        def warn(warning: FitsWarning) -> None:
            if warning.code == "after-the-end" and not self._overwrite:
                hint = "appending would drop it, which takes --overwrite (overwrite=True)"
                message = f"data lies beyond the end of the tape; {hint}"
                raise TransportError(message, source=warning.source, offset=warning.offset)
            self._context.warn(warning)

        found = _Existing()
        async with playing([target], self._context, warn, self._plan._reel) as tape:
            while file := await tape.next_file():
                while await tape.next_block():
                    pass
                if file.unfinished:
                    message = "cannot append: the tape goes on, on another volume"
                    raise FormatError(message, source=file.source)
                found = _Existing(file.number, tape.last_file_end, None, file.label or found.last)
            return replace(found, volume=tape.volume)


def _could_be_new(path: str) -> bool:
    return path != "-" and not endpoints.scheme_of(path) and not os.path.exists(path)


async def _holds_data(drive: Drive) -> bool:
    await drive.rewind()
    try:
        return bool(await drive.read() or await drive.read())
    except BadBlockError:
        return True


async def _wind(drive: Drive, marks: int) -> None:
    await drive.rewind()
    if marks and not await drive.space_files(marks):
        raise TransportError("cannot find the end of the tape's last file", source=drive.name)


def _volume(plan: TapeSink, existing: _Existing, name: str) -> Label | None:
    """VOL1 of the first volume."""
    if existing.volume is None and not existing.files:
        return None if plan._label is None else volume_label(plan._label)
    found = existing.volume and existing.volume.volume
    if plan._label not in (None, found):
        state = "has no labels" if found is None else f"is {found}"
        raise UsageError(f"cannot append to volume {plan._label}: the tape {state}", source=name)
    return existing.volume


def _label_name(name: str | None) -> str:
    stem = safe_stem(name).upper()
    with_suffix = f"{stem}.FITS"
    return with_suffix if stem and len(with_suffix) <= NAME_WIDTH else stem


class _TapeWriter:
    def __init__(self, recording: Recording, reels: _Reels, context: Context) -> None:
        self.size = 0
        self._recording = recording
        self._reels = reels
        self._limits = context.settings.limits
        self._writer = Writer(recording, self._limits)
        self._filler = b"\0"
        self._touched = False

    async def send(self, event: Event) -> None:
        await self._writer.send(event)
        if type(event) is FileStart:
            await self._begin()
            await self._recording.begin_file(_label_name(event.name))
        elif type(event) is HeaderEvent:
            self._filler = b" " if event.layout.kind is Kind.TABLE else b"\0"
        elif type(event) is SpecialRecords:
            self._filler = b"\0"
        elif type(event) is FileEnd:
            self.size += await self._recording.end_file(self._filler)
            # The old Writer would start the next file with any fill that this one lacked.
            self._writer = Writer(self._recording, self._limits)

    async def _begin(self) -> None:
        """Nothing is written before it must be, so that an early failure costs a drive nothing."""
        if not (self._touched or self._reels.existing.files):
            await self._recording.begin_volume()
        self._touched = True

    async def finish(self) -> None:
        await self._writer.finish()
        await self._begin()
        await self._recording.end_volume(empty=not (self.size or self._reels.existing.files))
        for image in self._images():
            await image.sink.flush()

    async def commit(self) -> None:
        for image in self._images():
            await image.sink.commit()

    async def cut(self) -> None:
        tape, marks = self._reels.opened[-1], self._recording.marks
        if isinstance(tape, ImageWriter):
            if not tape.sink.atomic:
                await tape.sink.write(b"\1")  # the start of a length, and no more
                await tape.sink.flush()
        elif self._touched and marks is not None:
            # A drive cannot take back what it wrote, but it can end the tape before it.
            marks += self._reels.existing.end.marks if len(self._reels.opened) == 1 else 0
            await _wind(tape, marks)
            if not marks:
                await self._recording.begin_volume()
            await self._recording.end_volume(empty=not marks)

    def _images(self) -> list[ImageWriter]:
        return [each for each in self._reels.opened if isinstance(each, ImageWriter)]

    def close(self) -> None:
        self._writer.close()


@asynccontextmanager
async def open_sink(target: object, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    plan = target if isinstance(target, TapeSink) else TapeSink(target)
    async with AsyncExitStack() as stack:
        reels = _Reels(plan, context, overwrite, stack)
        tape = await reels.next()
        assert tape is not None
        fixed_size = (tape.block_size if isinstance(tape, Drive) else None) or plan._block_size
        recording = Recording(
            tape,
            block_size=fixed_size or plan._factor * RECORD,
            fixed=fixed_size is not None,
            volume=_volume(plan, reels.existing, tape.name),
            last=reels.existing.last,
            change_reel=reels.next,
        )
        yield stack.enter_context(closing(_TapeWriter(recording, reels, context)))
