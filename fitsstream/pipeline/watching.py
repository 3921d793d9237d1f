"""`watch`."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from fitsstream.core.arguments import WrongType, checked
from fitsstream.core.errors import UsageError
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.transports.endpoints import location


class Watched(NamedTuple):
    pattern: str
    poll: float | None
    record: str | None


@checked
def watch(
    folder: str | os.PathLike[str],
    *,
    poll: float | None = None,
    record: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Pipeline:
    """A pipeline of the files in a folder, and then of each new one once its writer has finished.

    Args:
        folder: A folder, which is watched at any depth, or a glob.
        poll: For a network mount: list the folder again and again, and take a file when it has
            not changed for this many seconds.
        record: The file that remembers what is done, for a restart. By default it is hidden in
            the folder that is written to; with another destination, nothing is remembered.
        options: Those of `read`, such as `idle`.
    """
    if (pattern := location(folder)) is None or (record is not None and not location(record)):
        raise WrongType("watch: the folder and the record are given as paths")
    if (poll is not None and not poll > 0) or isinstance(poll, bool):
        raise UsageError("poll is the seconds for which a file must lie still, above 0")
    return read(Watched(pattern, poll, location(record)), **options)
