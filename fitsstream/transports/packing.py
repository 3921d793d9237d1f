"""gzip, bzip2, xz, zlib and compress: recognised by their first bytes, written by suffix.

Every unpacker is asked for at most one chunk at a time, so a bomb costs no more memory than an
ordinary file.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache
from typing import Any, NamedTuple, Protocol

from fitsstream.core.errors import FormatError, LimitError, TruncatedError
from fitsstream.runtime.blocking import Runtime
from fitsstream.transports.base import CHUNK, Bytes, ByteSink, ByteSource

_MOST_LAYERS = 4
_SLOW_STEP = CHUNK // 8
_TEXT_SAMPLE, _OF_TEXT = 24, bytes(range(32, 127)) + b"\t\r\n"


class Unpacker(Protocol):
    """The interface of bz2.BZ2Decompressor."""

    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: Any, max_length: int) -> bytes: ...


class Packer(Protocol):
    def compress(self, data: Any, /) -> bytes: ...
    def flush(self) -> bytes: ...


@cache
def fast_zlib() -> Any:
    """ISA-L's zlib, several times faster, where it is installed."""
    try:
        from isal import isal_zlib
    except ImportError:
        import zlib

        return zlib
    return isal_zlib


class _Inflater:
    """A zlib decompressor with the interface of the others."""

    def __init__(self, window_bits: int) -> None:
        self._inner = _module("zlib").decompressobj(window_bits)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: Any, max_length: int) -> bytes:
        inner = self._inner
        out: bytes = inner.decompress(data or inner.unconsumed_tail, max_length)
        self.needs_input = not inner.unconsumed_tail and len(out) < max_length
        self.eof, self.unused_data = inner.eof, inner.unused_data
        return out


def _inflater(window_bits: int) -> Unpacker:
    """ISA-L's own class is a quarter faster again, as it never copies the input it has not used."""
    if fast_zlib().__name__ == "zlib":
        return _Inflater(window_bits)
    from isal import igzip_lib

    flag = igzip_lib.DECOMP_GZIP if window_bits > 15 else igzip_lib.DECOMP_ZLIB
    return igzip_lib.IgzipDecompressor(flag)


def _module(name: str) -> Any:
    from importlib import import_module

    return import_module(name)


def _lzw() -> Any:
    from fitsstream.transports import lzw

    return lzw


