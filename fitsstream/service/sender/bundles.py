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
_LEAST_AFTER_HARM = 1 << 17
_FOR_GOOD = (400, 409, 413, 422)  # statuses that another try would get too


class Bundles:
    """The bundles of one group of files, one after another."""

    def __init__(self, remote: Remote, pace: Pace, settle: Settle) -> None:
        self._remote, self._pace, self._settle = remote, pace, settle
        self._retries = Retries(remote.client.address, log.warning)
        self._waiting: deque[Planned] = deque()
        self._alone: list[Planned] = []
        self._offered = 0
        self._most = bundle.MOST_BYTES  # less, for as long as larger ones come to harm
        self._spent = self._settled = 0  # bytes of the request under way, and files in all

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
                self._settle(self._waiting[0], last)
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
        contents = await offload(_contents, files)
        answers = await self._post(contents) if contents else []
        self._alone += [file for file in files if file not in contents]
        pairs = [*zip(contents, answers, strict=True)]
        untried = [file for file, answer in pairs if answer is None]
        self._waiting.extendleft(reversed(untried))
        unsettled = [file for file, answer in pairs if answer and not self._judge(file, answer)]
        self._alone += unsettled
        if taken_back := sum(file.size for file in (*untried, *unsettled)) * bool(self._spent):
            self._pace.advance(-taken_back)

    async def _post(self, contents: dict[Planned, bytes]) -> list[Answer | None]:
        head = bundle.list_of([*map(_member, contents)])
        data = memoryview(b"".join([head, *contents.values()]))
        try:
            status, answers = await self._exchange(head, data, len(contents))
            if status == 413:  # from a proxy, since the receiver's offer has been kept to
                limit = self._remote.largest_body or len(data)
                self._remote.largest_body = min(limit, 1 << (len(data) - 1).bit_length() - 1)
                self._forget()
                return [None] * len(contents)
            if answers is None or not any(answers):
                raise Break("the reply to a bundle is of no use", source=self._remote.client.name)
        except BaseException:
            self._forget()
            raise
        self._most = min(2 * self._most, bundle.MOST_BYTES)
        self._settled += sum(each is not None for each in answers)
        self._retries.reached(self._settled)
        return answers

    def _forget(self) -> None:
        self._pace.advance(-self._spent)
        self._spent = 0

    async def _exchange(
        self, head: bytes, data: memoryview, count: int
    ) -> tuple[int, list[Answer | None] | None]:
        headers = {"Content-Type": bundle.MEDIA_TYPE, "Content-Length": str(len(data))}
        headers[bundle.LIST_HEADER] = hashlib.sha256(head).hexdigest()
        self._spent = sent = 0

        async def pull() -> Bytes:
            nonlocal sent
            if piece := data[sent : sent + self._pace.piece]:
                await self._pace.spend(len(piece))
                sent += len(piece)
                before, self._spent = self._spent, max(0, sent - len(head))
                self._pace.advance(self._spent - before)
            return piece

        client, body = self._remote.client, bytearray()
        reply = await client.start("POST", self._remote.url(), headers, Body(pull))
        if reply.status != 200:
            await reply.take_text()
            if reply.status == 413:
                return 413, None
            error = reply.failure()
            is_harm = reply.status == bundle.DAMAGED
            raise Break(error.message, source=client.name) if is_harm else error
        try:
            while len(body) <= _REPLY_BYTES and (chunk := await reply.read()):
                body += chunk
        finally:
            await reply.aclose()
        return 200, bundle.answers_in(bytes(body), count)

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


def _contents(files: Sequence[Planned]) -> dict[Planned, bytes]:
    """Of those that are still as they were when their digests were taken."""
    contents = {}
    for file in files:
        with suppress(OSError):
            fd = os.open(file.path, os.O_RDONLY | os.O_NONBLOCK)
            try:
                data, now = os.read(fd, file.size), os.fstat(fd)
            finally:
                os.close(fd)
            if len(data) == file.size and identity_of(now) == identity_of(file.status):
                contents[file] = data
    return contents
