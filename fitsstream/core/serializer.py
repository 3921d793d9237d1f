"""Events in, bytes out.

The Serializer follows the grammar of `fitsstream.core.events` and counts every byte against its
header, so a faulty stage gets a StageError and never a corrupt file.
"""

from __future__ import annotations

from collections.abc import Callable

from fitsstream.core.errors import FormatError, StageError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
    FileStart,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.header import Header, padding
from fitsstream.core.layout import Layout

_MAY_FOLLOW: dict[type, tuple[type, ...]] = {
    FileStart: (HeaderEvent,),
    HeaderEvent: (DataEvent, HeapEvent, HDUEnd),
    DataEvent: (DataEvent, HeapEvent, HDUEnd),
    HeapEvent: (HeapEvent, HDUEnd),
    HDUEnd: (HeaderEvent, SpecialRecords, FileEnd),
    SpecialRecords: (SpecialRecords, FileEnd),
    FileEnd: (FileStart,),
}


class Serializer:
    """Turns events back into FITS, with no I/O of its own.

    A provisional header is given out as it stands. When its HDU ends, `patch(offset, raw)` is
    called with the final header and its offset in the output. Without `patch`, provisional
    headers are refused.
    """

    def __init__(self, patch: Callable[[int, bytes], object] | None = None) -> None:
        self._patch = patch
        self._last: type = FileEnd
        self._written = 0
        self._owed = b""  # fill that the input lacked, due if anything follows
        self._index = -1
        self._layout: Layout | None = None
        self._provisional: tuple[int, int] | None = None  # the header's offset and size
        self._data = self._heap = 0

    def feed(self, event: Event) -> bytes | memoryview:
        """The bytes of this event, which may be none. Data is passed on without a copy."""
        kind = type(event)
        if kind not in _MAY_FOLLOW[self._last]:
            expected = " or ".join(each.__name__ for each in _MAY_FOLLOW[self._last])
            raise self._fault(f"expected {expected}, found {kind.__name__}")
        self._last = kind
        out: bytes | memoryview = b""
        if type(event) is DataEvent or type(event) is HeapEvent:
            out = self._payload(event)
        elif type(event) is HeaderEvent:
            out = self._header(event)
        elif type(event) is HDUEnd:
            out = self._end(event)
        elif isinstance(event, SpecialRecords):
            out = self._owed + bytes(event.data)
            self._owed = bytes(padding(self._written + len(out)))
        elif isinstance(event, FileStart):
            self._index = -1
        self._written += len(out)
        return out

    def close(self) -> None:
        """Say that there are no more events. Raises if they stopped inside a file."""
        if self._last is not FileEnd:
            raise self._fault(f"the events stop after {self._last.__name__}, before FileEnd")

    def _fault(self, message: str) -> StageError:
        hdu = self._index if self._index >= 0 else None
        return StageError(f"the output is not FITS: {message}", hdu=hdu, offset=self._written)

    def _layout_of(self, header: Header, event: HeaderEvent | None = None) -> Layout:
        first = b"XTENSION" if self._index else b"SIMPLE"
        if not header.to_bytes().startswith(first):
            raise self._fault(f"the header must start with {first.decode()}")
        try:
            return event.layout if event else Layout.of(header)
        except FormatError as error:
            raise self._fault(error.message) from None

    def _header(self, event: HeaderEvent) -> bytes:
        self._index += 1
        self._layout = self._layout_of(event.header, event)
        self._data = self._heap = 0
        raw, owed, self._owed = event.header.to_bytes(), self._owed, b""
        self._provisional = (self._written + len(owed), len(raw)) if event.provisional else None
        if event.provisional and self._patch is None:
            raise self._fault("a provisional header needs a Serializer that can patch")
        return owed + raw

    def _payload(self, event: DataEvent | HeapEvent) -> memoryview:
        try:
            view = memoryview(event.data)
            view = view.cast("B") if view.nbytes else memoryview(b"")
        except TypeError as error:
            raise self._fault(f"data must be contiguous bytes ({error})") from None
        if isinstance(event, DataEvent):
            self._data += len(view)
        else:
            self._heap += len(view)
        layout = self._layout
        assert layout is not None
        if not self._provisional and (
            self._data > layout.data_size or self._heap > layout.heap_size
        ):
            raise self._miscounted(layout)
        return view

    def _miscounted(self, layout: Layout) -> StageError:
        return self._fault(
            f"the header promises {layout.data_size} data bytes and {layout.heap_size} heap "
            f"bytes, but {self._data} and {self._heap} came"
        )

    def _end(self, event: HDUEnd) -> bytes:
        if (event.header is None) != (self._provisional is None):
            raise self._fault(
                "HDUEnd must bring a final header if, and only if, it was provisional"
            )
        layout = self._layout if event.header is None else self._layout_of(event.header)
        assert layout is not None
        if (self._data, self._heap) != (layout.data_size, layout.heap_size):
            raise self._miscounted(layout)
        if self._provisional and self._patch and event.header is not None:
            (offset, size), final = self._provisional, event.header.to_bytes()
            if len(final) != size:
                raise self._fault(f"a provisional header of {size} bytes ends as {len(final)}")
            self._patch(offset, final)
        standard = layout.fill
        if event.fill is None or len(event.fill) > len(standard):
            return standard
        self._owed = standard[len(event.fill) :]
        return event.fill
