"""What a stage yields in place of one HDU, as events that fit where they fall in the file."""

from __future__ import annotations

from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial

from fitsstream.core.checksum import reseal
from fitsstream.core.errors import StageError
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind, Layout
from fitsstream.core.lookup import declare_long_strings
from fitsstream.hdu.arrays import Image, Table, layout_of, pieces_of
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.grids import Derivation
from fitsstream.hdu.view import HDU, AsyncHDU
from fitsstream.keywords.recasting import (
    as_extension,
    as_primary,
    for_another_kind,
    without_data,
)
from fitsstream.keywords.structure import is_structural
from fitsstream.keywords.values import repeat_edits, with_late_values
from fitsstream.runtime.partner import Partner, Stepped
from fitsstream.stream.event_stream import Events


class Replacement:
    """The output for one HDU."""

    def __init__(self, given: GivenHDU, partner: Partner, stage: str) -> None:
        self._given = given
        self._stored = given._stored
        self._partner = partner
        self._stage = stage
        self._early = given._input.header if given._input.head.provisional else None
        self._primary_is_due = self._stored.head.index == 0

    async def events(self, items: AsyncIterator[object]) -> Events:
        offset, given, used = self._stored.head.offset, self._given, None
        async for item in items:
            if given._is_guarded and not isinstance(item, DataEvent | HeapEvent):
                used = (given._copy or given._input.header).copy()
            if type(item) is DataEvent or type(item) is HeapEvent:
                yield item
            elif isinstance(item, HeaderEvent | HDUEnd):
                self._primary_is_due = False
                yield self._finished(item, offset)
            elif isinstance(item, Image | Table):
                async for event in (built := self._stored.own(self._built(item))):
                    yield self._finished(event, offset)
                await self._stored.release(built)  # a stage may yield thousands
            elif isinstance(item, HDU | AsyncHDU) and item._stored is self._stored:
                async for event in self._stored.own(self._passed()):
                    yield event
            else:
                found = "another HDU" if isinstance(item, HDU | AsyncHDU) else type(item).__name__
                raise StageError(
                    f"{self._stage} yielded {found}, not an Image, a Table or the HDU it was given"
                )
        if unused := ", ".join(given._unused_edits(used)):
            given.warn(
                "late-edit", f"{self._stage} set {unused} after its yield, which is too late"
            )
        for event in self._bare_primary():
            yield event

    def _bare_primary(self) -> list[Event]:
        """A file needs a primary, so one that goes keeps its header, as with `drop`."""
        due, self._primary_is_due = self._primary_is_due, False
        if not due:
            return []
        header = self._given.header.copy()
        if "EXTEND" not in header or self._stored.layout.axes:
            return [HeaderEvent(without_data(header)), HDUEnd()]
        return [HeaderEvent(header), HDUEnd()]

    def _finished(self, event: Event, offset: int) -> Event:
        if isinstance(event, HeaderEvent):
            event = replace(event, offset=offset, _picked=self._stored.head._picked)
        if self._early is not None and isinstance(event, HeaderEvent | HDUEnd) and event.header:
            final = self._given._input.final_header
            event = replace(event, header=with_late_values(event.header, self._early, final))
        return event

    async def _passed(self) -> Events:
        given, stored = self._given, self._stored
        if stored.touched:
            raise StageError(
                f"{self._stage} yielded an HDU whose data has streamed past already; "
                "yield an Image or a Table of what was read, with header=hdu.header"
            )
        given._unread = False
        if not given._member.is_constant or not given._member.outcomes:
            given._member.became(None)
        moved = stored.head.index == 0 and not self._primary_is_due
        if moved and stored.layout.kind is Kind.GROUPS:
            raise StageError(f"{self._stage}: random groups must be the first HDU of a file")
        if moved:
            await stored.settle()
        header, before = stored.header, given._input.header
        if given._copy is not None and (edited := given.header) != before:
            _require_same_structure(before, edited, self._stage)
            header = edited.copy()
            if given._input is not stored:  # the tiles stay as they are
                repeat_edits(header := stored.header.copy(), before, edited)
            declare_long_strings(header)
        header = as_extension(header) if moved else header
        if header is not stored.header and "CHECKSUM" in header and not stored.head.provisional:
            reseal(header, stored.header)
        self._primary_is_due = False
        async for event in stored.own(stored.whole(header)):
            yield event

    async def _built(self, item: Image | Table) -> Events:
        stored, held = self._stored, self._given._input
        if isinstance(item.header, Header):  # as it is now
            item = replace(item, header=item.header.copy())
        like = layout_of(item.header)
        was_primary = like is not None and like.xtension is None
        if like is not None and isinstance(item.header, Header):
            item = _fitted(item, item.header, like)
        stepped = partial(Stepped, partner=self._partner)
        pieces = stored.own(pieces_of(item.data, stepped, stored.runtime))
        derivation = Derivation(self._given._tell, held.final_header, self._given._kin.primary)
        if isinstance(item, Image):
            from fitsstream.hdu.image_builder import image_events

            output = image_events(item, pieces, derivation, self._given)
        else:
            from fitsstream.hdu.tables.builder import table_events

            output = table_events(item, pieces, stored._stream._context, self._given)
        leads = False
        async for event in stored.own(output):
            if isinstance(event, HeaderEvent):
                kind = event.layout.kind
                may_lead = kind is Kind.IMAGE and (was_primary or not (item.name or like))
                leads = self._primary_is_due and (may_lead or kind is Kind.GROUPS)
                self._primary_is_due &= not leads
                for each in self._bare_primary():
                    yield each
            if isinstance(event, HeaderEvent | HDUEnd) and event.header is not None:
                event = replace(event, header=self._placed(event.header, leads))
            yield event
        if derivation.change is not None:
            self._given._member.became(derivation.change)
        for finished in (output, pieces):
            await stored.release(finished)

    def _placed(self, header: Header, leads: bool) -> Header:
        if leads == ("SIMPLE" in header):
            return header
        if header.get("GROUPS") is True:
            raise StageError(f"{self._stage}: random groups must be the first HDU of a file")
        return as_primary(header) if leads else as_extension(header)


def _fitted(item: Image | Table, header: Header, like: Layout) -> Image | Table:
    """Without the keywords that only another kind of HDU can have."""
    if isinstance(item, Image) != (like.kind is Kind.IMAGE) or like.kind is Kind.OTHER:
        return replace(item, header=for_another_kind(header, isinstance(item, Image)))
    return item


def _require_same_structure(before: Header, edited: Header, stage: str) -> None:
    keywords = {card.keyword for card in set(before.cards).symmetric_difference(edited.cards)}
    for keyword in sorted(filter(is_structural, keywords - {"EXTEND"})):
        if before.get(keyword) != edited.get(keyword):
            raise StageError(f"{stage} edited {keyword}, which gives the HDU its structure")
