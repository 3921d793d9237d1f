"""The frames in what an INDI server says, with no I/O.

The protocol (INDI 1.7) is a series of XML elements with no root. A frame is the base64 in a
`oneBLOB` within a `setBLOBVector`. Only tags are looked at, one at a time, and other text is passed
over unread, since drivers write it in any encoding. So nothing is held but a part of one tag.
"""

from __future__ import annotations

import binascii
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from fitsstream.core.errors import FormatError, LimitError

LONGEST_TAG = 1 << 16

_TAG = re.compile(rb"""<[^"'<>]*+(?:(?:"[^"]*+"|'[^']*+')[^"'<>]*+)*+""")
_NAME = re.compile(rb"</?[^\s/>]*")
_ATTRIBUTE = re.compile(rb"""\s([^\s="']++)\s*+=\s*+("[^"]*+"|'[^']*+')""")
_ESCAPE = re.compile(r"&(?:(amp|lt|gt|quot|apos)|#([0-9]{1,6})|#x([0-9a-fA-F]{1,5}));")
_ESCAPED = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}
_FITS = re.compile(r"\.(?:fits?|fts)(\.fz)?(\.g?z)?", re.IGNORECASE)


class FrameStart(NamedTuple):
    name: str


class FrameEnd(NamedTuple):
    fault: str | None


class OtherFormat(NamedTuple):
    format: str


Said: TypeAlias = FrameStart | bytes | FrameEnd | OtherFormat


class _Payload:
    """Base64, in pieces of any size. What lies past `length` is padding."""

    def __init__(self, length: int | None) -> None:
        self._length, self._size = length, 0
        self._rest = b""
        self._is_closed = self._is_bad = False

    def decode(self, text: bytes) -> bytes:
        if self._is_bad or self._size == self._length:
            return b""
        text = self._rest + text.translate(None, b" \t\r\n")
        whole = len(text) & ~3
        if self._length is not None:
            whole = min(whole, (self._length - self._size + 2) // 3 * 4)
        text, self._rest = text[:whole], text[whole : whole + 3]
        if not text:
            return b""
        try:
            data = binascii.a2b_base64(text, strict_mode=True)
        except binascii.Error:
            data = b""
        self._is_bad = self._is_closed or len(data) < whole // 4 * 3 - 2
        self._is_closed = text.endswith(b"=")
        if self._is_bad:
            return b""
        data = data if self._length is None else data[: self._length - self._size]
        self._size += len(data)
        return data

    @property
    def fault(self) -> str | None:
        if self._size == self._length:
            return None
        if self._is_bad or self._rest:
            return "the frame is not valid base64"
        if self._length is not None:
            return f"the frame has {self._size} of the {self._length} bytes that were announced"
        return None


class Scanner:
    """Finds the frames of one device."""

    def __init__(self, device: str) -> None:
        self.has_met_device = False
        self.is_in_vector = False
        """Whether a message with frames of the device has begun, and not ended."""
        self._device = device
        self._held = b""
        self._payload: _Payload | None = None

    def feed(self, chunk: bytes) -> Iterator[Said]:
        data, at, self._held = self._held + chunk, 0, b""
        while True:
            start = data.find(b"<", at)
            text = slice(at, None if start < 0 else start)
            if self._payload and (out := self._payload.decode(data[text])):
                yield out
            if start < 0:
                return
            if (end := _tag_end(data, start)) is None:
                self._held = data[start:]
                return
            if not data.startswith((b"<!--", b"<?"), start):
                yield from self._tag(data[start:end])
            at = end

    def _tag(self, tag: bytes) -> Iterator[Said]:
        name, is_empty = _NAME.findall(tag)[0], tag.endswith(b"/>")
        if (payload := self._payload) is not None:
            self._payload = None
            closes = name == b"</oneBLOB"
            yield FrameEnd(payload.fault if closes else "the frame is cut short by another tag")
        if name == b"<oneBLOB":
            if self.is_in_vector and not is_empty:
                yield from self._blob(_attributes(tag))
        elif name != b"</oneBLOB":
            has_frames = name == b"<setBLOBVector" and not is_empty
            is_news = not self.has_met_device and name.startswith((b"<def", b"<set"))
            is_ours = (has_frames or is_news) and _attributes(tag).get("device") == self._device
            self.has_met_device |= is_ours
            self.is_in_vector = has_frames and is_ours

    def _blob(self, attributes: dict[str, str]) -> Iterator[Said]:
        kind = attributes.get("format", "")
        size, length = (_count(attributes.get(key, "")) for key in ("size", "len"))
        if length == 0 or (size == 0 and length is None):  # only the state has changed
            return
        if not (match := _FITS.fullmatch(kind)):
            yield OtherFormat(kind)
            return
        # `size` is that of the image before it was compressed, and `len` is not always given.
        self._payload = _Payload(length or (None if any(match.groups()) else size))
        yield FrameStart(attributes.get("name", ""))


def _tag_end(data: bytes, start: int) -> int | None:
    """Where the tag that starts here ends, if it has all come."""
    limit = start + LONGEST_TAG
    if b"<!--".startswith(data[start : start + 4]):
        if (end := data.find(b"-->", start + 4, limit)) >= 0:
            return end + 3
    elif data.startswith(b"<!", start):
        raise FormatError("the server sent a DTD, an entity or CDATA, which INDI does not have")
    elif match := _TAG.match(data, start, limit):
        following = data[match.end() : min(match.end() + 1, limit)]
        if following == b">":
            return match.end() + 1
        if following == b"<":
            raise FormatError("the server sent a tag that is not closed, so this is not INDI")
    if len(data) >= limit:
        raise LimitError(f"the server sent a tag of more than {LONGEST_TAG} bytes")
    return None


def _attributes(tag: bytes) -> dict[str, str]:
    return {
        key.decode("latin-1"): _ESCAPE.sub(_unescaped, value[1:-1].decode(errors="replace"))
        for key, value in _ATTRIBUTE.findall(tag)
    }


def _unescaped(match: re.Match[str]) -> str:
    name, decimal, hexadecimal = match.groups()
    return _ESCAPED[name] if name else chr(int(decimal) if decimal else int(hexadecimal, 16))


def _count(text: str) -> int | None:
    return int(text) if re.fullmatch(r" *[0-9]{1,18} *", text) else None


def request(device: str) -> bytes:
    """What a client says to be sent a device's frames. It changes nothing on the device."""
    for name, character in _ESCAPED.items():
        device = device.replace(character, f"&{name};")
    return (
        f'<getProperties version="1.7" device="{device}"/>\n'
        f'<enableBLOB device="{device}">Also</enableBLOB>\n'
    ).encode()
