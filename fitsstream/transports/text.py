"""Text files that people type, as their editors save them."""

from __future__ import annotations

import codecs

from fitsstream.core.errors import UsageError, os_errors

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _windows() -> dict[int, str]:
    """Where Latin-1 has controls that nobody types, Windows has quotes and dashes."""
    return {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(0x80, 0xA0)}


def read_text(path: str) -> str:
    """The text, with "\\n" line ends: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    with os_errors("read", path), open(path, "rb") as file:
        raw = file.read()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise UsageError(f"damaged {encoding} text", source=path, offset=error.start) from None
        text = raw.decode("latin-1").translate(_windows())
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
