"""A folder as a sink: one file for each FITS file, published as soon as it is whole."""

from __future__ import annotations

import os
import re
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TypeAlias

from fitsstream.core.errors import FitsWarning, StageError, TransportError, UsageError, os_errors
from fitsstream.core.events import Event, FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.keywords.structure import is_structural
from fitsstream.pipeline.keeping import hidden_beside, placed, sync_files
from fitsstream.pipeline.naming import BadName, NameTemplate, Numbering, safe_stem
from fitsstream.pipeline.writer import EventSink, no_output
from fitsstream.stream.context import Context
from fitsstream.stream.custody import Attempt
from fitsstream.stream.parking import Parking
from fitsstream.transports.endpoints import is_store, location, scheme_of
from fitsstream.transports.packing import strip_packing

_OpenFile: TypeAlias = Callable[[str, Context, bool], AbstractAsyncContextManager[EventSink]]

_OWN_FIELDS = ("name", "number")
_REMEMBERED = 100_000  # names; a clash with an older one is met as a file that exists
_REMEMBERED_LIVE = 1000


class Folder:
    """A destination that gets one file for each FITS file. Nothing is made until it is used.

    Args:
        path: The folder, or a prefix in an object store.
        name: Names each file from its keywords, as in "{OBJECT}/{name}.fits". `{name}` is the stem
            of the source's name, and `{number}` counts the files. The default is the source's name.
    """

    def __init__(self, path: str | os.PathLike[str], *, name: str | None = None) -> None:
        self._path = location(path) or ""
        if self._path in ("", "-") or (scheme_of(path) and not is_store(path)):
            raise UsageError("names for files need a folder to put them in, or an object store")
        if not isinstance(name, str | None):
            raise UsageError(f"a template of names is given as text, not as {name!r}")
        self._template = None if name is None else NameTemplate(name)
        if formatted := re.search(r"\{[^{}]*[:!][^{}]*\}", name or ""):
            raise UsageError(
                f"{formatted[0]}: braces hold a keyword, name or number, and no format"
            )

    def _wants(self, path: str) -> bool:
        """Whether a file that has got this name is to be written."""
        return True

    def _stem(self, source: str | None) -> str:
        return safe_stem(source)


class _Filling:
    """The events of a file wait until its headers have given it a name."""

    def __init__(
        self, plan: Folder, context: Context, overwrite: bool, open_file: _OpenFile
    ) -> None:
        self.size = 0
        self.current = AsyncExitStack()
        self._plan = plan
        self._context = context
        self._overwrite = overwrite
        self._open_file = open_file
        self._numbering = Numbering()
        self._written: dict[str, str | None] = {}
        self._count = 0
        self._start: FileStart | None = None
        self._sink: EventSink | None = None
        self._waiting: Parking | None = None
        self._values: dict[str, object] = {}

    async def send(self, event: Event) -> None:
        if self._start is None:
            self._begin(event)
        if self._waiting is not None:
            self._notice(event)
            if None in self._values.values() and type(event) is not FileEnd:
                self._waiting.park(event)
                return
            await self._open(self._waiting)
        if self._sink is not None:
            await self._sink.send(event)
        if type(event) is FileEnd:
            await self._publish()

    def _begin(self, event: Event) -> None:
        if type(event) is not FileStart:
            found = type(event).__name__
            raise StageError(f"the output is not FITS: expected FileStart, found {found}")
        self._start, self._count = event, self._count + 1
        self._waiting = self.current.enter_context(Parking(self._context.settings.limits.spool))
        fields = self._plan._template.keywords if self._plan._template else ()
        self._values = dict.fromkeys(each for each in fields if each not in _OWN_FIELDS)

    def _notice(self, event: Event) -> None:
        """Each keyword's value is that of the first header to have one."""
        if isinstance(event, HeaderEvent | HDUEnd) and event.header is not None:
            early = isinstance(event, HeaderEvent) and event.provisional
            for keyword, value in self._values.items():
                if value is None and not (early and _may_be_late(keyword.upper())):
                    self._values[keyword] = _value(event.header, keyword)

    async def _open(self, waiting: Parking) -> None:
        self._waiting, name = None, self._name()
        path = os.path.join(self._plan._path, name)
        if self._plan._wants(path):
            opening = self._open_file(self._claim(name, path), self._context, self._overwrite)
            self._sink = await self.current.enter_async_context(opening)
            for event in waiting.events():
                await self._sink.send(event)
        waiting.close()

    def _name(self) -> str:
        assert self._start is not None
        stem, template, suffix = (
            self._plan._stem(self._start.name) or "file",
            self._plan._template,
            ".fits",
        )
        if template is not None:
            try:
                return template.fill(self._values, {"name": stem, "number": f"{self._count:04}"})
            except BadName as error:
                message = f"{error.message}, so the file is named after its source"
                self._context.warn(FitsWarning("name-template", message, self._start.name))
            suffix = _suffixes(template.text)
        return self._numbering.fresh(stem) + suffix

    def _claim(self, name: str, path: str) -> str:
        """Where to write the file of this name."""
        assert self._start is not None
        if self._plan._template is not None:
            if name in self._written:
                self._clash(path, self._written[name], self._start.name)
            self._written[name] = self._start.name
            if len(self._written) > _REMEMBERED:
                del self._written[next(iter(self._written))]
        if not is_store(path):
            make_way(self._plan._path, name)
        return path

    def _clash(self, path: str, earlier: str | None, later: str | None) -> None:
        both = f"two files of {later}" if earlier == later else f"{earlier} and {later}"
        if not self._overwrite:
            advice = "tell them apart with another keyword, {name} or {number}"
            raise TransportError(f"{both} would both get this name; {advice}", source=path)
        message = f"{both} both get this name, and the later replaces the earlier"
        self._context.warn(FitsWarning("same-name", message, path))

    async def _publish(self) -> None:
        sink, self._sink, self._start = self._sink, None, None
        if sink is not None:
            await self._commit(sink)
        await self.current.aclose()

    async def _commit(self, sink: EventSink) -> None:
        await sink.finish()
        await sink.commit()
        self.size += sink.size

    async def finish(self) -> None:
        if self._start is not None:
            raise StageError("the output is not FITS: the events end inside a file")

    async def commit(self) -> None:
        """Each file was committed at its end."""
        if not self._count:
            self._context.tell(no_output(self._plan._path))

    async def cut(self) -> None:
        """A file that has not ended is never published."""


