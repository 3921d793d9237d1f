"""What the framework does around every stage, so that no stage has to.

A stage that only edits a header yields the edited header and is done. From there, this module

- keeps an existing CHECKSUM true;
- repeats the edit in the final header, if the HDU is provisional;
- gives the HDU standard fill, if the fill it had does not fit;
- counts the HDUs anew, in case the stage has dropped or added one;
- adds the source and HDU to the stage's errors, and the line to those of a user's stage.
"""

from __future__ import annotations

from dataclasses import replace

from fitsstream.core.card import Card
from fitsstream.core.checksum import reseal
from fitsstream.core.errors import FitsError, StageError
from fitsstream.core.events import (
    DataEvent,
    Event,
    FileEnd,
    FileStart,
    HDUEnd,
    HeaderEvent,
    HeapEvent,
)
from fitsstream.core.header import Header, padding
from fitsstream.stream.blame import absolve, blame
from fitsstream.stream.event_stream import Events, Place
from fitsstream.stream.stage import Step


async def tracked(events: Events, place: Place) -> Events:
    """Pass events on, and keep `place` at the latest one."""
    try:
        async for event in events:
            if type(event) is not DataEvent:
                _track(event, place)
            yield event
    except Exception as error:
        absolve(error)
        raise


def _track(event: Event, place: Place) -> None:
    if type(event) is HeaderEvent:
        place.hdu, place.offset, place.head = event.index, event.offset, event
        place.header, place.final = event.header.to_bytes(), b""
    elif type(event) is HDUEnd:
        place.final_header = event.header
        place.final = b"" if event.header is None else event.header.to_bytes()
    elif type(event) is FileStart:
        place.source, place.hdu, place.offset = event.name, None, None
    elif type(event) is FileEnd:
        place.hdu = place.offset = None


async def supervised(events: Events, step: Step, given: Place, place: Place) -> Events:
    """The events of a stage, whose input has got to `given`."""
    head: HeaderEvent | None = None
    original = b""  # the header that the stage was given
    index = 0
    try:
        async for event in events:
            if type(event) is DataEvent or type(event) is HeapEvent:
                yield event
                continue
            if type(event) is HeaderEvent:
                event = event if event.index == index else replace(event, index=index)
                head, original, index = event, given.header, index + 1
                if event.header.to_bytes() != original and not event.provisional:
                    _keep_checksum(event.header, original)
            elif type(event) is HDUEnd and head is not None:
                final = b"" if event.header is None else event.header.to_bytes()
                if place.header != original or final != given.final:
                    event = _end_of_edited(event, head, original, given, place)
            elif type(event) is FileStart:
                index = 0
            elif not isinstance(event, Event):
                raise StageError(
                    f"{step.name} yielded {type(event).__name__}, which is not an event"
                )
            _track(event, place)
            yield event
    except Exception as error:
        if isinstance(error, FitsError) and error.source is None:
            error.locate(source=given.source, hdu=given.hdu)
        if not step.is_ours:
            blame(error, step.name, given.source, given.hdu)
        absolve(error)
        raise


def _keep_checksum(header: Header, original: bytes) -> None:
    if "CHECKSUM" in header and header.to_bytes() != original:
        before = Header.from_bytes(original)
        if before.get("CHECKSUM") == header["CHECKSUM"]:  # or the stage has seen to it
            reseal(header, before)


def _end_of_edited(
    end: HDUEnd, head: HeaderEvent, original: bytes, given: Place, place: Place
) -> HDUEnd:
    if end.header is not None:
        final = end.header
        # Only if it was passed on: one that the stage made has the edit, though it may be equal.
        if final is given.final_header and final.to_bytes() == given.final:
            final = _rebase(Header.from_bytes(place.header), Header.from_bytes(original), final)
        _keep_checksum(final, given.final or original)
        head, end = replace(head, header=final), replace(end, header=final)
    if end.fill is not None and len(end.fill) != padding(head.layout.size):
        end = replace(end, fill=None)
    return end


def _rebase(edited: Header, provisional: Header, final: Header) -> Header:
    """`edited`, with the changes that turned `provisional` into `final`; those win a conflict."""
    before = set(provisional.cards)
    fresh = [card for card in final.cards if card not in before]
    stale = {card.keyword for card in before.difference(final.cards) if not card.is_commentary}
    replacements = {card.keyword: card for card in fresh if card.keyword in stale}
    cards = [
        replacements.get(card.keyword, None if card.keyword in stale else card)
        for card in edited.cards
    ]
    added = [card for card in fresh if card.keyword not in stale]
    # A blank card that kept room for a new one gives way to it, so that the size stays the same.
    blank = Card("")
    blanks = [at for at, card in enumerate(cards) if card == blank]
    pairs = zip(provisional.cards, final.cards, strict=False)
    for at, card in zip(blanks, (new for old, new in pairs if old == blank), strict=False):
        if card in added:
            cards[at] = added.pop(added.index(card))
    return Header([*filter(None, cards), *added])
