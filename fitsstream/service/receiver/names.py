"""The names of received files, none of which can lead out of the folder."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from datetime import UTC, datetime

from fitsstream.core.errors import UsageError
from fitsstream.service.receipts import Refusal
from fitsstream.transports.packing import strip_packing

QUARANTINE = "quarantine"
LOG = "receipts.jsonl"

_RESERVED = (QUARANTINE, "health", "metrics", "uploads")
_LONGEST_PART, _LONGEST_NAME = 255, 1024  # bytes
_FIELD = re.compile(r"\{([^{}]+)\}")


def require_safe(name: str) -> str:
    """The name, if it is a relative path that a sender may use."""
    parts = name.split("/")
    if not name.isprintable() or "\\" in name:
        fault = "has a backslash or a control character"
    elif any(not part or part.startswith(".") for part in parts):
        fault = "has a part that is empty or starts with a dot"
    elif parts[0].lower() in _RESERVED or parts[0].lower().startswith(LOG):
        fault = "is reserved"
    elif (
        len(name.encode()) > _LONGEST_NAME or max(map(len, map(str.encode, parts))) > _LONGEST_PART
    ):
        fault = "is too long"
    else:
        return name
    raise Refusal(400, f"the name {name[:100]!r} {fault}")


def unique_stem() -> str:
    """Sorts by time of arrival."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{os.urandom(4).hex()}"


def with_digest(name: str, sha256: str) -> str:
    """A second choice of name, which is the same whenever the same bytes are sent."""
    stem = os.path.splitext(strip_packing(name))[0]
    return f"{stem}-{sha256[:12]}{name[len(stem) :]}"


class NameTemplate:
    """A name with keywords in braces, such as `{TELESCOP}/{DATE-OBS}.fits`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.keywords = _FIELD.findall(text)
        try:
            if re.search("[{}]", require_safe(_FIELD.sub("x", text))):
                raise UsageError(f"the braces in the name {text!r} do not pair up around keywords")
        except Refusal as refusal:
            raise UsageError(refusal.message, source=text) from None

    def fill(self, values: Mapping[str, object]) -> str:
        """Raises Refusal if a keyword has no value, or the result is not allowed."""

        def spelled(match: re.Match[str]) -> str:
            value = values.get(match[1])
            if isinstance(value, bool):
                value = "T" if value else "F"
            if value is None or not (text := str(value).strip()):
                raise Refusal(400, f"no header gives a value for {match[1]}")
            return re.sub(r"[^A-Za-z0-9_.+-]|^[.-]", "_", text[:68])

        return require_safe(_FIELD.sub(spelled, self.text))
