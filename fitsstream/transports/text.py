"""Text files that people type, as their editors save them."""

from __future__ import annotations

import codecs
from functools import cache
from typing import Literal

from fitsstream.core.errors import UsageError, os_errors

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@cache
def _windows() -> dict[int, str]:
    """Where Latin-1 has controls that nobody types, Windows has quotes and dashes."""
    return {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(0x80, 0xA0)}


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first four bytes say so."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2]:  # UTF-16 without a mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def narrow_text(raw: bytes) -> str:
    """UTF-8, or else Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1").translate(_windows())


def read_text(path: str | Literal[0]) -> str:
    """The text, with "\\n" line ends: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    name = "standard input" if path == 0 else path
    with os_errors("read", name), open(path, "rb", closefd=path != 0) as file:
        raw = file.read()
    encoding = wide_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else narrow_text(raw.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError as error:
        raise UsageError(f"damaged {encoding} text", source=name, offset=error.start) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
