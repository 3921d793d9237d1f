"""The names of received files, none of which can lead out of the folder."""

from __future__ import annotations

import os
import re
from datetime import UTC, datetime

from fitsstream.core.errors import UsageError
from fitsstream.pipeline.naming import NameTemplate, fault_of
from fitsstream.service.receipts import Refusal
from fitsstream.transports.packing import strip_packing

QUARANTINE = "quarantine"
LOG = "receipts.jsonl"

_RESERVED = (QUARANTINE, "health", "metrics", "uploads")


def _fault_of(name: str) -> str | None:
    first = name.partition("/")[0].lower()
    reserved = first in _RESERVED or first.startswith(LOG)
    return fault_of(name) or ("is reserved" if reserved else None)


def is_safe(name: str) -> bool:
    return _fault_of(name) is None


def require_safe(name: str) -> str:
    """The name, if it is a relative path that a sender may use."""
    if fault := _fault_of(name):
        raise Refusal(400, f"the name {name[:100]!r} {fault}")
    return name


class ReceiverTemplate(NameTemplate):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        for keyword in self.keywords:
            if not keyword.strip() or re.search("[:!=]|[^ -~]", keyword):
                raise UsageError(f"{{{keyword}}}: braces hold a keyword, and no format")

    def _fault_of(self, name: str) -> str | None:
        return _fault_of(name)


def unique_stem() -> str:
    """Sorts by time of arrival."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{os.urandom(4).hex()}"


def with_digest(name: str, sha256: str) -> str:
    """A second choice of name, which is the same whenever the same bytes are sent."""
    stem = os.path.splitext(strip_packing(name))[0]
    return f"{stem}-{sha256[:12]}{name[len(stem) :]}"
