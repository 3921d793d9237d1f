"""Marking the HDU that a name picks, for its own stages and for whoever wants only one HDU."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from fitsstream.core.events import HeaderEvent
from fitsstream.core.layout import Kind
from fitsstream.interop.cfitsio.brackets import Brackets
from fitsstream.interop.cfitsio.col.syntax import Clause
from fitsstream.keywords.selector import Selection, Term, hdu_name, held_kind
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import builtin, stage


@dataclass(frozen=True, slots=True)
class _Likeliest(Term):
    """The first HDU of these kinds that has data and is not a list of good times."""

    kinds: tuple[Kind, ...] = ()
    clauses: tuple[Clause, ...] = ()
    """Of a `[col]`, which is for the primary if they all speak of its keywords."""
    once: bool = True

    def matches(self, head: HeaderEvent) -> bool:
        if self.clauses and not head.index:
            return all(clause.suits_keywords(head.header) for clause in self.clauses)
        if (held_kind(head) or head.layout.kind) not in self.kinds or not head.layout.axes:
            return False
        return not re.search("GTI|OBSTABLE", hdu_name(head).upper())


def default_hdu(given: Brackets) -> Term:
    """CFITSIO would take the primary, and fail if the brackets do not suit it."""
    tables = (Kind.BINTABLE, Kind.TABLE)
    if given.tests or given.binning:
        return _Likeliest("a table", kinds=tables)
    if given.sections or given.pixels:
        return _Likeliest("an image", kinds=(Kind.IMAGE,))
    return _Likeliest("a table", kinds=tables, clauses=tuple(given.clauses))


@builtin
@stage(headers_only=True)
async def pick(events: EventStream, hdu: Term) -> Events:
    selection = Selection((hdu,))
    async for event in events:
        yield replace(event, _picked=selection(event)) if isinstance(event, HeaderEvent) else event
    selection.missing()


@builtin
@stage(headers_only=True)
async def note_doubled_primary(events: EventStream) -> Events:
    """For a `#`, which keeps the primary and the HDU that is picked."""
    async for event in events:
        if isinstance(event, HeaderEvent) and event._picked and not event.index:
            events.warn("cfitsio-differs", "with a #, CFITSIO writes the primary HDU twice")
        yield event
