"""Many small files in one request, and the answer for each. docs/bundles.md has the format.

A bundle is one line of JSON that lists the files, and then their bytes end to end. No I/O is done
here, and nothing that is read is taken on trust.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from fitsstream.service.receipts import Receipt, Refusal, is_digest, receipt_of

MEDIA_TYPE = "application/vnd.fitsstream.bundle"
OFFER_HEADER = "Fitsstream-Bundle-Size"
LIST_HEADER = "Fitsstream-List-Sha256"
MOST_BYTES = 1 << 20
"""In a whole body. It is as much as nginx lets through by default."""
MOST_FILES = 256
MOST_LIST_BYTES = 1 << 16
DAMAGED = 460  # as in tus


class Member(NamedTuple):
    name: str
    bytes: int
    sha256: str

    def to_json(self) -> str:
        return f'{{"name":{json.dumps(self.name)},"bytes":{self.bytes},"sha256":"{self.sha256}"}}'


def list_of(members: Sequence[Member]) -> bytes:
    return f"[{','.join(each.to_json() for each in members)}]\n".encode()


class Piece(NamedTuple):
    number: int
    data: memoryview


class Unbundler:
    """Cuts the chunks of a body into pieces of its members. An empty member has one empty piece."""

    def __init__(self, list_sha256: str | None = None) -> None:
        self.members: list[Member] = []
        self._promised = list_sha256
        self._list = bytearray()
        self._number = self._taken = 0
        self._has_more = False

    def feed(self, chunk: bytes) -> list[Piece]:
        rest, pieces = memoryview(chunk), []
        if not self.members:
            end = chunk.find(b"\n") + 1
            if len(self._list) + (end or len(chunk)) > MOST_LIST_BYTES:
                raise Refusal(413, f"the bundle's list is over {MOST_LIST_BYTES} bytes")
            self._list += rest[: end or None]
            if not end:
                return []
            self.members, rest = self._members(), rest[end:]
            self._list.clear()
        while self._number < len(self.members):
            if (wanted := self.members[self._number].bytes - self._taken) and not rest:
                break
            pieces.append(Piece(self._number, rest[:wanted]))
            if len(rest) < wanted:
                self._taken += len(rest)
                return pieces
            rest, self._number, self._taken = rest[wanted:], self._number + 1, 0
        if self._has_more:
            self.close()
        self._has_more = bool(rest)  # raised by the next call, so that these pieces are not lost
        return pieces

    def close(self) -> None:
        if not self.members:
            raise Refusal(400, "the bundle ends before its list does")
        if self._has_more:
            raise Refusal(400, "the bundle has more bytes than its list says")
        if self._number < len(self.members):
            name = self.members[self._number].name
            raise Refusal(400, f"the bundle ends at byte {self._taken} of {name[:100]!r}")

    def _members(self) -> list[Member]:
        if self._promised not in (None, hashlib.sha256(self._list).hexdigest()):
            raise Refusal(DAMAGED, "the bundle's list was damaged on the way")
        if not isinstance(listed := _parsed(self._list), list) or not listed:
            raise Refusal(400, "expected a bundle to start with a line of JSON that lists files")
        if len(listed) > MOST_FILES:
            raise Refusal(413, f"the bundle has over {MOST_FILES} files")
        members = [_member(fields, number) for number, fields in enumerate(listed, 1)]
        if len(self._list) + sum(each.bytes for each in members) > MOST_BYTES:
            raise Refusal(413, f"the bundle is over {MOST_BYTES} bytes")
        return members


def _parsed(text: bytes | bytearray) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _member(fields: Any, number: int) -> Member:
    name, size, sha256 = map((fields if isinstance(fields, dict) else {}).get, Member._fields)
    if not (is_digest(sha256) and isinstance(name, str) and type(size) is int and size >= 0):
        raise Refusal(400, f"file {number} of the bundle needs a name, its bytes and a sha256")
    return Member(name, size, str(sha256))


class Answer(NamedTuple):
    """What a PUT of one member would have got: a receipt, or else only an error."""

    status: int
    receipt: Receipt | None = None
    error: str | None = None

    def to_json(self) -> str:
        if self.receipt is None:
            return json.dumps({"status": self.status, "error": self.error})
        return f'{{"status": {self.status}, "receipt": {self.receipt.to_json()}}}'


def reply_of(answers: Sequence[Answer | None]) -> str:
    """None is for a member that was not tried."""
    return "[" + ",\n".join("null" if each is None else each.to_json() for each in answers) + "]"


def answers_in(reply: bytes, count: int) -> list[Answer | None] | None:
    """None if this is not the reply to a bundle of so many."""
    if not isinstance(listed := _parsed(reply), list) or len(listed) != count:
        return None
    answers: list[Answer | None] = []
    for each in listed:
        if each is None:
            answers.append(None)
        elif isinstance(each, dict) and type(each.get("status")) is int:
            receipt = receipt_of(each.get("receipt"))
            answers.append(Answer(each["status"], receipt, str(each.get("error"))))
        else:
            return None
    return answers
