"""The files on a tape, found among its marks and labels, from one volume to the next.

With `*` for a mark, an unlabelled tape and a labelled one are

    A * B * *
    VOL1 HDR1 HDR2 * A * EOF1 EOF2 * HDR1 HDR2 * start of B * EOV1 EOV2 * *

Nothing here knows FITS, and nothing is read before it is asked for.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from fitsstream.core.errors import FitsWarning, TruncatedError
from fitsstream.tape.labels import COUNT_MODULUS, LABEL, SEQUENCE_MODULUS, Label
from fitsstream.tape.media.base import BadBlockError, Readable, Reel
from fitsstream.tape.media.drive import Drive
from fitsstream.tape.media.images import ImageReader

Mount: TypeAlias = Callable[[], AbstractAsyncContextManager[Readable]]


class Block(NamedTuple):
    size: int
    data: bytes | None
    """None for a bad block, whose size is 0 if even that is unknown."""
    cut: bool = False
    """Whether its own counts show that it has lost its end."""


class _Stop(Enum):
    MARK = auto()
    END = auto()


class Place(NamedTuple):
    """How far along a volume something is."""

    marks: int = 0
    inches: float = 0.0
    offset: int | None = None
    """In the image, if it is one."""


@dataclass(slots=True)
class TapeFile:
    """One file, which is known in full once its last block has been read."""

    number: int
    source: str
    """The volume that it starts on, and its number, for messages."""
    label: Label | None
    volumes: list[str]
    fixed_blocks: bool
    has_labels: bool = False
    records: Label | None = None
    """Its HDR2."""
    blocks: int = 0
    inches: float = 0.0
    """With its labels and marks."""
    faults: list[FitsWarning] = field(default_factory=list)
    headless: bool = False
    """Its start is on a volume that was not read."""
    unfinished: bool = False
    """Its end is on a volume that was not read."""


@dataclass(slots=True)
class _Section:
    """The part of a file that is on one volume."""

    label: Label | None
    has_labels: bool
    records: Label | None = None
    blocks: int = 0


class Playback:
    """Gives `next_file`, and of that file `next_block`. A cut or garbled image raises."""

    def __init__(
        self, mounts: Iterable[Mount], warn: Callable[[FitsWarning], object], reel: Reel
    ) -> None:
        self.name = ""
        self.volume: Label | None = None
        """The latest volume's name as a source, and its VOL1."""
        self.last_file_end = Place()
        self._mounts = iter(mounts)
        self._warn = warn
        self._reel = reel
        self._stack = AsyncExitStack()
        self._tape: Readable | None = None
        self._labelled = False
        self._ahead: deque[tuple[Block | _Stop, int | None]] = deque()
        self._place = Place()
        self._inches = 0.0  # that no file has been charged for yet
        self._file: TapeFile | None = None
        self._files = 0
        self._sequence: int | None = None  # of the latest file, by its label or else by counting
        self._section: _Section | None = None

    async def aclose(self) -> None:
        self._tape = None
        await self._stack.aclose()

    async def next_file(self) -> TapeFile | None:
        while await self.next_block():
            pass
        # A section may be open already: one that failed to continue the file before.
        while self._section is None:
            if self._tape is None and not await self._mount():
                return None
            await self._open_section()
        self._files += 1
        label, fixed = self._section.label, isinstance(self._tape, Drive) and self._tape.block_size
        volumes = [self.volume.volume] if self.volume else []
        source = f"{self.name} (file {self._files})"
        file = self._file = TapeFile(self._files, source, label, volumes, bool(fixed))
        file.has_labels, file.records = self._section.has_labels, self._section.records
        self._check_sequence(file)
        if label and label.section > 1:
            file.headless = True
            self._fault(
                "volume-order",
                f"{self._holds(label)}, but its section {label.section - 1} did not come before: "
                "the volumes are out of order, or one is missing",
            )
        return file

    async def next_block(self) -> Block | None:
        """None at the end of the file."""
        while self._file is not None and self._section is not None:
            file, frame = self._file, await self._pop()
            if isinstance(frame, Block):
                file.blocks += 1
                self._section.blocks += 1
                return frame
            if frame is _Stop.END:
                raise self._cut(f"the tape mark that should close file {file.number}")
            section, self._section = self._section, None
            if not (await self._close_section(section) and await self._follow(section)):
                self._file = None
        return None

    def _check_sequence(self, file: TapeFile) -> None:
        label, before = file.label, self._sequence
        if before is None and label and self.volume and label.file_set == self.volume.volume:
            before = 0  # a set is named after its first volume
        expected = None if before is None else (before + 1) % SEQUENCE_MODULUS
        found = self._sequence = expected if not label or label.sequence is None else label.sequence
        # A new set starts again at 1, and some writers never count.
        if label and label.section == 1 and found and expected and found not in (1, expected):
            outcome = "files may be missing" if found > expected else "the files are out of order"
            message = f"{label.name!r} has the sequence number {found}, not {expected}: {outcome}"
            self._warn(FitsWarning("sequence-gap", message, file.source))

    async def _mount(self) -> bool:
        if (mount := next(self._mounts, None)) is None:
            return False
        self._tape = await self._stack.enter_async_context(mount())
        self.name, self.volume = self._tape.name, None
        self._place = self.last_file_end = Place()
        self._ahead.clear()
        first = await self._peek()
        if isinstance(first, Block) and first.data is None:
            first = await self._peek(1)
        label = Label.parse(first.data or b"") if isinstance(first, Block) else None
        self._labelled = label is not None
        while label and label.kind[:3] in ("VOL", "UVL"):
            self.volume = label if label.kind == "VOL1" else self.volume
            await self._pop()
            first = await self._peek()
            label = Label.parse(first.data or b"") if isinstance(first, Block) else None
        return True

    async def _open_section(self) -> None:
        """Read up to the next data, or to the end of the volume."""
        first = not self._place.marks
        labels = await self._labels(("HDR", "UHL")) if self._labelled else None
        if labels is not None:
            label = labels.get("HDR1")
            if label is None or not label.is_placeholder:
                self._section = _Section(label, has_labels=True, records=labels.get("HDR2"))
                return
        frame = await self._peek()
        # One mark at the very beginning is an empty file, and not yet the end.
        leading_mark = first and frame is _Stop.MARK and isinstance(await self._peek(1), Block)
        if isinstance(frame, Block) or leading_mark:
            self._section = _Section(None, has_labels=False)
        else:
            await self._unmount(blank=first)

    async def _close_section(self, section: _Section) -> bool:
        """Check the trailer labels, and say whether the file goes on, on the next volume."""
        labels = await self._labels(("EOF", "EOV", "UTL")) if section.has_labels else {}
        self.last_file_end = self._place
        if labels is None:
            if await self._peek() is _Stop.END:
                raise self._cut(f"the trailer labels of file {self._files}")
            self._fault("block-count", "no trailer label follows, so blocks may be missing")
            return False
        trailer = labels.get("EOF1") or labels.get("EOV1")
        if trailer and trailer.blocks not in (None, section.blocks % COUNT_MODULUS):
            counts = f"counts {trailer.blocks} blocks, but {section.blocks} were read"
            self._fault("block-count", f"the {trailer.kind} label on {self.name} {counts}")
        return any(kind.startswith("EOV") for kind in labels)

    async def _follow(self, earlier: _Section) -> bool:
        """Open the next section of the file, on the next volume."""
        assert self._file is not None
        wanted = "its next section" if not earlier.label else f"section {earlier.label.section + 1}"
        await self._unmount()
        if not await self._mount():
            self._file.unfinished = True
            message = f"the file goes on after {self.name}, but no volume with {wanted} was given"
            self._fault("missing-volume", message)
            return False
        await self._open_section()
        found = self._section.label if self._section else None
        if found and (found.continues(earlier.label) if earlier.label else found.section > 1):
            self._file.volumes += [self.volume.volume] if self.volume else []
            return True
        self._file.unfinished = True
        instead = self._holds(found) if found else f"{self.name} starts with no file label"
        self._fault(
            "volume-order", f"the volumes are out of order: expected {wanted}, but {instead}"
        )
        return False

    async def _unmount(self, blank: bool = False) -> None:
        if await self._peek() is _Stop.MARK:
            await self._pop()
        elif await self._peek() is _Stop.END and not blank:
            message = "the tape ends after one mark, not two, so later files may be missing"
            self._warn(FitsWarning("no-end-of-tape", message, self.name, None, self._place.offset))
        if isinstance(self._tape, ImageReader) and await self._tape.drain():
            message = "data lies beyond the end of the tape, and is not read"
            self._warn(FitsWarning("after-the-end", message, self.name, None, self._place.offset))
        await self.aclose()

    async def _labels(self, kinds: tuple[str, ...]) -> dict[str, Label] | None:
        """Read a group of labels and its mark. None if there is no such group here."""
        found: dict[str, Label] | None = None
        while isinstance(frame := await self._peek(), Block):
            label = Label.parse(frame.data or b"")
            if label.kind[:3] not in kinds if label else frame.size not in (0, LABEL):
                break
            found = found or {}
            if label:
                found[label.kind] = label
            else:
                message = "a label cannot be read, so a name or a block count may be lost"
                self._warn(FitsWarning("bad-label", message, self.name, None, self._place.offset))
            await self._pop()
        if found is not None and frame is _Stop.END:
            raise self._cut("the tape mark that should close a group of labels")
        if found is not None and frame is _Stop.MARK:
            await self._pop()
        return found

    async def _peek(self, further: int = 0) -> Block | _Stop:
        tape = self._tape
        assert tape is not None
        while len(self._ahead) <= further:
            frame: Block | _Stop
            try:
                data = await tape.read()
                frame = (
                    Block(len(data), data) if data else _Stop.END if data is None else _Stop.MARK
                )
            except BadBlockError as error:
                frame = Block(error.size, None)
            offset = tape.cursor.offset if isinstance(tape, ImageReader) else None
            self._ahead.append((frame, offset))
        return self._ahead[further][0]

    async def _pop(self) -> Block | _Stop:
        await self._peek()
        frame, offset = self._ahead.popleft()
        if frame is not _Stop.END:
            inches = self._reel.inches(frame.size or 1 if isinstance(frame, Block) else 0)
            marks = self._place.marks + (frame is _Stop.MARK)
            self._place = Place(marks, self._place.inches + inches, offset)
            self._inches += inches
            if self._file is not None:
                self._file.inches += self._inches
                self._inches = 0.0
        return frame

    def _holds(self, label: Label) -> str:
        volume = f" (volume {self.volume.volume})" if self.volume else ""
        return f"{self.name}{volume} has section {label.section} of {label.name!r}"

    def _fault(self, code: str, message: str) -> None:
        assert self._file is not None
        self._file.faults.append(FitsWarning(code, message, self._file.source))

    def _cut(self, what: str) -> TruncatedError:
        message = f"the tape ends before {what}"
        return TruncatedError(message, source=self.name, offset=self._place.offset)
