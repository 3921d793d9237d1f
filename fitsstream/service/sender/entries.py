"""A page of a receiver's listing. It comes from outside, so nothing in it is taken on trust."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from fitsstream.core.errors import FormatError
from fitsstream.service.receipts import VERSION, Receipt, is_digest


class Entry(NamedTuple):
    name: str
    """Any text: it is not yet fit to be a path."""
    bytes: int
    modified: str
    stored_sha256: str
    sha256: str | None
    """Of what arrived, if the receiver knows."""

    def is_from(self, sha256: str) -> bool:
        return sha256 in (self.sha256, self.stored_sha256)

    def receipt(self, name: str, size: int, sha256: str) -> Receipt:
        """For a file that need not be sent."""
        return Receipt(
            time=self.modified,
            status="duplicate",
            name=name,
            bytes=size,
            sha256=sha256,
            stored_sha256=self.stored_sha256,
        )


class Page(NamedTuple):
    entries: list[Entry]
    next: str | None


def parse_page(body: bytes) -> Page:
    try:
        page = json.loads(body)
    except (ValueError, RecursionError):
        raise FormatError("expected a receiver's listing, but this is not JSON") from None
    if not isinstance(page, dict) or not isinstance(page.get("files"), list):
        raise FormatError("expected a receiver's listing, but this has no list of files")
    if page.get("version") != VERSION:
        raise FormatError(f"the listing is of version {page.get('version')!r:.20}, not {VERSION}")
    if not isinstance(after := page.get("next", 0), str | None):
        raise FormatError("the listing does not say whether another page follows")
    return Page([_entry(each, number) for number, each in enumerate(page["files"], 1)], after)


def _entry(fields: Any, number: int) -> Entry:
    entry = Entry._make(map((fields if isinstance(fields, dict) else {}).get, Entry._fields))
    sound = {
        "name": isinstance(entry.name, str),
        "bytes": type(entry.bytes) is int and 0 <= entry.bytes < 1 << 63,
        "modified": isinstance(entry.modified, str),
        "stored_sha256": is_digest(entry.stored_sha256),
        "sha256": entry.sha256 is None or is_digest(entry.sha256),
    }
    for field, is_sound in sound.items():
        if not is_sound:
            raise FormatError(f"file {number} of a page of the listing has no usable {field!r}")
    return entry
