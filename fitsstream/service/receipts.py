"""What became of a file: the line in the log, and the reply to its sender."""

from __future__ import annotations

import errno
import json
import logging
import re
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any

from fitsstream.core.errors import FormatError, LimitError, StageError, TransportError
from fitsstream.stream.blame import in_one_line

log = logging.getLogger("fitsstream")
"""For what leaves no receipt: a sender turned away, a retry, a stage that raised."""

VERSION = 1
"""Of everything that a receiver stores. Fields may be added within a version."""

ACCEPTED = ("stored", "duplicate", "consumed")
REFUSED = ("quarantined", "discarded")
RECEIPT_HEADER = "Fitsstream-Receipt"
"""Carries the receipt in those replies of tus that may have no body."""
KEEP_CUT = "Fitsstream-Keep-Cut"
"""Asks that what arrives of a PATCH be kept if it is cut, though its checksum cannot be checked."""
PART_ASKED, PART_DIGEST = "Fitsstream-Part", "Fitsstream-Part-SHA256"
"""A HEAD of a file with the first, as START-STOP, is answered with the second, in hex."""
LARGEST_PART = 32 << 20


def is_digest(value: object) -> bool:
    """Whether a peer's word is a SHA-256 in hex."""
    return isinstance(value, str) and re.fullmatch("[0-9a-f]{64}", value) is not None


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True, slots=True, kw_only=True)
class Receipt:
    """`bytes` and `sha256` are of what arrived; `stored_sha256` is of what is in the folder."""

    version: int = VERSION
    time: str = field(default_factory=_now)
    status: str
    name: str | None = None
    peer: str | None = None
    bytes: int = 0
    hdus: int = 0
    sha256: str | None = None
    stored_sha256: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict)
    warnings: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None
    quarantine: str | None = None

    @property
    def accepted(self) -> bool:
        return self.status in ACCEPTED

    def to_json(self) -> str:
        """One line of ASCII."""
        record = {name: getattr(self, name) for name in _FIELDS}
        return _encode(record).replace("\x7f", r"\u007f")


_FIELDS = tuple(each.name for each in fields(Receipt))
_encode = json.JSONEncoder(allow_nan=False).encode


def receipt_from(text: str | None) -> Receipt | None:
    """None for anything that is not a receipt."""
    try:
        return receipt_of(json.loads(text or ""))
    except ValueError:
        return None


def receipt_of(record: Any) -> Receipt | None:
    """The same, for JSON that has been parsed."""
    try:
        return Receipt(**{name: record[name] for name in _FIELDS if name in record})
    except TypeError:
        return None


class Refusal(TransportError):
    """The receiver will not have it. `status` says so in HTTP's terms."""

    def __init__(self, status: int, message: str, **headers: str) -> None:
        super().__init__(message)
        self.status = status
        self.headers = {name.replace("_", "-"): value for name, value in headers.items()}


def http_status(error: BaseException) -> int:
    if isinstance(error, Refusal):
        return error.status
    if isinstance(error, LimitError):
        return 413
    if isinstance(error, FormatError | StageError):
        return 422
    code = getattr(error.__cause__ or error, "errno", None)
    if code in (errno.EMFILE, errno.ENFILE):  # which passes
        return 503
    return 507 if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else 500


def reason_for(error: BaseException) -> str:
    if told := in_one_line(error):
        return str(told)
    if isinstance(error, Exception):
        return f"{type(error).__name__}: {error}"
    return "the receiver stopped before the file was complete"
