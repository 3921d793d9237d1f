"""Events in, findings out, with no I/O of its own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from fitsstream.core.card import CARD
from fitsstream.core.errors import FormatError, TruncatedError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileStart,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
    SpecialRecords,
)
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.limits import Limits
from fitsstream.core.lookup import integer, text
from fitsstream.data.sumcheck import SumCheck
from fitsstream.verify.findings import Fault, Finding

if TYPE_CHECKING:
    from fitsstream.verify.fields import TableCheck
    from fitsstream.verify.heap import Store

_HDUS_KEPT = 10_000  # a file that never ends must not fill memory with the names of its HDUs
_FILL_SECTIONS = {Kind.GROUPS: "6.2", Kind.TABLE: "7.2.3", Kind.BINTABLE: "7.3.3"}


class Verifier:
    """Fed with every event of a stream, none skipped. Close it, for the sake of its spools.

    The rules are imported when they are first needed, which `checksums_only` never does.
    """

    def __init__(
        self, limits: Limits, spool: Callable[[], Store], checksums_only: bool = False
    ) -> None:
        self._limits = limits
        self._spool = spool
        self._all_rules = not checksums_only
        self._sums = SumCheck()
        self.name: str | None = None
        self._files = 0  # that have come under this name
        self._head: HeaderEvent | None = None
        self._table: TableCheck | None = None
        self._hdus: dict[tuple[object, ...], int] = {}

    def feed(self, event: Event) -> list[Finding]:
        """The findings that this event completes."""
        faults: list[Fault] = []
        if isinstance(event, (DataEvent, HeapEvent)):
            if self._table is not None:
                self._table.feed(event)
        elif isinstance(event, FileStart):
            self._next_file(event.name)
        elif isinstance(event, HeaderEvent):
            self._head = event
            faults += self._begin(event) if self._all_rules else []
        elif isinstance(event, HDUEnd) and self._all_rules:
            faults += self._end(event)
        elif isinstance(event, SpecialRecords) and self._all_rules:
            faults += [Fault(warning.code, warning.message) for warning in event.warnings]
        for stale in self._sums.feed(event):
            assert self._head is not None and isinstance(event, HDUEnd)
            keyword = stale.code.removeprefix("stale-").upper()
            card = _card_number(event.header or self._head.header, keyword)
            faults.append(Fault(stale.code, stale.message, keyword, card))
        return self._placed(faults) if faults else []

    def interrupted(self, error: FormatError) -> list[Finding]:
        """The findings about the rows so far, and the error that ended the stream as the last."""
        faults = self._table.finish(self._head.layout) if self._table and self._head else []
        code = "truncated" if isinstance(error, TruncatedError) else "unreadable"
        message = error.message + (f", at byte {error.offset}" if error.offset else "")
        last = Fault(code, message).finding(error.source, error.hdu)
        return [*self._placed(faults), last]

    def close(self) -> None:
        table, self._table = self._table, None
        if table is not None:
            table.close()

    def _next_file(self, name: str | None) -> None:
        self._files = self._files + 1 if name == self.name else 1
        self.name, self._head, self._hdus = name, None, {}

    def _placed(self, faults: list[Fault]) -> list[Finding]:
        source = self.name
        if self._files > 1:  # as the Parser has it
            source = f"{source or 'the stream'} (file {self._files})"
        index = self._head.index if self._head else None
        return [fault.finding(source, index) for fault in faults]

    def _begin(self, head: HeaderEvent) -> list[Fault]:
        if head.layout.kind in (Kind.TABLE, Kind.BINTABLE):
            from fitsstream.verify.fields import TableCheck

            with suppress(FormatError):  # TFIELDS is senseless, which a rule reports
                self._table = TableCheck(head, self._limits, self._spool)
        return [] if head.provisional else self._header(head.header, head.layout, head.index)

    def _end(self, end: HDUEnd) -> list[Fault]:
        assert self._head is not None
        layout, faults = self._head.layout, []
        if end.header is not None:
            layout = Layout.of(end.header)
            faults += self._header(end.header, layout, self._head.index)
        if self._table is not None:
            faults += self._table.finish(layout)
            self.close()
        if end.fill is not None:  # or a stage has replaced the fill that the Parser warned of
            for each in end.warnings:
                section = _FILL_SECTIONS.get(layout.kind, "") if each.code == "data-fill" else ""
                faults.append(Fault(each.code, each.message, section=section))
        return faults

    def _header(self, header: Header, layout: Layout, index: int) -> list[Fault]:
        from fitsstream.verify.headers import header_faults

        faults = header_faults(header, layout)
        if name := text(header, "EXTNAME"):
            versions = [integer(header, each) for each in ("EXTVER", "EXTLEVEL")]
            key = layout.xtension or "IMAGE", name, *(1 if n is None else n for n in versions)
            if key in self._hdus:
                message = f"HDU {self._hdus[key]} has the same type, EXTNAME, EXTVER and EXTLEVEL"
                card = _card_number(header, "EXTNAME")
                faults.append(Fault("duplicate-hdu", message, "EXTNAME", card))
            elif len(self._hdus) < _HDUS_KEPT:
                self._hdus[key] = index
        return faults


def _card_number(header: Header, keyword: str) -> int:
    before = header.cards[: header.keys().index(keyword)]
    return sum(len(card.to_bytes()) for card in before) // CARD + 1
