"""A tape as the source of a pipeline.

Events cannot be taken back, and reading must go on after a damaged file. So each file is surveyed
first, and only then given to the stages. For that, an image in a file is read twice, one tape file
apart; from anything else the tape file waits in the spool.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from fitsstream.core.errors import FitsWarning, FormatError, StageError, UsageError
from fitsstream.core.events import FileEnd, FileStart
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.pipeline.reader import Reader
from fitsstream.runtime.driving import opened_runtime, run_blocking
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.stream.spool import Spool
from fitsstream.tape.media.base import Reel
from fitsstream.tape.mounting import is_stored, playing
from fitsstream.tape.playback import Block, Playback
from fitsstream.tape.salvage import Salvage
from fitsstream.tape.sink import TapeSink
from fitsstream.tape.survey import Survey, survey
from fitsstream.transports import endpoints
from fitsstream.transports.base import CHUNK, ByteSource

DAMAGE = frozenset(
    {"bad-block", "short-block", "block-count", "volume-order", "missing-volume", "damaged-file"}
)
"""The codes of the warnings that end in an error."""

_LISTED = 20


class _Spooled(Spool):
    """The blocks of one file, to be read once more."""

    _at = 0

    def keep(self, block: Block) -> None:
        self.append(block.size.to_bytes(4) + bytes([block.data is not None]))
        self.append(block.data or b"")

    async def next_block(self) -> Block | None:
        if not (prefix := self.read(self._at, 5)):
            return None
        size = int.from_bytes(prefix[:4])
        data = self.read(self._at + 5, size) if prefix[4] else None
        self._at += 5 + len(data or b"")
        return Block(size, data)


class _Contents(ByteSource):
    """The bytes of a file that is known to be whole."""

    buffered = True

    def __init__(self, blocks: Playback | _Spooled, found: Survey, context: Context) -> None:
        self.name = found.file.source
        self._blocks = blocks
        self._records = found.records
        self._left = found.size
        self._runtime = context.runtime

    async def read(self) -> bytes:
        await self._runtime.checkpoint()
        parts, size = [], 0
        while size < min(self._left, CHUNK):
            block = self._records.of(await self._blocks.next_block() or Block(0, None))
            if block.data is None:
                raise FormatError("the image changed while it was read", source=self.name)
            parts.append(block.data[: self._left - size])
            size += len(parts[-1])
        self._left -= size
        return b"".join(parts)


class _Damage:
    """Reports what surveys find, and in the end fails if any found damage."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._numbers: list[int] = []
        self._count = 0
        self._first: FitsWarning | None = None

    def report(self, found: Survey) -> None:
        for warning in [*found.faults, *filter(None, [found.remark])]:
            self._context.warn(warning)
        if found.faults:
            self._count += 1
            self._first = self._first or found.faults[0]
            self._numbers += [found.file.number][: _LISTED - len(self._numbers)]

    def check(self) -> None:
        if self._first is None:
            return
        numbers = ", ".join(map(str, self._numbers))
        more = f" and {self._count - _LISTED} more" if self._count > _LISTED else ""
        others = f"; the damaged files are {numbers}{more}" if self._count > 1 else ""
        message = f"the tape is damaged: {self._first.message}{others}"
        raise FormatError(message, source=self._first.source, hdu=self._first.hdu)


def file_numbers(files: str | Iterable[int]) -> tuple[range, ...]:
    """Read a list such as 1-3,7."""
    spans = []
    for item in files.split(",") if isinstance(files, str) else map(str, files):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", item)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or not span.start:
            raise UsageError(f"{item!r} is not a file number from 1, or a range such as 1-3")
        spans.append(span)
    if not spans:
        raise UsageError("no file is named")
    return tuple(spans)


