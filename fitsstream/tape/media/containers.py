"""The two ways to keep a tape's blocks and marks in a file: SIMH and AWSTAPE."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod

from fitsstream.core.errors import FormatError, TruncatedError, UsageError
from fitsstream.core.sniff import describe
from fitsstream.tape.media.base import LONGEST_BLOCK, MARK, bad_block
from fitsstream.tape.media.cursor import Cursor
from fitsstream.transports.packing import strip_packing


class Container(ABC):
    """Reads or writes one image, in order."""

    title: str

    def __init__(self, previous: int = 0) -> None:
        self.previous = previous
        """The length of the last chunk, which AWSTAPE repeats in the next one's header."""

    @abstractmethod
    async def read(self, cursor: Cursor) -> bytes | None:
        """A block, MARK, or None at the end."""

    @abstractmethod
    def encode(self, block: bytes) -> bytes:
        """What the image holds for a block, or for MARK."""

    def _garbled(self, what: str, offset: int) -> FormatError:
        return FormatError(f"the {self.title} image is garbled: {what}", offset=offset)


async def _exactly(cursor: Cursor, count: int, what: str) -> bytes:
    data = await cursor.take(count)
    if len(data) < count:
        message = f"the image ends after {len(data)} of the {count} bytes of {what}"
        raise TruncatedError(message, offset=cursor.offset)
    return data


class Simh(Container):
    """A record stands between two copies of a word: four bits of class, and 28 of length."""

    title = "SIMH"
    _END_OF_MEDIUM, _GAP, _HALF_GAP = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFEFFFF
    _GOOD, _PRIVATE_MARKER, _BAD, _RESERVED_MARKER = 0x0, 0x7, 0x8, 0xF

    async def read(self, cursor: Cursor) -> bytes | None:
        while raw := await cursor.peek(4):
            start, word = cursor.offset, int.from_bytes(raw, "little")
            if word == self._END_OF_MEDIUM:
                break
            await _exactly(cursor, 2 if word == self._HALF_GAP else 4, "a length word")
            kind, size = divmod(word, 1 << 28)
            if not word:
                return MARK
            if word in (self._GAP, self._HALF_GAP) or kind == self._PRIVATE_MARKER:
                continue
            on_tape = kind in (self._GOOD, self._BAD)
            if kind == self._RESERVED_MARKER or (on_tape and size > LONGEST_BLOCK):
                raise self._garbled(f"expected a block's length, found {word:#010x}", start)
            if on_tape:
                data = await _exactly(cursor, size, f"the block at byte {start}")
            await cursor.discard(size % 2 + (0 if on_tape else size))
            again = await _exactly(cursor, 4, f"the word that closes the record at byte {start}")
            if again != raw:
                closing = int.from_bytes(again, "little")
                what = f"a record opens with the word {word:#x} and closes with {closing:#x}"
                raise self._garbled(what, start)
            if kind == self._BAD:
                raise bad_block(size)
            if on_tape:
                return data
        return None

    def encode(self, block: bytes) -> bytes:
        word = len(block).to_bytes(4, "little")
        return b"".join((word, block, bytes(len(block) % 2), word)) if block else word


class Aws(Container):
    """A block is one or more chunks, each with its length, the last chunk's length, and flags."""

    title = "AWSTAPE"
    _HEADER = struct.Struct("<HHBB")
    _FIRST, _MARK, _LAST = 0x80, 0x40, 0x20
    _LONGEST_CHUNK = 0xFFFF

    async def read(self, cursor: Cursor) -> bytes | None:
        block: bytearray | None = None
        while block is not None or await cursor.peek(1):
            start = cursor.offset
            size, flags = await self._header(cursor, inside=block is not None)
            if flags == self._MARK:
                return MARK
            data = await _exactly(cursor, size, f"the chunk at byte {start}")
            if flags == self._FIRST | self._LAST and data:
                return data
            block = block or bytearray()
            block += data
            if len(block) > LONGEST_BLOCK or (flags & self._LAST and not block):
                raise self._garbled(f"no tape has a block of {len(block)} bytes", start)
            if flags & self._LAST:
                return bytes(block)
        return None

    async def _header(self, cursor: Cursor, inside: bool) -> tuple[int, int]:
        start = cursor.offset
        raw = await _exactly(cursor, self._HEADER.size, "a chunk header")
        size, previous, flags, spare = self._HEADER.unpack(raw)
        allowed = (0, self._LAST) if inside else (self._FIRST, self._FIRST | self._LAST, self._MARK)
        if not start and flags & ~0x03 in allowed and flags & 0x03:
            raise FormatError("this is a compressed HET image; hetupd -d unpacks it", offset=0)
        if spare or flags not in allowed or (flags == self._MARK and size):
            expected = "the rest of a block" if inside else "a block or a mark"
            raise self._garbled(f"expected {expected}, found the header {raw.hex(' ')}", start)
        if previous != self.previous:
            what = (
                f"the chunk before this had {self.previous} bytes, but is said to have {previous}"
            )
            raise self._garbled(what, start)
        self.previous = size
        return size, flags

    def encode(self, block: bytes) -> bytes:
        parts: list[bytes] = []
        starts = range(0, len(block) or 1, self._LONGEST_CHUNK)
        for at in starts:
            chunk = block[at : at + self._LONGEST_CHUNK]
            ends = self._FIRST * (at == 0) | self._LAST * (at == starts[-1])
            flags = ends if block else self._MARK
            parts += self._HEADER.pack(len(chunk), self.previous, flags, 0), chunk
            self.previous = len(chunk)
        return b"".join(parts)


CONTAINERS: dict[str, type[Container]] = {"tap": Simh, "aws": Aws}


def container_named(name: str) -> type[Container]:
    if name not in CONTAINERS:
        raise UsageError(f"the container is {name!r}, expected 'tap' or 'aws'")
    return CONTAINERS[name]


def container_of_path(path: str) -> type[Container] | None:
    _, dot, suffix = strip_packing(path).lower().rpartition(".")
    return CONTAINERS.get(suffix) if dot else None


async def recognise(cursor: Cursor) -> type[Container]:
    """The container of an image. Neither has a magic number, so its name counts if it has one."""
    start = await cursor.peek(6)
    if len(start) == 6 and start[2:4] != bytes(2) and all(32 <= byte < 127 for byte in start):
        found = "a plain FITS file" if start == b"SIMPLE" else describe(await cursor.peek(2880))
        raise FormatError(f"expected a tape image, found {found}", source=cursor.name, offset=0)
    opens_a_block = start[2:] in (b"\0\0\xa0\0", b"\0\0\x80\0") and any(start[:2])
    by_content = Aws if opens_a_block or start == b"\0\0\0\0\x40\0" else Simh
    return container_of_path(cursor.name) or by_content
