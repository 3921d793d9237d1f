"""Taking a group of files to the receiver."""

from __future__ import annotations

from collections.abc import Sequence

from fitsstream.core.errors import FitsError, TransportError, os_errors
from fitsstream.service.receipts import Receipt
from fitsstream.service.sender.bundles import Bundles, Settle
from fitsstream.service.sender.outgoing import Changed, OutgoingFile, Pace
from fitsstream.service.sender.planning import Down, Planned
from fitsstream.service.sender.remote import Remote
from fitsstream.service.sender.tus_client import Conflict, Transfer


async def deliver(remote: Remote, group: Sequence[Planned], pace: Pace, settle: Settle) -> None:
    """Settle each file once, with a failure or with a receipt that accepts its `sha256`."""
    if len(group) > 1:
        group = await Bundles(remote, pace, settle).send(group)
    for file in group:
        try:
            receipt = await upload(remote, file, pace)
        except FitsError as error:
            settle(file, error)
            if may_pass(error) and await remote.is_down():
                raise Down from error
        else:
            settle(file, receipt)


def may_pass(error: FitsError) -> bool:
    """Whether the same file may fare better later."""
    return isinstance(error, TransportError) and not isinstance(error, Conflict | Changed)


async def upload(remote: Remote, file: Planned, pace: Pace) -> Receipt:
    with os_errors("open", file.path):
        handle = open(file.path, "rb", buffering=0)  # noqa: SIM115
    with handle:
        outgoing = OutgoingFile(handle.fileno(), file.label or file.path, file.status, file.sha256)
        outgoing.require_same()
        return await Transfer(remote, outgoing, file.name, pace).run()
