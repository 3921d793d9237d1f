"""Which files a sender's sources stand for, and what each is to be called."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from fitsstream.core.errors import FitsError, os_errors
from fitsstream.interop.cfitsio.brackets import parse_name
from fitsstream.pipeline.extended_names import as_meant, is_extended_name
from fitsstream.pipeline.file_lists import UNFINISHED, Found, NoFiles, expanded, is_fits
from fitsstream.service.receipts import Receipt, log
from fitsstream.transports import endpoints
from fitsstream.transports.net.urls import parse_address
from fitsstream.transports.packing import packing_for, strip_packing


@dataclass(slots=True, eq=False)
class Planned:
    """A file on this machine, on its way."""

    path: str
    name: str
    """Its path in the remote folder."""
    status: os.stat_result
    """As it was when it was found, and then when its digest was taken."""
    is_found: bool = False
    """Whether a folder, a glob or a list brought it."""
    sha256: str = ""
    label: str = ""
    """What messages call it, if not by its path."""
    stamp: str | None = None
    """That with which a watch found it finished."""
    known: str | None = None
    """The digest of what a watch has sent under this name."""

    @property
    def size(self) -> int:
        return self.status.st_size


@dataclass(slots=True, eq=False)
class Stream:
    """Any other source, which can be read only once."""

    source: object
    name: str


class Outcome(NamedTuple):
    how: Literal["moved", "there", "dropped", "failed"]
    receipts: tuple[Receipt, ...] = ()
    """Stages may make several files of one."""
    error: FitsError | None = None


class Down(Exception):
    """No file can get through. The one that found out has been settled; the rest have not."""


Finish = Callable[[Planned | Stream, Outcome], object]


@dataclass(slots=True)
class Plan:
    items: list[Planned | Stream] = field(default_factory=list)
    failures: list[FitsError] = field(default_factory=list)


def is_folder(source: object) -> bool:
    return os.path.isdir(_path_of(source) or "")


def plan_for(sources: Iterable[object]) -> Plan:
    """This blocks. A folder or a file that cannot be read is a failure that stops no other."""
    plan = Plan()
    for source in sources:
        before = len(plan.items), len(plan.failures)
        try:
            folder = _path_of(source) if is_folder(source) else None
            found = expanded([source]) if folder is None else _walk(folder, "", plan.failures)
            plan.items += map(_item, found)
            if folder is not None and before == (len(plan.items), len(plan.failures)):
                raise NoFiles("the folder has no FITS file", source=folder)
        except FitsError as error:
            plan.failures.append(error)
    return plan


def _item(source: object) -> Planned | Stream:
    name, path = _own_name(source), _path_of(source)
    if path is not None and os.path.isfile(path):
        try:
            name = name or os.path.basename(path)
            return Planned(path, name, os.stat(path), isinstance(source, Found))
        except OSError:
            pass  # it has gone, as opening it will tell
    return Stream(source, name)


def _path_of(source: object) -> str | None:
    path = None if endpoints.scheme_of(source) else endpoints.location(source)
    return None if path == "-" else path


def _own_name(source: object) -> str:
    """What a file or a download is called. A stream has no name."""
    within = getattr(source, "within", None)
    if is_extended_name(source):
        return strip_packing(within or _own_name(as_meant(parse_name(str(source)).path)))
    if endpoints.scheme_of(source) in ("http", "https"):
        return parse_address(str(source)).path.rpartition("/")[2]
    path = _path_of(source) or ""
    return within or (os.path.basename(path) if os.path.isfile(path) else "")


def mind_packing(name: str, opening: bytes) -> None:
    """Warn if a name that the user chose promises what the first bytes do not keep."""
    if packing_for(name) and opening.startswith(b"SIMPLE"):
        message = "%s: the bytes are sent unpacked, whatever this name says; `pipe` would pack them"
        log.warning(message, name)


def leave_out(path: str, reason: str = "it is not FITS") -> None:
    log.warning("%s: not sent, as %s", path, reason)


def _walk(folder: str, within: str, failures: list[FitsError]) -> Iterator[Found]:
    """The files that `read` would take, in its order. All else is named."""
    try:
        with os_errors("list", folder), os.scandir(folder) as listed:
            entries = sorted(
                (e.name + "/" * e.is_dir(follow_symlinks=False), e.path) for e in listed
            )
    except FitsError as error:
        failures.append(error)
        return
    for name, path in entries:
        try:
            if name.startswith("."):
                leave_out(path, "it is hidden")
            elif name.endswith("/"):
                yield from _walk(path, within + name, failures)
            elif name.endswith(UNFINISHED):
                leave_out(path, "its name is that of an unfinished file")
            elif is_fits(path):
                file = Found(path)
                file.within = within + name
                yield file
            elif os.path.isdir(path):
                leave_out(path, "it is a link to a folder")
            else:
                leave_out(path)
        except FitsError as error:
            failures.append(error)
