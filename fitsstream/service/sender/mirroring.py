"""The way of files to a receiver: digest, compare with what it has, and deliver the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from fitsstream.core.errors import FitsError
from fitsstream.service.receipts import Receipt
from fitsstream.service.sender.delivery import deliver
from fitsstream.service.sender.digests import take_digests
from fitsstream.service.sender.entries import Entry
from fitsstream.service.sender.holdings import holdings
from fitsstream.service.sender.outgoing import Pace
from fitsstream.service.sender.planning import Finish, Outcome, Planned
from fitsstream.service.sender.remote import Remote
from fitsstream.service.sender.tus_client import Conflict


class Mirror:
    """Sends files as they are."""

    def __init__(self, remote: Remote, pace: Pace) -> None:
        self._remote, self._pace = remote, pace
        self._held: Mapping[str, Entry] = {}

    async def survey(self, files: Sequence[Planned]) -> None:
        """Learn which of these the receiver has. With none, forget what was learnt."""
        self._held = await holdings(self._remote, {each.name for each in files})

    async def send(self, group: Sequence[Planned], finish: Finish) -> None:
        wanted = []
        for file in await digested(group, finish):
            if (entry := self._held.get(file.name)) is None:
                wanted.append(file)
            elif entry.is_from(file.sha256):
                finish(file, Outcome("there", (self._receipt(entry, file, file.sha256),)))
            else:
                finish(file, Outcome("failed", error=differs(file)))

        def settle(file: Planned, result: Receipt | FitsError) -> None:
            if isinstance(result, Receipt):
                finish(file, Outcome("moved", (result,)))
            else:
                finish(file, Outcome("failed", error=result))

        await deliver(self._remote, wanted, self._pace, settle)

    def _receipt(self, entry: Entry, file: Planned, sha256: str) -> Receipt:
        return entry.receipt(self._remote.folder + file.name, file.size, sha256)


async def digested(group: Sequence[Planned], finish: Finish) -> list[Planned]:
    """Those files that can be read, and that this run has not sent already."""
    failures, left = await take_digests(group), []
    for file in group:
        if file in failures:
            finish(file, Outcome("failed", error=failures[file]))
        elif file.sha256 == file.known:
            finish(file, Outcome("there"))
        else:
            left.append(file)
    return left


def differs(file: Planned) -> Conflict:
    message = f"not sent: at the receiver, {file.name} exists, with other bytes"
    return Conflict(message, source=file.label or file.path)
