"""Sharing out a sender's files and streams among several tasks, and keeping count."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import anyio

from fitsstream.core.errors import FitsError, TransportError, UsageError
from fitsstream.runtime.looped import first_error
from fitsstream.service.receipts import Receipt
from fitsstream.service.sender.outgoing import Pace
from fitsstream.service.sender.planning import Down, Outcome, Planned, Stream
from fitsstream.service.sender.streaming import Carrier
from fitsstream.service.sender.tally import Tally
from fitsstream.transports.base import CHUNK
from fitsstream.transports.net.urls import checked_token, parse_address, shown

if TYPE_CHECKING:
    from fitsstream.service.sender.mirroring import Mirror
    from fitsstream.service.sender.remote import Remote

_GROUP_FILES, _GROUP_BYTES = 256, 4 * CHUNK
_FEW = 8  # named files, which ask after themselves instead of having a folder listed

Item = Planned | Stream


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    """Those of `send`."""

    to: str
    parallel: int = 4
    rate: int | None = None
    token: str | None = None
    file_gap: float | None = None
    on_receipt: Callable[[Receipt], object] | None = None

    def __post_init__(self) -> None:
        if any(
            each is not None and each <= 0 for each in (self.parallel, self.rate, self.file_gap)
        ):
            raise UsageError("parallel, rate and file_gap must be above 0")


@asynccontextmanager
async def open_dispatch(options: Options, tally: Tally, is_named: bool) -> AsyncIterator[Dispatch]:
    """`is_named` says that the URL is that of a file."""
    if not (address := parse_address(options.to)).is_http:
        yield Dispatch(options, tally, None)
        return
    from fitsstream.service.sender.remote import Remote
    from fitsstream.transports.net.webclient import open_client

    token = None if options.token is None else checked_token(options.token)
    async with open_client(address, token) as client:
        yield Dispatch(options, tally, Remote(client, is_folder=not is_named))


class Dispatch:
    def __init__(self, options: Options, tally: Tally, remote: Remote | None) -> None:
        self._options, self._tally = options, tally
        self.failures: list[FitsError] = []
        """Those that are not the outcome of one item."""
        self._outcomes: dict[Item, Outcome] = {}
        pace = Pace(options.rate, tally.reach)
        self._carrier = Carrier(
            options.to, remote, pace, options.file_gap, self._announce, self.failures.append
        )
        self._mirror: Mirror | None = None
        if remote is not None:
            from fitsstream.service.sender import mirroring

            self._mirror = mirroring.Mirror(remote, pace)

    async def send(self, items: Sequence[Item]) -> dict[Item, Outcome]:
        """An item has no outcome if the receiver went down before its turn."""
        self._outcomes = {}
        files = [each for each in items if isinstance(each, Planned)]
        size = sum(each.size for each in files) if len(files) == len(items) else None
        self._tally.expect(len(items), size)
        if self._mirror is not None:
            is_many = len(files) > _FEW or any(each.is_found for each in files)
            await self._mirror.survey(files if is_many else [])
        groups, is_down = _in_groups(items, self._options.parallel), False

        async def work() -> None:
            nonlocal is_down
            while not is_down and (group := next(groups, None)):
                try:
                    await self._send_group(group)
                except Down:
                    is_down = True

        await together([work] * min(self._options.parallel, len(items)))
        if left := len(items) - len(self._outcomes):
            message = f"{left} more not tried, as no file gets through"
            self.failures.append(TransportError(message, source=shown(self._options.to)))
        return self._outcomes

    async def _send_group(self, group: list[Item]) -> None:
        files = [each for each in group if isinstance(each, Planned)]
        if files and self._mirror is not None:
            await self._mirror.send(files, self._finish)
            return
        for item in group:
            try:
                source = item.source if isinstance(item, Stream) else item.path
                receipt = await self._carrier.send(source, item.name)
            except FitsError as error:
                self._finish(item, Outcome("failed", error=error))
            else:
                self._finish(item, Outcome("moved", (receipt,) if receipt else ()))

    def _finish(self, item: Item, outcome: Outcome) -> None:
        self._outcomes[item] = outcome
        if isinstance(item, Stream):
            self._tally.end(outcome.how)
            return
        self._tally.end(outcome.how, 0 if outcome.how == "moved" else item.size)
        if outcome.how != "there" or not item.is_found:
            for receipt in outcome.receipts:
                self._announce(receipt)

    def _announce(self, receipt: Receipt) -> None:
        if self._options.on_receipt is not None:
            self._options.on_receipt(receipt)


def _in_groups(items: Sequence[Item], parallel: int) -> Iterator[list[Item]]:
    """Small files together, but never so many that a task has none. All else goes alone."""
    most = min(_GROUP_FILES, max(1, len(items) // parallel))
    group, size = list[Item](), 0
    for item in items:
        weight = item.size if isinstance(item, Planned) and item.size <= CHUNK else _GROUP_BYTES + 1
        if group and (len(group) >= most or size + weight > _GROUP_BYTES):
            yield group
            group, size = [], 0
        group.append(item)
        size += weight
    if group:
        yield group


async def together(jobs: list[Callable[[], Coroutine[Any, Any, None]]]) -> None:
    try:
        async with anyio.create_task_group() as group:
            for job in jobs:
                group.start_soon(job)
    except BaseExceptionGroup as errors:
        raise first_error(errors) from None