class Packing(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    magics: tuple[bytes, ...]
    unpacker: Callable[[], Unpacker]
    packer: Callable[[], Packer]
    step: int = CHUNK
    """Bytes to unpack at a time, so that no call holds up Ctrl-C for more than a moment."""

    def opening(self, start: bytes, size: int) -> bytes:
        """The first bytes that a packed file holds, given its own; none if it is damaged."""
        unpacker = self.unpacker()
        try:
            return unpacker.decompress(start, size)
        except Exception:  # each library has its own type
            return b""
        finally:
            _release(unpacker)


# RFC 1950: deflate with any window, no preset dictionary, and a header divisible by 31.
_ZLIB_MAGICS = tuple(
    bytes([method, level + -(method * 256 + level) % 31])
    for method in range(0x08, 0x79, 0x10)
    for level in (0x00, 0x40, 0x80, 0xC0)
)

PACKINGS = (
    Packing(
        "gzip",
        (".gz", ".GZ", ".ftz", ".FTZ"),
        (b"\x1f\x8b",),
        lambda: _inflater(31),
        lambda: fast_zlib().compressobj(wbits=31),
    ),
    Packing(
        "bzip2",
        (".bz2",),
        (b"BZh",),
        lambda: _module("bz2").BZ2Decompressor(),
        lambda: _module("bz2").BZ2Compressor(),
        _SLOW_STEP,
    ),
    Packing(
        "xz",
        (".xz",),
        (b"\xfd7zXZ\0",),
        lambda: _module("lzma").LZMADecompressor(),
        lambda: _module("lzma").LZMACompressor(preset=2),  # the default takes 94 MiB
        _SLOW_STEP,
    ),
    Packing(
        "zlib",
        (".zz", ".zlib"),
        _ZLIB_MAGICS,
        lambda: _inflater(15),
        lambda: fast_zlib().compressobj(),
    ),
    Packing(
        "compress",
        (".Z",),
        (b"\x1f\x9d",),
        lambda: _lzw().Unpacker(),
        lambda: _lzw().Packer(),
    ),
)


def packing_for(path: str) -> Packing | None:
    return next((packing for packing in PACKINGS if path.endswith(packing.suffixes)), None)


def strip_packing(path: str) -> str:
    """The path without its .gz or the like."""
    return path.rpartition(".")[0] if packing_for(path) else path


def small_fits(blob: bytes) -> bytes | None:
    """The FITS in a blob, if it is plain or one gzip member and fits in a chunk; else None.

    An alert stream has thousands a second, for which `unpacked` would cost more than unpacking.
    """
    if blob.startswith(b"\x1f\x8b") and len(blob) <= CHUNK:
        inflater = fast_zlib().decompressobj(31)
        try:
            blob = inflater.decompress(blob, CHUNK)
        except fast_zlib().error:
            return None  # the long way round says what is wrong
        if not inflater.eof or inflater.unused_data:
            return None
    return blob if blob.startswith(b"SIMPLE") and len(blob) <= CHUNK else None


def _release(codec: object) -> None:
    if hasattr(codec, "close"):
        codec.close()


class _Peekable(ByteSource):
    def __init__(self, source: ByteSource) -> None:
        self.name, self.size = source.name, source.size
        self.seekable, self.buffered = source.seekable, source.buffered
        self.unpacks_to = source.unpacks_to
        self._source = source
        self._ended = False
        self.held: Bytes = b""

    async def read(self) -> Bytes:
        held, self.held = self.held, b""
        return held or await self._more()

    async def _more(self) -> Bytes:
        chunk = b"" if self._ended else await self._source.read()
        self._ended = not chunk
        return chunk

    async def skip(self, count: int) -> int:
        return 0 if self.held else await self._source.skip(count)

    def align(self, end: int, row: int) -> None:
        self._source.align(end, row)

    async def packing(self) -> Packing | None:
        """How the coming bytes are packed. Reads only as far as it takes to tell."""
        while True:
            start = bytes(self.held[:6])
            if start.startswith(b"S"):  # plain FITS
                return None
            for packing in PACKINGS if start else ():
                if start.startswith(packing.magics):
                    return None if await self._is_text() else packing
            if len(start) == 6 or not (more := await self._more()):
                return None
            self.held = start + more if start else more

    async def _is_text(self) -> bool:
        """Some of zlib's magics are letters: a table whose first column is X starts with one."""
        while not bytes(self.held[:_TEXT_SAMPLE]).translate(None, _OF_TEXT):
            if len(self.held) >= _TEXT_SAMPLE or not (more := await self._more()):
                return self.held[:3] != b"BZh"
            self.held = b"".join([self.held, more])
        return False


class _Unpacked(ByteSource):
    """The contents of one packed member after another."""

    def __init__(
        self, source: _Peekable, packing: Packing, runtime: Runtime, most: Callable[[], int]
    ) -> None:
        self.name, self.unpacks_to = source.name, source.unpacks_to
        self._most = most
        self._source = source
        self._runtime = runtime
        self._packing = packing
        self._unpacker = packing.unpacker()
        self._produced = 0

    async def read(self) -> bytes:
        while not self._unpacker.eof or await self._next_member():
            await self._runtime.checkpoint()
            data: Bytes = b""
            if self._unpacker.needs_input and not (data := await self._source.read()):
                if not hasattr(self._unpacker, "end_input"):
                    raise TruncatedError(self._fault("stream ends before its trailer"))
                self._unpacker.end_input()  # compress has no trailer
            if out := await self._runtime.offload(self._unpack, data):
                self._produced += len(out)
                if self.unpacks_to is not None and self._produced > self.unpacks_to:
                    raise LimitError(f"it unpacks to more than the {self.unpacks_to} bytes allowed")
                return out
        return b""

    def _unpack(self, data: Bytes) -> bytes:
        try:
            return self._unpacker.decompress(data, min(self._packing.step, self._most()))
        except Exception as error:  # each library has its own type
            raise FormatError(self._fault(f"stream is damaged ({error})")) from error

    def _fault(self, what: str) -> str:
        return f"the {self._packing.name} {what}, after {self._produced} unpacked bytes"

    async def _next_member(self) -> bool:
        rest = self._unpacker.unused_data.lstrip(b"\0")
        while not rest:  # tapes and xz pad with zeros
            if not (more := await self._source.read()):
                return False
            rest = bytes(more).lstrip(b"\0")
        self._source.held = rest
        packing = await self._source.packing()
        if packing is None:
            raise FormatError(self._fault(f"stream is followed by the bytes {rest[:8].hex(' ')}"))
        self.close()
        self._packing, self._unpacker = packing, packing.unpacker()
        return True

    def close(self) -> None:
        _release(self._unpacker)


@asynccontextmanager
async def unpacked(
    source: ByteSource, runtime: Runtime, most: Callable[[], int] = lambda: CHUNK
) -> AsyncIterator[ByteSource]:
    """The source with any wrappers taken off, at most `most()` bytes at a time."""
    layers: list[_Unpacked] = []
    try:
        inner = _Peekable(source)
        while len(layers) < _MOST_LAYERS and (packing := await inner.packing()):
            layers.append(_Unpacked(inner, packing, runtime, most))
            inner = _Peekable(layers[-1])
        yield inner
    finally:
        for layer in layers:
            layer.close()


class _Packed(ByteSink):
    def __init__(self, sink: ByteSink, packer: Packer, step: int, runtime: Runtime) -> None:
        self._step = step
        self.name, self.atomic = sink.name, sink.atomic
        self._sink = self.inner = sink
        self._packer = packer
        self._runtime = runtime

    async def write(self, data: Bytes) -> None:
        for at in range(0, len(view := memoryview(data)), self._step):
            await self._runtime.checkpoint()
            if out := await self._runtime.offload(
                self._packer.compress, view[at : at + self._step]
            ):
                await self._sink.write(out)

    async def flush(self) -> None:
        await self._sink.write(await self._runtime.offload(self._packer.flush))
        await self._sink.flush()

    async def commit(self) -> None:
        await self._sink.commit()


@asynccontextmanager
async def packed(sink: ByteSink, packing: Packing, runtime: Runtime) -> AsyncIterator[ByteSink]:
    packer = packing.packer()
    try:
        slow = packing.step < CHUNK  # and slower still at packing
        yield _Packed(sink, packer, packing.step // 4 if slow else 2 * CHUNK, runtime)
    finally:
        _release(packer)