@dataclass(frozen=True, slots=True)
class _Tape:
    volumes: tuple[object, ...]
    files: tuple[range, ...] = ()
    salvage: bool = False

    @property
    def needs_loop(self) -> bool:
        return any(map(endpoints.source_needs_loop, self.volumes))

    def open(self, context: Context) -> tuple[Events, None]:
        return self.events(context), None

    async def events(self, context: Context) -> Events:
        limits, damage = context.settings.limits, _Damage(context)
        last = max((span[-1] for span in self.files), default=None)
        number = fits_files = 0
        async with AsyncExitStack() as stack:
            ahead = await stack.enter_async_context(playing(self.volumes, context, context.warn))
            behind = None
            if all(map(is_stored, self.volumes)):
                silent = replace(context, settings=replace(context.settings, on_progress=None))
                behind = await stack.enter_async_context(playing(self.volumes, silent, _ignore))
            while number != last and (file := await ahead.next_file()):
                number = file.number
                if self.files and not any(number in span for span in self.files):
                    continue
                with _Spooled(limits.spool) as spool:
                    found = await survey(ahead, file, limits, None if behind else spool.keep)
                    damage.report(found)
                    fits_files += found.kind == "fits"
                    async with aclosing(self._file(found, behind or spool, context)) as events:
                        async for event in events:
                            yield event
                if found.failure is not None:
                    raise found.failure
        damage.check()
        if last is not None and number < last:
            raise StageError(f"there is no file {last}: the tape has {number}", source=ahead.name)
        if not fits_files:
            among = "the chosen files" if self.files else f"the tape's {number} files"
            raise FormatError(f"found no FITS file among {among}", source=ahead.name)

    async def _file(self, found: Survey, blocks: Playback | _Spooled, context: Context) -> Events:
        file = found.file
        if found.kind != "fits":
            code = "short-file" if found.kind == "short" else "not-fits"
            context.warn(FitsWarning(code, f"passed over: found {found.about}", file.source))
            return
        if found.faults and not self.salvage:
            return
        if isinstance(blocks, Playback):
            while (again := await blocks.next_file()) and again.number < file.number:
                pass
        name = (file.label and file.label.name) or f"file{file.number:04}"
        if found.faults:
            events = _salvaged(found, blocks, name, context)
        else:
            events = Reader(context).events(_Contents(blocks, found, context))
        async with aclosing(events):
            async for event in events:
                yield FileStart(name) if type(event) is FileStart else event


@dataclass(frozen=True, slots=True)
class _Rescue:
    """A tape whose events end well if they end in a whole file. The damage goes to `errors`."""

    tape: _Tape
    errors: list[FormatError]

    @property
    def needs_loop(self) -> bool:
        return self.tape.needs_loop

    def open(self, context: Context) -> tuple[Events, None]:
        return self._events(context), None

    async def _events(self, context: Context) -> Events:
        between_files = False
        try:
            async with aclosing(self.tape.events(context)) as events:
                async for event in events:
                    between_files = type(event) is FileEnd
                    yield event
        except FormatError as error:
            if context.settings.strict or not between_files:
                raise
            self.errors.append(error)


async def _salvaged(
    found: Survey, blocks: Playback | _Spooled, name: str, context: Context
) -> Events:
    with closing(Salvage(found, name, context.settings.limits)) as salvage:
        for _ in range(found.file.blocks):
            await context.runtime.checkpoint()
            for event in salvage.block(await blocks.next_block() or Block(0, None)):
                yield event
        for event in salvage.end():
            yield event
    outcome = "saved in part; HISTORY says how" if salvage.started else "no HDU could be saved"
    context.warn(FitsWarning("salvaged", outcome, found.file.source))


def _ignore(warning: FitsWarning) -> None:
    """The second reading meets what the first has reported."""


def read_tape(
    *volumes: object,
    files: str | Iterable[int] | None = None,
    salvage: bool = False,
    **options: Any,
) -> Pipeline:
    """A pipeline that reads the FITS files of a tape.

    Damage is reported in warnings, and reading goes on. The pipeline then ends in a FormatError.

    Args:
        volumes: The reels in their order: each a Drive, or any source that holds an image.
        files: Only these, counted from 1: numbers, or a list such as "1-3,7".
        salvage: Pass on what can be saved of a damaged file, instead of leaving it out.
        options: Those of `fitsstream.read`.
    """
    chosen = () if files is None else file_numbers(files)
    return Pipeline(_Tape(volumes, chosen, salvage), read(*volumes, **options)._settings)


@contextmanager
def rescuing(volumes: Sequence[object], **options: Any) -> Iterator[Pipeline]:
    """A pipeline that salvages, and whose sink is kept: damage is raised as the block ends."""
    rescue = _Rescue(_Tape(tuple(volumes), salvage=True), [])
    yield Pipeline(rescue, read(*volumes, **options)._settings)
    if rescue.errors:
        raise rescue.errors[0]


def catalogue(
    volumes: Sequence[object], reel: Reel, show: Callable[[Survey], object], **options: Any
) -> None:
    """Survey every file of a tape, blocking. The options are those of `read`."""
    settings = read(*volumes, **options)._settings

    loop = any(map(endpoints.source_needs_loop, volumes))

    async def run() -> None:
        async with opened_runtime(loop) as runtime:
            damage = _Damage(context := Context(runtime, settings))
            async with playing(volumes, context, context.warn, reel) as playback:
                while file := await playback.next_file():
                    show(found := await survey(playback, file, settings.limits))
                    damage.report(found)
                    if found.failure is not None:
                        raise found.failure
            damage.check()

    run_blocking(run, loop)


def source_events(target: object, context: Context) -> Events:
    if isinstance(target, TapeSink):
        raise UsageError("a TapeSink is for writing; read_tape reads its volumes")
    return _Tape((target,)).events(context)