class _Unattended(_Filling):
    """For a live source, which may give a file again, and which a clash of names must not stop."""

    def __init__(
        self, plan: Folder, context: Context, overwrite: bool, open_file: _OpenFile
    ) -> None:
        super().__init__(plan, context, overwrite, open_file)
        self._path = self._temporary = ""
        self._attempt: Attempt | None = None
        self._unsynced: list[str] = []
        self._next_numbers: dict[str, int] = {}
        self._is_numbering = not (overwrite or is_store(plan._path))

    def _claim(self, name: str, path: str) -> str:
        if not self._count % _REMEMBERED_LIVE:
            self._numbering, self._written, self._next_numbers = Numbering(), {}, {}
        if self._is_numbering:
            self._written.clear()
        self._path = super()._claim(name, path)
        custody, self._attempt = self._context.custody, None
        if self._is_numbering and custody and custody.attempt and not custody.is_merged:
            self._attempt = custody.attempt(self._start.name if self._start else None)
        if self._attempt or (self._is_numbering and os.path.lexists(path)):
            self._temporary = hidden_beside(path, _suffixes(name))
            self.current.callback(Path(self._temporary).unlink, missing_ok=True)
        return self._temporary or path

    async def _commit(self, sink: EventSink) -> None:
        await super()._commit(sink)
        path, temporary, self._temporary = self._path, self._temporary, ""
        if temporary and os.path.exists(temporary):
            numbered = temporary, *split_suffixes(path), self._next_numbers.get(path, 1)
            path, number = await self._context.runtime.offload(placed, *numbered, self._attempt)
            self._next_numbers[self._path] = number + 1
        if not is_store(path):
            self._unsynced.append(path)

    async def secure(self) -> bool:
        paths, self._unsynced = self._unsynced, []
        await self._context.runtime.offload(sync_files, paths)
        return True


def make_way(root: str, name: str) -> None:
    """Make the folders for a name that the input chose. It must not lead to a link or a FIFO."""
    path, inside = os.path.join(root, name), os.path.join(os.path.realpath(root), name)
    if os.path.realpath(path) != inside or (os.path.exists(path) and not os.path.isfile(path)):
        raise TransportError("the name is taken by something that is not a file", source=path)
    with os_errors("create the folder", folder := os.path.dirname(path)):
        os.makedirs(folder, exist_ok=True)


def split_suffixes(path: str) -> tuple[str, str]:
    """Where a number can go."""
    suffix = suffix if path.endswith(suffix := _suffixes(os.path.basename(path))) else ""
    return path.removesuffix(suffix), suffix


def _may_be_late(keyword: str) -> bool:
    return is_structural(keyword) or keyword in ("CHECKSUM", "DATASUM")


def _value(header: Header, keyword: str) -> object:
    value = header.get(keyword)
    return None if isinstance(value, str) and not value.strip() else value


def _suffixes(template: str) -> str:
    """Those that say how a file is written, such as .fits.gz or .csv."""
    plain = strip_packing(template)
    suffix = os.path.splitext("stem" + plain.rpartition("}")[2])[1]
    return {".fz": ".fits.fz", "": ".fits"}.get(suffix, suffix) + template[len(plain) :]


@asynccontextmanager
async def open_folder(
    plan: Folder, context: Context, overwrite: bool, open_file: _OpenFile
) -> AsyncIterator[EventSink]:
    context.folders.append(plan._path)
    folder = (_Unattended if context.custody else _Filling)(plan, context, overwrite, open_file)
    async with folder.current:
        yield folder
