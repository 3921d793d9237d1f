"""The digest of a part of a stored file, with which `fetch` finds what was damaged on the way."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path

from starlette.responses import Response

from fitsstream.core.errors import os_errors
from fitsstream.service.receipts import LARGEST_PART, PART_ASKED, PART_DIGEST, Refusal
from fitsstream.transports.base import CHUNK


def part_digest(path: Path, asked: str) -> Response:
    """This blocks."""
    span = re.fullmatch("([0-9]{1,18})-([0-9]{1,18})", asked)
    if span is None or not 0 < (left := int(span[2]) - int(span[1])) <= LARGEST_PART:
        message = (
            f"{PART_ASKED} is {asked[:50]!r}, expected START-STOP of up to {LARGEST_PART} bytes"
        )
        raise Refusal(400, message)
    if not path.is_file():
        raise Refusal(404, "there is no such file")
    digest = hashlib.sha256()
    with os_errors("read", path.name), open(path, "rb", buffering=0) as file:
        file.seek(int(span[1]))
        while left and (chunk := file.read(min(left, CHUNK // 4))):
            digest.update(chunk)
            left -= len(chunk)
    if left:
        raise Refusal(416, f"the file ends before byte {span[2]}")
    return Response(
        status_code=204, headers={PART_DIGEST: digest.hexdigest(), "Cache-Control": "no-store"}
    )
