"""The digests of planned files. They come first, so that damaged bytes never get a name."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence

from fitsstream.core.errors import FitsError, os_errors
from fitsstream.live.folders.arrivals import stamp_of, without_waiting
from fitsstream.runtime.looped import offload
from fitsstream.runtime.system import has_writer
from fitsstream.service.sender.outgoing import Changed, OutgoingFile
from fitsstream.service.sender.planning import Planned
from fitsstream.transports.base import CHUNK


async def take_digests(group: Sequence[Planned]) -> dict[Planned, FitsError]:
    """Set `sha256` and `status` of each file. Gives the failures."""
    for file in group:
        file.sha256 = ""
    failures = await offload(_of_small, [each for each in group if each.size <= CHUNK])
    for file in group:
        if not file.sha256 and file not in failures:
            try:
                await _of_large(file)
            except FitsError as error:
                failures[file] = error
    return failures


def _of_small(files: Sequence[Planned]) -> dict[Planned, FitsError]:
    """All on one trip to a thread, which costs more than a small file's digest."""
    failures = {}
    for file in files:
        try:
            fd = _opened(file)
            try:
                with os_errors("read", file.path):
                    if file.size <= CHUNK and len(data := os.read(fd, file.size)) == file.size:
                        file.sha256 = hashlib.sha256(data).hexdigest()
            finally:
                os.close(fd)
        except FitsError as error:
            failures[file] = error
    return failures


async def _of_large(file: Planned) -> None:
    fd = _opened(file)
    try:
        outgoing = OutgoingFile(fd, file.path, file.status, None)
        sha256 = await outgoing.digest_of(file.size)
        outgoing.require_same()
        file.sha256 = sha256
    finally:
        os.close(fd)


def _opened(file: Planned) -> int:
    with os_errors("open", file.path):
        fd = without_waiting(file.path, os.O_RDONLY)
        try:
            file.status = os.fstat(fd)
            if file.stamp not in (None, stamp_of(file.status)):
                raise Changed("the file has changed since it was found", source=file.path)
            # Its first HDUs would look whole, and would have its name for ever.
            if file.is_found and has_writer(fd, file.status.st_dev):
                raise Changed("not sent, as it is still open for writing", source=file.path)
        except BaseException:
            os.close(fd)
            raise
    return fd
