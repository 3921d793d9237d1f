"""Unpacking a block of an Avro container, to no more than a given size."""

from __future__ import annotations

import bz2
import io
import lzma
import mmap
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from fitsstream.core.errors import FitsError, FormatError, needs_extra

_AT_ONCE = 8 << 20
_XZ_MEMORY = 1 << 27  # twice what its highest preset takes


def _pieces(unpacker: Any, block: bytes, most: int) -> Iterator[bytes]:
    while not unpacker.eof:
        piece = unpacker.decompress(block, min(most + 1, _AT_ONCE))
        if not (piece or unpacker.eof):
            raise EOFError("it is cut short")
        yield piece
        block = getattr(unpacker, "unconsumed_tail", b"")  # the others keep theirs


def _streamed(unpacker: Callable[[], Any], block: bytes, most: int) -> bytes | None:
    """A large one is measured first, so that one which is too large takes no memory."""
    size, piece = 0, b""
    for piece in _pieces(unpacker(), block, most):
        if (size := size + len(piece)) > most:
            return None
    if size == len(piece):
        return piece
    whole = io.BytesIO()  # which gives up its bytes without a copy
    whole.writelines(_pieces(unpacker(), block, most))
    return whole.getvalue()


def _cramjam() -> Any:
    with needs_extra("kafka", "Avro with snappy or zstandard"):
        import cramjam
    return cramjam


def _snappy(block: bytes, most: int) -> bytes | None:
    snappy = _cramjam().snappy
    if snappy.decompress_raw_len(block[:-4]) > most:
        return None
    out = bytes(snappy.decompress_raw(block[:-4]))
    if zlib.crc32(out).to_bytes(4) != block[-4:]:
        raise ValueError("its CRC is wrong")
    return out


def _zstandard(block: bytes, most: int) -> bytes | None:
    cramjam = _cramjam()
    with mmap.mmap(-1, most + 1) as room:  # which takes memory only where it is written
        try:
            return room[: cramjam.zstd.decompress_into(block, room)]
        except cramjam.DecompressionError as error:
            if "whole buffer" in str(error):
                return None
            raise


_CODECS: dict[bytes, Callable[[bytes, int], bytes | None]] = {
    b"null": lambda block, most: block,
    b"deflate": partial(_streamed, partial(zlib.decompressobj, -15)),
    b"bzip2": partial(_streamed, bz2.BZ2Decompressor),
    b"xz": partial(_streamed, partial(lzma.LZMADecompressor, memlimit=_XZ_MEMORY)),
    b"snappy": _snappy,
    b"zstandard": _zstandard,
}


def unpacked(codec: bytes, block: bytes, most: int) -> bytes | None:
    """None if it has more than `most` bytes."""
    if codec not in _CODECS:
        raise FormatError(f"Avro has no codec {repr(codec[:20])[1:]}")
    try:
        out = _CODECS[codec](block, most)
    except FitsError:
        raise
    except Exception as error:  # each library has its own type
        raise FormatError(f"a {codec.decode()} block of Avro is damaged ({error})") from None
    return None if out is None or len(out) > most else out
