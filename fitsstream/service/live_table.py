"""A table on disk that is valid FITS at every moment while it grows.

A flush first raises the table's PCOUNT over the bytes that it is about to write, so that readers
take them for unused heap. It writes and syncs them, and then makes them count with one small write,
which puts PCOUNT back. With it goes the new NAXIS2. A heap must follow the last row, so a table
that has one gains an extension instead, which comes to light as the PCOUNT before it shrinks.
"""

from __future__ import annotations

import glob
import math
import os
import re
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from time import monotonic
from typing import Any, Self

from fitsstream.core.arguments import checked
from fitsstream.core.card import CARD, Card
from fitsstream.core.errors import StageError, UsageError, os_errors
from fitsstream.core.events import FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import RECORD, Header, find_end, padding
from fitsstream.core.layout import Layout
from fitsstream.core.limits import Limits
from fitsstream.core.serializer import Serializer
from fitsstream.data.batch import Rows
from fitsstream.data.encode import encode_batch, named_columns, table_header
from fitsstream.data.schema import Schema
from fitsstream.hdu.arrays import spelled_unit
from fitsstream.hdu.tables.plans import own_units
from fitsstream.hdu.tables.writer import TableWriter
from fitsstream.keywords.recasting import empty_primary
from fitsstream.keywords.values import add_keywords
from fitsstream.runtime import system
from fitsstream.runtime.system import write_at
from fitsstream.transports.base import CHUNK
from fitsstream.transports.files import publish
from fitsstream.transports.growing_tables import FINISHED, GROWING
from fitsstream.transports.packing import packing_for

_NAXIS2 = 4 * CARD  # its place in a table's header, with PCOUNT next


