"""Sending small files many to a request, to a receiver that offers that.

A bundle is only a quicker way. Whatever it does not settle for certain is left to go alone.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from fitsstream.core.errors import FitsError, TransportError
from fitsstream.runtime import system
from fitsstream.runtime.looped import offload
from fitsstream.service import bundle_format as bundle
from fitsstream.service.bundle_format import Answer, Member
from fitsstream.service.receipts import Receipt, log
from fitsstream.service.sender.outgoing import Pace, identity_of
from fitsstream.service.sender.planning import Down, Planned
from fitsstream.service.sender.remote import Remote
from fitsstream.service.sender.tus_client import refusal_kind
from fitsstream.transports.base import Bytes
from fitsstream.transports.net.webclient import Body, Break, Retries

Settle = Callable[[Planned, Receipt | FitsError], object]

_REPLY_BYTES = 16 << 20
_PIECE = 1 << 18
_LEAST_AFTER_HARM = 1 << 17
_FOR_GOOD = (400, 409, 413, 422)  # statuses that another try would get too


class _Upload:
    """The body of one request. It lets go of each file as it is sent."""

    def __init__(self, files: list[Planned], contents: deque[Bytes], pace: Pace) -> None:
        head = bundle.list_of([*map(_member, files)])
        self.files, self.size = len(files), len(head) + sum(file.size for file in files)
        self.headers = {
            "Content-Type": bundle.MEDIA_TYPE,
            "Content-Length": str(self.size),
            bundle.LIST_HEADER: hashlib.sha256(head).hexdigest(),
        }
        self.counted = 0
        """The bytes of files that have been reported as sent."""
        self._left, self._pace, self._sent = contents, pace, -len(head)
        contents.appendleft(head)

    async def pull(self) -> Bytes:
        pieces, room = [], min(self._pace.piece, _PIECE)
        while self._left and room:
            if len(data := self._left.popleft()) > room:
                self._left.appendleft(memoryview(data)[room:])
            pieces.append(data[:room])
            room -= len(pieces[-1])
        await self._pace.spend(len(chunk := b"".join(pieces)))
        self._sent += len(chunk)
        if (more := self._sent - self.counted) > 0:
            self.counted += more
            self._pace.advance(more)
        return chunk


class Bundles:
    """The bundles of one group of files, one after another."""

    def __init__(self, remote: Remote, pace: Pace, settle: Settle) -> None:
        self._remote, self._pace, self._settle = remote, pace, settle
        self._retries = Retries(remote.client.address, log.warning)
        self._waiting: deque[Planned] = deque()
        self._alone: list[Planned] = []
        self._offered = 0
        self._most = bundle.MOST_BYTES  # less, for as long as larger ones come to harm
        self._settled = 0  # bytes

    async def send(self, group: Sequence[Planned]) -> list[Planned]:
        """Gives the files that are left. If the receiver is down, raises `Down` instead."""
        self._waiting += group
        with suppress(TransportError):  # which the first to go alone will meet again, and report
            offer = (await self._remote.offers()).get(bundle.OFFER_HEADER, "")
            self._offered = int(offer) if re.fullmatch("[0-9]{1,19}", offer) else 0
        while files := self._next_files():
            try:
                await self._attempt(files)
            except Break as error:
                self._most = max(self._most // 2, _LEAST_AFTER_HARM)
                self._waiting.extendleft(reversed(files))
                await self._recover(error)
            except TransportError:
                self._offered = 0
                self._alone += files
        return self._alone

    async def _recover(self, error: Break) -> None:
        try:
            await self._retries.wait(error)
        except TransportError as last:
            if await self._remote.is_down():
                file = self._waiting[0]
                last.source = f"{file.label or file.path} to {last.source}"
                self._settle(file, last)
                raise Down from last
            self._offered = 0  # it may be only bundles that do not get through

    def _next_files(self) -> list[Planned]:
        most = min(self._offered, self._most, self._remote.largest_body or self._most)
        files: list[Planned] = []
        size = listed = 2
        while self._waiting and len(files) < bundle.MOST_FILES:
            line = len(_member(file := self._waiting[0]).to_json()) + 1
            if not file.size or line + file.size + 2 > most:
                self._alone.append(self._waiting.popleft())
                continue
            size, listed = size + line + file.size, listed + line
            if files and (size > most or listed > bundle.MOST_LIST_BYTES):
                break
            files.append(self._waiting.popleft())
        return files

    async def _attempt(self, files: list[Planned]) -> None:
        """If this raises, it has done nothing with any of them."""
        packed, contents = await offload(_contents, files)
        upload = _Upload(packed, contents, self._pace)
        try:
            answers = await self._post(upload) if packed else []
        except BaseException:
            self._pace.advance(-upload.counted)
            raise
        self._alone += sorted(set(files).difference(packed), key=files.index)
        untried, settled = [], 0
        for file, answer in zip(packed, answers, strict=True):
            if answer is None:
                untried.append(file)
            elif self._judge(file, answer):
                settled += file.size
            else:
                self._alone.append(file)
        self._waiting.extendleft(reversed(untried))
        self._pace.advance(settled - upload.counted)
        self._settled += settled
        self._retries.reached(self._settled)

    async def _post(self, upload: _Upload) -> Sequence[Answer | None]:
        remote, body = self._remote, bytearray()
        reply = await remote.client.start("POST", remote.url(), upload.headers, Body(upload.pull))
        if reply.status != 200:
            await reply.take_text()
            if reply.status == 413:  # from a proxy, since the receiver's offer has been kept to
                smaller = 1 << (upload.size - 1).bit_length() - 1
                remote.largest_body = min(remote.largest_body or smaller, smaller)
                return [None] * upload.files
            error = reply.failure()
            is_harm = reply.status == bundle.DAMAGED
            raise Break(error.message, source=error.source) if is_harm else error
        try:
            while len(body) <= _REPLY_BYTES and (chunk := await reply.read()):
                body += chunk
        finally:
            await reply.aclose()
        if not any(answers := bundle.answers_in(bytes(body), upload.files) or []):
            raise Break("the reply to a bundle is of no use", source=remote.client.name)
        self._most = min(2 * self._most, bundle.MOST_BYTES)
        return answers

    def _judge(self, file: Planned, answer: Answer) -> bool:
        """Settle it, if the answer is about these very bytes under this name, and is final."""
        receipt = answer.receipt
        if receipt is None or receipt.sha256 != file.sha256:
            return False
        if not self._remote.means(file.name, receipt.name):
            return False
        if receipt.accepted:
            self._settle(file, receipt)
        elif answer.status in _FOR_GOOD:
            kind = refusal_kind(answer.status)
            self._settle(file, kind(f"refused: {receipt.error}", source=file.label or file.path))
        return receipt.accepted or answer.status in _FOR_GOOD


def _member(file: Planned) -> Member:
    return Member(file.name, file.size, file.sha256)


def _contents(files: Sequence[Planned]) -> tuple[list[Planned], deque[Bytes]]:
    """Those that are still as they were when their digests were taken, and their bytes."""
    packed, contents = [], deque[Bytes]()
    for file in files:
        with suppress(OSError):
            fd = system.open_fd(file.path, os.O_RDONLY | system.NO_WAIT)
            try:
                data, now = os.read(fd, file.size), os.fstat(fd)
            finally:
                os.close(fd)
            if len(data) == file.size and identity_of(now) == identity_of(file.status):
                packed.append(file)
                contents.append(data)
    return packed, contents
