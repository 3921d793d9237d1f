"""A folder as a sink: one file for each FITS file, published as soon as it is whole."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing

from fitsstream.core.errors import StageError, TransportError, os_errors
from fitsstream.core.events import Event, FileEnd, FileStart
from fitsstream.pipeline.writer import EventSink, Writer
from fitsstream.stream.context import Context
from fitsstream.transports import endpoints
from fitsstream.transports.packing import strip_packing

_LONGEST_STEM = 200  # with a number and a suffix, this fits the 255 bytes of a file's name


def safe_stem(name: str | None) -> str:
    """The last part of a path, URL or label, without its suffixes, in harmless characters.

    It may be empty. It cannot leave a folder, hide, or pass for an option.
    """
    if name and endpoints.scheme_of(name):
        name = re.sub(r"(?<=//)[^/]*@|[?#].*", "", name)  # either may hold a secret
    last = strip_packing((name or "").rstrip("/").rpartition("/")[2])
    stem = re.sub(r"(?i)(?:\.(?:fits?|fts))?(?:\.fz)?$", "", last)
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", stem).strip("._-")[:_LONGEST_STEM]


class _Names:
    """Gives STEM, then STEM-2 and so on. Letter case is ignored, as some file systems do."""

    def __init__(self) -> None:
        # Only the count is kept, so an endless stream under one name takes no memory.
        self._counts: Counter[str] = Counter()

    def fresh(self, stem: str) -> str:
        key = stem.lower()
        while True:
            self._counts[key] += 1
            if (number := self._counts[key]) == 1 and not self._is_numbered(key):
                return stem
            if number > 1 and f"{key}-{number}" not in self._counts:
                return f"{stem}-{number}"

    def _is_numbered(self, key: str) -> bool:
        stem, _, number = key.rpartition("-")
        return number.isdecimal() and 2 <= int(number) <= self._counts[stem]


class _Folder:
    def __init__(self, path: str, context: Context, overwrite: bool) -> None:
        self.size = 0
        self.current = AsyncExitStack()
        self._path = path
        self._context = context
        self._overwrite = overwrite
        self._names = _Names()
        self._writer: Writer | None = None

    async def send(self, event: Event) -> None:
        if self._writer is None:
            if type(event) is not FileStart:
                found = type(event).__name__
                raise StageError(f"the output is not FITS: expected FileStart, found {found}")
            self._writer = await self._begin(event.name)
        await self._writer.send(event)
        if type(event) is FileEnd:
            writer, self._writer = self._writer, None
            await writer.finish()
            await writer.commit()
            await self.current.aclose()
            self.size += writer.size

    async def _begin(self, name: str | None) -> Writer:
        path = os.path.join(self._path, self._names.fresh(safe_stem(name) or "file") + ".fits")
        with os_errors("create the folder", self._path):
            os.makedirs(self._path, exist_ok=True)
        if os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path)):
            # The input chose this name, and must not reach what a link or a FIFO leads to.
            raise TransportError("the name is taken by something that is not a file", source=path)
        opening = endpoints.open_sink(path, self._context.runtime, self._overwrite)
        sink = await self.current.enter_async_context(opening)
        return self.current.enter_context(closing(Writer(sink, self._context.settings.limits)))

    async def finish(self) -> None:
        if self._writer is not None:
            await self._writer.finish()  # raises, since the file has not ended

    async def commit(self) -> None:
        """Each file was committed at its end."""

    async def cut(self) -> None:
        """A file that has not ended is never published."""


@asynccontextmanager
async def open_folder(path: str, context: Context, overwrite: bool) -> AsyncIterator[EventSink]:
    folder = _Folder(path, context, overwrite)
    async with folder.current:
        yield folder
