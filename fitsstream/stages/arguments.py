"""The arguments that several stages take: text, lists and files."""

from __future__ import annotations

import stat
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from fitsstream.core.errors import UsageError
from fitsstream.keywords.selector import HDUNames, parse_hdus
from fitsstream.stream.stage import Late, Stage
from fitsstream.transports.endpoints import location
from fitsstream.transports.files import file_type


def require_text(given: object, what: str) -> str:
    if not isinstance(given, str):
        raise UsageError(f"{what} is given as text, not as {type(given).__name__}")
    return given


def listed(given: Iterable[str | Iterable[str]], stage: str) -> list[str]:
    """A stage's arguments, each of which is text or a list of texts."""
    groups = [each if isinstance(each, list | tuple) else [each] for each in given]
    return [require_text(each, f"a name for {stage}") for group in groups for each in group]


def read_later(source: object, read: Callable[..., Any], *args: Any) -> Any:
    """`read(*args)` when the stage runs; or now, if its source can be read only once."""
    path = location(source)
    lasting = path not in (None, "-") and file_type(path or "") in (None, stat.S_IFREG)
    return Late(read, *args) if lasting else read(*args)


def with_good_times(
    texts: Sequence[str | Late], hdu: HDUNames | None, first: bool = False
) -> Stage:
    """The stage to put before one whose expressions may call `gtifilter` or its kin.

    `first` says that no earlier stage has changed the file's good times.
    """
    if not any(isinstance(each, Late) or "gti" in each.lower() for each in texts):
        return Stage()
    from fitsstream.stages.times.calls import good_times

    return good_times(() if hdu is None else parse_hdus(hdu), first, *texts)