class _File:
    """One file of the series. It has its name only once it has valid contents."""

    def __init__(self, pattern: Path, table: bytes) -> None:
        self.size = len(GROWING) + len(table)
        self.extensions = 1
        self._note_last(len(GROWING), table)
        hidden = pattern.with_name(f".{pattern.name[:40]}.{os.urandom(6).hex()}.part")
        self._fd = system.open_fd(hidden, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        try:
            write_at(self._fd, GROWING + table, 0)
            system.sync(self._fd)
            if not system.MOVES_OPEN_FILES:
                fd, self._fd = self._fd, -1
                os.close(fd)
            while not publish(str(hidden), str(path := _next_path(pattern))):
                pass
            if self._fd < 0:
                self._fd = system.open_fd(path, os.O_WRONLY)
            system.sync_path(path.parent)
        except BaseException:
            if self._fd >= 0:
                os.close(self._fd)
            hidden.unlink(missing_ok=True)
            raise
        self.path = path

    def _note_last(self, offset: int, table: bytes) -> None:
        header_size = (end := find_end(table) + CARD) + padding(end)
        layout = Layout.of(Header.from_bytes(table[:header_size]))
        self._counts_at, self._rows, self._pcount = offset + _NAXIS2, layout.axes[1], layout.pcount
        self.end = offset + header_size + layout.size
        """Of the bytes that count, without fill."""

    def add_rows(self, data: bytes, count: int) -> None:
        self._extend(data + bytes(padding(self.end + len(data))), self.end, self._rows + count)
        self.end += len(data)

    def add_extension(self, table: bytes) -> None:
        self._extend(table, offset := self.size, self._rows)
        self._note_last(offset, table)
        self.extensions += 1

    def _extend(self, data: bytes, offset: int, rows: int) -> None:
        """A failure leaves the file as it was."""
        size = offset + len(data)
        try:
            if size > self.size:
                os.ftruncate(self._fd, size)  # readers pass over the zeros
                system.sync(self._fd)
            self._state(self._rows, self._pcount + size - self.end)
            write_at(self._fd, data, offset)
            system.sync(self._fd)
        except BaseException:
            with suppress(OSError):
                self._state(self._rows, self._pcount)
            with suppress(OSError):
                os.ftruncate(self._fd, self.end)
                os.ftruncate(self._fd, self.size)
            raise
        self._state(rows, self._pcount)
        system.sync(self._fd)
        self.size, self._rows = size, rows

    def _state(self, rows: int, pcount: int) -> None:
        cards = Card("NAXIS2", rows).to_bytes() + Card("PCOUNT", pcount).to_bytes()
        write_at(self._fd, cards, self._counts_at)

    def close(self) -> None:
        with suppress(OSError):  # the rows are safe either way
            write_at(self._fd, FINISHED, 0)
        os.close(self._fd)


def _next_path(pattern: Path) -> Path:
    numbered = re.compile(rf"{re.escape(pattern.stem)}-(\d+){re.escape(pattern.suffix)}")
    others = pattern.parent.glob(f"{glob.escape(pattern.stem)}-*")
    taken = [int(match[1]) for each in others if (match := numbered.fullmatch(each.name))]
    return pattern.with_stem(f"{pattern.stem}-{max(taken, default=0) + 1:06}")


class LiveTable:
    """Appends batches to a series of files, each a binary table. Its calls block.

    Args:
        path: `hk.fits` gives hk-000001.fits and so on, numbered on from any that are there.
        name: The table's EXTNAME.
        header: Further keywords for the table.
        units: TUNITn, by column name. Otherwise those that the first batch has.
        formats: TFORMn, by column name. Otherwise the first batch decides.
        max_size: Start a new file rather than go past this many bytes.
        max_seconds: Start a new file for rows that come this long after the first of the last.
        on_finished: Called with the path of each file when no more will be added to it.
    """

    @checked
    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        name: str | None = None,
        header: Header | Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        formats: Mapping[str, str] | None = None,
        max_size: int | None = None,
        max_seconds: float | None = None,
        on_finished: Callable[[Path], object] | None = None,
    ) -> None:
        if packing_for(os.fspath(path)):
            raise UsageError("a live table is changed in place, so it cannot be packed")
        if any(each is not None and each <= 0 for each in (max_size, max_seconds)):
            raise UsageError("max_size and max_seconds must be above 0")
        self._pattern = Path(path)
        self._name, self._keywords, self._formats = name, header, formats
        self._units = units or {}
        self._own_units: dict[str, str] = {}
        self._max_size = max_size or math.inf
        self._max_seconds = max_seconds or math.inf
        self._on_finished = on_finished
        self._table: tuple[Header, Schema] | None = None
        self._file: _File | None = None
        self._waiting: list[Rows] = []
        self._waiting_bytes = 0
        self._since: float | None = None  # when the first row of the current file came
        self._closed = False

    @property
    def path(self) -> Path | None:
        """The file that is growing, if one has been started."""
        return None if self._file is None else self._file.path

    def append(self, batch: Any) -> None:
        """Add a mapping of columns, a structured array or a `Batch`. A MiB of them is flushed."""
        if self._closed:
            raise UsageError("the live table is closed")
        if self._table is None:
            self._own_units = own_units(batch)
            units = self._own_units | {key: spelled_unit(x) for key, x in self._units.items()}
            header = table_header(named_columns(batch), self._formats, units)
            if self._name:
                header["EXTNAME"] = self._name
            self._table = add_keywords(header, self._keywords), Schema.of(header)
        rows = encode_batch(self._table[1], batch, rounded=self._formats or ())
        for name, unit in own_units(batch).items():
            if unit and (first := self._own_units.get(name)) and unit != first:
                raise StageError(f"{name} is in {unit}, but the first batch had it in {first}")
        if self._is_due():
            self.flush()
        if len(rows):
            self._since = self._since or monotonic()
            self._waiting.append(rows)
            self._waiting_bytes += rows.data.size + rows.heap.size
        if self._waiting_bytes >= CHUNK:
            self.flush()

    def flush(self) -> None:
        """Make every row so far part of a valid file, and safe from a kill or a power cut."""
        with os_errors("write", str(self.path or self._pattern)):
            while self._waiting:
                rows = Rows.joined(self._waiting)
                done = self._add_extension(rows) if rows.spans else self._add_rows(rows)
                self._waiting = [rows.take(slice(done, None))] if done < len(rows) else []
                if self._waiting:
                    self._finish()
                    self._since = monotonic()
        self._waiting_bytes = 0
        if self._is_due():
            self._finish()

    def _is_due(self) -> bool:
        return self._since is not None and monotonic() - self._since >= self._max_seconds

    def _add_rows(self, rows: Rows) -> int:
        """Write as many as the file has room for, and at least one to a file."""
        assert self._table is not None
        header, schema = self._table
        file, count = self._file, len(rows)
        if schema.width and math.isfinite(self._max_size):
            end = file.end if file else len(GROWING) + len(header.to_bytes())
            room = int(self._max_size) // RECORD * RECORD - end
            count = min(count, max(room // schema.width, int(file is None)))
        if file is None:
            self._file = _File(self._pattern, _extension(header.copy(), rows.take(slice(count))))
        elif count:
            file.add_rows(rows.data[:count].tobytes(), count)
        return count

    def _add_extension(self, rows: Rows) -> int:
        """Write all the rows; or none, if they belong in the next file."""
        assert self._table is not None
        file, header = self._file, self._table[0].copy()
        header["EXTVER"] = file.extensions + 1 if file else 1
        table = _extension(header, rows)
        if file is None:
            self._file = _File(self._pattern, table)
        elif file.size + len(table) > self._max_size:
            return 0
        else:
            file.add_extension(table)
        return len(rows)

    def _finish(self) -> None:
        file, self._file, self._since = self._file, None, None
        if file is not None:
            file.close()
            if self._on_finished is not None:
                self._on_finished(file.path)

    def close(self) -> None:
        """Flush, and finish the last file."""
        self._closed = True
        try:
            self.flush()
        finally:
            self._finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _extension(header: Header, rows: Rows) -> bytes:
    serializer = Serializer()
    for event in (FileStart(), HeaderEvent(empty_primary()), HDUEnd()):
        serializer.feed(event)
    with closing(TableWriter(header, Limits(), len(rows))) as writer:
        events = [*writer.start(), *writer.add(rows), *writer.finish()]
    return b"".join(map(serializer.feed, events))
