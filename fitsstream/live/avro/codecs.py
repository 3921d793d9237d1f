"""Unpacking a block of an Avro container, to no more than a given size."""

from __future__ import annotations

import bz2
import lzma
import mmap
import zlib
from collections.abc import Callable
from typing import Any

from fitsstream.core.errors import FitsError, FormatError, needs_extra

_XZ_MEMORY = 1 << 27  # twice what its highest preset takes


def _streamed(unpacker: Any, block: bytes, most: int) -> bytes | None:
    out: bytes = unpacker.decompress(block, most + 1)
    if len(out) <= most and not unpacker.eof:
        raise EOFError("it is cut short")
    return out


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
    b"deflate": lambda *given: _streamed(zlib.decompressobj(-15), *given),
    b"bzip2": lambda *given: _streamed(bz2.BZ2Decompressor(), *given),
    b"xz": lambda *given: _streamed(lzma.LZMADecompressor(memlimit=_XZ_MEMORY), *given),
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
