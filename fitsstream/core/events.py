"""The vocabulary that the Parser, the stages and the Serializer share.

    stream := file*
    file   := FileStart hdu* SpecialRecords* FileEnd
    hdu    := HeaderEvent DataEvent* HeapEvent* HDUEnd

Every input byte belongs to one event, so events that nobody touched are written back exactly.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

from fitsstream.core.errors import FitsWarning
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout


@dataclass(frozen=True, slots=True)
class FileStart:
    """Opens a file."""

    name: str | None = None
    """What the source calls this file: a path, a URL or a tape label."""


@dataclass(frozen=True, slots=True)
class HeaderEvent:
    """Opens an HDU. To change the header, edit a copy and yield `replace(event, header=copy)`."""

    header: Header
    index: int = 0
    """The HDU's place in its file; 0 is the primary."""
    offset: int = 0
    """Where the header started in the file it was read from."""
    _: KW_ONLY
    provisional: bool = False
    """Counts in the header are not known yet; `HDUEnd.header` will bring the final one."""
    warnings: tuple[FitsWarning, ...] = ()
    _known: tuple[bytes, Layout] | None = field(default=None, repr=False, compare=False)
    _picked: bool | None = field(default=None, repr=False, compare=False)
    """Whether it is the HDU that the source's name picks; None if no name has a say."""
    _time_tables: Any = field(default=None, repr=False, compare=False)
    """Good times that were fetched for the very next stage: see `stages/times/tables.py`."""

    @property
    def layout(self) -> Layout:
        """The structure that the header describes now, even if it was edited or replaced."""
        raw, known = self.header.to_bytes(), self._known
        if known is None or known[0] is not raw:
            known = raw, Layout.of(self.header)
            object.__setattr__(self, "_known", known)
        return known[1]


@dataclass(frozen=True, slots=True)
class DataEvent:
    """Some bytes of the array, the groups or the main table, cut anywhere."""

    data: memoryview
    offset: int = 0
    """Where these bytes lie in the HDU's data."""


@dataclass(frozen=True, slots=True)
class HeapEvent:
    """Some of the PCOUNT bytes after a binary table, all of them gap or all of them heap."""

    data: memoryview
    offset: int = 0
    """Where these bytes lie in the heap, as descriptors count; or in the gap, if `gap`."""
    gap: bool = False


@dataclass(frozen=True, slots=True)
class HDUEnd:
    """Closes an HDU."""

    fill: bytes | None = None
    """The bytes that completed the last record, as found; None asks for the standard's fill."""
    _: KW_ONLY
    header: Header | None = None
    """The final header of a provisional HDU, in as many records as the first."""
    warnings: tuple[FitsWarning, ...] = ()


@dataclass(frozen=True, slots=True)
class SpecialRecords:
    """A record after the last HDU (section 3.5), or less where the file ends in junk."""

    data: memoryview
    _: KW_ONLY
    warnings: tuple[FitsWarning, ...] = ()


@dataclass(frozen=True, slots=True)
class FileEnd:
    """Closes a file, which is then known to be whole."""


Event: TypeAlias = (
    FileStart | HeaderEvent | DataEvent | HeapEvent | HDUEnd | SpecialRecords | FileEnd
)
