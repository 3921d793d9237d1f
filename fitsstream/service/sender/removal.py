"""Removing a source that the receiver has. In any doubt it stays."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from fitsstream.core.errors import FitsError, TransportError, os_errors
from fitsstream.live.folders.arrivals import without_waiting
from fitsstream.runtime.looped import offload
from fitsstream.runtime.system import has_writer
from fitsstream.service.receipts import log
from fitsstream.service.sender.digests import take_digests
from fitsstream.service.sender.outgoing import Changed, identity_of
from fitsstream.service.sender.planning import Outcome, Planned
from fitsstream.service.sender.remote import Remote
from fitsstream.transports.files import publish


def _is_removable(file: Planned, outcome: Outcome) -> bool:
    """Only if the receiver has stored all that came of it."""
    if outcome.how == "dropped":
        log.warning("%s: not removed, as the stages left nothing to send", file.path)
    elif any(each.status == "consumed" for each in outcome.receipts):
        log.warning("%s: not removed, as the receiver's stages left nothing to store", file.path)
    else:
        return outcome.error is None and bool(outcome.receipts)
    return False


class Remover:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._safe: set[tuple[str, str]] = set()

    async def remove(self, ended: Mapping[Planned, Outcome]) -> dict[Planned, FitsError]:
        """Gives the reason for each that the receiver has, and that stays even so."""
        files = [file for file, outcome in ended.items() if _is_removable(file, outcome)]
        # Times can be coarse, set back, or left alone by a write through a memory map.
        now = {file: Planned(file.path, file.name, file.status, is_found=True) for file in files}
        unread = await take_digests(list(now.values()))
        failures, doomed = dict[Planned, FitsError](), dict[Planned, Planned]()
        for file, again in now.items():
            try:
                if again in unread and not isinstance(unread[again], Changed):
                    if os.path.lexists(file.path):
                        raise unread[again]
                elif again.sha256 != file.sha256:
                    raise _changed(file)
                else:
                    await self._require_other_copy(file)
                    doomed[file] = again
            except FitsError as error:
                failures[file] = error
        return failures | await offload(_unlink_each, doomed)

    async def _require_other_copy(self, file: Planned) -> None:
        """If it lies in a receiver's folder, that may be the very one which says that it has it."""
        here, there = os.path.dirname(os.path.realpath(file.path)), os.path.dirname(file.name)
        if (here, there) in self._safe:
            return
        if any((each / ".fitsstream/version").exists() for each in Path(here, "x").parents):
            with (
                os_errors("write", here),
                tempfile.NamedTemporaryFile(dir=here, suffix=".tmp") as mark,
            ):
                url = self._remote.url(os.path.join(there, os.path.basename(mark.name)))
                reply = await self._remote.persist(lambda: self._remote.client.ask("HEAD", url, {}))
            if reply.status != 404:
                message = "not removed, as it may be the receiver's own copy"
                raise TransportError(message, source=file.path)
        self._safe.add((here, there))


def _changed(file: Planned) -> Changed:
    return Changed("not removed, as it has changed, or is open for writing", source=file.path)


def _unlink_each(files: dict[Planned, Planned]) -> dict[Planned, FitsError]:
    failures = {}
    for file, again in files.items():
        try:
            with os_errors("remove", file.path), suppress(FileNotFoundError):
                _unlink(again)
        except FitsError as error:
            failures[file] = error
    return failures


def _unlink(file: Planned) -> None:
    """It leaves its name before the last look, so that no newer file is removed in its place."""
    folder, name = os.path.split(file.path)
    mark = os.urandom(4).hex()
    os.rename(file.path, aside := os.path.join(folder, f".{name[:40]}.{mark}.sent"))
    is_same = False
    try:
        with open(aside, "rb", buffering=0, opener=without_waiting) as opened:
            status = os.fstat(fd := opened.fileno())
            is_same = identity_of(status) == identity_of(file.status)
            is_same = is_same and not has_writer(fd, status.st_dev)
    finally:
        if is_same:
            os.unlink(aside)
        elif not publish(aside, file.path):
            os.rename(aside, os.path.join(folder, f"{mark}-{name[-40:]}"))
    if not is_same:
        raise _changed(file)
