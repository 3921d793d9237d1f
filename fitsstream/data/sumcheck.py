"""Checking CHECKSUM and DATASUM as the events go by (FITS 4.0 section 4.4.2.7)."""

from __future__ import annotations

import re

from fitsstream.core.checksum import MODULUS, fold, header_sum
from fitsstream.core.errors import FitsWarning
from fitsstream.core.events import DataEvent, Event, FileStart, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.core.lookup import integer, text
from fitsstream.data.checksum import DataSum


class SumCheck:
    """Fed with every event of a stream, none skipped. An HDU without the cards costs nothing."""

    def __init__(self) -> None:
        self._source: str | None = None
        self._head: HeaderEvent | None = None  # of the HDU that is being summed
        self._total = DataSum()

    def feed(self, event: Event) -> list[FitsWarning]:
        """The `stale-datasum` and `stale-checksum` warnings of the HDU that this event ends."""
        if isinstance(event, FileStart):
            self._source = event.name
        elif isinstance(event, HeaderEvent):
            wanted = event.provisional or has_sums(event.header)
            self._head, self._total = event if wanted else None, DataSum()
        elif self._head is not None and isinstance(event, DataEvent | HeapEvent):
            self._total.update(event.data)
        elif self._head is not None and isinstance(event, HDUEnd):
            head, self._head = self._head, None
            header, fill = event.header or head.header, event.fill or b""
            self._total.update(fill + Layout.of(header).fill[len(fill) :])
            return [
                FitsWarning(code, message, self._source, head.index, head.offset)
                for code, message in sum_faults(header, self._total.value)
            ]
        return []


def has_sums(header: Header) -> bool:
    """A blank value says that the sum is unknown."""
    return bool(text(header, "DATASUM") or text(header, "CHECKSUM"))


def sum_faults(header: Header, data_sum: int) -> list[tuple[str, str]]:
    """The code and message for each card that is untrue, given the sum of the data and fill."""
    faults = []
    stated = text(header, "DATASUM")
    if stated not in ("", str(data_sum)) and not _agrees(header, data_sum):
        faults.append(("stale-datasum", f"DATASUM is {stated}, but the data sums to {data_sum}"))
    total = fold(header_sum(header.to_bytes()) + data_sum)
    if total != MODULUS and text(header, "CHECKSUM"):
        faults.append(("stale-checksum", f"the HDU sums to {total}, where CHECKSUM promises -0"))
    return faults


def _agrees(header: Header, data_sum: int) -> bool:
    stated = text(header, "DATASUM")
    if integer(header, "DATASUM") == data_sum:
        return True
    return is_encoded(stated) and _decoded(stated) == data_sum % MODULUS


def is_encoded(datasum: str) -> bool:
    """Files of the 1990s spell DATASUM as CHECKSUM is spelt, with the sum in the 16 characters."""
    return re.fullmatch("[0-9A-Za-z]{16}", datasum) is not None


def _decoded(encoded: str) -> int:
    """What these 16 characters add to a sum, over 16 zeros; the inverse of appendix J's coding."""
    aligned = encoded[1:] + encoded[0]
    return int.from_bytes(bytes(code - ord("0") for code in aligned.encode())) % MODULUS
