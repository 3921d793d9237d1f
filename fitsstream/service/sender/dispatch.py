"""Sharing out a sender's files and streams among several tasks, and keeping count."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from typing import TYPE_CHECKING, Any

import anyio

from fitsstream.core.errors import FitsError, TransportError
from fitsstream.runtime import stopping
from fitsstream.runtime.looped import first_error, offload
from fitsstream.service.receipts import Receipt
from fitsstream.service.sender.filtered import Chain
from fitsstream.service.sender.options import Options
from fitsstream.service.sender.outgoing import Pace
from fitsstream.service.sender.planning import Down, Outcome, Planned, Stream
from fitsstream.service.sender.streaming import Carrier
from fitsstream.service.sender.tally import Tally
from fitsstream.stream.stage import Stage, settled
from fitsstream.transports.base import CHUNK
from fitsstream.transports.net.urls import checked_token, parse_address

if TYPE_CHECKING:
    from fitsstream.service.sender.mirroring import Mirror
    from fitsstream.service.sender.remote import Remote
    from fitsstream.service.sender.removal import Remover
    from fitsstream.service.sender.staging import StagedMirror

_GROUP_FILES, _GROUP_BYTES = 256, 4 * CHUNK
_FEW = 8  # named files, which ask after themselves instead of having a folder listed

Item = Planned | Stream


@asynccontextmanager
async def open_dispatch(options: Options, tally: Tally, is_named: bool) -> AsyncIterator[Dispatch]:
    """`is_named` says that the URL is that of a file."""
    stages = await offload(settled, Stage() if options.then is None else Stage() | options.then)
    chain = Chain(stages, options.strict, options.limits, options.on_warning)
    async with AsyncExitStack() as stack:
        remote = None
        if (address := parse_address(options.to)).is_http:
            from fitsstream.service.sender.remote import Remote
            from fitsstream.transports.net.webclient import open_client

            token = None if options.token is None else checked_token(options.token)
            client = await stack.enter_async_context(open_client(address, token))
            remote = Remote(client, is_folder=not is_named)
        yield Dispatch(options, tally, remote, chain, stack)


def _mirror_for(
    remote: Remote, pace: Pace, chain: Chain, stack: AsyncExitStack
) -> Mirror | StagedMirror:
    if not chain.stages._steps:
        from fitsstream.service.sender.mirroring import Mirror

        return Mirror(remote, pace)
    from fitsstream.service.sender.lineage import Lineage
    from fitsstream.service.sender.staging import StagedMirror

    return StagedMirror(remote, pace, chain, stack.enter_context(closing(Lineage())))


class Dispatch:
    def __init__(
        self,
        options: Options,
        tally: Tally,
        remote: Remote | None,
        chain: Chain,
        stack: AsyncExitStack,
    ) -> None:
        self._options, self._tally, self._remote = options, tally, remote
        self.refusals: list[FitsError] = []
        """Of single files in streams that went on."""
        self.trouble: FitsError | None = None
        """Why the last `send` found that no file gets through."""
        self._outcomes: dict[Item, Outcome] = {}
        pace: Pace = Pace(options.rate, lambda done: tally.reach(done, pace.spared))
        self._carrier = Carrier(
            options.to, remote, pace, chain, options.file_gap, self._announce, self.refusals.append
        )
        self._mirror = None if remote is None else _mirror_for(remote, pace, chain, stack)
        self._is_staged = bool(chain.stages._steps)
        self._remover: Remover | None = None
        if remote is not None and options.remove_sent:
            from fitsstream.service.sender import removal

            self._remover = removal.Remover(remote)

    async def knock(self) -> None:
        """Raise what waiting will not mend, such as a wrong token or certificate."""
        if self._remote is not None:
            await self._remote.require_welcome()

    def may_pass(self, file: Planned, error: FitsError) -> bool:
        """Whether it is the network's failure, and not the file's."""
        if self._remote is None and re.match("refused: (?!the receiver)", error.message):
            return False  # a bare socket has only words, and these are about the file
        return type(error) is TransportError and error.source != file.path

    async def send(self, items: Sequence[Item], may_be_there: bool) -> dict[Item, Outcome]:
        """An item has no outcome if there was `trouble`, or a signal, before its turn."""
        self._outcomes, self.trouble = {}, None
        files = [each for each in items if isinstance(each, Planned)]
        is_known = len(files) == len(items) and not self._is_staged
        self._tally.expect(len(items), sum(each.size for each in files) if is_known else None)
        # With no listing, only an upload of its own can tell that a file need not be sent.
        is_listed = may_be_there or len(files) > _FEW
        groups = _in_groups(items, self._options.parallel if is_listed else max(1, len(items)))

        async def work() -> None:
            while not self._must_end() and (group := next(groups, None)):
                try:
                    await self._send_group(group)
                except Down as down:
                    assert isinstance(down.__cause__, FitsError)
                    self.trouble = down.__cause__

        if self._mirror is not None:
            try:
                await self._mirror.survey(files if is_listed else [])
            except TransportError as error:
                self.trouble = error
        await together([work] * min(self._options.parallel, len(items)))
        return self._outcomes

    def _must_end(self) -> bool:
        return self.trouble is not None or (self._options.watch and stopping.is_asked())

    async def _send_group(self, group: list[Item]) -> None:
        files = [each for each in group if isinstance(each, Planned)]
        if files and self._mirror is not None:
            await self._send_files(self._mirror, files)
            return
        for item in group:
            try:
                source = item.source if isinstance(item, Stream) else item.path
                receipt = await self._carrier.send(source, item.name)
            except FitsError as error:
                self._finish(item, Outcome("failed", error=error))
                if self._options.watch and isinstance(item, Planned) and self.may_pass(item, error):
                    raise Down from error
            else:
                self._finish(item, Outcome("moved", (receipt,) if receipt else ()))

    async def _send_files(self, mirror: Mirror | StagedMirror, files: list[Planned]) -> None:
        down = None
        try:
            await mirror.send(files, self._finish)
        except Down as error:
            down = error
        if self._remover is not None:
            ended = {each: self._outcomes[each] for each in files if each in self._outcomes}
            for file, reason in (await self._remover.remove(ended)).items():
                self._tally.ends.update({ended[file].how: -1, "failed": 1})
                self._outcomes[file] = ended[file]._replace(how="failed", error=reason)
        if down is not None:
            raise down

    def _finish(self, item: Item, outcome: Outcome) -> None:
        self._outcomes[item] = outcome
        if isinstance(item, Stream):
            self._tally.end(outcome.how)
            return
        self._tally.end(outcome.how, 0 if outcome.how == "moved" else item.size)
        if outcome.how != "there" or not item.is_found or self._options.remove_sent:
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
